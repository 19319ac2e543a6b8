"""The paper's Algorithm 1: an initial design, then fit a model and maximize the acquisition."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from r2bo._engine.building import check_usable
from r2bo._fitting import Starts
from r2bo._fitting.goals import Goals
from r2bo._lab.spaces import Domain
from r2bo._lab.strategy.baseline import baseline_of
from r2bo._lab.strategy.batch import pick_batch
from r2bo._lab.strategy.exploration import NoRepeats, RepeatFarValues, VarianceReduction
from r2bo._lab.strategy.outputs import FailureConstraint, UpperLimits
from r2bo._lab.strategy.round import Round, Rule
from r2bo._lab.strategy.shared import options
from r2bo._lab.strategy.surrogate import Observations, Surrogate
from r2bo._support import checks
from r2bo._support.seeds import child_seed
from r2bo._support.threads import one_blas_thread, one_torch_thread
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
            domain=domain,
            data=data,
            wanted=self.goals,
            rules=self.rules,
            starts=progress.starts,
            turn=progress.round + 1,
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
        _, signs = self.goals.signed(data.Y)
        data = data.ordered(signs)
        num_initial = self._count_missing(domain, data, len(pending), request.q)
        points = pending[:0]
        if num_initial > 0:
            taken = torch.cat([data.X, pending, closed])
            request, points = self._initial_design(request, num_initial, taken, progress.num_sobol)
            progress = progress._replace(num_sobol=progress.num_sobol + num_initial)
        if num_initial == request.q:
            return points, progress

        model = self.fit(domain, data, progress)
        number = progress.round + 1
        now = self.round(model, request.allowed, torch.cat([pending, points]), closed, number)
        with _threads(data.X):
            new = self._batch(now, request.q - num_initial, request.shared)
        return torch.cat([points, new]), progress._replace(round=number, starts=model.starts)

    def _count_missing(self, domain: Domain, data: Observations, num_pending: int, q: int) -> int:
        """Return how many of q points belong to the initial design."""
        if not data.modelled(self.goals):  # nothing to fit yet, so the whole batch fills the space
            return q
        was_never_asked = (data.unasked & data.Y.isnan()).all(1)
        missing = self.count_initial(domain) - int((~was_never_asked).sum()) - num_pending
        return min(q, max(0, missing))

    def _initial_design(
        self, request: Request, count: int, taken: Tensor, start: int
    ) -> tuple[Request, Tensor]:
        """Return the request with its shared inputs settled, and `count` space-filling points."""
        seed = child_seed(self.seed, 0)
        if request.shared:
            spread = request.allowed.spread(start, _MOST_SHARED, seed, taken)
            allowed, _ = next(options(request.allowed, request.shared, spread, taken, request.q))
            request = Request(request.q, allowed)
        return request, request.allowed.design(start, count, seed, taken)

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
        now = self.round(model, allowed, pending, closed, number)
        now.explores = False
        seed = child_seed(self.seed, number, 1)
        shares = []
        with _threads(model.data.X):
            points = self._batch(now, q, shared=())
            for utility in (now.utility, now.utility.for_reporting()):
                judging = self.round(model, allowed, pending, closed, number)
                judging.utility = utility
                criterion = baseline_of(judging, weight=0.0, seed=seed).criterion
                shares.append(criterion.with_pending(judging.pending).relative_gain(points))
        if max(shares) == math.inf:
            return math.inf
        log_chances = sum(one.log_chances(points.cpu().numpy())[0] for one in now.chances)
        return float(max(shares) * np.exp(log_chances).mean())

    def round(
        self, model: Surrogate, allowed: Domain, pending: Tensor, closed: Tensor, number: int
    ) -> Round:
        data = model.data
        run_is_here, _ = model.in_context(allowed, data.X)
        pending_is_here, moved = model.in_context(allowed, pending)
        now = Round(
            number=number,
            domain=allowed,
            model=model,
            X=data.X,
            Y=data.X.new_tensor(model.screened.Y),
            achieved=data.valid & model.passed & run_is_here,
            goals=model.goals,
            utility=self.utility_for(model, child_seed(self.seed, number)),
            is_default=self.utility is None,
            explores=self.schedule == "auto",
            pending=moved[pending_is_here],
            closed=torch.cat([closed, pending[~pending_is_here]]),
            chances=[] if model.passed.all() else list(model.tests.values()),
        )
        for rule in self._rules:
            rule.prepare(now)
        return now

    @property
    def _rules(self) -> list[Rule]:
        return list(RULES.values()) if self.rules else []

    def _batch(self, now: Round, q: int, shared: tuple[str, ...]) -> Tensor:
        weight = 0.0
        if callable(self.schedule):
            weight = checks.number(f"schedule({now.number})", self.schedule(now.number))
        return pick_batch(
            now,
            q,
            shared=shared,
            weight=weight,
            rules=self._rules,
            allows_sparse=self.rules,
            seed=child_seed(self.seed, now.number),
        )


@contextlib.contextmanager
def _threads(X: Tensor) -> Iterator[None]:
    """At a round's sizes, more threads only wait for each other."""
    with one_blas_thread(), one_torch_thread(X, len(X)), torch.no_grad():
        yield
