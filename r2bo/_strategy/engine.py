"""The paper's Algorithm 1: an initial design, then fit a model and maximize the acquisition."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import torch
from botorch.acquisition.multi_objective import MCMultiOutputObjective
from botorch.models import ModelListGP
from torch import Tensor

from r2bo import _checks
from r2bo._acquisition import check_usable, qLogAdjustedExpectedUtilityImprovement
from r2bo._random import child_seed
from r2bo._spaces import Cube
from r2bo._strategy.boundary import BoundaryPenalty, PessimisticMean
from r2bo._strategy.exploration import SpaceFilling, VarianceReduction
from r2bo._strategy.model import Starts, fit_surrogate
from r2bo._strategy.outputs import AlternatingReferencePoint, FailureConstraint, UpperLimits
from r2bo._strategy.round import Round, Rule, best_rows, ranges
from r2bo._threads import one_blas_thread, one_torch_thread
from r2bo._utilities import HypervolumeUtility, R2Utility

Schedule = Callable[[int], float] | Literal["auto"] | None
_SHARPNESS = 1e-3  # the constraints' temperature, as a share of their range

# In the order in which they apply. docs/architecture.md gives the reason for each.
RULES: dict[str, Rule] = {
    "failure constraint": FailureConstraint(),
    "upper limits": UpperLimits(),
    "alternating reference point": AlternatingReferencePoint(),
    "pessimistic mean": PessimisticMean(),
    "boundary penalty": BoundaryPenalty(),
    "variance reduction": VarianceReduction(),
    "space filling": SpaceFilling(),
}


class Progress(NamedTuple):
    """What a run keeps between calls, beside its data: two counts, and the fit's last result."""

    num_sobol: int
    round: int
    starts: Starts


def num_initial(space: Cube) -> int:
    return 2 * (space.num_inputs + 1)


@dataclasses.dataclass(frozen=True)
class Strategy:
    """How a run chooses points.

    Attributes:
        signs: For each of the M objectives, 1 to maximize it or -1 to minimize it.
        utility: With its points in the user's signs.
        rules: Whether `RULES` apply.
    """

    signs: Tensor
    utility: R2Utility | None
    schedule: Schedule
    seed: int
    rules: bool = True

    def check(self) -> None:
        """Refuse a utility now that would fail in the first round."""
        if self.utility is not None:
            check_usable(self.utility.rescale(self.signs), self.signs)

    def ask(
        self, space: Cube, X: Tensor, Y: Tensor, pending: Tensor, q: int, progress: Progress
    ) -> tuple[Tensor, Progress]:
        """Return q points, encoded as the `n x D` evaluated and `p x D` pending ones are.

        `Y` holds the results in the user's signs: objectives, then constraints. NaN is missing.
        """
        M, taken = len(self.signs), torch.cat([X, pending])
        can_model = bool(((~Y.isnan()).sum(0) >= 2).all())
        count = min(q, max(0, num_initial(space) - len(taken))) if can_model else q
        points = X[:0]
        if count:
            points = space.design(progress.num_sobol, count, child_seed(self.seed, 0), taken)
            progress = progress._replace(num_sobol=progress.num_sobol + count)
        if count == q:
            return points, progress
        number, Y = progress.round + 1, torch.cat([Y[:, :M] * self.signs, Y[:, M:]], -1).double()
        utility = None if self.utility is None else self.utility.rescale(self.signs)
        data = space, X, Y, M, Y.isnan().all(-1), utility, isinstance(self.schedule, str)
        now = Round(number, child_seed(self.seed, number), *data)
        with one_blas_thread(), torch.no_grad():
            new, starts = self._round(now, torch.cat([pending, points]), q - count, progress.starts)
        return torch.cat([points, new]), progress._replace(round=number, starts=starts)

    def _round(self, now: Round, pending: Tensor, q: int, starts: Starts) -> tuple[Tensor, Starts]:
        rules, weight = list(RULES.values()) if self.rules else [], 0.0
        if callable(self.schedule):
            weight = _checks.number(f"schedule({now.number})", self.schedule(now.number))
        front = best_rows(now.Y, now.M)
        anchors = (now.X[front] if front.any() else now.X).clamp(0, 1)
        for rule in rules:
            rule.before_fit(now)
        model, starts = fit_surrogate(now.X, now.Y, starts, now.number)
        now.models = list(model.models)
        for rule in rules:
            rule.after_fit(now)
        model, utility = ModelListGP(*now.models), now.utility or HypervolumeUtility(seed=now.seed)
        acqf = qLogAdjustedExpectedUtilityImprovement(
            model, now.X[~now.failed], utility, weight=weight, seed=now.seed, **_keywords(now)
        )

        def penalized(X: Tensor) -> Tensor:
            return functools.reduce(torch.sub, (one(X) for one in now.penalties), acqf(X))

        # A failed point counts as pending, so that it is not tried again even if it looks feasible.
        pending = torch.cat([now.X[now.failed], pending])
        for index in range(q):
            taken = torch.cat([now.X, pending])
            spread, near = now.space.raw_samples(anchors, child_seed(now.seed, 2, index), taken)
            with one_torch_thread(now.X.is_cpu):
                picks = (rule.pick(now, now.number + index, spread, pending) for rule in rules)
                point = next((pick for pick in picks if pick is not None), None)
            if point is None:
                acqf.set_X_pending(pending)
                point = now.space.maximize(penalized, torch.cat([spread, near]), taken)
            pending = torch.cat([pending, point])
        return pending[-q:], starts


class _Objectives(MCMultiOutputObjective):
    """The first M outputs, each clamped at its upper limit."""

    def __init__(self, M: int, limits: Tensor | None) -> None:
        super().__init__()
        self.M, self.limits = M, limits

    def forward(self, samples: Tensor, X: Tensor | None = None) -> Tensor:
        objectives = samples[..., : self.M]
        return objectives if self.limits is None else objectives.clamp_max(self.limits)


def _keywords(now: Round) -> dict[str, Any]:
    """Return the acquisition keywords for outputs that are M objectives, then constraints."""
    columns = range(now.M, now.Y.shape[1])
    if not columns and now.upper_limits is None:
        return {}
    return {
        "objective": _Objectives(now.M, now.upper_limits),
        "constraints": [lambda samples, c=c: samples[..., c] for c in columns],
        "eta": _SHARPNESS * ranges(now.Y[:, now.M :]),
    }
