"""The envelope: for each posterior sample and parameter, the best level reached so far."""

import dataclasses
import functools
import itertools
import math
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor

from r2bo._engine.backends.numba import can_compile
from r2bo._engine.backends.torch.gains import TorchBackend
from r2bo._engine.envelope.sums import Sums
from r2bo._support.autograd import needs_gradient, with_gradients
from r2bo._support.seeds import sobol
from r2bo._utilities.draw import Draw, Scorer
from r2bo._utilities.form import VOLUME

if TYPE_CHECKING:
    from r2bo._engine.backends.numba.gains import FusedBackend

# The fat tail keeps the log finite and sloped where nothing improves. Its width is a share of the
# levels' range, and its height a share of the gain from raising the whole envelope by that width.
_TAIL_WIDTH = 0.01
_TAIL_HEIGHT = 1e-14
# It only has to point the way, so a few samples share out the parameters, and take at least 32.
_TAIL_SAMPLES, _TAIL_PARAMETERS = 8, 32
_TAIL_NEGLIGIBLE = 1e10  # the tail is skipped beside a gain this many times its height


@dataclasses.dataclass(frozen=True, eq=False)
class Envelope:
    """An `H x J` table of levels, and the mean improvement over it.

    Attributes:
        floor: The `H x J` levels of a sample with no feasible point.
        fusable: Whether the fused back end serves it on the CPU.
    """

    draw: Scorer
    levels: Tensor
    floor: Tensor
    extremes: Tensor
    fusable: bool
    tail_width: float
    tail_height: float = 0.0

    @classmethod
    def of(
        cls, draw: Draw, Y: Tensor, feasible: Tensor | None, extremes: Tensor, fused: bool = True
    ) -> Self:
        """Return the envelope of the `H x n` feasible ones of `H x n x M` points. n may be zero.

        Args:
            extremes: The `2 x M` box of the objective values. The floor is the lowest level at its
                corners, since only the hypervolume defines the utility of an empty set.
            fused: Whether to use the fused back end where it applies.
        """
        form = draw.form
        fusable = fused and form is not None and form.p != math.inf and can_compile()
        probes = draw.for_samples(slice(1)).level(extremes[None])[0]  # 2 x J
        width = _TAIL_WIDTH * ((probes.amax(0) - probes.amin(0)).mean().item() or 1.0)
        floor = Y.new_zeros(len(Y), probes.shape[-1])
        if not draw.has_floor:
            worst = extremes if draw.is_monotone else _corners(extremes)
            floor = floor + draw.level(worst[None]).amin(1)
        return cls(draw, floor, floor, extremes, fusable, width).cleared().raised(Y, feasible)

    @property
    def fused(self) -> bool:
        return self.fusable and self.levels.is_cpu

    @property
    def backend(self) -> "TorchBackend | FusedBackend":
        return self.fused_backend if self.fused else TorchBackend(self.draw, self.levels)

    @functools.cached_property
    def fused_backend(self) -> "FusedBackend":
        from r2bo._engine.backends.numba.gains import FusedBackend

        assert isinstance(self.draw, Draw)
        return FusedBackend(self.draw, self.levels, self.extremes)

    def raised(self, Y: Tensor, feasible: Tensor | None = None) -> Self:
        """Return the envelope with the `H x n` feasible ones of `H x n x M` points added."""
        if feasible is None:
            feasible = Y.new_ones(Y.shape[:-1], dtype=torch.bool)
        levels = self.backend.raised(Y, feasible) if Y.shape[1] else self.levels
        levels = torch.where(levels[:, :1].isneginf(), self.floor, levels)
        # Scores are defined above the hypervolume's levels, and below those of a distance.
        low, form = levels[:_TAIL_SAMPLES], self.draw.form
        low = low if form is not None and form.reduction == VOLUME else low - self.tail_width
        rise = (self.draw.score(low + self.tail_width) - self.draw.score(low)).nanmean().item()
        return dataclasses.replace(
            self, levels=levels, tail_height=max(_TAIL_HEIGHT * rise, 1e-250)
        )

    def cleared(self) -> Self:
        """Return an envelope of no points that the first ones may also lower, below the floor."""
        if self.draw.has_floor:
            return self
        return dataclasses.replace(self, levels=torch.full_like(self.floor, -torch.inf))

    def gain_over(self, lower: Self) -> float:
        """Return the mean improvement of this envelope over a lower one."""
        return (self.draw.score(self.levels) - self.draw.score(lower.levels)).mean().item()

    def sums(self, smooth: bool) -> Sums:
        """Return the plain mean gain, or for the log forms, a soft minimum and the fat tail."""
        H, J = self.levels.shape
        if not smooth:
            return Sums(H)
        height = self.tail_height
        samples = min(H, _TAIL_SAMPLES)
        count = max(-(-J // samples), min(J, _TAIL_PARAMETERS))
        return Sums(H, True, samples, count, height, self.tail_width, _TAIL_NEGLIGIBLE * height)

    def __call__(
        self, Y: Tensor, weights: Tensor | None = None, sums: Sums | None = None
    ) -> Tensor:
        """Return the `b` mean improvements of `H x b x q x M` points. Differentiable once.

        Args:
            weights: `H x b x q` feasibility weights.
            sums: What to add up. The default is the plain gain.
        """
        inputs = [Y] if weights is None else [Y, weights.unsqueeze(-1)]
        differentiate = needs_gradient(*inputs)
        value, grad_Y, grad_weights = self.backend.improvement(
            Y.detach(),
            None if weights is None else weights.detach(),
            sums or self.sums(False),
            differentiate,
        )
        gradients = [grad_Y, grad_weights.unsqueeze(-1)][: len(inputs)]
        return with_gradients(value, inputs, gradients) if differentiate else value


def _corners(box: Tensor) -> Tensor:
    """Return the corners of a `2 x M` box, or a spread of 256 of them."""
    M = box.shape[1]
    upper = list(itertools.product((0, 1), repeat=M)) if M <= 8 else sobol(256, M, 0)
    return torch.where(box.new_tensor(upper) > 0.5, box[1], box[0])
