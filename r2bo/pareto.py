"""Pareto domination for vectors and sets, and the R2 metric. Everything is maximized."""

from typing import Literal

import moocore
import torch
from torch import Tensor

from r2bo import _checks
from r2bo._checks import ArrayLike
from r2bo._utilities import R2Utility, check_utility

__all__ = ["dominates", "is_pareto_optimal", "r2_metric", "set_dominates"]

_ANY_BATCH = tuple(range(1, 33))


def _check_kind(kind: str, *allowed: str) -> None:
    if kind not in allowed:
        raise ValueError(f"kind must be one of {allowed}, got {kind!r}")


def _pair(given: dict[str, ArrayLike], shape: str, ndim: int | tuple[int, ...]) -> list[Tensor]:
    """Read two arguments. A list takes the device and the precision of a tensor beside it."""
    values = {name: _checks.tensor(name, value, shape, ndim) for name, value in given.items()}
    (_, first), (name, second) = values.items()
    _checks.width(name, second, first.shape[-1])
    like = next((values[k] for k in given if isinstance(given[k], Tensor)), first)
    return [one if isinstance(given[k], Tensor) else one.to(like) for k, one in values.items()]


def dominates(
    a: ArrayLike, b: ArrayLike, kind: Literal["weak", "strict", "strong"] = "strict"
) -> Tensor:
    """Return whether `... x M` vectors `a` dominate `b`, with broadcasting.

    Weak is no worse in any objective, strict is also better in one, and strong is better in all.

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
    """Return whether the region that the `n x M` set `A` dominates contains that of `B`.

    Strict domination also needs the two regions to differ.
    """
    _check_kind(kind, "weak", "strict")
    first, second = _pair({"A": A, "B": B}, "n x M", 2)
    return _covers(first, second) and (kind == "weak" or not _covers(second, first))


def _covers(A: Tensor, B: Tensor) -> bool:
    parts = B.split(max(1, 2**22 // A.numel()))
    return all((part[:, None] <= A).all(-1).any(-1).all() for part in parts)


def is_pareto_optimal(Y: ArrayLike) -> Tensor:
    """Return which rows of `n x M` values no other row strictly dominates. Copies all count."""
    values = _checks.tensor("Y", Y, "n x M", 2, allow_empty=True)
    if len(values) == 0 or values.shape[-1] == 1:
        return (values >= (values.max() if len(values) else 0)).all(-1)
    mask = moocore.is_nondominated(values.double().cpu().numpy(), maximise=True, keep_weakly=True)
    return torch.from_numpy(mask).to(values.device)


def r2_metric(Y: Tensor, reference: Tensor, utility: R2Utility, *, exact: bool = False) -> Tensor:
    """Return the regret U(reference) - U(Y) of `... x n x M` sets against a reference set."""
    check_utility(utility)
    measure = utility.exact if exact else utility
    values, best = measure(Y), measure(reference)
    return (
        best.to(values.device) - values if isinstance(Y, Tensor) else best - values.to(best.device)
    )
