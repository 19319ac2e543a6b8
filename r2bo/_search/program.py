"""A point of a polytope by a mixed-integer program: certain where a repair is not, and slower."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint, milp

from r2bo._search.constraints import Group
from r2bo._search.polytope import Polytope

Array = np.ndarray


class _Terms(NamedTuple):
    """The K inputs as `low + sizes @ t`, for T variables t from zero to `upper`.

    An input with steps has one whole variable. One with levels has a binary one for each level
    above its lowest.

    Attributes:
        is_level: `K x T`: one where a variable stands for a level of that input.
    """

    low: Array
    high: Array
    sizes: Array
    upper: list[float]
    is_whole: list[bool]
    is_level: Array


def solve(polytope: Polytope, near: Array, groups: Sequence[Group]) -> Array | None:
    """Return a point inside that is close to the values of one run, or `None` if there is none.

    The variables are those of the `_Terms`, then K distances from that run, then K switches. Where
    a switch is off, that input is zero.
    """
    terms = _terms(polytope)
    K, T = terms.sizes.shape
    members = np.array([np.isin(polytope.places, group.places) for group in groups], float)
    constraints = [_sums(polytope, terms), _constraint(0, 1, t=terms.is_level, K=K)]
    constraints += _distances(terms, near[polytope.places])
    if groups:
        constraints += _switches(terms, members, [group.most for group in groups])
    solution = milp(
        np.concatenate([np.zeros(T), np.ones(K), np.zeros(K)]),
        integrality=terms.is_whole + [False] * K + [True] * K,
        bounds=(0, terms.upper + [np.inf] * K + [1] * K),
        constraints=constraints,
        options={"mip_rel_gap": 0.5},
    ).x
    if solution is None:
        return None

    is_off = (solution[-K:] < 0.5) & members.any(0)
    values = np.where(is_off, 0.0, terms.low + terms.sizes @ solution[:T])
    result = near.copy()
    held = np.zeros(len(near), bool)
    for k, (place, axis) in enumerate(zip(polytope.places, polytope.axes, strict=True)):
        result[place] = axis.snap(values[k, None])[0]
        held[place] = is_off[k] or axis.size < np.inf
    found = np.vstack([result, polytope.repair(result[None], rounded=True, held=held[None])])
    return next(iter(found[polytope.contains(found)]), None)


def _terms(polytope: Polytope) -> _Terms:
    """The solver's tolerances are absolute, so ranges are those that the constraints leave."""
    K = len(polytope.axes)
    is_real = [axis.size == np.inf for axis in polytope.axes]
    low, high = np.where(is_real, _tightened(polytope), polytope.ends)
    sizes = []
    upper = []
    is_whole = []
    is_level = []
    for k, axis in enumerate(polytope.axes):
        has_levels = axis.levels is not None
        of_axis = axis.levels[1:] - axis.low if has_levels else [axis.step or high[k] - low[k]]
        for size in of_axis:
            sizes.append(size * np.eye(K)[k])
            upper.append(axis.size - 1 if axis.step else 1)
            is_whole.append(axis.size < np.inf)
            is_level.append(np.eye(K)[k] if has_levels else np.zeros(K))
    return _Terms(
        low=low,
        high=high,
        sizes=np.reshape(sizes, (len(sizes), K)).T,
        upper=upper,
        is_whole=is_whole,
        is_level=np.reshape(is_level, (len(sizes), K)).T,
    )


def _tightened(polytope: Polytope) -> tuple[Array, Array]:
    """Return the least and greatest inputs that each constraint leaves, given the others'."""
    A = polytope.A
    low, high = polytope.ends
    lower, upper = polytope.limits[..., None]
    others = 1 - np.eye(len(low))
    for _ in range(len(low)):
        least = np.minimum(A * low, A * high) @ others
        most = np.maximum(A * low, A * high) @ others
        room = np.array([lower - most, upper - least]) / np.where(A != 0, A, 1)
        first, last = np.sort(np.where(A != 0, room, [[[-np.inf]], [[np.inf]]]), 0)
        low, high = np.clip([first.max(0), last.min(0)], low, high)
    return low, np.maximum(low, high)


def _constraint(
    lower: Any, upper: Any, *, t: Array, K: int, distances: Any = 0.0, switches: Any = 0.0
) -> LinearConstraint:
    """Take the coefficients of each kind of variable."""
    blocks = [np.broadcast_to(block, (len(t), K)) for block in (distances, switches)]
    return LinearConstraint(np.hstack([t, *blocks]), lower, upper)


def _sums(polytope: Polytope, terms: _Terms) -> LinearConstraint:
    """They are scaled up, since the solver's own tolerance is 1e-6."""
    A = polytope.A
    ranges = np.abs(A) @ (terms.high - terms.low + 1e-6 * np.abs(terms.low))
    factors = 1e4 / np.where(ranges > 0, ranges, 1e-30)
    lower, upper = (factors * (polytope.limits - A @ terms.low)).clip(-1e12, 1e12)
    return _constraint(lower, upper, t=factors[:, None] * A @ terms.sizes, K=A.shape[1])


def _distances(terms: _Terms, near: Array) -> list[LinearConstraint]:
    K = len(near)
    spans = np.where(terms.high > terms.low, terms.high - terms.low, 1.0)
    goal = (near.clip(terms.low, terms.high) - terms.low) / spans
    shares = terms.sizes / spans[:, None]
    return [
        _constraint(-np.inf, goal, t=shares, K=K, distances=-np.eye(K)),
        _constraint(goal, np.inf, t=shares, K=K, distances=np.eye(K)),
    ]


def _switches(terms: _Terms, members: Array, counts: list[int]) -> list[LinearConstraint]:
    K, T = terms.sizes.shape
    reach = np.maximum(np.abs(terms.low), np.abs(terms.high)).clip(1e-300)
    shares = terms.sizes / reach[:, None]
    zero = -terms.low / reach
    return [
        _constraint(-np.inf, zero, t=shares, K=K, switches=-np.eye(K)),
        _constraint(zero, np.inf, t=shares, K=K, switches=np.eye(K)),
        _constraint(0, counts, t=np.zeros((len(members), T)), K=K, switches=members),
    ]
