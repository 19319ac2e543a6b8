"""From the runs to a model of all outputs: GPs, formulas, and classifiers of pass or fail."""

import dataclasses
import functools
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from r2bo._engine.posterior import ExactGP, Known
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
from r2bo._lab.spaces import NEAR, Domain, Expression, settings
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
        is_ready = kept and kept[0] < goals.M and all(is_new[k] for k in {*columns} - {*kept})
        return kept if is_ready else None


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
        assert (columns := data.modelled(wanted)) is not None
        goals, factors = wanted.only(columns).signed(data.Y[:, columns])
        features = Features.of(data.X, domain.groups, domain.radial if rules else ())
        told, noise, unasked = (
            part.cpu().numpy()
            for part in (
                data.Y[:, columns] * factors,
                data.noise[:, columns],
                data.unasked[:, columns],
            )
        )
        measured = [k for k in range(len(columns)) if k not in dict(goals.formulas)]
        ranges = {k: (low, high) for k, low, high in goals.ranges}
        with one_blas_thread():
            found = screen(features, told, noise, goals, rules, unasked)
            features = features.toward_front(found.Y, goals, _kinds(domain, data))
            own = found.Y[:, measured], found.noise[:, measured]
            fitted, starts = fit_outputs(features, *own, rules, starts, turn)
            tests, passed = {}, torch.ones_like(data.valid)
            for limit in (one for one in wanted.limits if one.column in wanted.tests):
                if not (margins := limit(data.Y)).isnan().all():
                    tests[limit.column] = Classifier.fit(features, 0.5 - margins.cpu().numpy())
                    passed &= ~(margins > 0)
        gps = {
            k: dataclasses.replace(gp, range=ranges.get(k))
            for k, gp in zip(measured, fitted, strict=True)
        }
        return cls(
            domain, data, columns, factors, goals, found, gps, features, tests, passed, starts
        )

    @functools.cached_property
    def parts(self) -> list[ExactGP | Known]:
        """One for each of the `columns`."""
        formulas = dict(self.goals.formulas)
        return [
            self.gps[k].exact if k in self.gps else _known(self.domain, formulas[k], factor)
            for k, factor in enumerate(self.factors.tolist())
        ]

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
        is_in, moved = X.new_ones(len(X), dtype=torch.bool), X.clone()
        for name, value in domain.context.items():
            axis, columns = self.domain.axes[name], domain.columns_of(name)
            moved[:, columns] = X.new_tensor(axis.encode(np.array([value])))
            reach = axis.share * min(NEAR, 0.25 / axis.size)
            if axis.size == np.inf:
                logs = [gp.fit.theta[columns[0]] for gp in self.gps.values()]
                lengthscale = np.exp(min(logs, default=3.0))
                reach = max(axis.share * NEAR, by_model * _CONTEXT_REACH * lengthscale)
            is_in &= ((moved - X)[:, columns].abs() <= reach).all(1)
        return is_in, moved


def _kinds(domain: Domain, data: Observations) -> Array:
    """Number the runs by their discrete contexts, and by whether they are valid now."""
    names = [name for name in domain.contexts if domain.axes[name].size < np.inf]
    values = domain.filled(data.X.cpu().numpy())
    contexts = values[:, [list(domain.axes).index(name) for name in names]]
    return settings(np.column_stack([contexts, data.valid.cpu().numpy().astype(float)]))[1]


def _known(domain: Domain, expression: Expression, factor: float) -> Known:
    def function(unit: Array) -> Array:
        return factor * expression(domain.blanked(domain.filled(unit, rounded=False)))

    numbers = [k for k in expression.columns if not hasattr([*domain.axes.values()][k], "labels")]
    return Known(function, [column for column, k in enumerate(domain.groups) if k in numbers])
