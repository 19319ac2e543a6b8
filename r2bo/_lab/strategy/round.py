"""What a round knows, and the three places where a rule may change it."""

import dataclasses

import torch
from torch import Tensor

from r2bo._engine.posterior import ExactGP
from r2bo._fitting import Classifier
from r2bo._fitting.goals import Goals
from r2bo._lab.spaces import Domain
from r2bo._lab.strategy.surrogate import Surrogate
from r2bo._search.criterion import Criterion
from r2bo._utilities.base import R2Utility


@dataclasses.dataclass
class Round:
    """One `ask` that uses the model.

    Attributes:
        number: The paper's n, from 1.
        domain: What may be suggested.
        X: `n x D` evaluated points of the unit cube.
        Y: Their values of the model's outputs, signed so that no objective is minimized. Outliers
            are NaN.
        achieved: Which of those runs count: they are valid now, in this context, and passed.
        goals: What is wanted of those values.
        utility: That of `goals.objectives`.
        is_default: Whether the user left the utility to the loop.
        explores: Whether the user left exploration to the loop, and it may still be worth a run.
        pending: The `p x D` pending points so far.
        closed: Points that were suggested, and then abandoned or not run as they were.
        chances: Of passing each test, and of giving results at all.
    """

    number: int
    domain: Domain
    model: Surrogate
    X: Tensor
    Y: Tensor
    achieved: Tensor
    goals: Goals
    utility: R2Utility
    is_default: bool
    explores: bool
    pending: Tensor
    closed: Tensor
    chances: list[Classifier]
    _given: dict[int, tuple[int, ExactGP]] = dataclasses.field(default_factory=dict)

    @property
    def taken(self) -> Tensor:
        return torch.cat([self.X, self.pending, self.closed])

    def given_pending(self, column: int) -> ExactGP:
        """Return an output's GP with its values at the pending points known to be at the mean."""
        count, gp = self._given.get(column, (0, self.model.gps[column].exact))
        new = self.pending[count:]
        if len(new):
            gp = gp.known_at_mean(new)
        self._given[column] = len(self.pending), gp
        return gp


class Rule:
    """An addition to Algorithm 1. It overrides any of these steps."""

    def prepare(self, now: Round) -> None:
        """Change the GPs or the goals."""

    def pick(self, now: Round, turn: int, points: Tensor) -> Tensor | None:
        """Return a `1 x D` point in place of a search, or `None`.

        Args:
            turn: The round's number plus the pick's place in its batch.
            points: `k x D` valid points, spread evenly over the space.
        """
        return None

    def review(self, now: Round, best: Tensor, criterion: Criterion, points: Tensor) -> Tensor:
        """Return the points that a search found, the `best` first, or others."""
        return best
