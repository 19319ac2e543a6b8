"""An envelope in the fused kernel's layout, and the calls to the kernel. NumPy in, NumPy out."""

from typing import NamedTuple

import numpy as np

from r2bo._kernels import improvement
from r2bo._kernels.layout import Layout, aligned
from r2bo._kernels.reference import TINY, Sum
from r2bo._kernels.runtime import in_parallel
from r2bo._kernels.simd import LANES

Array = np.ndarray
_NO_WEIGHTS, _NO_GRADIENT = np.empty((0, 0, 0)), np.empty((0, 0, 0, 0))


class FusedEnvelope(NamedTuple):
    layout: Layout
    planes: Array  # 2 x H x blocks LANES: levels and scores
    corners: Array  # H x segments x M x LANES

    @classmethod
    def of(cls, layout: Layout, levels: Array, Y: Array, feasible: Array) -> "FusedEnvelope":
        """Lay out `H x J` levels, raised to the `H x n` feasible ones of `H x n x M` points."""
        (H, J), (_, blocks, M, _) = levels.shape, layout.table.shape
        planes = aligned((2, H, blocks * LANES), np.inf)  # nothing reaches the padding
        planes[0, :, :J] = levels.take(layout.places(H))
        corners = aligned((H, -(-blocks // LANES), M, LANES), np.inf)
        kernel = improvement.raiser(layout.form.family, layout.form.p == 2)
        kernel(
            *layout[:3],
            np.array(Y[:, None], order="C"),
            np.array(feasible, order="C"),
            planes,
            corners,
        )
        return cls(layout, planes, corners)

    def levels(self) -> Array:
        """Return the `H x J` levels in the scalarization's order."""
        places = self.layout.places(self.planes.shape[1])
        result = np.empty(places.shape)
        result.put(places, self.planes[0, :, : places.shape[1]])
        return result

    def evaluate(
        self, Y: Array, weights: Array | None, sums: list[Sum], differentiate: bool
    ) -> tuple[Array, Array, Array]:
        """Return the `b` totals of the sums, and their gradients in `Y` and `weights`."""
        form, table, frame, _ = self.layout
        Y, shares = (
            np.ascontiguousarray(Y),
            _NO_WEIGHTS if weights is None else np.ascontiguousarray(weights),
        )
        value = np.full(Y.shape[1], TINY if sums[-1].is_tail else 0.0)
        grad_Y = np.zeros(Y.shape) if differentiate else _NO_GRADIENT
        grad_weights = np.zeros(shares.shape) if differentiate else _NO_WEIGHTS
        gain = improvement.SINGLE if Y.shape[2] == 1 else improvement.BATCH

        def run(start: int, stop: int) -> None:
            chosen = np.arange(start, stop)
            for one in sums:
                if one.is_tail:
                    chosen = chosen[value[start:stop] < one.negligible_beside]
                kernel = improvement.accumulator(
                    form.family, form.p == 2, improvement.TAIL if one.is_tail else gain
                )
                if len(chosen):
                    kernel(
                        form,
                        table,
                        frame,
                        self.planes,
                        self.corners,
                        Y,
                        shares,
                        *one[:3],
                        chosen,
                        value,
                        grad_Y,
                        grad_weights,
                    )

        in_parallel(run, len(value), Y.size * self.planes.shape[-1] * (4 if differentiate else 1))
        return value, grad_Y, grad_weights
