"""Projected L-BFGS in the unit cube, one step at a time, for several starts at once.

The caller evaluates all live starts in one call, and `Climbs.advance` says where to evaluate next.
"""

import math

import numpy as np

from r2bo._support.compiling import (
    Array1,
    Array2,
    Array3,
    Indices1,
    ScalarCompiler,
    compiled,
    inline,
)

Array = np.ndarray
_MEMORY = 8
# The length of a step is that in the input that moves most.
_FIRST_STEP = 0.05
_LONGEST_STEP = 0.5
_BEND = 0.05  # a projection that changes a step by this share has met a new constraint


# The rows of a start's vectors. Numba would compile a part anew for each plain integer it is given.
_FREE = np.intp(0)  # one for each input that it may change, and zero for the others
_BEST = np.intp(1)  # its best point so far
_SLOPES = np.intp(2)  # the gradient there
_TRIAL = np.intp(3)  # the point to evaluate next
_AIM = np.intp(4)  # the trial before it was clipped to the cube, which is what a projection needs
_PLAN = np.intp(5)  # the step that it meant to take
_STEP = np.intp(6)  # the step to the last trial, and then the next direction
_MASK = np.intp(7)  # the inputs that this direction may change
_NEW_SLOPES = np.intp(8)  # the gradient at the last trial
_STEPS = np.intp(9)  # the first of its last steps, the newest first
_FALLS = _STEPS + _MEMORY  # the first of the falls of the slopes over those
# The places of its numbers
_VALUE = 0  # at its best point
_PACE = 1  # a running mean of the rises of its recent steps
_REACH = 2  # the length of a step along the gradient, while no curvature is known
_BENT = 3  # one if a constraint has turned the trial aside, and otherwise zero
_MISSES = 4  # how many trials in a row have not risen
_GOING = 5  # one until it ends
_RHO = 6  # with `_ALPHA`, room for the factors of the two-loop recursion
_ALPHA = _RHO + _MEMORY


class Climbs:
    """The state of `b` starts in D inputs.

    It is two arrays, since each further one that is passed around adds to the time to compile.
    """

    def __init__(self, X: Array, free: Array) -> None:
        b, D = X.shape
        self._vectors = np.zeros((b, _FALLS + _MEMORY, D))
        self._numbers = np.zeros((b, _ALPHA + _MEMORY))
        self.free = self._vectors[:, _FREE]
        self.best = self._vectors[:, _BEST]
        self.trial = self._vectors[:, _TRIAL]
        self.aim = self._vectors[:, _AIM]
        self.value = self._numbers[:, _VALUE]
        self.free[:] = free
        self._vectors[:, [_BEST, _TRIAL, _AIM]] = X[:, None]
        self.value[:] = -np.inf
        self._numbers[:, _PACE] = 1.0
        self._numbers[:, _REACH] = _FIRST_STEP

    def redirect(self, live: Array, trials: Array) -> None:
        """Replace the `live` starts' trials by their projections into some constraints."""
        planned = np.abs(self.trial[live] - self.best[live]).max(1)
        moved = np.abs(trials - self.trial[live]).max(1)
        self._numbers[live, _BENT] = moved > _BEND * planned + 1e-9
        self.trial[live] = trials

    def advance(
        self,
        live: Array,
        values: Array,
        slopes: Array,
        behind: float,
        tolerance: float,
        is_projected: bool,
    ) -> Array:
        """Take the values and slopes at the `live` starts' trials. Return the starts that go on.

        A start ends once its recent steps have raised the value by less than the `tolerance`. It
        also ends if, at its pace, it would stay `behind` the best one for many steps.
        `is_projected` says whether the caller moves the trials into constraints.
        """
        self._vectors[live, _NEW_SLOPES] = slopes
        _advance(self._vectors, self._numbers, live, values, is_projected)
        numbers = self._numbers[live]
        pace = numbers[:, _PACE]
        has_hope = numbers[:, _VALUE] + 5 * pace + behind > self.value.max()
        return live[(numbers[:, _GOING] > 0) & (pace > tolerance) & has_hope]


@inline
def _is_held(value: float, slope: float) -> bool:
    """Whether an input is at a bound, with a slope that does not lead back into the cube."""
    return (value <= 0 and slope <= 0) or (value >= 1 and slope >= 0)


@inline
def _dot(v: Array, first: int, second: int, mask: int) -> float:
    """Return the masked product of two of a start's vectors `v`, which are given by their rows."""
    total = 0.0
    for d in range(v.shape[1]):
        total += v[first, d] * v[second, d] * v[mask, d]
    return total


@inline
def _add_to_step(v: Array, factor: float, row: int) -> None:
    for d in range(v.shape[1]):
        v[_STEP, d] += factor * v[row, d] * v[_MASK, d]


@inline
def _longest(v: Array) -> float:
    """Return how far the input that moves most in the step does move, or NaN if any entry is."""
    result = 0.0
    for d in range(v.shape[1]):
        if not abs(v[_STEP, d]) <= result and result == result:
            result = abs(v[_STEP, d])
    return result


@inline
def _direction(v: Array, n: Array) -> bool:
    """Multiply the step by the inverse curvature, as L-BFGS does. Return whether any is known."""
    scale = 0.0
    for k in range(_MEMORY):
        bend = _dot(v, _STEPS + k, _FALLS + k, _MASK)
        n[_RHO + k] = 1 / bend if bend > 1e-30 else 0.0
        n[_ALPHA + k] = n[_RHO + k] * _dot(v, _STEPS + k, _STEP, _MASK)
        if scale == 0 and bend > 1e-30:
            scale = bend / _dot(v, _FALLS + k, _FALLS + k, _MASK)
        _add_to_step(v, -n[_ALPHA + k], _FALLS + k)
    for d in range(v.shape[1]):
        v[_STEP, d] *= scale or 1.0
    for k in range(_MEMORY - 1, -1, -1):
        share = n[_ALPHA + k] - n[_RHO + k] * _dot(v, _FALLS + k, _STEP, _MASK)
        _add_to_step(v, share, _STEPS + k)
    return scale > 0


