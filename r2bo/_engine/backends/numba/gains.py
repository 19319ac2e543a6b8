"""An envelope in the layout of the compiled functions, and the calls to those."""

import functools
import itertools

import numpy as np
import torch
from torch import Tensor

from r2bo._engine.backends.numba.compiled_dense import dense_pass
from r2bo._engine.backends.numba.compiled_gain import (
    SEGMENT,
    Layout,
    Results,
    Room,
    gain_pass,
    raiser,
    tail_pass,
)
from r2bo._engine.backends.numba.compiled_levels import Kind, Numbers
from r2bo._engine.envelope.sums import Sums, count_squarings
from r2bo._support.checks import MAX_OBJECTIVES
from r2bo._support.threads import in_parallel, num_threads
from r2bo._utilities.draw import Draw
from r2bo._utilities.form import MINIMUM, NORM, REDUCTIONS, Form

Array = np.ndarray
_NO_WEIGHTS = np.empty((0, 0, 0))
_NO_GRADIENT = np.empty((0, 0, 0, 0))
_WORK_PER_THREAD = 2**23  # multiplications that repay the start of one


class NumbaGains:
    """`Gains` for a `Form` on the CPU."""

    def __init__(self, draw: Draw, levels: Tensor, extremes: Tensor) -> None:
        form = draw.form
        assert form is not None
        J = levels.shape[1]
        M = len(draw.scale)
        is_shifted = form.origin.shape[-1] > 1 or form.gamma > 0
        offset = draw.offset if is_shifted else draw.offset + draw.scale * form.origin[:, 0]
        # Codes span the extremes, and as much again on either side.
        low, high = (extremes - offset) / draw.scale
        width = torch.where(high > low, high - low, 1.0)
        frame = torch.stack([offset, 1 / draw.scale, low - width, 2**16 / (3 * width)])
        self._frame = frame.detach().numpy()
        self._table = table_of(form, J, is_shifted, SEGMENT)
        self._levels = levels
        self._numbers = Numbers(gamma=float(form.gamma), p=float(form.p), q=float(form.q), J=J)
        self._kind = kind_of(form.reduction, is_shifted, form.gamma > 0, form.p == 2, M)
        self._any_size = self._kind.for_any_size()

    def _raised(self, Y: Array, feasible: Array) -> Layout:
        """Return the raised levels. With no points, also make what the passes need beside them."""
        H, J = self._levels.shape
        padded = self._table.shape[-1]
        levels = np.full((H, padded), np.inf)  # nothing reaches the padding
        levels[:, :J] = self._levels.numpy()
        layout = Layout(
            table=self._table,
            by_parameter=_NO_WEIGHTS if Y.size else self._table.transpose(0, 2, 1).copy(),
            frame=self._frame,
            levels=levels,
            corners=np.empty((0 if Y.size else H, Y.shape[-1], padded), np.int16),
        )
        raiser(self._any_size)(self._numbers, layout, Y, feasible, Room.of(1, Y.shape[-1], padded))
        return layout

    @functools.cached_property
    def _layout(self) -> Layout:
        H = len(self._levels)
        M = self._frame.shape[1]
        return self._raised(np.empty((H, 0, M)), np.empty((H, 0)))

    def raised(self, Y: Tensor, feasible: Tensor) -> Tensor:
        layout = self._raised(*(part.double().contiguous().numpy() for part in (Y, feasible)))
        return torch.from_numpy(layout.levels)[:, : self._levels.shape[1]]

    def improvement(
        self, Y: Tensor, weights: Tensor | None, sums: Sums, differentiate: bool
    ) -> tuple[Tensor, ...]:
        def evaluate(items: Array) -> tuple[Array, Array, Array]:
            part = slice(items[0], items[-1] + 1)
            shares = None if weights is None else weights[:, part].numpy()
            return self.on_arrays(Y[:, part].numpy(), shares, sums, differentiate)

        b = Y.shape[1]
        work = Y.numel() * self._levels.shape[1]
        num_pieces = max(1, min(b, num_threads(), work // _WORK_PER_THREAD))
        pieces = in_parallel(evaluate, np.array_split(np.arange(b), num_pieces))
        values, grad_Y, grad_weights = zip(*pieces, strict=True)
        return (
            torch.from_numpy(np.concatenate(values)),
            torch.from_numpy(np.concatenate(grad_Y, 1)),
            torch.from_numpy(np.concatenate(grad_weights, 1)),
        )

    def on_arrays(
        self, Y: Array, weights: Array | None, sums: Sums, differentiate: bool
    ) -> tuple[Array, Array, Array]:
        """As `improvement`, without torch."""
        weights = _NO_WEIGHTS if weights is None else np.ascontiguousarray(weights)
        results = Results(
            value=np.full(Y.shape[1], sums.least),
            grad_Y=np.zeros(Y.shape) if differentiate else _NO_GRADIENT,
            grad_weights=np.zeros(weights.shape) if differentiate else _NO_WEIGHTS,
        )
        arguments = self._numbers, self._layout, np.ascontiguousarray(Y), weights
        room = Room.of(Y.shape[2], Y.shape[3], sums.tail_count)
        if not sums.screened:
            dense_pass(self._kind.with_hard_minimum())(*arguments, results)
        elif sums.samples:
            gain_pass(self._kind)(*arguments, sums.soft, room, results)
        if sums.tail_samples and results.value.min() <= sums.negligible_beside:
            tail_pass(self._any_size)(*arguments, sums, room, results)
        return results


def kind_of(reduction: int, shifted: bool, augmented: bool, euclidean: bool, M: int) -> Kind:
    """The commonest forms are compiled for each small M, which unrolls their loops."""
    is_minimum = reduction <= MINIMUM
    return Kind(
        reduction=reduction,
        shifted=shifted,
        augmented=augmented,
        euclidean=euclidean or reduction < NORM,
        size=M if is_minimum and not shifted and M <= 4 else 0,
        squarings=count_squarings(M) if is_minimum else 0,
    )


def declare_every_kind() -> None:
    """Declare the compiled functions of all forms, at any number of objectives."""
    flags = False, True
    counts = range(1, MAX_OBJECTIVES + 1)
    for reduction, shifted, euclidean, M in itertools.product(REDUCTIONS, flags, flags, counts):
        for augmented in flags if reduction == MINIMUM and shifted else [False]:
            kind = kind_of(reduction, shifted, augmented, euclidean, M)
            gain_pass(kind)
            dense_pass(kind.with_hard_minimum())
            tail_pass(kind.for_any_size())
            raiser(kind.for_any_size())


def table_of(form: Form, J: int, shifted: bool, multiple: int) -> Array:
    """Return the `(1 or H) x rows x J` table that `compiled_levels` reads, with J padded."""
    table = form.weights.expand(*form.weights.shape[:-1], J)
    if shifted:
        table = torch.cat([table, table * form.origin], -2)
    rows = table.detach().reshape(-1, *table.shape[-2:]).numpy()
    padding = -J % multiple
    if padding:
        rows = np.pad(rows, [(0, 0), (0, 0), (0, padding)], "edge")
    return np.ascontiguousarray(rows)
