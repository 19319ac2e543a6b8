"""Choosing among the points that a search has found, and picking a batch one point at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from r2bo._engine.improvement import Improvement
from r2bo._optim.arguments import Row, meet
from r2bo._optim.handover import HandOver
from r2bo._support.modules import converted, replace
from r2bo._support.progress import each

_TOLERANCE = 1e-6  # of a linear constraint, as BoTorch checks it


class Finish(NamedTuple):
    """What becomes of the points found.

    Attributes:
        like: Has the dtype and device of the result.
        function: The user's `post_processing_func`, if any.
        rows: The constraints that its results must still meet.
    """

    like: Tensor
    function: Callable[[Tensor], Tensor] | None
    rows: list[Row]

    def __call__(self, X: Tensor) -> Tensor:
        X = converted(X, self.like).clone()
        return X if self.function is None else self.function(X)

    def best(self, improvement: Improvement, batches: Tensor) -> tuple[int, Tensor]:
        """Finish `k x q x D` batches. Return the place of the best, and that one."""
        finished = self(batches)
        values = improvement.as_log()(converted(finished, improvement.state.pending))
        # Rounding to the result's dtype is not held against a point.
        checked = batches if self.function is None else converted(finished, batches)
        is_valid = meet(self.rows, checked, _TOLERANCE).all(-1)
        if not is_valid.any():
            raise HandOver("no point that r2bo found meets the constraints in the end")
        place = int(values.nan_to_num(-1e300, neginf=-1e300).where(is_valid, -torch.inf).argmax())
        return place, finished[place]


def in_turn(
    acqf: Any, q: int, pick: Callable[[Improvement, list[Tensor]], Tensor], shown: bool = True
) -> tuple[Tensor, Tensor]:
    """Return `q x D` points, and the value of each given those before it.

    Args:
        acqf: It is left as it was.
        pick: Takes the function with the earlier picks pending, and those. It returns `1 x D`.
        shown: Whether it is what a progress bar counts.
    """
    current = replace(acqf)
    picks: list[Tensor] = []
    values = []
    for _ in each(range(q), "point") if shown else range(q):
        if picks:
            current.set_X_pending(with_pending(current, picks[-1]))
        picks.append(pick(current._current(), picks))
        values.append(current(picks[-1]).view(()))
    return torch.cat(picks), torch.stack(values)


def with_pending(acqf: Any, X: Tensor) -> Tensor:
    pending = acqf._state.pending
    return torch.cat([pending, converted(X, pending)])
