"""The R2 utility of any scalarization, and what the built-in utilities share."""

import copy
import warnings
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from r2bo import _checks
from r2bo import scalarizations as s
from r2bo._checks import ArrayLike
from r2bo._modules import replace
from r2bo._random import resolve_seed

POINT_NAMES = ("ref_point", "ideal_point", "targets")
CHUNK = 2**22  # entries of the largest intermediate tensor
_MONOTONE = (
    s.LinearScalarization,
    s.ChebyshevScalarization,
    s.AugmentedChebyshevScalarization,
    s.HypervolumeScalarization,
    s.IGDPlusScalarization,
)


def is_monotone(scalarization: nn.Module) -> bool:
    """Whether a dominated point is known never to score higher."""
    return type(scalarization) in _MONOTONE


def map_points(scalarization: nn.Module, function: Callable[[Tensor], Tensor]) -> nn.Module:
    """Return a copy of the scalarization with `function` applied to its points."""
    if not isinstance(scalarization, s.Scalarization):
        return scalarization
    points = {n: function(v) for n, v in scalarization.named_buffers() if n in POINT_NAMES}
    return replace(scalarization, **points)


class _Function(nn.Module):
    """A plain function as a module, called in the precision `dtype` if that is given."""

    def __init__(
        self, function: Callable[[Tensor], Tensor], dtype: torch.dtype | None = None
    ) -> None:
        super().__init__()
        self.function, self.dtype = function, dtype

    def forward(self, Y: Tensor) -> Tensor:
        if self.dtype is None:
            return self.function(Y)
        return self.function(Y.to(self.dtype)).to(Y.dtype)


