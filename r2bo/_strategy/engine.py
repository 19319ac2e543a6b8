"""The paper's Algorithm 1: an initial design, then fit a model and maximize the acquisition."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from r2bo import _checks, _progress
from r2bo._acquisition import Criterion, check_usable
from r2bo._goals import Goals
from r2bo._model import (
    Features,
    FittedGP,
    Screened,
    Starts,
    fit_outputs,
    screen,
    usable,
)
from r2bo._posterior import MOST_POINTS
from r2bo._random import child_seed
from r2bo._spaces import SAME_POINT, SAME_RUN, Domain, SparseMoves, distinct, is_near, with_picks
from r2bo._strategy.exploration import NoRepeats, RepeatFarValues, VarianceReduction
from r2bo._strategy.outputs import FailureConstraint, UpperLimits
from r2bo._strategy.round import Round, Rule
from r2bo._threads import FEW_POINTS, one_blas_thread, one_torch_thread
from r2bo._utilities import R2Utility

Schedule = Callable[[int], float] | Literal["auto"] | None
_MOST_INITIAL = 10
_MOST_MISSES = 128  # infeasible runs that repel the search

# In the order in which they apply. docs/loop.md gives the reason for each.
RULES: dict[str, Rule] = {
    "failure constraint": FailureConstraint(),
    "upper limits": UpperLimits(),
    "repeat far values": RepeatFarValues(),
    "variance reduction": VarianceReduction(),
    "no repeats": NoRepeats(),
}


class Observations(NamedTuple):
    """`n x D` encoded points, their `n x outputs` results as told, and any noise variances."""

    X: Tensor
    Y: Tensor
    noise: Tensor | None = None

    def ordered(self, signs: Tensor) -> "Observations":
        """Return the rows in an order that neither their given order nor the `signs` change."""
        keys = torch.cat([self.X, self.Y * signs, self.X if self.noise is None else self.noise], 1)
        order = np.lexsort(keys.cpu().numpy().T[::-1]).tolist()
        noise = None if self.noise is None else self.noise[order]
        return Observations(self.X[order], self.Y[order], noise)


class Surrogate(NamedTuple):
    """One GP for each output, signed so that none is minimized, and what they were given."""

    gps: list[FittedGP]
    features: Features
    screened: Screened
    starts: Starts


class Progress(NamedTuple):
    """What a run keeps between calls, beside its data: two counts, and the fit's last result."""

    num_sobol: int
    round: int
    starts: Starts


