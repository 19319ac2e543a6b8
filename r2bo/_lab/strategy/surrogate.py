"""From the runs to a model of all outputs: GPs, formulas, and classifiers of pass or fail."""

import dataclasses
import functools
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from r2bo._engine.posterior import Known, Part
from r2bo._fitting import (
    Classifier,
    Features,
    FittedGP,
    Screened,
    Starts,
    fit_failures,
    fit_outputs,
    screen,
    usable,
)
from r2bo._fitting.goals import Goals
from r2bo._lab.spaces import Category, Domain, Expression
from r2bo._search.points import NEAR, settings
from r2bo._support.threads import one_blas_thread

Array = np.ndarray
_LEAST_EARLIER = 8  # first runs that all lack a result, for it to count as added later
_CONTEXT_REACH = 0.5  # in lengthscales: a GP takes runs this close for nearly the same


class Observations(NamedTuple):
    """`n x D` encoded points, and their `n x outputs` results as told.

    Attributes:
        noise: Their variances, or NaN.
        valid: Which runs would be valid now.
        unasked: Which results are no failure if they are missing, as one that is still awaited.
        searched: Which runs were suggested by a search of the model.
    """

    X: Tensor
    Y: Tensor
    noise: Tensor
    valid: Tensor
    unasked: Tensor
    searched: Tensor

    def ordered(self, signs: Tensor) -> "Observations":
        """Return the rows in an order that neither their given order nor the `signs` change."""
        keys = torch.cat([self.X, self.Y * signs, self.noise], 1)
        order = np.lexsort(keys.cpu().numpy().T[::-1]).tolist()
        return Observations(*(part[order] for part in self))

    def without(self, rows: Tensor) -> "Observations":
        """Return them as if nothing had been asked of some runs."""
        return self._replace(
            Y=self.Y.where(~rows[:, None], torch.nan), unasked=self.unasked | rows[:, None]
        )

    def modelled(self, goals: Goals) -> list[int] | None:
        """Return the outputs for a GP or a formula, or `None` if there are too few results.

        An output that was added later is left out until it has two values.
        """
        counts = np.isfinite(usable(self.Y.cpu().numpy(), goals)).sum(0)
        columns = [k for k in range(len(counts)) if k not in goals.tests]
        kept = [k for k in columns if counts[k] >= 2]
        is_new = self.unasked.any(0).tolist()
        has_objective = any(k < goals.M for k in kept)
        lacks_only_new = all(is_new[k] for k in columns if k not in kept)
        return kept if has_objective and lacks_only_new else None


def added_later(Y: Array, is_earlier: Array) -> Array:
    """Return which of `n x outputs` results, in the order of their runs, came before their output.

    Args:
        is_earlier: Which runs may come from before, as they were never suggested here.
    """
    is_leading = np.isnan(Y).cumprod(0).astype(bool)
    found = is_leading & (is_earlier & ~np.isnan(Y).all(1))[:, None]
    return found & (is_leading.all(0) | (found.sum(0) >= _LEAST_EARLIER))


