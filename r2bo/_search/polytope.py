"""Linear constraints on numeric inputs: checking points, and moving them inside."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from r2bo._search.axes import Axis
from r2bo._search.constraints import LinearRows
from r2bo._search.points import NEAR

Array = np.ndarray
_TOLERANCE = 1e-10  # as a share of how far a constraint's sum moves with the encoded inputs


class Polytope:
    """The values that meet C linear constraints, and that their axes allow.

    Methods take the values of all inputs, of which the constraints read K. Each constraint is
    scaled by its range, and its sum counts as one more bounded variable.

    Attributes:
        places: Those of the K inputs, whose `axes` it holds.
        A: The `C x K` scaled coefficients.
        ends: The `2 x K` bounds of the inputs.
        limits: The `2 x C` bounds of the sums.
        low: With `high`, the bounds of all K + C variables.
    """

    def __init__(self, axes: Sequence[Axis], rows: LinearRows) -> None:
        self.places = rows.places
        self.axes: list[Any] = [axes[k] for k in rows.places]
        self.ends = np.array([[axis.low, axis.high] for axis in self.axes], dtype=float).T
        low, high = self.ends
        scale = np.abs(rows.coefficients) @ np.where(high > low, high - low, np.abs(low))
        scale[scale == 0] = 1.0
        self.A = rows.coefficients / scale[:, None]
        self.limits = rows.limits / scale
        self.low, self.high = np.hstack([self.ends, self.limits])
        self.is_log = np.array([axis.log for axis in self.axes])
        self._ranges = np.array([axis.affine[1] * axis.span for axis in self.axes])

    def _units(self, x: Array) -> Array:
        """Return how fast the inputs change with their encoding, at `n x K` x."""
        return self._ranges * np.where(self.is_log, x.clip(*self.ends), 1.0)

    def contains(self, values: Array, loosely: bool = False) -> Array:
        x = values[:, self.places]
        units = self._units(x)
        sizes = np.abs(self.A)
        lower, upper = self.limits
        slack = _TOLERANCE * (units @ sizes.T) + 1e-14 * np.abs(x) @ sizes.T
        if loosely:  # single precision keeps 7 digits, and no measured sum is exact
            slack += 1e-7 * np.abs(x) @ sizes.T
            slack += NEAR * (sizes * units[:, None]).max(2) * (lower == upper)
        sums = x @ self.A.T
        return ((sums >= lower - slack) & (sums <= upper + slack)).all(1)

    def repair(self, values: Array, rounded: bool, held: Array) -> Array:
        """Return nearby points, most of which are inside. Unless `rounded`, they are the nearest.

        Args:
            rounded: Whether discrete inputs must take allowed values.
            held: Which of the values stay as they are, even out of bounds.
        """
        if rounded:
            return self._by_passes(values, rounded, held)
        from r2bo._search.compiled_projection import project

        low, high = self.ends
        is_free = ~held[:, self.places]
        x = np.where(is_free & (low == high), low, values[:, self.places])
        x, is_done = project(x, self._units(x) * is_free, self.ends, self.A, self.limits)
        result = values.copy()
        result[:, self.places] = x
        if not is_done.all():  # nearly parallel constraints take it too many sweeps
            result[~is_done] = self._by_passes(values[~is_done], rounded, held[~is_done])
        return result

    def _by_passes(self, values: Array, rounded: bool, held: Array) -> Array:
        """Project onto the constraints with the variables that are still free, again and again.

        Each pass fixes one more: the furthest out of bounds, or else the coarsest to be rounded.
        """
        K = len(self.places)
        start = values[:, self.places]
        held = held[:, self.places]
        input_units = self._units(start)
        units = np.hstack([input_units, input_units @ np.abs(self.A).T])
        is_free = np.tile(self.low < self.high, (len(start), 1))
        x = np.where(is_free, np.hstack([start, start @ self.A.T]), self.low)
        x[:, :K][held] = start[held]
        is_free[:, :K][held] = False
        sizes = np.array([axis.size for axis in self.axes], dtype=float)
        coarseness = np.append(rounded / (1 + sizes), np.zeros(len(self.A))) * 1e-13

        rows = np.arange(len(start))
        while len(rows):
            now = self._projected(x[rows], is_free[rows], input_units[rows])
            x[rows] = now
            beyond = np.maximum(self.low - now, now - self.high) / np.maximum(units[rows], 1e-300)
            urgency = np.where(is_free[rows], np.where(beyond > 1e-12, beyond, coarseness), 0.0)
            goes_on = urgency.any(1)
            rows = rows[goes_on]
            chosen = urgency.argmax(1)[goes_on]
            is_free[rows, chosen] = False
            for k in np.unique(chosen):
                fixing = rows[chosen == k]
                x[fixing, k] = x[fixing, k].clip(self.low[k], self.high[k])
                if k < K and rounded:
                    x[fixing, k] = self.axes[k].snap(x[fixing, k])
        result = values.copy()
        result[:, self.places] = np.where(held, start, self._onto_ends(x[:, :K]))
        return result

    def _onto_ends(self, x: Array) -> Array:
        """Put inputs on a bound that they all but touch, so that no sheet asks for 1e-15."""
        margins = 1e-12 * self._units(x)
        for end in self.ends:
            x = np.where(np.abs(x - end) < margins, end, x)
        return x.clip(*self.ends)

    def _projected(self, x: Array, is_free: Array, units: Array) -> Array:
        """Take the shortest step, in encoded units, that meets the constraints of fixed value."""
        K = len(self.places)
        is_active = ~is_free[:, K:]
        scales = units * is_free[:, :K]
        errors = (x[:, K:] - x[:, :K] @ self.A.T) * is_active
        matrix = self.A * is_active[:, :, None] * scales[:, None]
        lengths = np.linalg.norm(matrix, axis=2, keepdims=True)  # so that units make no difference
        lengths = np.where(lengths > 0, lengths, np.inf)
        matrix = matrix / lengths
        gram = matrix @ matrix.transpose(0, 2, 1) + 1e-13 * np.eye(len(self.A))
        multipliers = np.linalg.solve(gram, errors[..., None] / lengths)
        inputs = x[:, :K] + scales * (multipliers * matrix).sum(1)
        return np.hstack([inputs, np.where(is_active, x[:, K:], inputs @ self.A.T)])
