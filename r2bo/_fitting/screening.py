"""From results as they were told to the values that a model is fitted to. See docs/model.md."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree

from r2bo._engine.posterior import MOST_POINTS
from r2bo._fitting.classifier import fit_failures
from r2bo._fitting.data import Data
from r2bo._fitting.goals import Goals, Limit
from r2bo._fitting.likelihood import FAMILIES, fit
from r2bo._fitting.surrogate import Features
from r2bo._search.points import SAME_POINT
from r2bo._support.seeds import sobol

Array = np.ndarray
HUGE = 1e100  # the square of a value beyond this could overflow, so it counts as infinite
# The least gap that sets values apart, as a multiple of the range of the values on its nearer side.
_GAP = 3.0
# The same if only objectives of dominated runs lie beyond it. Leaving those out by mistake loses
# nothing of the front.
_DOMINATED_GAP = 0.75
_PROPOSALS = 3  # the most gaps that are judged by the likelihood
# Minus the log density of an outlier's log distance: one value in ten, spread over six decades.
_SURPRISE = 5.0
# What each gap adds to that, since most outputs have none. A gap on the good side is favoured,
# because a far good value costs only a run to check.
_BAD_GAP = 5.0
_GOOD_GAP = -2.5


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
    for column, _, bound in goals.limits:
        if column < goals.M:
            continue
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
    Y = usable(told, goals)
    noise = np.full(Y.shape, np.nan) if noise is None else noise.copy()
    good_sides = goals.good_sides(Y.shape[1])
    front = goals.best_rows(torch.from_numpy(Y)).numpy()
    unconfirmed = np.zeros(len(told), dtype=bool)
    if far:
        for column, good_side in enumerate(good_sides):
            if column in dict(goals.formulas):
                continue
            is_objective = column < goals.M
            alone = _drop_far_values(
                features,
                y=Y[:, column],
                noise=noise[:, column],
                good_side=good_side,
                needed=front if is_objective else np.ones_like(front),
            )
            if is_objective:
                unconfirmed |= alone

    outliers = np.isnan(Y) & ~np.isnan(told)
    medians = [np.nanmedian(y) for y in Y.T]
    is_good = np.sign(told - medians) == good_sides
    # An infinite constraint counts as a failure too, although `usable` has made it finite. Its own
    # GP fits the step to such a value sharply, and so forgets what lies beyond.
    failed = (np.isnan(Y) | np.isinf(told)) & ~is_good & ~(unasked & np.isnan(told))
    for limit in goals.limits:
        failed[:, limit.column] |= limit.side * told[:, limit.column] == np.inf
    return Screened(
        Y=Y, noise=noise, outliers=outliers, failed=failed.any(1), unconfirmed=unconfirmed
    )


def _drop_far_values(
    features: Features, y: Array, noise: Array, good_side: int, needed: Array
) -> Array:
    """Set one output's far values to NaN, in place. Far good ones stay, unless repeats differ.

    Those may get a `noise` variance, in place too. Return which of them nothing confirms.

    Args:
        good_side: 1 if high values are good, -1 if low ones are, and 0 if neither.
        needed: Which rows it takes the wider gap to leave out on a bad side.
    """
    unconfirmed = np.zeros(len(y), dtype=bool)

    def drop_bad(side: int) -> bool:
        is_far = _far(features, y=side * y, noise=noise, needed=needed, cost=_BAD_GAP)
        y[is_far] = np.nan
        return bool(is_far.any())

    def drop_good(side: int) -> bool:
        is_far = _far(
            features, y=side * y, noise=noise, needed=np.ones_like(needed), cost=_GOOD_GAP
        )
        if not is_far.any():
            return False
        contradicted, alone = _repeats(features, far=is_far, ordinary=~is_far & ~np.isnan(y))
        unconfirmed[alone] = True
        # Or else the fit could take a real peak for noise, and predict it far too low.
        noise[is_far & np.isnan(noise)] = np.nanvar(y[~is_far])
        y[contradicted] = np.nan
        return bool(contradicted.any())

    def drop(side: int) -> bool:
        return drop_good(side) if side == good_side else drop_bad(side)

    first_side = -good_side or 1  # a bad one
    drop(first_side)
    if drop(-first_side):  # those values may have hidden far ones on the first side
        drop(first_side)
    return unconfirmed


def _far(features: Features, y: Array, noise: Array, needed: Array, cost: float) -> Array:
    """Return which values lie above a wide gap, if the likelihood prefers to leave those out."""
    data = features.data(y, noise).ordered()
    cuts = _proposed(data, needed=np.nanmax(y[needed], initial=-np.inf))
    if not cuts:
        return np.zeros(len(y), dtype=bool)
    # All cuts are judged on the same rows, which include the first value beyond each.
    judged = data.support(MOST_POINTS // 2)
    for cut in cuts:
        judged[np.where(data.y > cut, data.y, np.inf).argmin()] = True
    data = data.rows(judged)

    def loss(cut: float) -> float:
        kept = data.y <= cut
        distances = np.log(data.y[~kept] - np.median(data.y[kept]))
        num_gaps = sum(cut <= other for other in cuts)
        surprise = (distances + _SURPRISE).sum() + cost * num_gaps
        return surprise + _loss(data.rows(kept), features.groups)

    return y > min([np.inf, *cuts], key=loss)


def _loss(data: Data, groups: tuple[int, ...]) -> float:
    """Return the lower loss of two rough GPs: of the values, and of their logs for a long tail."""
    distances = data.y - data.y.min()
    distances += np.quantile(np.unique(distances)[1:], 0.1)
    logs = Data(X=data.X, y=np.log(distances), noise=data.noise / distances**2)
    of_values = fit(FAMILIES[-1], data, start=None, warped=True, groups=groups).loss
    of_logs = fit(FAMILIES[-1], logs, start=None, warped=False, groups=groups).loss
    return min(of_values, of_logs + logs.y.sum())  # the sum is the logarithm's Jacobian


def _proposed(data: Data, needed: float) -> list[float]:
    """Return the value below each of the widest gaps that could part ordinary values from others.

    Most distinct values are ordinary. A search crowds where values are best, and there they may
    differ only by rounding. So the ordinary ones must also stand for a fair share of the space.
    `needed` is the highest value that takes the wider gap to be left out.
    """
    levels = np.unique(data.y)
    # Of the levels that are zero but for rounding, only one is kept.
    sizes = np.abs(levels)
    scale = min(1.0, np.sort(sizes)[-3:][0])
    levels = levels[(sizes > 1e-12 * scale) | (levels == levels[sizes.argmin()])]
    places = np.arange(max(2, len(levels) // 2 - 1), len(levels) - 1)
    widths = np.diff(levels)[places] / (levels[places] - levels[0])
    is_wide = widths > np.where(levels[places] < needed, _GAP, _DOMINATED_GAP)
    cuts = []
    for place in places[is_wide][np.argsort(-widths[is_wide], kind="stable")]:
        beyond = levels[place + 1]
        # A penalty has one size, so the far values lie closer together than to the others.
        is_penalty = levels[-1] - levels[0] < 2 * (beyond - levels[0])
        if _share_of_space(data.X, data.y < beyond) > (0.2 if is_penalty else 0.5):
            cuts.append(data.y[data.y < beyond].max())
    return cuts[:_PROPOSALS]


def _share_of_space(X: Array, chosen: Array) -> float:
    """Return the share of the box around `n x D` points that is nearest to a chosen one."""
    low = X.min(0)
    high = X.max(0)
    nearest = KDTree(X).query(low + (high - low) * sobol(256, len(low), seed=0))[1]
    return chosen[nearest].mean()


def _repeats(features: Features, far: Array, ordinary: Array) -> tuple[Array, Array]:
    """Return which far values a repeat contradicts, and which have no repeat or far neighbour."""
    X = features.X[:, np.array(features.groups) >= 0]
    contradicted = np.zeros_like(far)
    alone = np.zeros_like(far)
    for row in np.flatnonzero(far):
        gaps = np.abs(X - X[row]).max(1)
        same = gaps <= SAME_POINT
        gaps[row] = np.inf  # a run is not its own neighbour
        contradicted[row] = (same & ordinary).sum() >= (same & far).sum()
        alone[row] = same.sum() == 1 and not far[gaps == gaps.min()].any()
    return contradicted, alone


def tamed(
    features: Features, told: Array, noise: Array | None, goals: Goals, missing: bool = False
) -> tuple[Array, Array]:
    """As `screen`, for a loop that cannot learn where runs fail. Return the values and their noise.

    Far bad values are moved to the nearest ordinary value, but never across a limit, so that the
    model keeps away from them. A finite one that is alone in its column may be a stray reading, and
    stays left out. If `missing`, missing values are moved too, where the inputs predict them.
    """
    screened = screen(features, told, noise, goals)
    for column, good_side in enumerate(goals.good_sides(told.shape[1])):
        y = screened.Y[:, column]
        variances = screened.noise[:, column]
        values = told[:, column].copy()
        is_bad = screened.outliers[:, column] & (np.sign(values - np.nanmedian(y)) != good_side)
        is_bad &= np.isinf(values) | (is_bad.sum() > 1)
        is_missing = np.isnan(values)
        if missing and fit_failures(features, is_missing):
            is_bad |= is_missing
            values[is_missing] = -(good_side or 1) * np.inf
        limits = [limit for limit in goals.limits if limit.column == column]
        moved = _moved_into_range(values, low=np.nanmin(y), high=np.nanmax(y), limits=limits)
        told_variances = variances[~np.isnan(variances + y)]
        y[is_bad] = moved[is_bad]
        variances[is_bad] = np.median(told_variances) if len(told_variances) else np.nan
    return screened.Y, screened.noise


def _moved_into_range(values: Array, low: float, high: float, limits: list[Limit]) -> Array:
    """Clip values. One that would then meet a limit that it misses is put well beyond that."""
    moved = values.clip(low, high)
    margin = (high - low or 1.0) / 4
    for _, side, bound in limits:
        crossed = (side * (values - bound) > 0) & (side * (moved - bound) <= 0)
        moved[crossed] = bound + side * margin
    return moved
