"""The envelope: for each posterior sample and parameter, the best level reached so far."""

import functools
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from r2bo import scalarizations as s
from r2bo._kernels import reference
from r2bo._kernels.layout import DISTANCE, Layout, aligned, family_of, lay_out
from r2bo._modules import DoubleModule, replace

# The fat tail keeps the log finite and sloped where nothing improves. Its width is a share of the
# levels' range, and its height a share of the gain from raising the whole envelope by that width.
_TAIL_WIDTH = 0.01
_TAIL_HEIGHT = 1e-14
_TAIL_SAMPLES = 8  # it only has to point the way, which a few samples do
_TAIL_NEGLIGIBLE = 1e10  # the kernel skips the tail beside a gain this many times its height
_TINY = 1e-300


@functools.cache
def _compiled() -> Any:
    from r2bo._kernels import improvement

    return improvement


class Envelope(DoubleModule):
    """An `H x J` table of levels, and the mean improvement over it. Never changed in place.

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
        self.register_buffer("offset", offset)
        self.register_buffer("scale", scale)
        self._fusable = fused and family_of(scalarization) is not None
        self._layout: Layout | None = None
        first = reference.for_samples(scalarization, slice(1))
        probes = reference.level(first, self._normalize(extremes).unsqueeze(-2))  # k x 1 x J
        self._width = _TAIL_WIDTH * ((probes.amax(0) - probes.amin(0)).mean().item() or 1.0)
        self._height = _TINY
        self._is_volume = type(scalarization) is s.HypervolumeScalarization
        self.extremes: Tensor
        self.register_buffer("extremes", extremes)
        lowest = 0.0 if self._is_volume else -torch.inf
        self.register_buffer("levels", offset.new_full((num_samples, probes.shape[-1]), lowest))

    @property
    def fused(self) -> bool:
        return self._fusable and self.levels.device.type == "cpu"

    def _normalize(self, Y: Tensor) -> Tensor:
        return (Y - self.offset) / self.scale

    def raised(self, Y: Tensor, feasible: Tensor | None = None) -> Self:
        """Return the envelope with the `H x n` feasible ones of `H x n x M` points added.

        `n` may be zero, which gives the envelope of the empty set.
        """
        if feasible is None:
            feasible = Y.new_ones(Y.shape[:-1], dtype=torch.bool)
        if Y.shape[1] == 0:
            levels = self.levels
        elif self.fused:
            layout = self._laid_out()
            table = self._to_blocks(self.levels.numpy())
            points = np.ascontiguousarray(Y.numpy()[:, None])
            _compiled().raise_levels(
                *layout[:3], points, np.ascontiguousarray(feasible.numpy()), table
            )
            levels = torch.empty_like(self.levels)
            np.put_along_axis(levels.numpy(), layout.order, table[:, : levels.shape[1]], 1)
        else:
            levels = reference.raise_levels(
                self.scalarization, self.levels, self._normalize(Y), feasible
            )
        if (empty := levels[:, :1].isneginf()).any():
            points = self._normalize(self.extremes)[:, None, None].expand(-1, 1, len(levels), -1)
            floors = [reference.level(self.scalarization, point)[0] for point in points]
            levels = torch.where(empty, functools.reduce(torch.minimum, floors), levels)
        result = replace(self, levels=levels, _arrays=None)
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
        self, Y: Tensor, weights: Tensor | None = None, *, gain: bool = True, tail: bool = False
    ) -> Tensor:
        """Return the `b` mean improvements of `H x b x q x M` points, plus the fat tail if asked.

        `weights` are `H x b x q` feasibility weights. Differentiable once in `Y` and `weights`.
        """
        inputs = Y.requires_grad or (weights is not None and weights.requires_grad)
        if inputs and torch.is_grad_enabled():
            return _Improvement.apply(Y, weights, self, gain, tail)
        return self._evaluate(Y, weights, gain, tail, False)[0]

    def _evaluate(
        self, Y: Tensor, weights: Tensor | None, gain: bool, tail: bool, differentiate: bool
    ) -> tuple[Tensor, list[Tensor]]:
        H, J = self.levels.shape
        few = min(H, _TAIL_SAMPLES)
        # Each sum is (number of samples, factor, tail width).
        sums = [(H, 1 / (H * J), 0.0)] * gain + [
            (few, self._height / (few * J), self._width)
        ] * tail
        if self.fused:
            return self._evaluate_fused(Y, weights, sums, differentiate)
        value = Y.new_full(Y.shape[1:2], _TINY * tail)
        inputs = [Y] if weights is None else [Y, weights]
        gradients = [torch.zeros_like(tensor) for tensor in inputs] if differentiate else []
        normalized = self._normalize(Y.detach())
        for one in sums:
            reference.accumulate(
                self.scalarization, self.levels, normalized, weights, *one, value, gradients
            )
        if differentiate:
            gradients[0] /= self.scale
        return value, gradients

    def _evaluate_fused(
        self,
        Y: Tensor,
        weights: Tensor | None,
        sums: list[tuple[int, float, float]],
        differentiate: bool,
    ) -> tuple[Tensor, list[Tensor]]:
        from r2bo._kernels.runtime import in_parallel

        form, table, frame, _ = self._laid_out()
        envelope, accumulate = self._blocks(), _compiled().accumulate
        points = np.ascontiguousarray(Y.detach().numpy())
        shares = (
            np.empty((0, 0, 0))
            if weights is None
            else np.ascontiguousarray(weights.detach().numpy())
        )
        value = np.full(points.shape[1], _TINY if sums[-1][2] else 0.0)
        grad_Y = np.zeros(points.shape if differentiate else (0, 0, 0, 0))
        grad_weights = np.zeros(shares.shape if differentiate else (0, 0, 0))

        def run(start: int, stop: int) -> None:
            chosen = np.arange(start, stop)
            for one in sums:
                if one[2]:
                    chosen = chosen[value[start:stop] < _TAIL_NEGLIGIBLE * self._height]
                if len(chosen):
                    accumulate(
                        form,
                        table,
                        frame,
                        envelope,
                        points,
                        shares,
                        *one,
                        chosen,
                        value,
                        grad_Y,
                        grad_weights,
                    )

        in_parallel(run, len(value), points.size * envelope.shape[-1])
        arrays = [grad_Y] if weights is None else [grad_Y, grad_weights]
        return torch.from_numpy(value), [
            torch.from_numpy(a) for a in arrays
        ] if differentiate else []

    def _laid_out(self) -> Layout:
        if self._layout is None:
            self._layout = lay_out(self.scalarization, self.offset, self.scale, _compiled().LANES)
        return self._layout

    def _to_blocks(self, table: np.ndarray) -> np.ndarray:
        """Put an `H x J` table in the kernel's order, padded with levels that nothing reaches."""
        layout = self._laid_out()
        result = np.full((len(table), layout.table[0, :, 0].size), np.inf)
        result[:, : table.shape[1]] = np.take_along_axis(table, layout.order, 1)
        return result

    def _blocks(self) -> np.ndarray:
        if self._arrays is None:
            form, J = self._laid_out().form, self.levels.shape[1]
            levels = self._to_blocks(self.levels.numpy())
            self._arrays = raw, _, scores = aligned(np.broadcast_to(levels, (3, *levels.shape)))
            if form.family >= DISTANCE:
                raw[:, :J] = -(np.abs(levels[:, :J]) ** form.p)
            scores[:, :J] = reference.score(
                self.scalarization, torch.from_numpy(levels[:, :J])
            ).numpy()
        return self._arrays


class _Improvement(torch.autograd.Function):
    """The gradient is computed with the value, so the backward pass only scales it."""

    @staticmethod
    def forward(
        ctx: Any, Y: Tensor, weights: Tensor | None, envelope: Envelope, gain: bool, tail: bool
    ) -> Tensor:
        value, ctx.gradients = envelope._evaluate(Y, weights, gain, tail, True)
        return value

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        grad_Y, *rest = ctx.gradients
        grad_weights = rest[0] * outer[:, None] if rest else None
        return grad_Y * outer.view(-1, 1, 1), grad_weights, None, None, None
