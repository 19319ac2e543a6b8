"""The R2 utility of any scalarization, and what the built-in utilities share.

Other modules never ask for a utility's class. They use the methods that docs/architecture.md lists.
"""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from r2bo._support import checks
from r2bo._support.checks import ArrayLike
from r2bo._support.chunks import chunk_size
from r2bo._support.modules import replace
from r2bo._support.seeds import resolve_seed
from r2bo._support.sources import attached, note_source, source_names, without_sources
from r2bo._utilities.draw import Draw
from r2bo.scalarizations import Scalarization, distributions_of, drawn, form_of
from r2bo.weights import WeightDistribution

_POINTS = ("ref_point", "ideal_point", "targets")
_ONE_PER_OBJECTIVE = (*_POINTS, "bounds", "weights", "directions", "start", "better", "importances")


def _map_points(scalarization: nn.Module, function: Callable[[Tensor], Tensor]) -> nn.Module:
    """Return a copy of the scalarization with `function` applied to its points."""
    if not isinstance(scalarization, Scalarization):
        return scalarization
    fields: dict[str, Any] = {}
    for name, value in scalarization.named_buffers():
        if name in _POINTS:
            fields[name] = function(value)
    for name, distribution in distributions_of(scalarization).items():
        outcomes = {key: function(value) for key, value in distribution.outcomes().items()}
        fields[name] = replace(distribution, **outcomes)
    return without_sources(replace(scalarization, **fields))


def rescaled(points: Tensor, factors: Tensor, targets: Tensor | None) -> Tensor:
    """Map `... x M` points as `R2Utility.rescale` does."""
    result = points * factors.to(points)
    if targets is None:
        return result
    return result.where(targets.to(points).isnan(), -(points - targets.to(points)).abs())


class _Function(nn.Module):
    """A plain function as a module, called in the precision `dtype` if that is given."""

    def __init__(
        self, function: Callable[[Tensor], Tensor], dtype: torch.dtype | None = None
    ) -> None:
        super().__init__()
        self.function = function
        self.dtype = dtype

    def forward(self, Y: Tensor) -> Tensor:
        if self.dtype in (None, Y.dtype):
            return self.function(Y)
        return self.function(Y.to(self.dtype)).to(Y.dtype)


