"""An envelope in the fused back end's layout, and the calls to its compiled functions."""

import numpy as np
import torch
from torch import Tensor

from r2bo._envelope import compiled_dense, compiled_gain
from r2bo._envelope.sums import Sums, count_squarings
from r2bo._threads import in_parallel
from r2bo._utilities import Draw

Array = np.ndarray
_NO_WEIGHTS, _NO_GRADIENT = np.empty((0, 0, 0)), np.empty((0, 0, 0, 0))
_WORK_PER_THREAD = 2**23  # multiplications that repay the start of one


class FusedBackend:
    """Has the methods of `TorchBackend`, for a `Form` on the CPU."""

    def __init__(self, draw: Draw, levels: Tensor, extremes: Tensor) -> None:
        form, J = draw.form, levels.shape[1]
        assert form is not None
        padding = -J % compiled_gain.SEGMENT
        shifted = form.origin.shape[-1] > 1 or form.gamma > 0
        table = form.weights.expand(*form.weights.shape[:-1], J)
        table = torch.cat([table, table * form.origin], -2) if shifted else table
        rows = table.detach().reshape(-1, *table.shape[-2:]).numpy()
        offset = draw.offset if shifted else draw.offset + draw.scale * form.origin[:, 0]
        # Codes span the extremes, and as much again on either side.
        low, high = (extremes - offset) / draw.scale
        width = torch.where(high > low, high - low, 1.0)
        frame = torch.stack([offset, 1 / draw.scale, low - width, 2**16 / (3 * width)])
        self._kind = form.reduction, shifted, form.gamma > 0, form.p == 2
        # The commonest forms are compiled for each small M, which unrolls their loops.
        M = len(offset)
        unrolled = form.is_minimum and not shifted and M <= 4
        self._sizes = M * unrolled, count_squarings(M) * form.is_minimum
        self._arrays = (
            np.array([form.gamma, form.p, form.q, J], dtype=np.float64),
            np.ascontiguousarray(
                np.pad(rows, [(0, 0), (0, 0), (0, padding)], "edge") if padding else rows
            ),
            frame.detach().numpy(),
        )
        self._levels = levels
        self._envelope: tuple[Array, ...] = ()  # made on first use

    def _raise(self, Y: Array, feasible: Array) -> tuple[Array, Array]:
        (H, J), M = self._levels.shape, Y.shape[-1]
        levels = np.full((H, J + -J % compiled_gain.SEGMENT), np.inf)  # nothing reaches the padding
        levels[:, :J] = self._levels.numpy()
        corners = np.empty((0 if Y.size else H, M, levels.shape[1]), np.int16)
        compiled_gain.raiser(*self._kind)(*self._arrays, levels, corners, Y, feasible)
        return levels, corners

    def raised(self, Y: Tensor, feasible: Tensor) -> Tensor:
        levels = self._raise(*(part.double().contiguous().numpy() for part in (Y, feasible)))[0]
        return torch.from_numpy(levels)[:, : self._levels.shape[1]]

    def improvement(
        self, Y: Tensor, weights: Tensor | None, sums: Sums, differentiate: bool
    ) -> tuple[Tensor, ...]:
        def evaluate(items: Array) -> tuple[Array, Array, Array]:
            part = slice(items[0], items[-1] + 1)
            shares = None if weights is None else weights[:, part].numpy()
            return self.on_arrays(Y[:, part].numpy(), shares, sums, differentiate)

        pieces = min(torch.get_num_threads(), Y.numel() * self._levels.shape[1] // _WORK_PER_THREAD)
        items = np.array_split(np.arange(Y.shape[1]), max(1, min(Y.shape[1], pieces)))
        value, *gradients = zip(*in_parallel(evaluate, items), strict=True)
        results = np.concatenate(value), *(np.concatenate(parts, 1) for parts in gradients)
        return tuple(map(torch.from_numpy, results))

    def on_arrays(
        self, Y: Array, weights: Array | None, sums: Sums, differentiate: bool
    ) -> tuple[Array, Array, Array]:
        """As `improvement`, without torch."""
        if not self._envelope:
            planes = self._raise(np.empty((len(Y), 0, Y.shape[-1])), np.empty((len(Y), 0)))
            self._envelope = np.array(self._arrays[1].transpose(0, 2, 1), order="C"), *planes
        weights = _NO_WEIGHTS if weights is None else np.ascontiguousarray(weights)
        results = (
            np.full(Y.shape[1], sums.least),
            np.zeros(Y.shape) if differentiate else _NO_GRADIENT,
            np.zeros(weights.shape) if differentiate else _NO_WEIGHTS,
        )
        points = np.ascontiguousarray(Y), weights
        if sums.screened:
            improve = compiled_gain.improver(*self._kind, *self._sizes)
            improve(*self._arrays, *self._envelope, *points, np.array(sums, np.float64), *results)
        else:
            improve = compiled_dense.improver(*self._kind, self._sizes[0])
            improve(*self._arrays, self._envelope[1], *points, *results)
        return results
