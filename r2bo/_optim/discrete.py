"""`optimize_acqf_discrete`: the search of listed rows."""

import dataclasses
import functools
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from r2bo._engine.improvement import Improvement
from r2bo._optim import arguments
from r2bo._optim.arguments import Triples
from r2bo._optim.handover import HandOver, or_botorch, require_function, searching
from r2bo._optim.library import Library, Pass, first_pass
from r2bo._optim.picks import in_turn
from r2bo._optim.routes import routed
from r2bo._search.lazy import LazyGreedy
from r2bo._search.points import RowSet
from r2bo._support import checks
from r2bo._support.modules import converted

Array = np.ndarray


@or_botorch
def optimize_acqf_discrete(
    acq_function: AcquisitionFunction,
    q: int,
    choices: Any,
    max_batch_size: int = 2048,
    unique: bool = True,
    return_acq_values: bool = True,
    X_avoid: Tensor | None = None,
    inequality_constraints: Triples | None = None,
    *,
    return_indices: bool = False,
    executor: Any = None,
    progress: bool = False,
) -> tuple[Any, ...]:
    """Pick the best rows one after another, as BoTorch's `optimize_acqf_discrete` does.

    All rows are scored once. After each pick, only those that could still win are scored again.

    Args:
        acq_function: As in `optimize_acqf`.
        q: The number of rows to pick.
        choices: The `n x D` rows: a tensor, or a NumPy array, memory map or Dask array of numbers,
            bytes or booleans. It is read in chunks, and never converted whole.
        max_batch_size: The most rows that are scored at once.
        unique: Pick no row twice, and none of `X_avoid`. A row that equals a pending point or an
            earlier pick is taken only when no other is left.
        return_acq_values: `False` returns `None` in place of the values.
        X_avoid: `k x D` points that are not picked. They are compared with the choices in the
            lower precision of the two.
        inequality_constraints: As in `optimize_acqf`.
        return_indices: Also return the `q` places of the rows in `choices`, as a third result.
        executor: A `concurrent.futures.Executor` or a Dask `Client`, whose workers make the first
            pass. Each reads its own part of a Dask array. The picks are the same without it.
        progress: Show progress bars, if the search takes more than two seconds.

    Returns:
        The `q x D` rows and their `q` values, each given the rows before it. With q = 1, the value
        has no dimension. Unless `choices` is a floating-point tensor, the rows have the model's
        dtype and device.

    Raises:
        ValueError: If a row is not finite, the width is not D, or fewer than q rows are left.

    Examples:
        >>> import r2bo
        >>> X = torch.cartesian_prod(*[torch.linspace(0, 1, 3, dtype=torch.double)] * 2)
        >>> bounds = X.new_tensor([[0, 0], [1, 1]])
        >>> model = r2bo.fit_model(X, torch.stack([X[:, 0], -X.sum(-1)], -1), bounds)
        >>> acqf = r2bo.qLogExpectedUtilityImprovement(model, X)
        >>> optimize_acqf_discrete(acqf, 4, torch.rand(10_000, 2, dtype=torch.double))[0].shape
        torch.Size([4, 2])
    """
    try:
        require_function(acq_function)
    except HandOver as reason:
        if return_indices or executor is not None or not isinstance(choices, Tensor):
            raise TypeError(
                "acq_function must be one of r2bo's improvements for return_indices, executor, or "
                f"choices that are not a tensor, got another: {reason}"
            ) from None
        raise
    q = checks.integer("q", q, high=checks.MAX_BATCH)
    size = checks.integer("max_batch_size", max_batch_size)
    library = Library(choices)
    first_rows = library.take(np.arange(min(len(library), 256)))
    acq_function._prepare("choices", first_rows)
    like = _read_like(acq_function, choices)
    if unique and len(library) < q:
        raise ValueError(f"choices must have at least q={q} rows, got {len(library)}")
    rows = arguments.read_rows(like.shape[1], inequality_constraints)
    acqf = routed(acq_function, num_points=len(library))
    repeats = _Repeats(first_rows, acqf._state.pending, X_avoid) if unique else None
    with searching(acqf, progress):
        bounds = first_pass(library, Pass(acqf._current(), rows, size), executor)
        picker = _Picker(library, LazyGreedy(bounds, size), repeats, like)
        X, values = in_turn(acqf, q, functools.partial(picker.pick, q))
    result = X, values.squeeze(0) if return_acq_values else None
    return (*result, torch.tensor(picker.places, device=X.device)) if return_indices else result


def _read_like(acqf: Any, choices: Any) -> Tensor:
    """Check the rows' width. Return no rows, with the dtype and device that the picks get."""
    D = acqf._like.shape[1]
    if choices.shape[1] != D:
        raise ValueError(f"choices must have {D} columns, one per input, got {choices.shape[1]}")
    is_float_tensor = isinstance(choices, Tensor) and choices.is_floating_point()
    return choices[:0].detach() if is_float_tensor else acqf._like


class _Repeats:
    """The rows that `unique` keeps out, and those that it puts last.

    A copy of a pending point gains nothing but the posterior's jitter. That would still beat a row
    that improves in no sample.
    """

    def __init__(self, first_rows: Tensor, pending: Tensor, X_avoid: Any) -> None:
        avoided = arguments.read_avoided(X_avoid, pending)
        self.avoided = RowSet(avoided, arguments.coarsest_dtype(first_rows, pending, X_avoid))
        self.pending = RowSet(pending, arguments.coarsest_dtype(first_rows, pending))


@dataclasses.dataclass
class _Picker:
    """Picks rows in turn, as tensors `like` the one given, and keeps their `places`.

    Attributes:
        repeats: `None` if any row may be picked again.
    """

    library: Library
    greedy: LazyGreedy
    repeats: _Repeats | None
    like: Tensor
    places: list[int] = dataclasses.field(default_factory=list)

    def pick(self, q: int, improvement: Improvement, picks: list[Tensor]) -> Tensor:
        if picks and not improvement.falls_with_pending:
            self.greedy.forget()
        place = self.greedy.best(functools.partial(self._score, improvement.as_log()))
        if place is None:
            raise ValueError(
                f"choices must have q={q} rows that meet the constraints and are not in X_avoid, "
                f"got {len(picks)}"
            )
        row = self.library.take(np.array([place]))
        if self.repeats is not None:
            self.greedy.close(place)
            self.repeats.pending.add(row)
        self.places.append(place)
        return converted(row, self.like)

    def _score(self, improvement: Improvement, places: Array) -> Array:
        rows = self.library.take(places)
        X = converted(rows, improvement.state.pending)
        values = improvement(X[:, None]).cpu().numpy()
        if self.repeats is not None:
            values[self.repeats.pending.contains(rows)] = -np.inf
            values[self.repeats.avoided.contains(rows)] = np.nan
        return values