class R2Utility(nn.Module):
    r"""The utility of a set of results under any scalarization.

    $$U(Y) = \frac{1}{J} \sum_{j=1}^{J} \max_{y \in Y} s_j(y)$$

    A call maps `... x n x M` sets of results, which are maximized, to their `...` utilities.

    Args:
        scalarization: A module or a differentiable function from `... x M` objectives to their `...
            x J` scores, where larger is better. `r2bo.scalarizations` has the usual ones.
        bounds: `2 x M` lower and upper values of the objectives. Objectives and points are first
            mapped so that this box becomes the unit box. Give it if the objectives have different
            scales.

    Raises:
        TypeError: If `scalarization` cannot be called.
        ValueError: If the arguments do not agree on M.

    Examples:
        >>> from r2bo.scalarizations import LinearScalarization
        >>> utility = R2Utility(LinearScalarization([[1.0, 0.0], [0.0, 1.0]]))
        >>> utility(torch.tensor([[1.0, 0.0], [0.0, 3.0]]))
        tensor(2.)
    """

    bounds: Tensor | None
    is_zero_when_empty = False  # whether the utility of no points is defined, and so is zero

    def __init__(
        self, scalarization: Callable[[Tensor], Tensor], *, bounds: ArrayLike | None = None
    ) -> None:
        if not callable(scalarization) or isinstance(scalarization, type):
            raise TypeError(f"scalarization must be a module or function, got {scalarization!r}")
        self._setup(bounds)
        is_module = isinstance(scalarization, nn.Module)
        self.scalarization: Any = scalarization if is_module else _Function(scalarization)
        self.check()

    def _setup(self, bounds: ArrayLike | None) -> None:
        super().__init__()
        box = None if bounds is None else checks.box("bounds", bounds, "M")
        self.register_buffer("bounds", box)
        note_source(self, "bounds", bounds)

    def forward(self, Y: Tensor) -> Tensor:
        """Estimate the utility from J parameters. The result is differentiable in `Y`.

        Args:
            Y: `... x n x M` sets of results, in the objectives' own units.

        Returns:
            The `...` utilities.

        Raises:
            ValueError: If `Y` is not finite, or the utility still lacks a point.
        """
        Y = self._checked(Y)
        draw = self.draw(Y)
        entries = Y[..., :1, :].numel() * draw.level(Y[..., :1, :]).shape[-1]
        # The R2 utility, U(Y) = E_theta[max_y s_theta(y)], by its Monte Carlo estimate
        tops = (draw.level(part).amax(-2) for part in Y.split(chunk_size(entries, Y.device), -2))
        best = functools.reduce(torch.maximum, tops)
        return draw.score(best).mean(-1) * math.exp(draw.log_unit)

    def exact(self, Y: Tensor) -> Tensor:
        """Compute the utility with no sampling error.

        Args:
            Y: `... x n x M` sets of results, in the objectives' own units.

        Returns:
            The `...` utilities.
        """
        return self(Y)  # a finite set of parameters is its own distribution

    def check(self, M: int | None = None) -> int | None:
        """Check that all parts have M objectives, or agree with each other. Return M, if known."""
        for name, value in self.named_buffers():
            if name.rpartition(".")[2] in _ONE_PER_OBJECTIVE:
                M = value.shape[-1] if M is None else M
                checks.width(name, value, M)
        for module in self.modules():
            if isinstance(module, WeightDistribution):
                M = module.check(M)
        return M

    def resolve(self, Y: Tensor, span: Tensor | None = None, seed: int | None = None) -> Self:
        """Return a copy with all missing parts inferred.

        Args:
            Y: `n x M` objective values.
            span: Their `M` positive ranges. The default is taken from `Y`.
            seed: Used for the parameters, unless the utility was given a seed of its own.
        """
        self.check(Y.shape[-1])
        return self._inferred(Y, spans(Y) if span is None else span, seed)

    def resolve_baseline(
        self, Y: Tensor, feasible: Tensor | None, span: Tensor, seed: int
    ) -> tuple[Self, Tensor]:
        """As `resolve`. Also return the `2 x M` box of the values that set the scale of gains."""
        low = Y.amin(0)
        return self.resolve(Y, span, seed), torch.stack([low - 0.1 * span, low + span])

    def completed(self, Y: Tensor, seed: int | None = None) -> Self:
        """As `resolve`, but a fully given utility keeps the estimate that calling it gives."""
        return self.resolve(Y, seed=None if self.is_given else seed)

    def spread_over(self, Y: Tensor, factor: float = 10) -> Self:
        """Return a copy with parameters that suit `n x M` values, if its own are too poor."""
        self.check(Y.shape[-1])
        return self

    def for_reporting(self) -> Self:
        """Return a copy that infers its missing points so as to measure progress, not to search."""
        return self

    def with_worst(self, point: Tensor) -> Self:
        """Return a copy that knows the `M` worst values of interest, if it has a use for them.

        NaN is unknown, and what the utility was given goes first.
        """
        return self

    def rescale(self, factors: Tensor, targets: Tensor | None = None) -> Self:
        """Return a copy for objectives that are multiplied by `M` factors, such as signs.

        Where the `M` targets are not NaN, the objective is minus the distance from that instead.
        """
        self.check(len(factors))
        fields: dict[str, Any] = {
            name: rescaled(value, factors, targets)
            for name, value in self.named_buffers(recurse=False)
            if name in (*_POINTS, "bounds")
        }
        if self.bounds is not None:
            box = fields["bounds"].sort(0).values
            if targets is not None:  # the least distance from a target within the bounds is zero
                box[1, (self.bounds - targets.to(box)).prod(0) < 0] = 0.0
            fields["bounds"] = box
        if hasattr(self, "scalarization"):
            fields["scalarization"] = _map_points(
                self.scalarization, lambda v: rescaled(v, factors, targets)
            )
        return without_sources(replace(self, **fields))

    def redraw(self, seed: int | None = None, num_samples: int | None = None) -> Self:
        """Return a copy with other parameters, or more. A finite set of them stays as it is."""
        return self

    def draw(self, like: Tensor, num_sets: int = 1, dtype: torch.dtype | None = None) -> Draw:
        """Return the scalarization with its parameters, for values like the `... x M` given.

        Args:
            num_sets: If above one, a sampled utility draws that many sets of J parameters.
            dtype: That of the values to come, if not `like`'s. A user's own scalarization is still
                called in the precision of `like`.
        """
        values = like.to(dtype or like.dtype)
        scalarization = self._scalarization(values, num_sets)
        if form_of(scalarization) is None:
            scalarization = self._scalarization(like, num_sets)
        elif any(buffer.requires_grad for buffer in self.buffers(recurse=False)):
            scalarization = attached(scalarization, values)  # its constructor has detached those
        offset, scale = self._normalization(values)
        normalized = _map_points(scalarization, lambda y: (y - offset.to(y)) / scale.to(y))
        form = form_of(normalized)
        if form is not None and num_sets > 1 and self.is_sampled:
            sets = form.weights.unflatten(1, (num_sets, 1, -1)).permute(1, 2, 0, 3)
            form = form._replace(weights=sets)
        return Draw(form or _Function(normalized, like.dtype), offset, scale)

    @property
    def is_sampled(self) -> bool:
        """Whether the parameters are drawn from a distribution, and not a finite set."""
        return False

    @property
    def is_given(self) -> bool:
        """Whether no point is left to infer."""
        return True

    def count_parameters(self, like: Tensor) -> int:
        """Return J, for objective values like the `... x M` given."""
        return self.draw(like).level(like.new_zeros(1, like.shape[-1])).shape[-1]

    def _checked(self, Y: Tensor) -> Tensor:
        if not isinstance(Y, Tensor) or not Y.is_floating_point():
            Y = checks.tensor("Y", Y, "... x n x M", tuple(range(2, 33)))
        if Y.ndim < 2 or 0 in Y.shape[-2:]:
            raise ValueError(f"Y must have shape ... x n x M with n > 0, got {tuple(Y.shape)}")
        self.check(Y.shape[-1])
        checks.finite("Y", Y)
        return Y

    def _normalization(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `M` offsets and scales."""
        if self.bounds is None:
            return like.new_zeros(like.shape[-1]), like.new_ones(like.shape[-1])
        lower, upper = self.bounds.to(like)
        return lower, upper - lower

    def _scalarization(self, like: Tensor, num_sets: int) -> nn.Module:
        """Return the scalarization, with its points in the user's units, as `like` is stored."""
        _, scale = self._normalization(like)
        result = drawn(self.scalarization, like, scale)
        tensors = [t for t in (*result.parameters(), *result.buffers()) if t.is_floating_point()]
        if any((t.device, t.dtype) != (like.device, like.dtype) for t in tensors):
            return copy.deepcopy(result).to(like)
        return result

    def _inferred(self, Y: Tensor, span: Tensor, seed: int | None) -> Self:
        if self.bounds is None and span.max() >= 100 * span.min():
            checks.warn(
                f"{type(self).__name__} depends on the objectives' scales, and their ranges "
                f"{span.tolist()} differ a hundredfold. Give it bounds to weigh them evenly."
            )
        return replace(self)


def warn_of_lost_gradients(utility: R2Utility) -> None:
    """For a function that is differentiable only in its points."""
    trained = [name for name, value in utility.named_parameters() if value.requires_grad]
    names = source_names(utility) + [name.rpartition(".")[2] for name in trained]
    names = [name for name in dict.fromkeys(names) if name in _ONE_PER_OBJECTIVE]
    if names:
        checks.warn(
            f"The tensors given as {' and '.join(names)} require a gradient, but this function has "
            "gradients only in the points. Use the classes of r2bo.reference, or detach them."
        )


def check_utility(utility: Any, *, optional: bool = False) -> None:
    if not (isinstance(utility, R2Utility) or (optional and utility is None)):
        expected = "an R2Utility or None" if optional else "an R2Utility"
        raise TypeError(f"utility must be {expected}, got {utility!r}")


class SampledUtility(R2Utility):
    """A utility that is estimated with J sampled weights, around one anchor point."""

    _anchor_name: str

    def __init__(
        self, anchor: ArrayLike | None, bounds: ArrayLike | None, num_samples: int, seed: int | None
    ) -> None:
        self._setup(bounds)
        name = self._anchor_name
        point = None if anchor is None else checks.tensor(name, anchor, "M", 1, allow_nan=True)
        self.register_buffer(name, point)
        note_source(self, name, anchor)
        self.num_samples = checks.integer("num_samples", num_samples, high=checks.MAX_TABLE)
        self._seed = resolve_seed(seed)
        self.seed = None if seed is None else self._seed

    @property
    def is_sampled(self) -> bool:
        return True

    @property
    def is_given(self) -> bool:
        point = getattr(self, self._anchor_name)
        return point is not None and not point.isnan().any()

    def count_parameters(self, like: Tensor) -> int:
        return self.num_samples

    def redraw(self, seed: int | None = None, num_samples: int | None = None) -> Self:
        if not self.is_sampled:
            return self
        seed = self._seed if seed is None else seed
        return replace(self, _seed=seed, num_samples=num_samples or self.num_samples)

    def _anchor(self, like: Tensor) -> Tensor:
        """Return the anchor point in the user's units."""
        point = getattr(self, self._anchor_name)
        if not self.is_given:
            raise ValueError(
                f"{self._anchor_name} must be fully given to evaluate a {type(self).__name__}, got "
                f"{None if point is None else point.tolist()}. An acquisition function infers it: "
                "see acqf.utility."
            )
        return point.to(like)

    def _completed(self, guess: Tensor, Y: Tensor, span: Tensor, seed: int | None) -> Self:
        """Return a copy that takes the missing entries of its anchor from `guess`."""
        point = getattr(self, self._anchor_name)
        bounds = self.bounds
        if point is not None:
            guess = torch.where(point.to(Y).isnan(), guess, point.to(Y))
        elif bounds is None:
            bounds = torch.stack([Y.amin(0), Y.amin(0) + span])
        result = replace(self, **{self._anchor_name: guess}, bounds=bounds)
        return result.redraw(seed) if self.seed is None else result


def spans(Y: Tensor, least: Tensor | None = None) -> Tensor:
    """Return the `M` ranges of `n x M` values, raised to `least`. A constant column gets 1."""
    span = Y.amax(0) - Y.amin(0)
    if least is not None:
        span = torch.maximum(span, least)
    return torch.where(span > 1e-14 * Y.abs().amax(0), span, 1.0)
