"""The nearest point within bounds and linear constraints, by coordinate ascent on the dual."""

import numpy as np

from r2bo._support.compiling import Array2, Array3, compiled, inline

Array = np.ndarray
_SWEEPS = 200  # through all constraints
_STEPS = 60  # of Newton's method, for one constraint
_TOLERANCE = 1e-14  # as a share of how far a constraint's sum moves with the inputs


@inline
def _sum_at(shift: float, x: Array, pull: Array, a: Array, ends: Array) -> tuple[float, float]:
    """Return a constraint's sum at `x + shift * pull` clipped to the bounds, and its slope."""
    total = 0.0
    slope = 0.0
    for k in range(len(x)):
        value = x[k] + shift * pull[k]
        total += a[k] * min(max(value, ends[0, k]), ends[1, k])
        if ends[0, k] < value < ends[1, k]:
            slope += a[k] * pull[k]
    return total, slope


@inline
def _shift_to(goal: float, x: Array, pull: Array, a: Array, ends: Array, slack: float) -> float:
    """Return the shift that takes the sum to a goal, by Newton's steps inside a bracket."""
    # Beyond the shifts `low` and `high`, every input is at a bound.
    low = 0.0
    high = 0.0
    for k in range(len(x)):
        if pull[k] != 0:
            to_lower = (ends[0, k] - x[k]) / pull[k]
            to_upper = (ends[1, k] - x[k]) / pull[k]
            low = min(low, to_lower, to_upper)
            high = max(high, to_lower, to_upper)
    shift = 0.0
    for _ in range(_STEPS):
        total, slope = _sum_at(shift, x, pull, a, ends)
        if abs(total - goal) <= slack:
            break
        if total < goal:
            low = shift
        else:
            high = shift
        shift += (goal - total) / slope if slope > 0 else np.inf
        if not low < shift < high:
            shift = 0.5 * (low + high)
    return shift


def project(X: Array, units: Array, bounds: Array, A: Array, limits: Array) -> tuple[Array, Array]:
    """Return the nearest points to `n x K` X, and for which of them the ascent has converged.

    Args:
        units: The `(n) x K` lengths that count as one. An input with zero stays where it is.
        bounds: The `2 x K` least and greatest inputs.
        A: The `(n) x C x K` coefficients of the constraints.
        limits: The `(n) x 2 x C` least and greatest sums.
    """

    def for_each_point(array: Array, ndim: int) -> Array:
        shape = len(X), *array.shape[-ndim:]
        return np.array(np.broadcast_to(array, shape), float, order="C")

    points = for_each_point(X, 1)
    is_done = _project(
        points,
        for_each_point(units, 1),
        np.array(bounds, float, order="C"),
        for_each_point(A, 2),
        for_each_point(limits, 2),
    )
    return points, is_done


@inline
def _snap_to_bounds(x: Array, units: Array, ends: Array) -> None:
    """Clip a point, and move what is nearly at a bound onto it, so no sheet asks for 1e-15."""
    for k in range(len(x)):
        margin = 1e-12 * units[k]
        if x[k] < ends[0, k] + margin:
            x[k] = ends[0, k]
        elif x[k] > ends[1, k] - margin:
            x[k] = ends[1, k]


@compiled()
def _project(X: Array2, units: Array2, bounds: Array2, matrices: Array3, sums: Array3) -> Array:
    n, C, K = matrices.shape
    is_done = np.zeros(n, np.bool_)
    pull = np.empty(K)  # how the inputs move with one constraint's multiplier
    ends = np.empty((2, K))  # one point's bounds, which meet where an input is fixed
    for row in range(n):
        x = X[row]
        A = matrices[row]
        limits = sums[row]
        multipliers = np.zeros(C)
        for k in range(K):
            for side in range(2):
                ends[side, k] = bounds[side, k] if units[row, k] > 0 else x[k]
        for _ in range(_SWEEPS):
            is_done[row] = True
            for c in range(C):
                slack = 0.0
                for k in range(K):
                    pull[k] = A[c, k] * units[row, k] ** 2
                    slack += _TOLERANCE * abs(A[c, k]) * (units[row, k] + abs(ends[0, k]))
                before = _sum_at(0.0, x, pull, A[c], ends)[0]
                shift = -multipliers[c]  # undoes all that this constraint has moved the point
                released = _sum_at(shift, x, pull, A[c], ends)[0]
                goal = min(max(released, limits[0, c]), limits[1, c])
                if goal != released:
                    shift = _shift_to(goal, x, pull, A[c], ends, slack)
                multipliers[c] += shift
                for k in range(K):
                    x[k] += shift * pull[k]
                is_done[row] &= abs(before - goal) <= 4 * slack
            if is_done[row]:
                break
        _snap_to_bounds(x, units[row], ends)
    return is_done
