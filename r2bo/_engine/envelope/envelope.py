"""The envelope: for each posterior sample and parameter, the best level reached so far."""

import dataclasses
import functools
import itertools
import math
from typing import Self

import torch
from torch import Tensor

from r2bo._engine.backends.interface import Backend, Gains
from r2bo._engine.envelope.sums import Sums
from r2bo._support.autograd import needs_gradient, with_gradients
from r2bo._support.seeds import sobol
from r2bo._utilities.draw import Draw, Scorer
from r2bo._utilities.form import VOLUME

# The fat tail keeps the log finite and sloped where nothing improves. Its width is a share of the
# levels' range, and its height a share of the gain from raising the whole envelope by that width.
_TAIL_WIDTH = 0.01
_TAIL_HEIGHT = 1e-14
# It only has to point the way, so a few samples share out the parameters, and take at least 32.
_TAIL_SAMPLES = 8
_TAIL_PARAMETERS = 32
_TAIL_NEGLIGIBLE = 1e10  # the tail is skipped beside a gain this many times its height


@dataclasses.dataclass(frozen=True, eq=False)
class Envelope:
    """An `H x J` table of levels, and the mean improvement over it.

    Attributes:
        floor: The `H x J` levels of a sample with no feasible point.
        extremes: The `2 x M` box of the objective values.
    """

    draw: Scorer
    levels: Tensor
    floor: Tensor
    extremes: Tensor
    backend: Backend
    tail_width: float
    tail_height: float = 0.0

    @classmethod
    def empty(cls, draw: Draw, H: int, extremes: Tensor, backend: Backend) -> Self:
        """Return the envelope of no points, in H samples.

        Only the hypervolume defines the utility of an empty set. For the others, the floor is the
        lowest level at the corners of the `2 x M` `extremes`.
        """
        probes = draw.for_samples(slice(1)).level(extremes[None])[0]  # 2 x J
        level_range = (probes.amax(0) - probes.amin(0)).mean().item() or 1.0
        floor = probes.new_zeros(H, probes.shape[-1])
        if not draw.has_floor:
            worst = extremes if draw.is_monotone else _corners(extremes)
            floor = floor + draw.level(worst[None]).amin(1)
        result = cls(
            draw=draw,
            levels=floor,
            floor=floor,
            extremes=extremes,
            backend=backend,
            tail_width=_TAIL_WIDTH * level_range,
        )
        return result._at(floor)

    @classmethod
    def of(cls, draw: Draw, Y: Tensor, extremes: Tensor, backend: Backend) -> Self:
        """Return the envelope of `H x n x M` points. n may be zero."""
        return cls.empty(draw, len(Y), extremes, backend).cleared().raised(Y)

    @functools.cached_property
    def gains(self) -> Gains:
        return self.backend.gains(self.draw, self.levels, self.extremes)

    def raised(self, Y: Tensor, feasible: Tensor | None = None) -> Self:
        """Return the envelope with the `H x n` feasible ones of `H x n x M` points added."""
        if feasible is None:
            feasible = Y.new_ones(Y.shape[:-1], dtype=torch.bool)
        levels = self.gains.raised(Y, feasible) if Y.shape[1] else self.levels
        return self._at(torch.where(levels[:, :1].isneginf(), self.floor, levels))

    def _at(self, levels: Tensor) -> Self:
        """Return it with these levels, and with the height of the tail that suits them."""
        form = self.draw.form
        low = levels[:_TAIL_SAMPLES]
        # Scores are defined above the hypervolume's levels, and below those of a distance.
        if form is None or form.reduction != VOLUME:
            low = low - self.tail_width
        rise = (self.draw.score(low + self.tail_width) - self.draw.score(low)).nanmean().item()
        height = max(_TAIL_HEIGHT * rise, 1e-250)
        return dataclasses.replace(self, levels=levels, tail_height=height)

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
        tail_samples = min(H, _TAIL_SAMPLES)
        return Sums(
            samples=H,
            soft=True,
            tail_samples=tail_samples,
            tail_count=max(math.ceil(J / tail_samples), min(J, _TAIL_PARAMETERS)),
            height=self.tail_height,
            width=self.tail_width,
            negligible_beside=_TAIL_NEGLIGIBLE * self.tail_height,
        )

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
        value, grad_Y, grad_weights = self.gains.improvement(
            Y=Y.detach(),
            weights=None if weights is None else weights.detach(),
            sums=sums or self.sums(False),
            differentiate=differentiate,
        )
        if not differentiate:
            return value
        gradients = [grad_Y] if weights is None else [grad_Y, grad_weights.unsqueeze(-1)]
        return with_gradients(value, inputs, gradients)

    def single_gains(self, Y: Tensor, feasible: Tensor | None) -> Tensor:
        """Return the mean improvement of each of `H x n x M` points, taken alone.

        Args:
            feasible: The `H x n` mask of the samples in which a point counts.
        """
        weights = None if feasible is None else feasible.double().unsqueeze(-1)
        return self(Y.unsqueeze(2), weights)


def _corners(box: Tensor) -> Tensor:
    """Return the corners of a `2 x M` box, or a spread of 256 of them."""
    M = box.shape[1]
    upper = list(itertools.product((0, 1), repeat=M)) if M <= 8 else sobol(256, M, 0)
    return torch.where(box.new_tensor(upper) > 0.5, box[1], box[0])
