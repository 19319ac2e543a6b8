"""Projected L-BFGS in the unit cube, one step at a time, for several starts at once.

The caller evaluates all live starts in one call, and `advance` says where to evaluate next.
"""

from typing import NamedTuple

import numpy as np

from r2bo._support.compiling import Array1, Array2, Array3, Indices1, compiled, inline, reordering

Array = np.ndarray
_MEMORY = 8
# The length of a step is that in the input that moves most.
_FIRST_STEP = 0.05
_LONGEST_STEP = 0.5
_BEND = 0.05  # a projection that changes a step by this share has met a new constraint


class Climbs(NamedTuple):
    """The state of `b` starts in D inputs.

    Attributes:
        free: One for each input that a start may change, and zero for the others.
        best: Its best point so far, with its `value` and its `slopes`.
        trial: The point to evaluate next.
        steps: Its last steps, the newest first, with the `falls` of the slopes over them.
        pace: A running mean of the rises of its recent steps.
        reach: The length of a step along the gradient, while no curvature is known.
        bent: One if a constraint has turned the trial aside, and otherwise zero.
        aim: The trial before it was clipped to the cube, which is what a projection needs.
        plan: The step that it meant to take.
        misses: How many trials in a row have not risen.
    """

    free: Array2
    best: Array2
    value: Array1
    slopes: Array2
    trial: Array2
    steps: Array3
    falls: Array3
    pace: Array1
    reach: Array1
    bent: Array1
    aim: Array2
    plan: Array2
    misses: Array1

    @classmethod
    def of(cls, X: Array, free: Array) -> "Climbs":
        b, D = X.shape
        starts = np.array(X, float, order="C")
        return cls(
            free=np.broadcast_to(free, X.shape).astype(float, order="C"),
            best=starts,
            value=np.full(b, -np.inf),
            slopes=np.zeros((b, D)),
            trial=starts.copy(),
            steps=np.zeros((b, _MEMORY, D)),
            falls=np.zeros((b, _MEMORY, D)),
            pace=np.ones(b),
            reach=np.full(b, _FIRST_STEP),
            bent=np.zeros(b),
            aim=starts.copy(),
            plan=np.zeros((b, D)),
            misses=np.zeros(b),
        )

    def redirect(self, live: Array, trials: Array) -> None:
        """Replace the `live` starts' trials by their projections into some constraints."""
        planned = np.abs(self.trial[live] - self.best[live]).max(1)
        self.bent[live] = np.abs(trials - self.trial[live]).max(1) > _BEND * planned + 1e-9
        self.trial[live] = trials


@inline
def _is_held(value: float, slope: float) -> bool:
    """Whether an input is at a bound, with a slope that does not lead back into the cube."""
    return (value <= 0 and slope <= 0) or (value >= 1 and slope >= 0)


@reordering
def _dot(a: Array, b: Array, mask: Array) -> float:
    total = 0.0
    for d in range(len(a)):
        total += a[d] * b[d] * mask[d]
    return total


@reordering
def _direction(steps: Array, falls: Array, mask: Array, out: Array, shares: Array) -> bool:
    """Multiply the gradient in `out` by the inverse curvature. Return whether any is known.

    This is the two-loop recursion of L-BFGS. `shares` is room for its rho and its alpha.
    """
    scale = 0.0
    for k in range(_MEMORY):
        bend = _dot(steps[k], falls[k], mask)
        shares[0, k] = 1 / bend if bend > 1e-30 else 0.0
        shares[1, k] = shares[0, k] * _dot(steps[k], out, mask)
        if scale == 0 and bend > 1e-30:
            scale = bend / _dot(falls[k], falls[k], mask)
        for d in range(len(out)):
            out[d] -= shares[1, k] * falls[k, d] * mask[d]
    for d in range(len(out)):
        out[d] *= scale or 1.0
    for k in range(_MEMORY - 1, -1, -1):
        share = shares[1, k] - shares[0, k] * _dot(falls[k], out, mask)
        for d in range(len(out)):
            out[d] += share * steps[k, d] * mask[d]
    return scale > 0


@inline
def _longest(step: Array) -> float:
    """Return how far the input that moves most does move, or NaN if any entry is."""
    result = 0.0
    for d in range(len(step)):
        if np.isnan(step[d]):
            return np.nan
        result = max(result, abs(step[d]))
    return result


@inline
def _forget(climbs: Climbs, row: int, reach: float) -> None:
    """Drop what a start knows of the curvature, so that it next follows the gradient."""
    climbs.steps[row][:] = 0.0
    climbs.reach[row] = reach


@inline
def _remember(climbs: Climbs, row: int, step: Array, slopes: Array) -> None:
    """Record a step, and the fall from the slopes at the best point to the `slopes` after it."""
    steps = climbs.steps[row]
    falls = climbs.falls[row]
    for k in range(_MEMORY - 1, 0, -1):
        for d in range(len(step)):
            steps[k, d] = steps[k - 1, d]
            falls[k, d] = falls[k - 1, d]
    for d in range(len(step)):
        steps[0, d] = step[d]
        falls[0, d] = climbs.slopes[row, d] - slopes[d]


