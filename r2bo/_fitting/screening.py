"""From results as they were told to the values that a model is fitted to. See docs/model.md."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree

from r2bo._engine.posterior import MOST_POINTS
from r2bo._fitting.classifier import fit_failures
from r2bo._fitting.data import Data
from r2bo._fitting.goals import Goals
from r2bo._fitting.likelihood import FAMILIES, fit
from r2bo._fitting.surrogate import Features
from r2bo._search.points import SAME_POINT
from r2bo._support.seeds import sobol

Array = np.ndarray
HUGE = 1e100  # the square of a value beyond this could overflow, so it counts as infinite
# The least gap, in ranges of the values on its nearer side, and the same if only objectives of
# dominated runs lie beyond it. Leaving those out by mistake loses nothing of the front.
_GAP, _DOMINATED_GAP = 3.0, 0.75
_PROPOSALS = 3
# Minus the log density of an outlier's log distance: one value in ten, spread over six decades.
_SURPRISE = 5.0
# The same for a gap, since most outputs have none. A far good value costs only a run to check.
_BAD_GAP, _GOOD_GAP = 5.0, -2.5


class Screened(NamedTuple):
    """`n x outputs` values, and what was found in them.

    Attributes:
        Y: The values to fit, with NaN for all that are missing or left out.
        noise: Their variances, or NaN where those are to be learned.
        outliers: Which values were left out.
        failed: Which rows lack a value, or have one that is infinitely or far too bad.
        unconfirmed: Which rows have a far value on an objective's good side, and no repeat.
    """

    Y: Array
    noise: Array
    outliers: Array
    failed: Array
    unconfirmed: Array


def usable(Y: Array, goals: Goals) -> Array:
    """Return the values with NaN for infinite ones, but for those of constraints.

    An infinite constraint says on which side of its bound it lies, so it is made finite there.
    """
    result = np.where(np.abs(Y) <= HUGE, Y, np.nan)
    for column, _, bound in (limit for limit in goals.limits if limit.column >= goals.M):
        size = np.nanmax(np.abs(result[:, column] - bound), initial=0.0) or 1.0
        far = np.isinf(Y[:, column])
        result[far, column] = bound + size * np.sign(Y[far, column])
    return result


def screen(
    features: Features,
    told: Array,
    noise: Array | None,
    goals: Goals,
    far: bool = True,
    unasked: Array | bool = False,
) -> Screened:
    """Leave out infinite values and, if `far`, penalties, diverged runs and stray readings.

    The order of the rows makes no difference. A value that is `unasked` is no failure.
    """
    Y, unconfirmed = usable(told, goals), np.zeros(len(told), dtype=bool)
    noise = np.full(Y.shape, np.nan) if noise is None else noise.copy()
    sides, front = goals.good_sides(Y.shape[1]), goals.best_rows(torch.from_numpy(Y)).numpy()
    for column, good in enumerate(sides if far else []):
        y, known = Y[:, column], noise[:, column]
        order = [-good or 1, good or -1] * (column not in dict(goals.formulas))  # bad side first
        for side in order:
            needed = front | (column >= goals.M or side == good)
            is_far = _far(
                features, side * y, known, needed, _GOOD_GAP if side == good else _BAD_GAP
            )
            if side == good and is_far.any():
                contradicted, alone = _repeats(features, is_far, ~is_far & ~np.isnan(y))
                unconfirmed |= alone & (column < goals.M)
                # Or else the fit could take a real peak for noise, and predict it far too low.
                known[is_far & np.isnan(known)] = np.nanvar(y[~is_far])
                is_far = contradicted
            y[is_far] = np.nan
            if is_far.any() and order[1:] == [side]:  # those may have hidden the other side's
                order.append(-side)
    outliers = np.isnan(Y) & ~np.isnan(told)
    is_good = np.sign(told - [np.nanmedian(y) for y in Y.T]) == sides
    # A constraint's own GP fits the step to an infinite value sharply, and forgets what is beyond.
    failed = (np.isnan(Y) | np.isinf(told)) & ~is_good & ~(unasked & np.isnan(told))
    for limit in goals.limits:
        failed[:, limit.column] |= limit.side * told[:, limit.column] == np.inf
    return Screened(Y, noise, outliers, failed.any(1), unconfirmed)


def _far(features: Features, y: Array, noise: Array, needed: Array, cost: float) -> Array:
    """Return which values lie above a wide gap, if the likelihood prefers to leave those out."""
    data = features.data(y, noise).ordered()
    if not (cuts := _proposed(data, np.nanmax(y[needed], initial=-np.inf))):
        return np.zeros(len(y), dtype=bool)
    judged = data.support(MOST_POINTS // 2)  # the same rows for each cut, with one just beyond it
    judged[[np.where(data.y > cut, data.y, np.inf).argmin() for cut in cuts]] = True
    data = data.rows(judged)

    def loss(cut: float) -> float:
        kept = data.y <= cut
        distances = np.log(data.y[~kept] - np.median(data.y[kept]))
        surprise = (distances + _SURPRISE).sum() + cost * sum(cut <= other for other in cuts)
        return surprise + _loss(data.rows(kept), features.groups)

    return y > min([np.inf, *cuts], key=loss)


def _loss(data: Data, groups: tuple[int, ...]) -> float:
    """Return that of a rough GP of the values or of their logs, which stand for a long tail."""
    distances = data.y - data.y.min()
    distances += np.quantile(np.unique(distances)[1:], 0.1)
    logs = Data(data.X, np.log(distances), data.noise / distances**2)
    plain, tail = (fit(FAMILIES[-1], one, None, one is data, groups).loss for one in (data, logs))
    return min(plain, tail + logs.y.sum())


def _proposed(data: Data, needed: float) -> list[float]:
    """Return the value below each of the widest gaps that could part ordinary values from others.

    Most distinct values are ordinary. A search crowds where values are best, and there they may
    differ only by rounding. So the ordinary ones must also stand for a fair share of the space.
    `needed` is the highest value that takes the wider gap to be left out.
    """
    levels = np.unique(data.y)
    scale = min(1.0, np.sort(np.abs(levels))[-3:][0])
    levels = levels[(np.abs(levels) > 1e-12 * scale) | (levels == levels[np.abs(levels).argmin()])]
    places = np.arange(max(2, len(levels) // 2 - 1), len(levels) - 1)
    widths = np.diff(levels)[places] / (levels[places] - levels[0])
    is_wide, cuts = widths > np.where(levels[places] < needed, _GAP, _DOMINATED_GAP), []
    for place in places[is_wide][np.argsort(-widths[is_wide], kind="stable")]:
        low, high = data.X.min(0), data.X.max(0)
        nearest = KDTree(data.X).query(low + (high - low) * sobol(256, len(low), 0))[1]
        share = (data.y[nearest] < levels[place + 1]).mean()
        is_penalty = levels[-1] - levels[0] < 2 * (levels[place + 1] - levels[0])
        if share > (0.2 if is_penalty else 0.5):
            cuts.append(data.y[data.y < levels[place + 1]].max())
    return cuts[:_PROPOSALS]


def _repeats(features: Features, far: Array, ordinary: Array) -> tuple[Array, Array]:
    """Return which far values a repeat contradicts, and which have no repeat or far neighbour."""
    X = features.X[:, np.array(features.groups) >= 0]
    contradicted, alone = np.zeros_like(far), np.zeros_like(far)
    for row in np.flatnonzero(far):
        gaps = np.abs(X - X[row]).max(1)
        same, gaps[row] = gaps <= SAME_POINT, np.inf
        contradicted[row] = (same & ordinary).sum() >= (same & far).sum()
        alone[row] = same.sum() == 1 and not far[gaps == gaps.min()].any()
    return contradicted, alone


def tamed(
    features: Features, told: Array, noise: Array | None, goals: Goals, missing: bool = False
) -> tuple[Array, Array]:
    """As `screen`, for a loop that cannot learn where runs fail. Return the values and their noise.

    Far bad values are moved to the nearest ordinary value, but never across a limit, so that the
    model keeps away from them. A finite one that is alone in its column may be a stray reading, and
    stays left out. If `missing`, so are missing values moved, where they depend on the inputs.
    """
    (Y, noise, outliers, *_), sides = screen(features, told, noise, goals), goals.good_sides
    for column, good in enumerate(sides(Y.shape[1])):
        y, values, known = Y[:, column], told[:, column].copy(), noise[:, column]
        is_bad = outliers[:, column] & (np.sign(values - np.nanmedian(y)) != good)
        is_bad &= np.isinf(values) | (is_bad.sum() > 1)
        if missing and fit_failures(features, np.isnan(values)):
            is_bad, values[np.isnan(values)] = is_bad | np.isnan(values), -(good or 1) * np.inf
        low, high = np.nanmin(y), np.nanmax(y)
        moved, beyond = values.clip(low, high), (high - low or 1.0) / 4
        for _, side, bound in (limit for limit in goals.limits if limit.column == column):
            crossed = (side * (values - bound) > 0) & (side * (moved - bound) <= 0)
            moved[crossed] = bound + side * beyond
        told_noise = known[~np.isnan(known + y)]
        y[is_bad], known[is_bad] = (
            moved[is_bad],
            np.median(told_noise) if len(told_noise) else np.nan,
        )
    return Y, noise
