"""What a round knows, and the three places where a rule may change it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from r2bo._spaces import Cube
from r2bo._utilities import R2Utility
from r2bo.pareto import is_pareto_optimal


@dataclasses.dataclass
class Round:
    """One `ask` that uses the model.

    Attributes:
        number: The paper's n, from 1.
        X: `n x D` evaluated points of the unit cube.
        Y: `n x outputs`: M maximized objectives, then constraints. NaN is missing.
        failed: Which rows have no result at all.
        utility: `None` where the user gave none, unless a rule chooses one.
        explores: Whether the user left exploration to the loop.
        upper_limits: `M` values at which samples of the objectives are clamped.
        models: Once fitted, one GP for each column of `Y`.
        penalties: Each maps `b x 1 x D` points to what is taken off their log acquisition values.
    """

    number: int
    seed: int
    space: Cube
    X: Tensor
    Y: Tensor
    M: int
    failed: Tensor
    utility: R2Utility | None
    explores: bool
    upper_limits: Tensor | None = None
    models: Any = ()
    penalties: list[Callable[[Tensor], Tensor]] = dataclasses.field(default_factory=list)


class Rule:
    """An addition to Algorithm 1. It overrides any of these steps."""

    def before_fit(self, now: Round) -> None:
        """Change the outputs or the utility."""

    def after_fit(self, now: Round) -> None:
        """Change the models, or add a penalty."""

    def pick(self, now: Round, turn: int, points: Tensor, pending: Tensor) -> Tensor | None:
        """Return a `1 x D` point in place of the acquisition function's best, or `None`.

        Args:
            turn: The round's number plus the pick's place in its batch.
            points: `k x D` valid points, spread evenly over the space.
            pending: `p x D` pending and failed points.
        """
        return None


def best_rows(Y: Tensor, M: int) -> Tensor:
    """Return which rows are complete, feasible and not dominated by another such row."""
    valid = ~Y.isnan().any(-1) & (Y[:, M:] <= 0).all(-1)
    result = valid.clone()
    result[valid] = is_pareto_optimal(Y[valid, :M])
    return result


def extremes(Y: Tensor) -> tuple[Tensor, Tensor]:
    """Return each column's lowest and highest value. NaN is missing."""
    return Y.nan_to_num(torch.inf).amin(0), Y.nan_to_num(-torch.inf).amax(0)


def ranges(Y: Tensor) -> Tensor:
    """Return each column's range, or its size if it is constant."""
    low, high = extremes(Y)
    return (high - low).where(high > low, high.abs().where(high != 0, 1.0))
