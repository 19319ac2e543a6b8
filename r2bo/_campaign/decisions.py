"""What the model says of a campaign: predictions, its front, a shortlist and questions."""

import functools
from typing import Any

import numpy as np
import pandas
import torch
from pandas import DataFrame
from torch import Tensor

from r2bo._acquisition import search_front
from r2bo._campaign.plan import RUN, Plan
from r2bo._greedy import greedy_select
from r2bo._model import FittedGP, fit_failures
from r2bo._posterior import Posterior, PosteriorMean
from r2bo._random import child_seed
from r2bo._runs import Log
from r2bo._spaces import settings
from r2bo._threads import one_blas_thread
from r2bo._utilities import HypervolumeUtility, R2Utility, StandardR2Utility
from r2bo.pareto import is_pareto_optimal

_OPTIONS = 64  # designs that a question is chosen from
_WEIGHTS = 256


class Predictor:
    """The model of a log's results. It leaves the campaign's suggestions as they would be."""

    def __init__(self, plan: Plan, log: Log) -> None:
        self.plan, self.log, data = plan, log, log.data()
        if not log.strategy.can_model(data.Y):
            counts = dict(zip(plan.outputs, data.Y.isfinite().sum(0).tolist(), strict=True))
            raise ValueError(
                f"results must hold two values of each output to predict, got {counts}"
            )
        self._fit = log.strategy.fit(log.domain, data, log.progress)
        self._X, self._domain = data.X, log.domain
        self._goals, self._factors = log.strategy.goals.signed(data.Y)
        self.screened, self._seed = self._fit.screened, child_seed(log.strategy.seed, 0, 1)
        self._mean = self._mean_of(self._fit.gps)

    def _mean_of(self, gps: list[FittedGP]) -> PosteriorMean:
        return PosteriorMean(Posterior.of([gp.exact for gp in gps], self._X))

    @functools.cached_property
    def _failures(self) -> tuple[PosteriorMean, Tensor] | None:
        """Return the loop's models of failure, if any, and the means above which a design fails.

        No design that is as safe as a successful run is ruled out.
        """
        with one_blas_thread():
            gps = fit_failures(self._fit.features, self.screened.failed)
        if not gps:
            return None
        mean = self._mean_of(gps)
        return mean, mean(self._X[~self.screened.failed]).amax(0).clamp_min(0)

    def _means(self, X: Tensor, safely: bool = True) -> tuple[Tensor, Tensor]:
        Y = self._mean(X)
        margins = self._goals.margins(Y)
        if safely and self._failures:
            margins = torch.cat([margins, self._failures[0](X) - self._failures[1]], -1)
        return self._goals.objectives(Y), margins

    @torch.no_grad()
    def table(self, values: np.ndarray) -> DataFrame:
        """Return `n x K` inputs with each output's mean and the standard deviation of its truth."""
        parts = [self._mean.moments(X) for X in self._domain.encode(values).split(4096) if len(X)]
        empty = [(self._X.new_empty(0, len(self._factors)),) * 2]
        mean, variance = map(torch.cat, zip(*parts or empty, strict=True))
        columns = self.plan.shown(values)
        for k, name in enumerate(self.plan.outputs):
            columns[name] = (mean[:, k] * self._factors[k]).numpy()
            columns[f"{name}_sd"] = variance[:, k].sqrt().numpy()
        return DataFrame(columns)

    def outliers(self) -> DataFrame:
        told, (rows, columns) = self.log.numbers("told"), self.screened.outliers.nonzero()
        values = self.log.results(told)[rows, columns]
        names = np.array(self.plan.outputs)[columns]
        return DataFrame({RUN: np.array(told)[rows], "result": names, "value": values})

    def _utility(self, log: Log) -> R2Utility:
        strategy = log.steered
        return strategy.goals.adapted(strategy.utility, self._seed, self._X)

    def _valid(self) -> Tensor:
        """Return the told points that the space allows, which rounded ones may not be."""
        values = self._domain.decode(self._X.clamp(0, 1))
        return self._domain.encode(values[self._domain.contains(values)])

    def _front(self, size: int) -> Tensor:
        strategy, known = self.log.strategy, (self._means, self._domain, self._valid())
        utility = strategy.goals.adapted(strategy.utility, self._seed, self._X)
        return search_front(*known, torch.double, utility, size, self._seed)

    def front(self, size: int) -> DataFrame:
        return self.table(self._domain.decode(self._front(size)))

    @torch.no_grad()
    def shortlist(self, log: Log, k: int) -> DataFrame:
        """Once the predicted front is used up, go on with that of the other runs."""
        numbers, failed = np.array(log.numbers("told")), self.screened.failed
        if failed.all():  # as when each run measures only some outputs
            failed = np.isnan(self.screened.Y).all(-1)
        Y, margins = self._means(self._X, safely=False)
        rows = np.flatnonzero(~failed & (margins <= 0).all(-1).numpy())
        rows = rows[settings(self._X[rows].numpy())[0]]
        utility, chosen = self._utility(log).redraw(num_samples=4096), list[int]()
        while count := min(k - len(chosen), len(rows)):
            best = is_pareto_optimal(Y[rows])
            picks = greedy_select(Y[rows], min(count, int(best.sum())), utility, seed=self._seed)
            chosen, rows = chosen + numbers[rows[picks.numpy()]].tolist(), np.delete(rows, picks)
        return pandas.concat(
            [self.plan.frame(log, chosen).iloc[:, :1], self.table(log.inputs(chosen))], axis=1
        )

    @functools.cached_property
    @torch.no_grad()
    def _options(self) -> tuple[Tensor, Tensor]:
        """Return the designs of the whole predicted front, and their objectives."""
        known, utility = (
            (self._means, self._domain, self._valid()),
            HypervolumeUtility(seed=self._seed),
        )
        X = search_front(*known, torch.double, utility, 2 * _OPTIONS, self._seed, (0.1,))
        return X, self._means(X)[0] if len(X) else X

    @torch.no_grad()
    def question(self, log: Log) -> DataFrame:
        """Take the pair whose better one has the highest expected utility (Lin et al., 2022)."""
        X, Y = self._options
        if len(X) < 2:
            raise ValueError(
                "the predicted front must have two designs within the limits to choose between, "
                f"got {len(X)}"
            )
        utility: Any = self._utility(log) if log.answers else StandardR2Utility(seed=self._seed)
        known = self._means(self._X, safely=False)[0]
        scores = utility.redraw(num_samples=_WEIGHTS).resolve(torch.cat([Y, known])).draw(Y)(Y)
        # Each is the best design under one of the weights. The rest leave pairs not yet asked.
        spare = scores.mean(1).topk(min(len(Y), _OPTIONS // 4)).indices
        rows = torch.cat([scores[:, :_OPTIONS].argmax(0), spare]).unique()
        pairs = torch.combinations(rows)
        values = scores[pairs].amax(1).mean(1)
        for answer in log.answers:
            asked = log.strategy.goals.objectives(Y.new_tensor(answer))
            values[(Y[pairs][:, :, None].isclose(asked).all(-1).any(-1)).all(-1)] -= 1e6
        return self.table(self._domain.decode(X[pairs[values.argmax()]]))

    @torch.no_grad()
    def left_out(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each output, return its values, and `3 x n` predictions of each from the others.

        Those are the median, and two standard deviations below and above, noise included.
        """
        result = []
        for gp, factor in zip(self._fit.gps, self._factors.tolist(), strict=True):
            mean, variance = gp.leave_one_out()
            levels = mean + mean.new_tensor([[0.0], [-2.0], [2.0]]) * factor * variance.sqrt()
            result.append((gp.data.y * factor, gp.in_own_units(levels).numpy() * factor))
        return result
