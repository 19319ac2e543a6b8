"""Moving values into a region. None of the values given may be NaN."""

import numpy as np

from r2bo._search.axes import NumberAxis
from r2bo._search.constraints import MeasuredTest
from r2bo._search.region import Region

Array = np.ndarray
# Newton's steps reach a convex boundary from outside, so the last ones go further than it says.
_OVERSHOOTS = (1.0, 1.0, 1.0, 1.5, 2.0, 3.0)
_INSIDE = 1e-11  # how far inside a condition a step aims, as a share of the ranges
_PROBE = 1e-7  # the step of a finite difference, as a share of an input's range


def repair(
    region: Region, values: Array, rounded: bool = True, held: Array | bool = False
) -> Array:
    """Return nearby blanked values, most of which are valid.

    Args:
        rounded: Whether discrete inputs must take allowed values.
        held: Which of the K inputs keep the values that they have.
    """
    fixed = np.broadcast_to(held, values.shape)
    result = balanced(region, values, fixed, rounded)
    if region.conditions and not rounded:
        for _ in range(2):
            result = _linearized(region, values, result, fixed)
    if region.conditions:
        result = toward_conditions(region, result, fixed, rounded)
    return region.blanked(result)


def balanced(region: Region, values: Array, fixed: Array, rounded: bool) -> Array:
    """Meet the groups' counts and the linear constraints. Inputs that are out of use stay so."""
    polytope = region.polytope

    def summed(values: Array, fixed: Array) -> Array:
        if polytope is None:
            return values.clip(*region.ends)
        is_blank = np.isnan(region.blanked(values))
        found = polytope.repair(values * ~is_blank, rounded, held=fixed | is_blank)
        # The polytope bounds only the inputs that its constraints name.
        return np.where(is_blank, values, found).clip(*region.ends)

    def thinned_and_summed(values: Array, fixed: Array) -> Array:
        values = values.clip(*region.ends)
        sizes = np.abs(values) / np.abs(region.ends).max(0).clip(1e-300)
        values, is_unused = thinned(region, values, ranks=np.where(fixed, np.inf, sizes))
        return summed(values, fixed | is_unused)

    if not region.groups:
        return summed(values, fixed)
    result = thinned_and_summed(values, fixed)
    if polytope is not None:  # those in use may be too few, or the wrong ones
        rows = ~polytope.contains(np.where(np.isnan(region.blanked(result)), 0, result))
        if rows.any():
            result[rows] = thinned_and_summed(summed(values[rows], fixed[rows]), fixed[rows])
    return result


def thinned(region: Region, values: Array, ranks: Array) -> tuple[Array, Array]:
    """Keep the inputs of the highest rank in each group. Also return which are now zero."""
    values = values.copy()
    is_unused = np.zeros(values.shape, bool)
    ranks = np.where(region.has_zero, ranks, np.inf)
    for most, places in region.groups:
        is_in_use = np.abs(region.blanked(values)) > 0
        in_group = np.where(is_in_use, ranks, -1)[:, places]
        is_among_best = (-in_group).argsort(1, kind="stable").argsort(1) < most
        values[:, places] *= is_among_best | (in_group == np.inf) | (in_group < 0)
        is_unused[:, places] = values[:, places] == 0
    return values + 0.0, is_unused


def _linearized(region: Region, values: Array, near: Array, fixed: Array) -> Array:
    """Project onto all constraints at once, with the conditions linear about points `near`.

    One after another they lead to a valid point but not to the nearest, so that a climb would
    stop where two of them meet.
    """
    from r2bo._search.compiled_projection import project

    blanked = region.blanked(near)
    margins = region.margins(blanked)
    if not (margins > 0).any():
        return near
    n, K = near.shape
    is_blank = np.isnan(blanked)
    units = np.zeros((n, K))
    for k, axis in enumerate(region.axes):
        if isinstance(axis, NumberAxis) and axis.size > 1:
            units[:, k] = _units(axis, near[:, k])
    units[fixed | is_blank] = 0.0
    for _, places in region.groups:
        units[:, places] *= near[:, places] != 0

    with np.errstate(all="ignore"):
        slopes = np.stack([_slopes(region, one, near) for one in region.conditions], 1)
        A = np.nan_to_num(slopes / units[:, None], posinf=0.0, neginf=0.0)
    inside = _INSIDE * np.linalg.norm(A * units[:, None], axis=2)
    most = np.where(A.any(2), (A * near[:, None]).sum(2) - margins - inside, np.inf)
    limits = np.stack([np.full_like(most, -np.inf), most], 1)
    polytope = region.polytope
    if polytope is not None:
        linear = np.zeros((n, len(polytope.A), K))
        linear[..., polytope.places] = polytope.A
        A = np.concatenate([A, linear * ~is_blank[:, None]], 1)
        limits = np.concatenate([limits, np.tile(polytope.limits, (n, 1, 1))], 2)
    found, is_done = project(np.where(units > 0, values, near), units, region.ends, A, limits)
    return np.where((is_done & (margins > 0).any(1))[:, None], found, near)