@dataclasses.dataclass(frozen=True, eq=False)
class Surrogate:
    """The model, with each output signed so that none is minimized.

    Attributes:
        columns: The outputs that have a GP or a formula. The next five fields are for those.
        factors: Their signs.
        gps: By place among those, for all but the formulas.
        tests: By output, the chance that a result is as its limit asks.
        passed: Which runs have failed no such test.
    """

    domain: Domain
    data: Observations
    columns: list[int]
    factors: Tensor
    goals: Goals
    screened: Screened
    gps: dict[int, FittedGP]
    features: Features
    tests: dict[int, Classifier]
    passed: Tensor
    starts: Starts

    @classmethod
    def fit(
        cls,
        domain: Domain,
        data: Observations,
        wanted: Goals,
        rules: bool,
        starts: Starts,
        turn: int,
    ) -> Self:
        columns = data.modelled(wanted)
        assert columns is not None
        goals, factors = wanted.only(columns).signed(data.Y[:, columns])
        features = Features.of(data.X, domain.groups, domain.radial if rules else ())
        told = (data.Y[:, columns] * factors).cpu().numpy()
        noise = data.noise[:, columns].cpu().numpy()
        unasked = data.unasked[:, columns].cpu().numpy()
        measured = [k for k in range(len(columns)) if k not in dict(goals.formulas)]
        with one_blas_thread():
            screened = screen(features, told, noise, goals, rules, unasked)
            features = features.toward_front(screened.Y, goals, _kinds(domain, data))
            fitted, starts = fit_outputs(
                features,
                Y=screened.Y[:, measured],
                noise=screened.noise[:, measured],
                warped=rules,
                starts=starts,
                round_=turn,
            )
            tests, passed = _fit_tests(features, data, wanted)
        ranges = {k: (low, high) for k, low, high in goals.ranges}
        gps = {}
        for k, gp in zip(measured, fitted, strict=True):
            gps[k] = dataclasses.replace(gp, range=ranges.get(k))
        return cls(
            domain=domain,
            data=data,
            columns=columns,
            factors=factors,
            goals=goals,
            screened=screened,
            gps=gps,
            features=features,
            tests=tests,
            passed=passed,
            starts=starts,
        )

    @functools.cached_property
    def parts(self) -> list[Part]:
        """One for each of the `columns`."""
        places = range(len(self.columns))
        return [self.gps[k].exact if k in self.gps else self.formula(k) for k in places]

    def formula(self, k: int) -> Known:
        """Return the output at a place that has no GP."""
        return _known(self.domain, dict(self.goals.formulas)[k], self.factors[k].item())

    @functools.cached_property
    def failures(self) -> Classifier | None:
        """The chance that a run gives results, if that depends on the inputs."""
        with one_blas_thread():
            return fit_failures(self.features, self.screened.failed)

    def in_context(self, domain: Domain, X: Tensor, by_model: bool = True) -> tuple[Tensor, Tensor]:
        """Return which points count as in the domain's context, and all of them moved into it.

        A continuous context is never repeated. So a run counts if it is near, or `by_model` if the
        GPs see little difference.
        """
        is_in = X.new_ones(len(X), dtype=torch.bool)
        moved = X.clone()
        for name, value in domain.context.items():
            axis = self.domain.axes[name]
            columns = domain.columns_of(name)
            moved[:, columns] = X.new_tensor(axis.encode(np.array([value])))
            reach = axis.share * NEAR
            if axis.size < np.inf:
                reach = axis.share * min(NEAR, 0.25 / axis.size)
            elif by_model:
                logs = [gp.fit.theta[columns[0]] for gp in self.gps.values()]
                reach = max(reach, _CONTEXT_REACH * np.exp(min(logs, default=3.0)))
            is_in &= ((moved - X)[:, columns].abs() <= reach).all(1)
        return is_in, moved


def _fit_tests(
    features: Features, data: Observations, goals: Goals
) -> tuple[dict[int, Classifier], Tensor]:
    """Return a classifier for each output that passes or fails, and which runs failed none."""
    tests = {}
    passed = torch.ones_like(data.valid)
    for limit in goals.limits:
        margins = limit(data.Y)
        if limit.column in goals.tests and not margins.isnan().all():
            tests[limit.column] = Classifier.fit(features, 0.5 - margins.cpu().numpy())
            passed &= ~(margins > 0)
    return tests, passed


def _kinds(domain: Domain, data: Observations) -> Array:
    """Number the runs by their discrete contexts, and by whether they are valid now."""
    names = [name for name in domain.contexts if domain.axes[name].size < np.inf]
    values = domain.filled(data.X.cpu().numpy())
    contexts = values[:, [domain.place_of(name) for name in names]]
    return settings(np.column_stack([contexts, data.valid.cpu().numpy().astype(float)]))[1]


def _known(domain: Domain, expression: Expression, factor: float) -> Known:
    def function(unit: Array) -> Array:
        return factor * expression(domain.blanked(domain.filled(unit, rounded=False)))

    numbers = [k for k in expression.columns if not isinstance(domain.inputs[k], Category)]
    return Known(function, [column for column, k in enumerate(domain.groups) if k in numbers])