@inline
def _accept(climbs: Climbs, row: int, value: float, slopes: Array) -> None:
    """Make a start's trial its best point."""
    rise = value - climbs.value[row]
    climbs.value[row] = value
    climbs.pace[row] = 0.3 * climbs.pace[row] + min(rise, 1.0)
    for d in range(len(slopes)):
        climbs.best[row, d] = climbs.trial[row, d]
        climbs.slopes[row, d] = slopes[d]


@inline
def _new_step(climbs: Climbs, row: int, step: Array, mask: Array, shares: Array) -> float:
    """Write a new direction from the best point to `step`. Return the multiple of it to take."""
    gradient = climbs.slopes[row]
    for d in range(len(step)):
        mask[d] = 0.0 if _is_held(climbs.best[row, d], gradient[d]) else climbs.free[row, d]
        step[d] = gradient[d] * mask[d]
    is_scaled = _direction(climbs.steps[row], climbs.falls[row], mask, step, shares)
    longest = max(_longest(step), 1e-300)
    wanted = longest if is_scaled else climbs.reach[row]
    return min(wanted, _LONGEST_STEP) / longest


@inline
def _place_trial(climbs: Climbs, row: int, step: Array, multiple: float) -> bool:
    """Put the next trial a `multiple` of `step` from the best point. Return whether it moves."""
    x = climbs.best[row]
    moves = False
    for d in range(len(step)):
        climbs.plan[row, d] = multiple * step[d]
        climbs.aim[row, d] = x[d] + climbs.plan[row, d]
        climbs.trial[row, d] = min(max(climbs.aim[row, d], 0.0), 1.0)
        moves |= abs(climbs.trial[row, d] - x[d]) > 1e-6
        if step[d] == 0 and climbs.free[row, d] and _is_held(x[d], climbs.slopes[row, d]):
            climbs.aim[row, d] += 2 * x[d] - 1  # past the bound, where a projection leaves it
    return moves


@compiled()
def advance(
    climbs: Climbs,
    live: Indices1,
    values: Array1,
    slopes: Array2,
    behind: float,
    tolerance: float,
    is_projected: bool,
) -> Indices1:
    """Take the values and slopes at the `live` starts' trials. Return the starts that go on.

    A start ends once its recent steps have raised the value by less than the `tolerance`. It also
    ends if, at its pace, it would stay `behind` the best one for many steps.
    `is_projected` says whether the caller moves the trials into constraints.
    """
    D = climbs.best.shape[1]
    going = np.zeros(len(live), np.bool_)
    step = np.empty(D)
    mask = np.empty(D)
    shares = np.empty((2, _MEMORY))
    for i, row in enumerate(live):
        for d in range(D):
            step[d] = climbs.trial[row, d] - climbs.best[row, d]
        rise = values[i] - climbs.value[row]
        promised = _dot(step, climbs.slopes[row], climbs.free[row])  # the rise along the tangent
        is_finite = np.isfinite(values[i] + slopes[i].sum())
        had_curvature = climbs.steps[row].any()

        # Learn from the trial.
        if climbs.bent[row]:  # along the constraint that it met, the curvature is different
            _forget(climbs, row, max(_longest(step), 0.3 * climbs.reach[row]))
        elif is_finite and promised > 0:
            fall = promised - _dot(step, slopes[i], climbs.free[row])
            if fall > 1e-8 * promised > 0:
                _remember(climbs, row, step, slopes[i])
            else:  # it curves upward, so what was learned is of no use
                _forget(climbs, row, 3 * _longest(step))
        has_risen = is_finite and rise > 1e-4 * max(promised, 0.0)
        if has_risen:
            _accept(climbs, row, values[i], slopes[i])
            climbs.misses[row] = 0
        else:
            climbs.misses[row] += 1

        # A step that a bound has cut short may lead downhill at any length, unlike the gradient.
        is_misled = is_finite and not has_risen and promised <= 0 and climbs.steps[row].any()
        # So may one that leaves a constraint, of which the slopes and the curvature say nothing.
        if is_projected and had_curvature and not has_risen:
            is_misled |= climbs.bent[row] > 0 or climbs.misses[row] > 1
        if is_misled:
            _forget(climbs, row, _longest(step) * (0.3 if is_projected else 1.0))

        # Choose the next trial.
        if has_risen or is_misled:
            multiple = _new_step(climbs, row, step, mask, shares)
        else:  # go back to the top of the parabola through what is known
            top = 0.5 * promised / (promised - rise) if is_finite and promised > 0 else 0.0
            multiple = min(max(top, 0.1), 0.5)
            climbs.pace[row] *= 0.7
            if climbs.bent[row]:  # a shorter step is projected anew, and so stays on a curved edge
                for d in range(D):
                    step[d] = climbs.plan[row, d]
        going[i] = _place_trial(climbs, row, step, multiple)

    for i, row in enumerate(live):
        hope = climbs.value[row] + 5 * climbs.pace[row] + behind
        going[i] &= climbs.pace[row] > tolerance and hope > climbs.value.max()
    return live[going]