@dataclasses.dataclass(frozen=True)
class Strategy:
    """How a run chooses points.

    Attributes:
        utility: With its points as measured.
        rules: Whether `RULES` apply, and the model is more than a plain GP.
        num_initial: The size of the initial design, or `None` for the default.
    """

    goals: Goals
    utility: R2Utility | None
    schedule: Schedule
    seed: int
    rules: bool = True
    num_initial: int | None = None

    def __post_init__(self) -> None:
        if self.num_initial is not None:
            count = _checks.integer("num_initial", self.num_initial, 0, _checks.MAX_POINTS)
            object.__setattr__(self, "num_initial", count)

    def check(self, like: Tensor) -> None:
        """Refuse a utility now that would fail in the first round."""
        if self.utility is not None:
            values = like.new_ones(self.goals.M, dtype=torch.double)
            check_usable(self.goals.adapted(self.utility, 0, values), values)

    def count_initial(self, domain: Domain) -> int:
        """The paper takes 2(D + 1) points, and a schedule counts its rounds from there."""
        if self.num_initial is not None:
            return self.num_initial
        paper = 2 * (domain.num_inputs + 1)
        return paper if callable(self.schedule) or not self.rules else min(paper, _MOST_INITIAL)

    def can_model(self, Y: Tensor) -> bool:
        return bool((np.isfinite(usable(Y.cpu().numpy(), self.goals)).sum(0) >= 2).all())

    def fit(self, domain: Domain, data: Observations, progress: Progress) -> Surrogate:
        """Fit the outputs as `goals.signed` gives them."""
        goals, factors = self.goals.signed(data.Y)
        features = Features.of(data.X, domain.groups, domain.continuous if self.rules else ())
        noise = None if data.noise is None else data.noise.cpu().numpy()
        with one_blas_thread():
            found = screen(features, (data.Y * factors).cpu().numpy(), noise, goals, self.rules)
            features = features.toward_front(found.Y, goals)
            gps, starts = fit_outputs(
                features, found.Y, found.noise, self.rules, progress.starts, progress.round + 1
            )
        return Surrogate(gps, features, found, starts)

    def ask(
        self,
        domain: Domain,
        data: Observations,
        pending: Tensor,
        closed: Tensor,
        q: int,
        progress: Progress,
    ) -> tuple[Tensor, Progress]:
        """Return q points, encoded as the `p x D` pending ones are.

        The `closed` ones were suggested, and then abandoned or not run as they were.
        """
        data, points = data.ordered(self.goals.signed(data.Y)[1]), pending[:0]
        count = min(q, max(0, self.count_initial(domain) - len(data.X) - len(pending)))
        if count := count if self.can_model(data.Y) else q:
            taken = torch.cat([data.X, pending, closed])
            points = domain.design(progress.num_sobol, count, child_seed(self.seed, 0), taken)
            progress = progress._replace(num_sobol=progress.num_sobol + count)
        if count == q:
            return points, progress
        gps, features, screened, starts = self.fit(domain, data, progress)
        number, Y = progress.round + 1, data.X.new_tensor(screened.Y)
        seed, goals = child_seed(self.seed, number), self.goals.signed(Y)[0]
        known = number, domain, data.X, Y, goals, features, screened, gps
        choices = self.goals.adapted(self.utility, seed, Y), self.utility is None
        now = Round(*known, *choices, self.schedule == "auto", torch.cat([pending, points]), closed)
        is_small = data.X.is_cpu and len(data.X) <= FEW_POINTS
        with one_blas_thread(), one_torch_thread(is_small), torch.no_grad():
            new = self._round(now, q - count, seed)
        return torch.cat([points, new]), progress._replace(round=number, starts=starts)

    def _round(self, now: Round, q: int, seed: int) -> Tensor:
        rules, weight = list(RULES.values()) if self.rules else [], 0.0
        if callable(self.schedule):
            weight = _checks.number(f"schedule({now.number})", self.schedule(now.number))
        front, lost = now.goals.best_rows(now.Y), now.Y[:, : now.goals.M].isnan().all(-1)
        anchors = (now.X[front] if front.any() else now.X).clamp(0, 1)
        # A pending point that improves nothing repels the search. So runs with no result count as
        # pending, and so do those that come closest while none is feasible.
        misses = now.goals.margins(now.Y)[~lost].nan_to_num(0.0).relu().sum(-1)
        closest = now.X[~lost][misses.argsort(stable=True)[: _MOST_MISSES * bool(misses.all())]]
        avoided = now.closed[~is_near(now.closed, torch.cat([now.X, now.pending]), SAME_POINT)]
        nearest = torch.cdist(now.X[lost], anchors).amin(1).argsort(stable=True)[: MOST_POINTS // 2]
        now.pending = torch.cat([now.X[lost][nearest.sort()[0]], closest, now.pending])
        for rule in rules:
            rule.prepare(now)
        gps = [gp.exact for gp in now.gps]
        baseline, before = distinct(now.X[~lost]), len(now.pending)
        acqf = Criterion.of(gps, baseline, now.Y, now.goals, now.utility, weight, seed)
        acqf, was_ruled = acqf.avoiding(avoided), False
        is_wide = self.rules and SparseMoves.suits(now.domain)
        turns = itertools.count(now.number)
        with _progress.counting(q, "point") as done:
            while (index := len(now.pending) - before) < q:
                near = with_picks(anchors, now.pending[before:])
                spread, raw = now.domain.raw_samples(near, child_seed(seed, 2, index), now.taken)
                spread = spread[~is_near(spread, avoided, SAME_RUN)]
                picks = (rule.pick(now, now.number + index, spread) for rule in rules)
                new = ruled = next((pick for pick in picks if pick is not None), None)
                if new is None:
                    acqf = acqf.with_pending(now.pending[len(acqf.state.pending) :])
                    where: Domain | SparseMoves = now.domain
                    if is_wide and next(turns) % 3:
                        where = SparseMoves(now.domain, anchors)
                        raw = where.raw_samples(child_seed(seed, 3, index))
                    new = acqf.picks(where, raw, now.taken, q, 1 if was_ruled else q - index)
                    for rule in rules if not weight else ():
                        new = rule.review(now, new, acqf, spread)
                now.pending, was_ruled = torch.cat([now.pending, new]), ruled is not None
                done(len(new))
        return now.pending[before:]
