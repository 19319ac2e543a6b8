"""The Triton back end, as one object. This is where it is decided what the kernel takes."""

from typing import Any

import torch
import triton
from torch import Tensor

from r2bo._engine.backends.interface import Gains
from r2bo._engine.backends.torch.backend import TorchBackend
from r2bo._engine.backends.torch.gains import MOST_SINGLE, TorchGains
from r2bo._engine.backends.triton.kernel import WARP, sum_over_parameters
from r2bo._engine.envelope.sums import Sums, count_squarings
from r2bo._support import checks
from r2bo._utilities.draw import Draw, Scorer
from r2bo._utilities.form import VOLUME

_MOST_OBJECTIVES = 20  # the kernel's loops over them are unrolled
_MOST_SAMPLES = 65_535  # CUDA's limit on a grid's second dimension
_CHECKED_POINTS = 16
# For each variant of the kernel that has been used, whether it gave the torch back end's results.
_verdicts: dict[tuple[Any, ...], bool] = {}


class TritonBackend(TorchBackend):
    """Takes single points under the hypervolume and standard R2. All else runs in torch."""

    def gains(self, draw: Scorer, levels: Tensor, extremes: Tensor) -> Gains:
        form = draw.form
        can_run = levels.is_cuda or (levels.is_cpu and triton.knobs.runtime.interpret)
        is_plain = form is not None and form.is_minimum and not form.gamma
        has_one_origin = form is not None and form.origin.shape[-1] == 1
        if can_run and is_plain and has_one_origin and isinstance(draw, Draw):
            return TritonGains(draw, levels)
        return super().gains(draw, levels, extremes)


class TritonGains(TorchGains):
    """Each variant of the kernel is compared with torch on its first use."""

    _draw: Draw

    def improvement(
        self, Y: Tensor, weights: Tensor | None, sums: Sums, differentiate: bool
    ) -> tuple[Tensor, ...]:
        H, b, q, M = Y.shape
        is_covered = q == 1 and b > 0 and M <= _MOST_OBJECTIVES and H <= _MOST_SAMPLES
        if is_covered and self._is_trusted(Y, weights, sums):
            return self._fused(Y, weights, sums)
        return super().improvement(Y, weights, sums, differentiate)

    def _is_trusted(self, Y: Tensor, weights: Tensor | None, sums: Sums) -> bool:
        form = self._draw.form
        assert form is not None
        kinds = sums.samples > 0, sums.soft, sums.tail_samples > 0, sums.single
        key = Y.device, form.reduction, Y.shape[-1], self._levels.shape[1], *kinds
        if key not in _verdicts:
            few = slice(_CHECKED_POINTS)
            fault = self._fault(Y[:, few], None if weights is None else weights[:, few], sums)
            _verdicts[key] = fault is None
            if fault:
                checks.warn(f"r2bo computes in torch, since its Triton kernel {fault}.")
        return _verdicts[key]

    def _fault(self, Y: Tensor, weights: Tensor | None, sums: Sums) -> str | None:
        # The caller's points may improve on nothing, so add some that do.
        Y = torch.cat([Y, Y.amax((0, 1), keepdim=True).expand_as(Y) + 0.5 * self._draw.scale], 1)
        weights = None if weights is None else weights.repeat(1, 2, 1)
        try:
            found = self._fused(Y, weights, sums)
        except Exception as error:
            return f"fails here ({type(error).__name__}: {str(error).strip()[:200]})"
        expected = super().improvement(Y, weights, sums._replace(single=False), differentiate=True)
        share = 1e-2 if sums.single else 1e-6
        for ours, theirs in zip(found, expected, strict=True):
            if not (ours - theirs).norm() <= share * theirs.norm():
                return "gives other results than torch here"
        return None

    def _fused(self, Y: Tensor, weights: Tensor | None, sums: Sums) -> tuple[Tensor, ...]:
        draw = self._draw
        assert draw.form is not None
        points = draw.normalize(Y[:, :, 0]) - draw.form.origin[:, 0]
        totals = torch.zeros_like(Y[..., 0])
        gradient = torch.zeros_like(Y)
        passes = (
            (sums.samples, self._levels.shape[1], False),
            (sums.tail_samples, sums.tail_count, True),
        )
        for H, count, is_tail in passes:
            if H > 0:
                values, slopes = self._launch(points[:H], count, is_tail, sums)
                factor = (sums.height if is_tail else 1.0) / (H * count)
                totals[:H, :, 0].add_(values.double(), alpha=factor)
                gradient[:H, :, 0].add_(slopes.double(), alpha=factor)
        gradient /= draw.scale
        if weights is None:
            return sums.least + totals.sum((0, 2)), gradient, totals
        return sums.least + (totals * weights).sum((0, 2)), gradient * weights[..., None], totals

    def _launch(
        self, points: Tensor, count: int, is_tail: bool, sums: Sums
    ) -> tuple[Tensor, Tensor]:
        form = self._draw.form
        assert form is not None
        H, b, M = points.shape
        J = self._levels.shape[1]
        is_single = sums.single and not is_tail and M <= MOST_SINGLE
        points = points.to(torch.float if is_single else torch.double).contiguous()
        table = form.weights.expand(*form.weights.shape[:-1], J).reshape(-1, M, J)
        values = points.new_empty(H, b)
        gradients = torch.empty_like(points)
        with torch.cuda.device(points.device.index if points.is_cuda else -1):
            sum_over_parameters[b, H](
                points,
                table.to(points).contiguous(),
                self._levels.to(points).contiguous(),
                points.new_full((1,), sums.width),
                values,
                gradients,
                b,
                M * J if len(table) > 1 else 0,
                **constants(M, J, count, form.reduction == VOLUME, sums.soft, is_tail),
                num_warps=1,
            )
        return values, gradients


def constants(
    M: int, J: int, count: int, is_volume: bool, soft: bool, is_tail: bool
) -> dict[str, Any]:
    """Return what a variant of the kernel is compiled for."""
    return {
        "J": J,
        "COUNT": count,
        "M": M,
        "PADDED_M": triton.next_power_of_2(M),
        "POWER": M if is_volume and not is_tail else 1,
        "SQUARINGS": count_squarings(M) if soft and not is_tail else 0,
        "IS_TAIL": is_tail,
        "LANES": WARP,
    }
