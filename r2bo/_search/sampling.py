"""Turning values that are spread over a box into values that are spread over a region in it."""

import numpy as np

from r2bo._search.constraints import Group
from r2bo._search.program import solve
from r2bo._search.region import Region
from r2bo._search.repair import balanced, repair, thinned, toward_conditions

Array = np.ndarray
_CHAINS = 512  # of hit-and-run


def find_inside(region: Region, drawn: Array) -> Array:
    """Return valid blanked values all over the region, or none if none is found."""
    found = repair(region, drawn)
    # Once more, as one linear step may not span many decades.
    found = repair(region, np.where(np.isnan(found), drawn, found))
    found = found[region.contains(found)]
    if region.polytope is None:
        return found
    # The program knows only the inputs of linear constraints. Others in a group start at zero.
    groups = []
    zeros = []
    for most, places in region.groups:
        unknown = [k for k in places if k not in region.polytope.places]
        always_in_use = [k for k in unknown if not region.has_zero[k] and k not in region.whens]
        groups.append(Group(most - len(always_in_use), places))
        zeros += [k for k in unknown if region.has_zero[k]]
    missing = max(0, min(len(drawn), 256) // 4 - len(found))
    for turn, row in enumerate(drawn[:missing]):
        solved = solve(region.polytope, row, groups)
        if solved is not None:
            solved[zeros] = 0.0
            point = region.blanked(solved[None])
            if not region.contains(point):
                point = repair(region, solved[None])
            found = np.vstack([found, point[region.contains(point)]])
        if len(found) == 0 and (solved is None or turn == 4):
            break
    return found


def chain_starts(region: Region, inside: Array) -> Array:
    """Return values for `sample_region` to start from, given some valid ones."""
    if region.hit_and_run is None:
        return inside
    middle = np.tile(inside.mean(0), (_CHAINS, 1))
    return region.hit_and_run.mixed(middle, np.random.default_rng(0), effort=1.0)


def sample_region(region: Region, drawn: Array, starts: Array, rng: np.random.Generator) -> Array:
    """Return blanked values, most of which are valid.

    Those that fail a condition are left so, as moving them would crowd its boundary. The
    exception is a condition that they meet by leaving out an ingredient, which none would else.
    """
    values = drawn.copy()
    polytope = region.polytope
    if polytope is not None and region.hit_and_run is not None:
        rows = np.flatnonzero(~polytope.contains(values))
        chosen = starts[np.resize(rng.permutation(len(starts)), len(rows))]
        mixed = region.hit_and_run.mixed(chosen, rng, effort=0.1)
        values[rows[:, None], polytope.places] = mixed[:, polytope.places]
    if region.groups:
        values = _thinned_at_random(region, values, rng)
    none_fixed = np.zeros(values.shape, bool)
    values = balanced(region, values, none_fixed, rounded=True)
    if region.conditions:
        moved = toward_conditions(region, values.copy(), none_fixed, rounded=True)
        drops_one = ((moved == 0) & (values != 0) & ~region.is_discrete).any(1)
        values[drops_one] = moved[drops_one]
    return region.blanked(values)


def _thinned_at_random(region: Region, values: Array, rng: np.random.Generator) -> Array:
    """Under linear constraints, the inputs that stay share out the amount of those that go."""
    result, _ = thinned(region, values, ranks=rng.random(values.shape))
    if region.polytope is None:
        return result
    for _most, places in region.groups:
        total = np.abs(values[:, places]).sum(1, keepdims=True)
        left = np.abs(result[:, places]).sum(1, keepdims=True)
        takes_share = np.isin(places, region.polytope.places) & ~region.is_discrete[places]
        result[:, places] *= np.where(takes_share & (left > 0), total / left.clip(1e-300), 1)
    return result
