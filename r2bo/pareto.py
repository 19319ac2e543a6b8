"""Pareto domination for vectors and sets, and the R2 metric. Everything is maximized."""

from typing import Literal

import moocore
import torch
from torch import Tensor

from r2bo._support import checks
from r2bo._support.checks import ArrayLike
from r2bo._utilities.base import R2Utility, check_utility

__all__ = ["dominates", "is_pareto_optimal", "r2_metric", "set_dominates"]

_ANY_BATCH = tuple(range(1, 33))


def _check_kind(kind: str, *allowed: str) -> None:
    if kind not in allowed:
        raise ValueError(f"kind must be one of {allowed}, got {kind!r}")


def _pair(
    given: dict[str, ArrayLike], shape: str, ndim: int | tuple[int, ...]
) -> tuple[Tensor, Tensor]:
    """Read two arguments. A list takes the device and the precision of a tensor beside it."""
    first_name, second_name = given
    first = checks.tensor(first_name, given[first_name], shape, ndim)
    second = checks.tensor(second_name, given[second_name], shape, ndim)
    checks.width(second_name, second, first.shape[-1])
    if not isinstance(given[second_name], Tensor):
        second = second.to(first)
    elif not isinstance(given[first_name], Tensor):
        first = first.to(second)
    return first, second


def dominates(
    a: ArrayLike, b: ArrayLike, kind: Literal["weak", "strict", "strong"] = "strict"
) -> Tensor:
    """Say whether some results dominate others.

    Args:
        a: `... x M` objective values, which are maximized.
        b: The same, in a shape that broadcasts with `a`.
        kind: `"weak"` is no worse in any objective. `"strict"` is also better in one, and
            `"strong"` is better in all.

    Returns:
        `...` bools.

    Raises:
        ValueError: If the two differ in M, or are not finite.

    Examples:
        >>> [bool(dominates([2, 1], [1, 1], kind)) for kind in ("weak", "strict", "strong")]
        [True, True, False]
    """
    _check_kind(kind, "weak", "strict", "strong")
    first, second = _pair({"a": a, "b": b}, "... x M", _ANY_BATCH)
    better = first > second
    if kind == "strong":
        return better.all(-1)
    weak = (first >= second).all(-1)
    return weak if kind == "weak" else weak & better.any(-1)


def set_dominates(A: ArrayLike, B: ArrayLike, kind: Literal["weak", "strict"] = "strict") -> bool:
    """Say whether the region that one set dominates contains that of another.

    Args:
        A: `n x M` objective values, which are maximized.
        B: `k x M` others.
        kind: `"strict"` also needs the two regions to differ, and `"weak"` does not.

    Returns:
        Whether `A` dominates `B`.

    Raises:
        ValueError: If the two differ in M, or are not finite.

    Examples:
        >>> set_dominates([[2, 1], [1, 2]], [[1, 1], [1, 2]])
        True
    """
    _check_kind(kind, "weak", "strict")
    first, second = _pair({"A": A, "B": B}, "n x M", 2)
    return _covers(first, second) and (kind == "weak" or not _covers(second, first))


def _covers(A: Tensor, B: Tensor) -> bool:
    parts = B.split(max(1, 2**22 // A.numel()))
    return all((part[:, None] <= A).all(-1).any(-1).all() for part in parts)


def is_pareto_optimal(Y: ArrayLike) -> Tensor:
    """Find the results that no other result strictly dominates. All copies of one count.

    Args:
        Y: `n x M` objective values, which are maximized.

    Returns:
        `n` bools.

    Raises:
        ValueError: If `Y` is not finite.

    Examples:
        >>> is_pareto_optimal([[2, 1], [1, 1], [1, 2]]).tolist()
        [True, False, True]
    """
    values = checks.tensor("Y", Y, "n x M", 2, allow_empty=True)
    if len(values) == 0:
        return values.new_zeros(0, dtype=torch.bool)
    if values.shape[-1] == 1:
        return values[:, 0] >= values.max()
    mask = moocore.is_nondominated(values.double().cpu().numpy(), maximise=True, keep_weakly=True)
    return torch.from_numpy(mask).to(values.device)


def r2_metric(Y: Tensor, reference: Tensor, utility: R2Utility, *, exact: bool = False) -> Tensor:
    r"""Compute the regret of some results against a reference set.

    $$R(Y) = U(Y_{\text{reference}}) - U(Y)$$

    Args:
        Y: `... x n x M` sets of results, which are maximized.
        reference: A `k x M` set to compare with, such as the true front.
        utility: A utility with all its points given.
        exact: Use `utility.exact`, in place of the estimate.

    Returns:
        The `...` regrets, in the utility's units.

    Raises:
        ValueError: If the sets and the utility differ in M.

    Examples:
        >>> from r2bo import HypervolumeUtility
        >>> r2_metric([[1, 1]], [[2, 2]], HypervolumeUtility([0, 0]), exact=True).item()
        3.0
    """
    check_utility(utility)
    measure = utility.exact if exact else utility
    values = measure(Y)
    best = measure(reference)
    if isinstance(Y, Tensor):
        return best.to(values.device) - values
    return best - values.to(best.device)