@inline
def _has_curvature(v: Array) -> bool:
    return _dot(v, _STEPS, _STEPS, _FREE) > 0


@inline
def _forget(v: Array, n: Array, reach: float) -> None:
    """Drop what a start knows of the curvature, so that it next follows the gradient."""
    for k in range(_MEMORY):
        for d in range(v.shape[1]):
            v[_STEPS + k, d] = 0.0
    n[_REACH] = reach


@inline
def _remember(v: Array) -> None:
    """Record the step, and the fall from the slopes at the best point to those after it."""
    for d in range(v.shape[1]):
        for k in range(_MEMORY - 1, 0, -1):
            v[_STEPS + k, d] = v[_STEPS + k - 1, d]
            v[_FALLS + k, d] = v[_FALLS + k - 1, d]
        v[_STEPS, d] = v[_STEP, d]
        v[_FALLS, d] = v[_SLOPES, d] - v[_NEW_SLOPES, d]


@inline
def _accept(v: Array, n: Array, value: float) -> None:
    """Make a start's trial its best point."""
    n[_PACE] = 0.3 * n[_PACE] + min(value - n[_VALUE], 1.0)
    n[_VALUE] = value
    n[_MISSES] = 0
    for d in range(v.shape[1]):
        v[_BEST, d] = v[_TRIAL, d]
        v[_SLOPES, d] = v[_NEW_SLOPES, d]


@inline
def _new_step(v: Array, n: Array) -> float:
    """Make the step a new direction from the best point. Return the multiple of it to take."""
    for d in range(v.shape[1]):
        v[_MASK, d] = 0.0 if _is_held(v[_BEST, d], v[_SLOPES, d]) else v[_FREE, d]
        v[_STEP, d] = v[_SLOPES, d] * v[_MASK, d]
    is_scaled = _direction(v, n)
    longest = max(_longest(v), 1e-300)
    wanted = longest if is_scaled else n[_REACH]
    return min(wanted, _LONGEST_STEP) / longest


@inline
def _place_trial(v: Array, multiple: float) -> bool:
    """Put the next trial a `multiple` of the step from the best point. Return whether it moves."""
    moves = False
    for d in range(v.shape[1]):
        x = v[_BEST, d]
        v[_PLAN, d] = multiple * v[_STEP, d]
        v[_AIM, d] = x + v[_PLAN, d]
        v[_TRIAL, d] = min(max(v[_AIM, d], 0.0), 1.0)
        moves |= abs(v[_TRIAL, d] - x) > 1e-6
        if v[_STEP, d] == 0 and v[_FREE, d] and _is_held(x, v[_SLOPES, d]):
            v[_AIM, d] += 2 * x - 1  # past the bound, where a projection leaves it
    return moves


@compiled(_nrt=False, pipeline_class=ScalarCompiler)
def _advance(
    vectors: Array3, numbers: Array2, live: Indices1, values: Array1, is_projected: bool
) -> None:
    for i in range(len(live)):
        v = vectors[live[i]]
        n = numbers[live[i]]
        total = values[i]
        for d in range(v.shape[1]):
            v[_STEP, d] = v[_TRIAL, d] - v[_BEST, d]
            total += v[_NEW_SLOPES, d]
        is_finite = abs(total) < math.inf
        rise = values[i] - n[_VALUE]
        promised = _dot(v, _STEP, _SLOPES, _FREE)  # the rise along the tangent
        length = _longest(v)
        had_curvature = _has_curvature(v)

        # Learn from the trial.
        if n[_BENT]:  # along the constraint that it met, the curvature is different
            _forget(v, n, max(length, 0.3 * n[_REACH]))
        elif is_finite and promised > 0:
            fall = promised - _dot(v, _STEP, _NEW_SLOPES, _FREE)
            if fall > 1e-8 * promised > 0:
                _remember(v)
            else:  # it curves upward, so what was learned is of no use
                _forget(v, n, 3 * length)
        has_risen = is_finite and rise > 1e-4 * max(promised, 0.0)
        if has_risen:
            _accept(v, n, values[i])
        else:
            n[_MISSES] += 1

        # A step that a bound has cut short may lead downhill at any length, unlike the gradient.
        is_misled = is_finite and not has_risen and promised <= 0 and _has_curvature(v)
        # So may one that leaves a constraint, of which the slopes and the curvature say nothing.
        if is_projected and had_curvature and not has_risen:
            is_misled |= n[_BENT] > 0 or n[_MISSES] > 1
        if is_misled:
            _forget(v, n, length * (0.3 if is_projected else 1.0))

        # Choose the next trial.
        if has_risen or is_misled:
            multiple = _new_step(v, n)
        else:  # go back to the top of the parabola through what is known
            top = 0.5 * promised / (promised - rise) if is_finite and promised > 0 else 0.0
            multiple = min(max(top, 0.1), 0.5)
            n[_PACE] *= 0.7
            if n[_BENT]:  # a shorter step is projected anew, and so stays on a curved edge
                for d in range(v.shape[1]):
                    v[_STEP, d] = v[_PLAN, d]
        n[_GOING] = _place_trial(v, multiple)
