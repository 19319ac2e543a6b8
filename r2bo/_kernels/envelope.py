"""The envelope: for each posterior sample and parameter, the best level reached so far."""

import functools
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from r2bo import scalarizations as s
from r2bo._kernels import reference
from r2bo._kernels.layout import Layout, family_of, lay_out
from r2bo._kernels.reference import Sum
from r2bo._modules import DoubleModule, replace

if TYPE_CHECKING:
    from r2bo._kernels.fused import FusedEnvelope

# The fat tail keeps the log finite and sloped where nothing improves. Its width is a share of the
# levels' range, and its height a share of the gain from raising the whole envelope by that width.
_TAIL_WIDTH = 0.01
_TAIL_HEIGHT = 1e-14
_TAIL_SAMPLES = 8  # it only has to point the way, which a few samples do
_TAIL_NEGLIGIBLE = 1e10  # the kernel skips the tail beside a gain this many times its height
_ROUNDING = 0.03  # see reference.rounded_level


class Envelope(DoubleModule):
    """An `H x J` table of levels, and the mean improvement over it. Never changed in place.

    Call `raised` before use.

    Args:
        scalarization: Scores `(Y - offset) / scale`, with `J x M` or `H x J x M` parameters.
        offset: `M` offsets.
        scale: `M` scales.
        num_samples: H.
        extremes: `k x M` points that span the objective values. The empty envelope is at their
            lowest level, since only the hypervolume defines the utility of an empty set.
        fused: Whether to use the fused kernel where it applies.
    """

    levels: Tensor
    offset: Tensor
    scale: Tensor
    extremes: Tensor

    def __init__(
        self,
        scalarization: nn.Module,
        offset: Tensor,
        scale: Tensor,
        num_samples: int,
        extremes: Tensor,
        fused: bool = True,
    ) -> None:
        super().__init__()
        self.scalarization = scalarization
        for name, value in (("offset", offset), ("scale", scale), ("extremes", extremes)):
            self.register_buffer(name, value)
        self._fusable = fused and family_of(scalarization) is not None
        self._layout: Layout | None = None
        first = reference.for_samples(scalarization, slice(1))
        probes = reference.level(first, self._normalize(extremes).unsqueeze(-2))  # k x 1 x J
        self._width = _TAIL_WIDTH * ((probes.amax(0) - probes.amin(0)).mean().item() or 1.0)
        self._height = reference.TINY
        self._is_volume = type(scalarization) is s.HypervolumeScalarization
        lowest = 0.0 if self._is_volume else -torch.inf
        self.register_buffer("levels", offset.new_full((num_samples, probes.shape[-1]), lowest))

    @property
    def fused(self) -> bool:
        return self._fusable and self.levels.is_cpu

    def _normalize(self, Y: Tensor) -> Tensor:
        return (Y - self.offset) / self.scale

    def raised(self, Y: Tensor, feasible: Tensor | None = None) -> Self:
        """Return the envelope with the `H x n` feasible ones of `H x n x M` points added.

        `n` may be zero, which gives the envelope of the empty set.
        """
        if feasible is None:
            feasible = Y.new_ones(Y.shape[:-1], dtype=torch.bool)
        levels, arrays = self.levels, None
        if Y.shape[1] > 0 and self.fused:
            arrays = self._fuse(Y.numpy(), feasible.numpy())
            levels = torch.from_numpy(arrays.levels())
        elif Y.shape[1] > 0:
            levels = reference.raise_levels(
                self.scalarization, levels, self._normalize(Y), feasible
            )
        if (empty := levels[:, :1].isneginf()).any():
            points = self._normalize(self.extremes)[:, None].expand(-1, len(levels), -1)
            floors = [reference.level(self.scalarization, point) for point in points]
            levels, arrays = (
                torch.where(empty, functools.reduce(torch.minimum, floors), levels),
                None,
            )
        result = replace(self, levels=levels, _arrays=arrays)
        result._height = result._tail_height()
        return result

    def gain_over(self, lower: Self) -> float:
        """Return the mean improvement of this envelope over a lower one."""
        high, low = (reference.score(self.scalarization, e.levels) for e in (self, lower))
        return (high - low).mean().item()

    def _tail_height(self) -> float:
        low = self.levels[:_TAIL_SAMPLES]
        low, high = (low, low + self._width) if self._is_volume else (low - self._width, low)
        rise = reference.score(self.scalarization, high) - reference.score(self.scalarization, low)
        return max(_TAIL_HEIGHT * rise.mean().item(), 1e-250)

    def forward(
        self, Y: Tensor, weights: Tensor | None = None, *, gain: bool = True, smooth: bool = False
    ) -> Tensor:
        """Return the `b` mean improvements of `H x b x q x M` points. Differentiable once.

        Args:
            weights: `H x b x q` feasibility weights.
            gain: `False` leaves only the tail.
            smooth: Round the corners and add the fat tail, for the log forms.
        """
        sums = self.sums(gain, smooth)
        inputs = Y.requires_grad or (weights is not None and weights.requires_grad)
        if inputs and torch.is_grad_enabled():
            return _Improvement.apply(Y, weights, self, sums)
        return self._evaluate(Y, weights, sums, False)[0]

    def sums(self, gain: bool, smooth: bool) -> list[Sum]:
        H, J = self.levels.shape
        few = min(H, _TAIL_SAMPLES)
        tail = Sum(
            few, self._height / (few * J), self._width, True, _TAIL_NEGLIGIBLE * self._height
        )
        return [Sum(H, 1 / (H * J), _ROUNDING * smooth)] * gain + [tail] * smooth

    def _evaluate(
        self, Y: Tensor, weights: Tensor | None, sums: list[Sum], differentiate: bool
    ) -> tuple[Tensor, list[Tensor]]:
        inputs = [Y] if weights is None else [Y, weights]
        if self.fused:
            shares = None if weights is None else weights.detach().numpy()
            arrays = self.arrays().evaluate(Y.detach().numpy(), shares, sums, differentiate)
            return torch.from_numpy(arrays[0]), [
                torch.from_numpy(a) for a in arrays[1 : 1 + len(inputs)]
            ]
        value = Y.new_full(Y.shape[1:2], reference.TINY * sums[-1].is_tail)
        gradients = [torch.zeros_like(tensor) for tensor in inputs] if differentiate else []
        normalized = self._normalize(Y.detach())
        for one in sums:
            reference.accumulate(
                self.scalarization, self.levels, normalized, weights, one, value, gradients
            )
        if differentiate:
            gradients[0] /= self.scale
        return value, gradients

    def arrays(self) -> "FusedEnvelope":
        if self._arrays is None:
            H, M = len(self.levels), len(self.scale)
            self._arrays = self._fuse(np.empty((H, 0, M)), np.empty((H, 0), bool))
        return self._arrays

    def _fuse(self, Y: np.ndarray, feasible: np.ndarray) -> "FusedEnvelope":
        from r2bo._kernels.fused import LANES, FusedEnvelope

        if self._layout is None:
            self._layout = lay_out(self.scalarization, self.offset, self.scale, LANES)
        return FusedEnvelope.of(self._layout, self.levels.numpy(), Y, feasible)


class _Improvement(torch.autograd.Function):
    """The gradient is computed with the value, so the backward pass only scales it."""

    @staticmethod
    def forward(
        ctx: Any, Y: Tensor, weights: Tensor | None, envelope: Envelope, sums: list[Sum]
    ) -> Tensor:
        value, ctx.gradients = envelope._evaluate(Y, weights, sums, True)
        return value

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        grad_Y, *rest = ctx.gradients
        grad_weights = rest[0] * outer[:, None] if rest else None
        return grad_Y * outer.view(-1, 1, 1), grad_weights, None, None
