"""How each output depends on each input, by the model and over the valid space."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from pandas import DataFrame

from r2bo._engine.backends.choice import choose_backend
from r2bo._engine.posterior import Normals, Posterior
from r2bo._lab.campaign.decisions import Predictor
from r2bo._lab.spaces import Domain, restricted

Array = np.ndarray
_DESIGNS = 8192  # for the indices, whose standard error is then at most about 0.02
_LEAST_REACH = 0.5  # of an input's moves that the constraints must allow, for it to move alone
_AVERAGED = 64  # designs over which each posterior sample of an effect is averaged
_SAMPLES = 128  # from the posterior, for an effect's band
_STEPS = 21  # values of the input at which an effect is computed


class Effect(NamedTuple):
    """For each of an input's `values`, by output, the `3 x n` mean and the ends of its band."""

    values: Array
    curves: dict[str, Array]


def _designs(domain: Domain, count: int, seed: int) -> Array:
    """Return valid values, in which an input that does not apply has one for when it does."""
    values = domain.decode(domain.spread(0, count, seed, torch.zeros(0, device="cpu")))
    values = np.resize(values, (count, values.shape[1]))  # a pool may have fewer rows
    return np.where(np.isnan(values), domain.drawn(0, count, seed + 1), values)


def importance(predictor: Predictor, where: Any) -> DataFrame:
    """Return Sobol's total indices of the posterior means, by Jansen's estimator.

    That is half the mean squared change of an output when one input is drawn anew, over the
    output's variance.
    """
    domain = restricted(predictor.log.spanned, where)
    designs = _designs(domain, _DESIGNS, predictor.seed)
    rng = np.random.default_rng(0)
    before = predictor.means(domain.blanked(designs))
    varies = np.ptp(before, axis=0) > 1e-12 * np.abs(before).max(0)
    variance = np.where(varies, before.var(0), np.inf)
    rows = []
    for k in range(len(domain.axes)):
        moved, is_valid, reach = _redrawn(domain, designs, k, rng)
        changes = predictor.means(moved[is_valid]) - before[is_valid]
        half_mean_square = np.square(changes).sum(0) / max(1, 2 * len(changes))
        rows.append(half_mean_square / reach / variance)
    return DataFrame(np.minimum(rows, 1.0), index=list(domain.axes), columns=predictor.plan.outputs)


def _redrawn(
    domain: Domain, designs: Array, k: int, rng: np.random.Generator
) -> tuple[Array, Array, float]:
    """Draw input k anew. Return the designs, which are valid, and how far those have moved.

    That is their mean squared move as a share of all designs', since long moves more often break a
    constraint. If that share is small, the input is tied to others, and those make up for it.
    """
    axis = domain.inputs[k]
    column = rng.permutation(designs[:, k])
    squares = np.square(axis.encode(column) - axis.encode(designs[:, k])).sum(1)
    moved, is_valid = domain.with_input(designs, k, column, repairs=False)
    if not squares.any():
        return moved, is_valid, 1.0
    reach = squares[is_valid].sum() / max(1, is_valid.sum()) / squares.mean()
    if reach >= _LEAST_REACH:
        return moved, is_valid, reach
    moved, is_valid = domain.with_input(designs, k, column, repairs=True)
    return moved, is_valid, 1.0


def _with_room(domain: Domain, designs: Array, k: int) -> Array:
    """Leave room for input k under any `AtMost`, so that the same designs serve all its values."""
    if domain.region is None or not any(k in places for _, places in domain.region.groups):
        return designs
    axis = domain.inputs[k]
    values = axis.every() if axis.size < math.inf else axis.quantile(np.array([0, 1e-6, 1]))
    values = values[values != 0]
    if not values.size:
        return designs
    least = values[np.abs(values).argmin()]
    column = np.where(designs[:, k] == 0, least, designs[:, k])
    moved, is_valid = domain.with_input(designs, k, column, repairs=True)
    return np.where(is_valid[:, None] & ~np.isnan(moved), moved, designs)


@torch.no_grad()
def effect(predictor: Predictor, name: str, where: Any) -> Effect:
    """Return each output's mean over valid designs, as one input takes each of some values.

    The band holds 95% of the posterior samples of that mean. For a test, it is the mean of two
    standard deviations to either side.
    """
    domain = restricted(predictor.log.spanned, where)
    model = predictor.model
    plan = predictor.plan
    axis = domain.axes[name]
    k = domain.place_of(name)
    designs = _with_room(domain, _designs(domain, 4 * _AVERAGED, predictor.seed), k)
    if hasattr(axis, "labels") or axis.size <= _STEPS:
        values = axis.every()
    else:
        values = np.unique(axis.quantile(np.linspace(0, 1 - 1e-12, _STEPS)))
    normals = Normals.of(_SAMPLES, len(model.parts), predictor.seed, model.data.X)
    posterior = Posterior.of(model.parts, model.data.X, choose_backend(), normals)
    curves = np.full((len(plan.outputs), 3, len(values)), math.nan)
    for place, value in enumerate(values):
        moved, is_valid = domain.with_input(designs, k, np.full(len(designs), value), repairs=True)
        moved = moved[is_valid & (moved[:, k] == value)]
        if len(moved):
            curves[..., place] = _mean_and_band(predictor, posterior, moved)
    by_output = zip(plan.outputs, curves, strict=True)
    return Effect(
        values, {output: curve.clip(*plan.range_of(output)) for output, curve in by_output}
    )


def _mean_and_band(predictor: Predictor, posterior: Posterior, designs: Array) -> Array:
    """Return, as `outputs x 3`, each output's mean over the designs and the ends of its band."""
    model = predictor.model
    means = predictor.means(designs).mean(0)
    joint = posterior.sample(model.domain.encode(designs[:_AVERAGED])[None])[:, 0]
    samples = (joint.mean(1) * model.factors).numpy()
    result = np.repeat(means[:, None], 3, axis=1)
    result[model.columns, 1:] += np.quantile(samples - samples.mean(0), [0.025, 0.975], 0).T
    for column, test in model.tests.items():
        _, variance = test.moments(model.domain.encode(designs).numpy())
        spread = np.sqrt(variance).mean()
        result[column, 1:] = (means[column] + [-2 * spread, 2 * spread]).clip(0, 1)
    return result