def toward_conditions(region: Region, values: Array, fixed: Array, rounded: bool) -> Array:
    """Take Newton's steps on the condition that is furthest from holding. `values` is changed."""
    read = {k for condition in region.conditions for k in condition.columns}
    free = [k for k in sorted(read) if isinstance(region.axes[k], NumberAxis)]
    if not free:
        return values
    fixed = fixed.copy()
    rows = np.arange(len(values))
    for overshoot in _OVERSHOOTS:
        blanked = region.blanked(values[rows])
        margins = region.margins(blanked)
        # A point within the comparisons' tolerance also moves, as a user's own test has none.
        is_outside = ~region.meets_conditions(blanked) | (margins > 0).any(1)
        rows = rows[is_outside]
        if len(rows) == 0:
            break
        moved = values[rows]
        moved[:, free] = _newton_step(
            region, moved, margins[is_outside], free, is_fixed=fixed[rows], overshoot=overshoot
        )
        if rounded:
            for k in free:
                moved[:, k] = region.axes[k].snap(moved[:, k])
        # An input that has reached zero or its nearest step stays, and the others go on.
        has_moved = moved != values[rows]
        fixed[rows] |= has_moved & ((moved == 0) | (rounded & region.is_discrete))
        values[rows] = balanced(region, moved, fixed[rows], rounded)
        rows = rows[has_moved.any(1)]
    return values


def _newton_step(
    region: Region,
    values: Array,
    margins: Array,
    free: list[int],
    *,
    is_fixed: Array,
    overshoot: float,
) -> Array:
    """Return the new values of the `free` inputs."""
    x = values[:, free]
    low, high = region.ends[:, free]
    units = np.column_stack([_units(region.axes[k], values[:, k]) for k in free])
    worst = margins.argmax(1)
    slopes = np.zeros(x.shape)
    with np.errstate(all="ignore"):
        for index in np.unique(worst):
            rows = worst == index
            slopes[rows] = _slopes(region, region.conditions[index], values[rows])[:, free]
        is_stuck = is_fixed[:, free] | np.where(slopes > 0, x <= low, x >= high)
        slopes = np.where(is_stuck | ~np.isfinite(slopes), 0.0, slopes)
        length = np.linalg.norm(slopes, axis=1, keepdims=True)
        gaps = margins.max(1, keepdims=True)
        steps = np.nan_to_num((overshoot * gaps / length + _INSIDE) * slopes / length)
    x = (x - steps.clip(-1, 1) * units).clip(low, high)
    return np.where(np.abs(x) < 1e-8 * units * region.has_zero[free], 0.0, x)


def _units(axis: NumberAxis, values: Array) -> Array:
    """Return how fast an input changes with its share of the range that a search may try."""
    return axis.span * axis.slopes(values)


def _slopes(region: Region, condition: MeasuredTest, values: Array) -> Array:
    """Return the `n x K` slopes of a condition's margin, in those `_units`."""
    columns = [k for k in condition.columns if isinstance(region.axes[k], NumberAxis)]
    sides = np.where(values < region.ends[1], _PROBE, -_PROBE)
    probes = np.repeat(values[None], 1 + len(columns), 0)
    for probe, k in zip(probes[1:], columns, strict=True):
        probe[:, k] += sides[:, k] * _units(region.axes[k], values[:, k])
    margins = condition.margins(region.blanked(np.concatenate(probes))).reshape(len(probes), -1)
    slopes = np.zeros(values.shape)
    slopes[:, columns] = (margins[1:] - margins[0]).T / sides[:, columns]
    return slopes
