"""What the model says of a campaign: predictions, its front, a shortlist and questions."""

import functools
import math
from typing import Any

import numpy as np
import pandas
import torch
from pandas import DataFrame
from torch import Tensor

from r2bo._engine.backends.choice import choose_backend
from r2bo._engine.posterior import Posterior, PosteriorMean
from r2bo._fitting import Classifier
from r2bo._lab.campaign import tables
from r2bo._lab.campaign.plan import RUN, Plan
from r2bo._lab.runs import Log
from r2bo._lab.spaces import Domain, restricted
from r2bo._search.front import FrontRequest, search_front
from r2bo._search.points import settings
from r2bo._support.autograd import needs_gradient, with_pull_back
from r2bo._support.seeds import child_seed
from r2bo._utilities.base import R2Utility
from r2bo._utilities.greedy import greedy_select
from r2bo._utilities.hypervolume import HypervolumeUtility
from r2bo._utilities.standard_r2 import StandardR2Utility
from r2bo.pareto import is_pareto_optimal

_OPTIONS = 64  # designs that a question is chosen from
_WEIGHTS = 256
_CHUNK = 4096


class Predictor:
    """The model of a log's results. It leaves the campaign's suggestions as they would be."""

    @torch.inference_mode(False)  # a search of the model may need autograd
    def __init__(self, plan: Plan, log: Log) -> None:
        self.plan = plan
        self.log = log
        data = log.model_data()
        if not data.modelled(log.strategy.goals):
            counts = dict(zip(plan.outputs, data.Y.isfinite().sum(0).tolist(), strict=True))
            raise ValueError(
                f"results must hold two values of each output to predict, got {counts}"
            )
        self.model = log.strategy.fit(log.spanned, data, log.progress)
        self.seed = child_seed(log.strategy.seed, 0, 1)
        self._X = data.X
        self._goals = self.model.goals
        self._mean = PosteriorMean(Posterior.of(self.model.parts, data.X, choose_backend()))
        self._gains: dict[Any, float] = {}
        self._options: dict[str, tuple[Tensor, Tensor]] = {}

    def allowed(self, where: Any) -> Domain:
        """Return the domain under `where`. A context that is not given is that of the last run."""
        log = self.log
        domain = restricted(log.spanned, where)
        values = log.inputs(sorted(log.numbers("told") + log.numbers("pending")))
        context = {}
        for name, column in zip(domain.axes, values.T, strict=True):
            if name in domain.contexts and name not in domain.context:
                axis = domain.axes[name]
                known = axis.snap(column) if hasattr(axis, "step") else column[axis.allows(column)]
                known = known[~np.isnan(known)]
                context[name] = known[-1] if len(known) else np.float64(axis.low)
        return domain.at_context(context)

    def _means(self, X: Tensor, safely: bool = True) -> tuple[Tensor, Tensor]:
        """Return the objectives, and margins that are at most zero where a design is feasible.

        A design must be likelier to pass each test than not. The same holds for giving results at
        all, though none that is as safe as a successful run is ruled out.
        """
        Y = self._mean(X)
        model = self.model
        margins = [math.log(0.5) - _log_chances(test, X) for test in model.tests.values()]
        if safely and model.failures:
            succeeded = self._X[~model.screened.failed].numpy()
            lowest = model.failures.log_chances(succeeded)[0].min()
            margins.append(min(math.log(0.5), lowest) - _log_chances(model.failures, X))
        return self._goals.objectives(Y), torch.column_stack([self._goals.margins(Y), *margins])

    @torch.no_grad()
    def means(self, values: np.ndarray, spread: bool = False) -> np.ndarray:
        """Return the `n x outputs` means at `n x K` inputs, or else their standard deviations.

        An output that has no model yet is NaN.
        """
        result = self._moments(values, spread)
        is_remote = self.log.are_remote(values)
        if is_remote.any():
            result[is_remote] = self._of_all_runs.means(values[is_remote], spread)
        return result

    @functools.cached_property
    def _of_all_runs(self) -> "Predictor":
        progress = self.log.progress._replace(starts={})
        return Predictor(self.plan, self.log.replaced(keeps_remote=True, progress=progress))

    def _moments(self, values: np.ndarray, spread: bool) -> np.ndarray:
        model = self.model
        plan = self.plan
        points = self.log.spanned.encode(values)
        result = np.full((len(values), len(plan.outputs)), np.nan)
        for start in range(0, len(values), _CHUNK):
            rows = slice(start, start + _CHUNK)
            X = points[rows]
            if spread:
                result[rows, model.columns] = self._mean.moments(X)[1].sqrt()
            else:
                result[rows, model.columns] = self._mean(X) * model.factors
            for column, test in model.tests.items():
                chance, variance = test.moments(X.numpy())
                if not plan.limits[plan.outputs[column]]:  # the classifier's pass is a False
                    chance = 1 - chance
                result[rows, column] = np.sqrt(variance) if spread else chance
        for column, formula in self.log.strategy.goals.formulas:
            result[:, column] = 0.0 if spread else formula(values)
        if spread:
            return result
        low, high = np.array([plan.range_of(name) for name in plan.outputs]).T
        return result.clip(low, high)

    def table(self, values: np.ndarray) -> DataFrame:
        """Return `n x K` inputs with each output's mean and the standard deviation of its truth."""
        columns = tables.shown(self.log, values)
        means = self.means(values)
        deviations = self.means(values, spread=True)
        for name, mean, deviation in zip(self.plan.outputs, means.T, deviations.T, strict=True):
            columns.setdefault(name, mean)  # an input that is an objective has its column already
            columns[f"{name}_sd"] = deviation
        return DataFrame(columns | tables.computed(self.plan, self.log, values))

    def gain(self, log: Log, q: int, where: Any) -> float:
        """Return the share by which q runs, after the pending ones, should raise the utility."""
        key = _gain_key(log, q, where)
        allowed = self.allowed(where)
        if key not in self._gains:
            count = int(min(q, log.count_left(allowed)))
            pending, closed = log.open_points()
            if count:
                self._gains[key] = log.steered.expected_gain(
                    model=self.model,
                    allowed=allowed,
                    pending=pending,
                    closed=closed,
                    q=count,
                    number=log.progress.round + 1,
                )
            else:
                self._gains[key] = 0.0
        return self._gains[key]

    def known_gain(self, log: Log, q: int, where: Any) -> float | None:
        return self._gains.get(_gain_key(log, q, where))

    def outliers(self) -> DataFrame:
        told = np.array(self.log.numbers("told"))
        rows, places = self.model.screened.outliers.nonzero()
        columns = np.array(self.model.columns)[places]
        names = np.array(self.plan.outputs)[columns]
        values = self.model.data.Y.numpy()[rows, columns]
        return DataFrame({RUN: told[rows], "result": names, "value": values})

    def _utility(self, log: Log) -> R2Utility:
        return log.steered.utility_for(self.model, self.seed)

    @torch.inference_mode(False)
    def _front(
        self, domain: Domain, utility: R2Utility, size: int, is_rough: bool = False
    ) -> Tensor:
        request = FrontRequest(utility, size, self.seed, is_rough)
        return search_front(self._means, domain, domain.nearest(self._X), request)

    def front(self, size: int, where: Any) -> DataFrame:
        domain = self.allowed(where)
        utility = self.log.strategy.utility_for(self.model, self.seed)
        return self.table(domain.decode(self._front(domain, utility, size)))

    def achieved(self, where: Any) -> np.ndarray:
        """Return which runs count under `where`. A continuous context matters only if given."""
        domain = self.allowed(where)
        given = where or {}
        context = {}
        for name, value in domain.context.items():
            is_discrete = self.log.domain.axes[name].size < math.inf
            if name in given or is_discrete:
                context[name] = value
        at_context = self.log.spanned.at_context(context)
        in_context, _ = self.model.in_context(at_context, self._X, by_model=False)
        counts = self.model.data.valid & self.model.passed & in_context
        chosen = {name: value for name, value in given.items() if name not in domain.contexts}
        if chosen:
            counts &= torch.from_numpy(self.log.are_valid(self.log.numbers("told"), chosen))
        return counts.numpy()

    @torch.no_grad()
    def shortlist(self, log: Log, k: int, where: Any) -> DataFrame:
        """Once the predicted front is used up, go on with that of the other runs."""
        numbers = np.array(log.numbers("told"))
        screened = self.model.screened
        is_empty = np.isnan(screened.Y).all(-1)
        # All runs have a missing result where each measures only some outputs.
        failed = is_empty | (screened.failed & ~screened.failed.all())
        Y, margins = self._means(self._X, safely=False)
        rows = np.flatnonzero(self.achieved(where) & ~failed & (margins <= 0).all(-1).numpy())
        rows = rows[settings(self._X[rows].numpy())[0]]
        utility = self._utility(log).redraw(num_samples=4096)
        chosen: list[int] = []
        while len(chosen) < k and len(rows):
            front_size = int(is_pareto_optimal(Y[rows]).sum())
            count = min(k - len(chosen), front_size)
            picks = greedy_select(Y[rows], count, utility, seed=self.seed)
            chosen += numbers[rows[picks.numpy()]].tolist()
            rows = np.delete(rows, picks)
        run_column = tables.frame(log, chosen).iloc[:, :1]
        return pandas.concat([run_column, self.table(log.inputs(chosen))], axis=1)

    @torch.no_grad()
    def question(self, log: Log, where: Any) -> DataFrame:
        """Take the pair whose better one has the highest expected utility (Lin et al., 2022)."""
        domain = self.allowed(where)
        key = repr(where)
        if key not in self._options:
            X = self._front(domain, HypervolumeUtility(seed=self.seed), 2 * _OPTIONS, is_rough=True)
            self._options = {key: (X, self._means(X)[0] if len(X) else X)}
        X, Y = self._options[key]
        if len(X) < 2:
            raise ValueError(
                "the predicted front must have two designs within the limits to choose between, "
                f"got {len(X)}"
            )
        if self._goals.M < log.strategy.goals.M:
            raise ValueError(
                "results must hold two values of each objective for a question, got fewer"
            )
        return self.table(domain.decode(X[self._best_pair(log, Y)]))

    def _best_pair(self, log: Log, Y: Tensor) -> Tensor:
        """Return the two rows of the `n x M` predicted objectives to ask about."""
        utility: Any = self._utility(log) if log.answers else StandardR2Utility(seed=self.seed)
        known = self._means(self._X, safely=False)[0][self.model.data.valid]
        resolved = utility.redraw(num_samples=_WEIGHTS).resolve(torch.cat([Y, known]))
        scores = resolved.draw(Y)(Y)
        # The options are the best designs under single weights. Some that are good on average are
        # added, so that pairs remain which have not been asked about.
        winners = scores[:, :_OPTIONS].argmax(0)
        spare = scores.mean(1).topk(min(len(Y), _OPTIONS // 4)).indices
        pairs = torch.combinations(torch.cat([winners, spare]).unique())
        values = scores[pairs].amax(1).mean(1)
        for answer in log.answers:
            asked = log.strategy.goals.objectives(Y.new_tensor(answer))
            is_in_answer = Y[pairs][:, :, None].isclose(asked).all(-1).any(-1)
            values[is_in_answer.all(-1)] -= 1e6
        return pairs[values.argmax()]

    @torch.no_grad()
    def left_out(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """For each GP's output, return its values, and `3 x n` predictions of each from the others.

        Those are the median, and two standard deviations below and above, noise included.
        """
        result = {}
        for k, gp in self.model.gps.items():
            mean, variance = gp.leave_one_out()
            factor = self.model.factors[k].item()
            levels = mean + mean.new_tensor([[0.0], [-2.0], [2.0]]) * factor * variance.sqrt()
            name = self.plan.outputs[self.model.columns[k]]
            result[name] = gp.data.y * factor, gp.in_own_units(levels).numpy() * factor
        return result


def _gain_key(log: Log, q: int, where: Any) -> tuple[int, str, int]:
    return q, repr(where), len(log.answers)


def _log_chances(classifier: Classifier, X: Tensor) -> Tensor:
    logs, slopes = map(
        torch.from_numpy, classifier.log_chances(X.detach().numpy(), needs_gradient(X))
    )
    if not needs_gradient(X):
        return logs
    return with_pull_back(logs, [X], lambda out: [out[:, None] * slopes])
