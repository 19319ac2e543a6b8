"""The paper's Algorithm 1: an initial design, then fit a model and maximize the acquisition."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from r2bo._acquisition import check_usable
from r2bo._fitting import Starts
from r2bo._fitting.goals import Goals
from r2bo._lab.spaces import SAME_RUN, Domain, SparseMoves, with_picks
from r2bo._lab.strategy.baseline import criterion_of
from r2bo._lab.strategy.exploration import NoRepeats, RepeatFarValues, VarianceReduction
from r2bo._lab.strategy.outputs import FailureConstraint, UpperLimits
from r2bo._lab.strategy.round import Round, Rule
from r2bo._lab.strategy.shared import best_shared, options
from r2bo._lab.strategy.surrogate import Observations, Surrogate
from r2bo._support import checks
from r2bo._support.progress import counting
from r2bo._support.seeds import child_seed
from r2bo._support.threads import FEW_POINTS, one_blas_thread, one_torch_thread
from r2bo._utilities.base import R2Utility

Schedule = Callable[[int], float] | Literal["auto"] | None
_MOST_INITIAL = 10
_MOST_SHARED = 4096  # points among which a first design looks for a shared value with enough rows

# In the order in which they apply. docs/loop.md gives the reason for each.
RULES: dict[str, Rule] = {
    "failure constraint": FailureConstraint(),
    "upper limits": UpperLimits(),
    "repeat far values": RepeatFarValues(),
    "variance reduction": VarianceReduction(),
    "no repeats": NoRepeats(),
}


class Request(NamedTuple):
    """What a call asks for.

    Attributes:
        q: The number of points.
        allowed: Where they may lie.
        shared: The inputs that have one value for all of them.
    """

    q: int
    allowed: Domain
    shared: tuple[str, ...] = ()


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
            count = checks.integer("num_initial", self.num_initial, 0, checks.MAX_POINTS)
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

    def fit(self, domain: Domain, data: Observations, progress: Progress) -> Surrogate:
        return Surrogate.fit(
            domain, data, self.goals, self.rules, progress.starts, progress.round + 1
        )

    def utility_for(self, model: Surrogate, seed: int) -> R2Utility:
        """Return that of the model's objectives. While it lacks one, that is the default."""
        if model.goals.M < self.goals.M:
            return model.goals.adapted(None, seed, model.factors)
        return self.goals.adapted(self.utility, seed, model.factors)

    @torch.inference_mode(False)  # the search may need autograd
    def ask(
        self,
        domain: Domain,
        data: Observations,
        pending: Tensor,
        closed: Tensor,
        request: Request,
        progress: Progress,
    ) -> tuple[Tensor, Progress]:
        """Return the points, encoded as the `p x D` pending ones are.

        The `closed` ones were suggested, and then abandoned, not run as they were, or ruled out.
        """
        (q, allowed, shared), points = request, pending[:0]
        data = data.ordered(self.goals.signed(data.Y)[1])
        num_runs = int((~(data.unasked & data.Y.isnan()).all(1)).sum())
        count = min(q, max(0, self.count_initial(domain) - num_runs - len(pending)))
        if count := count if data.modelled(self.goals) else q:
            taken, seed = torch.cat([data.X, pending, closed]), child_seed(self.seed, 0)
            if shared:
                firsts = allowed.spread(progress.num_sobol, _MOST_SHARED, seed, taken)
                (allowed, _), shared = next(options(allowed, shared, firsts, taken, q)), ()
            points = allowed.design(progress.num_sobol, count, seed, taken)
            progress = progress._replace(num_sobol=progress.num_sobol + count)
        if count == q:
            return points, progress
        model, number = self.fit(domain, data, progress), progress.round + 1
        now = self.round(model, allowed, torch.cat([pending, points]), closed, number)
        with _threads(data.X):
            new = self._batch(now, q - count, shared)
        return torch.cat([points, new]), progress._replace(round=number, starts=model.starts)

    @torch.inference_mode(False)
    def expected_gain(
        self,
        model: Surrogate,
        allowed: Domain,
        pending: Tensor,
        closed: Tensor,
        q: int,
        number: int,
    ) -> float:
        """Return the EUI of q greedy picks, as a share of the utility so far.

        It is estimated from other posterior samples than those that chose the picks. Where the
        utility infers a point, the larger share counts: that with the point for reporting, or that
        with the search's own, which also sees gains beyond the ends of the front.
        """
        if model.goals.M < self.goals.M:  # nothing is achieved yet in a new objective
            return math.inf
        now, *others = (self.round(model, allowed, pending, closed, number) for _ in range(3))
        others[1].utility, seed = now.utility.for_reporting(), child_seed(self.seed, number, 1)
        with _threads(model.data.X):
            now.explores = False
            points = self._batch(now, q, ())
            share = max(
                criterion_of(one, 0.0, seed)[0].with_pending(one.pending).relative_gain(points)
                for one in others
            )
        logs = sum(one.log_chances(points.cpu().numpy())[0] for one in now.chances)
        return float(share * np.exp(logs).mean()) if share < math.inf else share

    def round(
        self, model: Surrogate, allowed: Domain, pending: Tensor, closed: Tensor, number: int
    ) -> Round:
        data, utility = model.data, self.utility_for(model, child_seed(self.seed, number))
        achieved = data.valid & model.passed & model.in_context(allowed, data.X)[0]
        is_here, moved = model.in_context(allowed, pending)
        now = Round(
            *(number, allowed, model, data.X, data.X.new_tensor(model.screened.Y), achieved),
            *(model.goals, utility, self.utility is None, self.schedule == "auto"),
            *(moved[is_here], torch.cat([closed, pending[~is_here]])),
            [] if model.passed.all() else list(model.tests.values()),
        )
        for rule in self._rules:
            rule.prepare(now)
        return now

    @property
    def _rules(self) -> list[Rule]:
        return list(RULES.values()) if self.rules else []

    def _batch(self, now: Round, q: int, shared: tuple[str, ...]) -> Tensor:
        seed, weight = child_seed(self.seed, now.number), 0.0
        if callable(self.schedule):
            weight = checks.number(f"schedule({now.number})", self.schedule(now.number))
        acqf, anchors = criterion_of(now, weight, seed)
        before, was_ruled, turns = len(now.pending), False, itertools.count(now.number)
        if shared:
            acqf, own = acqf.with_pending(now.pending), child_seed(seed, 4)
            now.domain = best_shared(acqf, now.domain, shared, anchors, now.taken, q, own)
        is_wide = self.rules and SparseMoves.suits(now.domain)
        with counting(q, "point") as done:
            while (index := len(now.pending) - before) < q:
                near = with_picks(anchors, now.pending[before:])
                spread, raw = now.domain.raw_samples(near, child_seed(seed, 2, index), now.taken)
                spread = spread[~now.domain.is_near(spread, acqf.avoided, SAME_RUN)]
                picks = (rule.pick(now, now.number + index, spread) for rule in self._rules)
                new = ruled = next((pick for pick in picks if pick is not None), None)
                if new is None:
                    acqf = acqf.with_pending(now.pending[len(acqf.state.pending) :])
                    where: Domain | SparseMoves = now.domain
                    if is_wide and next(turns) % 3:
                        where = SparseMoves(now.domain, anchors)
                        raw = where.raw_samples(child_seed(seed, 3, index))
                    new = acqf.picks(where, raw, now.taken, q, 1 if was_ruled else q - index)
                    for rule in self._rules if not weight else ():
                        new = rule.review(now, new, acqf, spread)
                now.pending, was_ruled = torch.cat([now.pending, new]), ruled is not None
                done(len(new))
        return now.pending[before:]


@contextlib.contextmanager
def _threads(X: Tensor) -> Iterator[None]:
    """At a round's sizes, more threads only wait for each other."""
    with one_blas_thread(), one_torch_thread(X.is_cpu and len(X) <= FEW_POINTS), torch.no_grad():
        yield
