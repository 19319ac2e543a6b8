"""The value behind all four improvement classes and every search: EUI, plus any adjustment."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from r2bo._engine.backends.interface import Evaluator
from r2bo._engine.state import State
from r2bo._engine.variance import Variance
from r2bo._support import checks
from r2bo._support.chunks import in_chunks

# Maps `b x q x D` points and the `b x q x M` variances of their objectives to `b` bonuses.
Adjustment = Callable[[Tensor, Tensor], Tensor]


@dataclasses.dataclass(frozen=True, eq=False)
class Improvement:
    """The paper's EUI + lambda_n A, or its log. `r2bo.reference` states the same in plain torch.

    Attributes:
        variance: It is conditioned on the pending points only if the weight is above zero.
        adjustment: The paper's A.
        weight: The paper's lambda_n.
    """

    state: State
    variance: Variance
    adjustment: Adjustment | None = None
    weight: float = 0.0

    @functools.cached_property
    def evaluator(self) -> Evaluator:
        """The back end's means of computing EUI."""
        return self.state.envelope.backend.evaluator(self.state)

    @property
    def falls_with_pending(self) -> bool:
        """Whether a pending point is known never to raise a value. A subclass's may differ."""
        return self.weight == 0 or vars(type(self.adjustment)).get("_falls_with_pending", False)

    def at(self, state: State) -> Self:
        """Return it for another state of the same model and baseline."""
        variance = self.variance.given(state.pending) if self.weight else self.variance
        return dataclasses.replace(self, state=state, variance=variance)

    def changed(self, **fields: object) -> Self:
        """Return it with some fields of its state replaced, other than the pending points."""
        return dataclasses.replace(self, state=dataclasses.replace(self.state, **fields))  # type: ignore[arg-type]

    def as_log(self) -> Self:
        """Return the log form, which has the same maximum and is sloped where nothing improves."""
        return self if self.state.log else self.changed(log=True)

    def adjusted(self, adjustment: Adjustment, weight: float) -> Self:
        return dataclasses.replace(self, adjustment=adjustment, weight=weight).at(self.state)

    def with_pending(self, X: Tensor) -> Self:
        """Return it with `p x D` more pending points."""
        return self.at(self.state.with_pending(X))

    def __call__(self, X: Tensor, samples: int = 0) -> Tensor:
        """Map `b x q x D` batches to their `b` values, from at least so many `samples`, or all."""
        q = X.shape[1]
        function = self._with_adjustment if self.weight else self.evaluator
        entries = self.evaluator.entries(q)
        if self.weight:
            entries = max(self.state.posterior.entries(q), self.variance.entries(q))
        return in_chunks(functools.partial(function, samples=samples), X, entries)

    def plus(self, value: Tensor, log_term: Tensor) -> Tensor:
        """Add a term, given by its log, to values that may themselves be logs."""
        return torch.logaddexp(value, log_term) if self.state.log else value + log_term.exp()

    def _with_adjustment(self, X: Tensor, samples: int) -> Tensor:
        log_term = self._log_adjustment(X.to(self.state.pending.dtype)) + math.log(self.weight)
        return self.plus(self.evaluator(X, samples), log_term)

    def _log_adjustment(self, X: Tensor) -> Tensor:
        """Return the logs of the `b` adjustments, in the utility's units."""
        assert self.adjustment is not None
        state = self.state
        variance = self.variance(X) / state.envelope.draw.scale.square()
        log_factor = X.new_zeros(len(X), 1)
        if state.outcomes.plain.constraints:  # in logs, since the probabilities may underflow
            by_sample = state.outcomes.log_chances(state.values(X))
            log_chances = by_sample.logsumexp(0) - math.log(len(by_sample))
            log_factor = log_chances.amax(-1, keepdim=True)
            variance = variance * (2 * (log_chances - log_factor)).exp().unsqueeze(-1)
        bonus = self.adjustment(X, variance)
        check_bonus(bonus, X)
        logs = bonus.double().clamp_min(1e-300).log().masked_fill(bonus == 0, -torch.inf)
        return logs + log_factor[:, 0] + state.envelope.draw.log_unit


def check_bonus(bonus: Tensor, X: Tensor) -> None:
    """Check what a user's adjustment has made of `b x q x D` points."""
    if not isinstance(bonus, Tensor) or bonus.shape != X.shape[:1]:
        got = tuple(bonus.shape) if isinstance(bonus, Tensor) else bonus
        raise ValueError(
            f"adjustment must return one value per batch, shape ({len(X)},), got {got}"
        )
    if checks.is_cheap_to_check(bonus) and not (bonus >= 0).all():
        raise ValueError(f"adjustment must return non-negative values, got {bonus.min().item()}")