class R2Utility(nn.Module):
    """The mean, over a scalarization's J parameters, of the best score in a set.

    Args:
        scalarization: A module or function from `... x M` to `... x J`. Larger is better.
        bounds: `2 x M` lower and upper values. Objectives and points are mapped so that this
            box becomes the unit box.

    >>> from r2bo.scalarizations import LinearScalarization
    >>> utility = R2Utility(LinearScalarization([[1.0, 0.0], [0.0, 1.0]]))
    >>> utility(torch.tensor([[1.0, 0.0], [0.0, 3.0]]))
    tensor(2.)
    """

    bounds: Tensor | None

    def __init__(
        self, scalarization: Callable[[Tensor], Tensor], *, bounds: ArrayLike | None = None
    ) -> None:
        if not callable(scalarization) or isinstance(scalarization, type):
            raise TypeError(f"scalarization must be a module or function, got {scalarization!r}")
        self._setup(bounds)
        is_module = isinstance(scalarization, nn.Module)
        self.scalarization: Any = scalarization if is_module else _Function(scalarization)
        self._check_widths()

    def _setup(self, bounds: ArrayLike | None) -> None:
        super().__init__()
        self.register_buffer(
            "bounds", None if bounds is None else _checks.box("bounds", bounds, "M")
        )

    def forward(self, Y: Tensor) -> Tensor:
        """Map `... x n x M` sets to their `...` utilities. Differentiable in `Y`."""
        Y = self._checked(Y)
        scalarization = self._scalarization(Y)
        normalized = self._normalize(Y)
        per_point = scores(scalarization, normalized[..., :1, :]).numel() * Y.shape[-1]
        best = None
        for part in normalized.split(max(1, CHUNK // max(1, per_point)), -2):
            top = scalarization(part).amax(-2)
            best = top if best is None else torch.maximum(best, top)
        assert best is not None
        return best.mean(-1)

    def exact(self, Y: Tensor) -> Tensor:
        """Map `... x n x M` sets to their `...` utilities, with no sampling error."""
        return self(Y)  # a finite set of parameters is its own distribution

    def _checked(self, Y: Tensor) -> Tensor:
        if not isinstance(Y, Tensor) or not Y.is_floating_point():
            Y = _checks.tensor("Y", Y, "... x n x M", tuple(range(2, 33)))
        if Y.ndim < 2 or 0 in Y.shape[-2:]:
            raise ValueError(f"Y must have shape ... x n x M with n > 0, got {tuple(Y.shape)}")
        self._check_widths(Y.shape[-1])
        _checks.finite("Y", Y)
        return Y

    def _check_widths(self, M: int | None = None) -> int | None:
        """Check that all points, weights and bounds have M objectives, or agree. Return M."""
        for name, value in self.named_buffers():
            if name.rpartition(".")[2] in (
                *POINT_NAMES,
                "bounds",
                "weights",
                "start",
                "importances",
            ):
                M = value.shape[-1] if M is None else M
                _checks.width(name, value, M)
        return M

    def _frame(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `M` offsets and scales that normalize the objectives."""
        if self.bounds is None:
            return like.new_zeros(like.shape[-1]), like.new_ones(like.shape[-1])
        lower, upper = self.bounds.to(like)
        return lower, upper - lower

    def _normalize(self, Y: Tensor) -> Tensor:
        offset, scale = self._frame(Y)
        return (Y - offset) / scale

    def _log_unit(self) -> float:
        """Return the log of the utility's unit, in scores of normalized objectives."""
        return 0.0

    def _num_parameters(self, like: Tensor) -> int:
        return scores(self._scalarization(like), like.new_zeros(1, like.shape[-1])).shape[-1]

    def _scalarization(self, like: Tensor, num_sets: int = 1) -> nn.Module:
        """Return the scalarization of normalized objectives, on `like`'s device and dtype.

        A sampled utility gives it `num_sets x J x M` parameters if `num_sets > 1`.
        """
        own = self.scalarization
        tensors = [t for t in (*own.parameters(), *own.buffers()) if t.is_floating_point()]
        if any((t.device, t.dtype) != (like.device, like.dtype) for t in tensors):
            own = copy.deepcopy(own).to(like)
        return map_points(own, self._normalize)

    def _for_doubles(self, like: Tensor, num_sets: int = 1) -> nn.Module:
        """As `_scalarization`, for double inputs. A user's own still runs in `like`'s precision."""
        own = getattr(self, "scalarization", None)
        if own is None or s._is_built_in(own) or like.dtype == torch.double:
            return self._scalarization(like.double(), num_sets)
        return _Function(self._scalarization(like), like.dtype)

    def _resolved(self, Y: Tensor, span: Tensor, seed: int) -> Self:
        """Return a copy with all missing parts inferred.

        Args:
            Y: `n x M` objective values.
            span: Their `M` positive ranges.
            seed: Used for the parameters, unless the utility has a seed of its own.
        """
        self._check_widths(Y.shape[-1])
        if self.bounds is None and span.max() >= 100 * span.min():
            warnings.warn(
                f"{type(self).__name__} depends on the objectives' scales, and their ranges "
                f"{span.tolist()} differ a hundredfold. Give it bounds to weigh them evenly.",
                stacklevel=2,
            )
        return replace(self)

    def _flipped(self, signs: Tensor) -> Self:
        """Return a copy for objectives multiplied by the `M` signs."""
        self._check_widths(len(signs))
        fields: dict[str, Any] = {
            name: value * signs.to(value)
            for name, value in self.named_buffers(recurse=False)
            if name in (*POINT_NAMES, "bounds")
        }
        if self.bounds is not None:
            fields["bounds"] = fields["bounds"].sort(0).values
        if hasattr(self, "scalarization"):
            fields["scalarization"] = map_points(self.scalarization, lambda v: v * signs.to(v))
        return replace(self, **fields)


def check_utility(utility: Any, *, optional: bool = False) -> None:
    if not (isinstance(utility, R2Utility) or (optional and utility is None)):
        expected = "an R2Utility or None" if optional else "an R2Utility"
        raise TypeError(f"utility must be {expected}, got {utility!r}")


def scores(scalarization: nn.Module, Y: Tensor) -> Tensor:
    """Call a scalarization, and check the shape of what it returns."""
    result = scalarization(Y)
    if not isinstance(result, Tensor) or result.shape[:-1] != Y.shape[:-1]:
        got = tuple(result.shape) if isinstance(result, Tensor) else result
        raise ValueError(
            f"scalarization must map ... x M to ... x J, got {got} from shape {tuple(Y.shape)}"
        )
    return result


class SampledUtility(R2Utility):
    """A utility that is estimated with J sampled weights, around one anchor point."""

    _anchor_name: str

    def __init__(
        self, anchor: ArrayLike | None, bounds: ArrayLike | None, num_samples: int, seed: int | None
    ) -> None:
        self._setup(bounds)
        name = self._anchor_name
        point = None if anchor is None else _checks.tensor(name, anchor, "M", 1, allow_nan=True)
        self.register_buffer(name, point)
        self.num_samples = _checks.integer("num_samples", num_samples, high=_checks.MAX_TABLE)
        self._seed = resolve_seed(seed)
        self.seed = None if seed is None else self._seed
        self._check_widths()

    def _num_parameters(self, like: Tensor) -> int:
        return self.num_samples

    def _anchor(self, like: Tensor) -> Tensor:
        """Return the anchor point in the user's units."""
        point = getattr(self, self._anchor_name)
        if point is None or point.isnan().any():
            raise ValueError(
                f"{self._anchor_name} must be fully given to evaluate a {type(self).__name__}, got "
                f"{None if point is None else point.tolist()}. An acquisition function infers it: "
                "see acqf.utility."
            )
        return point.to(like)

    def _completed(self, guess: Tensor, Y: Tensor, span: Tensor, seed: int) -> Self:
        """Return a copy that takes the missing entries of its anchor from `guess`."""
        point = getattr(self, self._anchor_name)
        bounds = self.bounds
        if point is not None:
            guess = torch.where(point.to(Y).isnan(), guess, point.to(Y))
        elif bounds is None:
            bounds = torch.stack([Y.amin(0), Y.amin(0) + span])
        seed = seed if self.seed is None else self.seed
        return replace(self, **{self._anchor_name: guess}, bounds=bounds, _seed=seed)


def in_sets(scalarization: nn.Module, name: str, num_sets: int) -> nn.Module:
    """Split the `num_sets J x M` parameter `name` into `num_sets x J x M`."""
    if num_sets == 1:
        return scalarization
    return replace(
        scalarization, **{name: getattr(scalarization, name).unflatten(0, (num_sets, -1))}
    )


def spans(Y: Tensor, least: Tensor | None = None) -> Tensor:
    """Return the `M` ranges of `n x M` values, raised to `least`. A constant column gets 1."""
    span = Y.amax(0) - Y.amin(0)
    if least is not None:
        span = torch.maximum(span, least)
    return torch.where(span > 1e-14 * Y.abs().amax(0), span, 1.0)
