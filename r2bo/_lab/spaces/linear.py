"""Linear constraints on numeric inputs: checking points, moving them inside, and sampling there."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import linalg, optimize

from r2bo._lab.spaces.axes import NEAR, Axis
from r2bo._lab.spaces.constraints import Linear

Array = np.ndarray
_TOLERANCE = 1e-10  # as a share of how far a constraint's sum moves with the encoded inputs
_MIXING_STEPS = 20  # for each input


class Polytope:
    """The `n x K` values of all inputs that meet the constraints and are allowed by their axes."""

    def __init__(self, axes: Mapping[str, Axis], constraints: Sequence[Linear]) -> None:
        named = {name for one in constraints for name in one.coefficients}
        used = [name for name in axes if name in named]
        self.places = [list(axes).index(name) for name in used]
        self._axes: list[Any] = [axes[name] for name in used]
        self._A = np.array([[c.coefficients.get(name, 0.0) for name in used] for c in constraints])
        ends = np.array([[axis.low, axis.high] for axis in self._axes], dtype=float).T
        limits = np.array([[one.lower, one.upper] for one in constraints], dtype=float).T
        limits = np.where(np.isnan(limits), [[-np.inf], [np.inf]], limits)
        # Each constraint is scaled by its range, and its value is one more bounded variable.
        scale = np.abs(self._A) @ np.where(ends[1] > ends[0], ends[1] - ends[0], np.abs(ends[0]))
        scale[scale == 0] = 1.0
        self._A /= scale[:, None]
        self._ends, self._is_log = ends, np.array([axis.log for axis in self._axes])
        self._ranges = np.array([axis.affine[1] * axis.span for axis in self._axes])
        self._low, self._high = np.hstack([ends, limits / scale])

    @property
    def rows(self) -> tuple[Array, Array]:
        """The `C x K` coefficients of the inputs at `places`, and the sums' `2 x C` limits."""
        K = len(self.places)
        return self._A, np.array([self._low[K:], self._high[K:]])

    def _units(self, x: Array) -> Array:
        """Return how fast the inputs, and then the sums, change with the encoding at `n x K` x."""
        slopes = self._ranges * np.where(self._is_log, x.clip(*self._ends), 1.0)
        return np.hstack([slopes, slopes @ np.abs(self._A).T])

    def contains(self, values: Array, loosely: bool = False) -> Array:
        x, K = values[:, self.places], len(self.places)
        slack = _TOLERANCE * self._units(x)[:, K:] + 1e-14 * np.abs(x) @ np.abs(self._A).T
        if loosely:  # single precision keeps 7 digits, and no measured sum is exact
            largest = (np.abs(self._A) * self._units(x)[:, None, :K]).max(2)
            slack += 1e-7 * np.abs(x) @ np.abs(self._A).T
            slack += NEAR * largest * (self._low == self._high)[K:]
        sums = x @ self._A.T
        return ((sums >= self._low[K:] - slack) & (sums <= self._high[K:] + slack)).all(1)

    def repair(self, values: Array, rounded: bool, held: Array) -> Array:
        """Return nearby points, most of which are inside. Unless `rounded`, they are the nearest.

        Args:
            rounded: Whether discrete inputs must take allowed values.
            held: Which of the values stay as they are, even out of bounds.
        """
        if rounded:
            return self._by_passes(values, rounded, held)
        from r2bo._lab.spaces.compiled_projection import project

        x, is_free = values[:, self.places], ~held[:, self.places]
        x = np.where(is_free & (self._ends[0] == self._ends[1]), self._ends[0], x)
        units = self._units(x)[:, : len(self.places)] * is_free
        x, is_done = project(x, units, self._ends, *self.rows)
        result = values.copy()
        result[:, self.places] = x
        if not is_done.all():  # nearly parallel constraints take it too many sweeps
            result[~is_done] = self._by_passes(values[~is_done], rounded, held[~is_done])
        return result

    def _by_passes(self, values: Array, rounded: bool, held: Array) -> Array:
        """Project onto the constraints with the variables that are still free, again and again.

        Each pass fixes one more: the furthest out of bounds, or else the coarsest to be rounded.
        """
        start, K, A = values[:, self.places], len(self.places), self._A
        sizes = np.array([axis.size for axis in self._axes], dtype=float)
        x, rows, units = np.hstack([start, start @ A.T]), np.arange(len(start)), self._units(start)
        free = np.tile(self._low < self._high, (len(x), 1))
        x, held = np.where(free, x, self._low), held[:, self.places]
        x[:, :K][held], free[:, :K][held] = start[held], False
        priority = np.append(rounded / (1 + sizes), np.zeros(len(A))) * 1e-13
        while len(rows):
            x[rows] = now = self._projected(x[rows], free[rows], units[rows, :K])
            beyond = np.maximum(self._low - now, now - self._high) / np.maximum(units[rows], 1e-300)
            urgency = np.where(free[rows], np.where(beyond > 1e-12, beyond, priority), 0.0)
            rows, chosen = rows[urgency.any(1)], urgency.argmax(1)[urgency.any(1)]
            free[rows, chosen] = False
            for k in np.unique(chosen):
                own = rows[chosen == k]
                x[own, k] = x[own, k].clip(self._low[k], self._high[k])
                if k < K and rounded:
                    x[own, k] = self._axes[k].snap(x[own, k])
        result = values.copy()
        units = self._units(x[:, :K])
        for end in (self._low[:K], self._high[:K]):  # so that no sheet asks for 1e-15 of something
            x[:, :K] = np.where(np.abs(x[:, :K] - end) < 1e-12 * units[:, :K], end, x[:, :K])
        result[:, self.places] = np.where(held, start, x[:, :K].clip(self._low[:K], self._high[:K]))
        return result

    def _projected(self, x: Array, free: Array, units: Array) -> Array:
        """Take the shortest step, in encoded units, that meets the constraints of fixed value."""
        K = len(self.places)
        active, scales = ~free[:, K:], units * free[:, :K]
        errors = (x[:, K:] - x[:, :K] @ self._A.T) * active
        matrix = self._A * active[:, :, None] * scales[:, None]
        lengths = np.linalg.norm(matrix, axis=2, keepdims=True)  # so that units make no difference
        matrix = matrix / (lengths := np.where(lengths > 0, lengths, np.inf))
        gram = matrix @ matrix.transpose(0, 2, 1) + 1e-13 * np.eye(len(self._A))
        multipliers = np.linalg.solve(gram, errors[..., None] / lengths)
        inputs = x[:, :K] + scales * (multipliers * matrix).sum(1)
        return np.hstack([inputs, np.where(active, x[:, K:], inputs @ self._A.T)])

    @functools.cached_property
    def _moves(self) -> list[tuple[Array, Array]]:
        """Return steps for `mixed`: which inputs and sums change, and by how much.

        The first input changes by one. A few others make up for it in each equality, and in some
        of the inequalities, so that a thin slab is no obstacle.
        """
        (C, K), rng, moves = self._A.shape, np.random.default_rng(0), []
        A, spans = self._A, (self._high - self._low)[:K]
        for k in np.tile(np.flatnonzero(spans), _MIXING_STEPS):
            held = (self._low[K:] == self._high[K:]) | (rng.random(C) < 0.3)
            others, step = A[held] * spans * (np.arange(K) != k), np.eye(K)[k]
            if A[held, k].any():
                lengths = np.linalg.norm(others, axis=0)
                shuffled = others / np.where(lengths > 0, lengths, 1.0) * rng.uniform(0.1, 1, K)
                pivots = linalg.qr(shuffled, pivoting=True)[2][: np.linalg.matrix_rank(shuffled)]
                sizes = np.linalg.lstsq(others[:, pivots] / lengths[pivots], -A[held, k])[0]
                step[pivots] = sizes * (np.abs(sizes) > 1e-12 * np.abs(A[held, k]).max())
                step[pivots] *= spans[pivots] / lengths[pivots]
            rates = np.where(np.abs(A @ step) > 1e-11 * np.abs(A) @ np.abs(step), A @ step, 0.0)
            changed = np.array([k, *(j for j in np.flatnonzero([*step, *rates]) if j != k)])
            moves += [(changed, np.append(step, rates)[changed])] * (not rates[held].any())
        return moves

    def mixed(self, values: Array, rng: np.random.Generator, effort: float) -> Array:
        """Move values that are inside toward an even spread, on each input's own scale.

        This is hit-and-run. An input on a log scale is drawn from its chord on that scale, and
        where it only makes up for another, Metropolis's rule keeps it even. An `effort` of one
        takes all `_moves`, which is enough from any start.
        """
        K, is_log = len(self.places), np.append(self._is_log, np.zeros(len(self._A), bool))
        x, count = values[:, self.places].T.copy(), int(effort * len(self._moves))
        skipped = rng.integers(len(self._moves) - count + 1)
        limits = np.array([self._low, self._high])[..., None]
        for changed, step in self._moves[skipped : skipped + count]:
            old, k, inputs = np.vstack([x, self._A @ x])[changed], changed[0], changed < K
            ends = (limits[:, changed] - old) / step[:, None]
            first, last = (old[0] + [ends.min(0).max(0), ends.max(0).min(0)]).clip(*limits[:, k])
            share = rng.random(len(values))
            drawn = first * (last / first) ** share if is_log[k] else first + share * (last - first)
            new = np.vstack([drawn, old[1:] + step[1:, None] * (drawn - old[0])])
            new, logs = new.clip(*limits[:, changed]), is_log[changed] & (changed != k)
            is_taken = (first < last) & (rng.random(len(values)) < (old[logs] / new[logs]).prod(0))
            x[changed[inputs]] = np.where(is_taken, new, old)[inputs]
        result = values.copy()
        result[:, self.places] = x.T
        return result

    def _tightened(self) -> tuple[Array, Array]:
        """Return the least and greatest inputs that each constraint leaves, given the others'."""
        K, A = len(self.places), self._A
        low, high, apart = self._low[:K], self._high[:K], 1 - np.eye(K)
        for _ in range(K):
            least, most = (end(A * low, A * high) @ apart for end in (np.minimum, np.maximum))
            terms = np.array([self._low[K:, None] - most, self._high[K:, None] - least])
            ends = np.sort(
                np.where(A != 0, terms / np.where(A != 0, A, 1), [[[-np.inf]], [[np.inf]]]), 0
            )
            low, high = ends[0].max(0).clip(low, high), ends[1].min(0).clip(low, high)
        return low, np.maximum(low, high)

    def solve(self, near: Array, groups: Sequence[tuple[int, list[int]]]) -> Array | None:
        """Return a point inside that is closest to one of `K` values, or `None` if there is none.

        This is a mixed-integer program: certain where `repair` is not, and far slower. Each of the
        `groups` is a count, and the places of inputs of which only so many may differ from zero.
        """
        # An input is low + size * t, with t whole if it has steps, or a sum over its levels.
        # The solver's tolerances are absolute, so sizes are those that the constraints leave.
        columns, upper, whole, owners, K = [], [], [], [], len(self._axes)
        is_real, tight = [axis.size == np.inf for axis in self._axes], self._tightened()
        low, high = np.where(is_real, tight, [self._low[:K], self._high[:K]])
        for k, axis in enumerate(self._axes):
            listed, unit = axis.levels is not None, axis.step or high[k] - low[k]
            sizes = axis.levels[1:] - axis.low if listed else [unit]
            for size in sizes:
                columns.append(size * np.eye(len(self._axes))[k])
                upper.append(axis.size - 1 if axis.step else 1)
                whole.append(axis.size < np.inf)
                owners.append(np.eye(len(self._axes))[k] * listed)
        count, spans = len(columns), (high - low)[:, None]
        B, spans = np.reshape(columns, (count, K)).T, np.where(spans > 0, spans, 1.0)
        gap, eye = (near[self.places].clip(low, high) - low) / spans[:, 0], np.eye(K)
        # The last K variables bound the distances. The solver's own tolerance is 1e-6.
        sizes = np.abs(self._A) @ (high - low + 1e-6 * np.abs(low))
        factors = 1e4 / np.where(sizes > 0, sizes, 1e-30)
        sums = factors * (np.array([self._low, self._high])[:, K:] - self._A @ low)
        rules: list[Any] = [
            (np.hstack([factors[:, None] * self._A @ B, 0 * self._A]), *sums.clip(-1e12, 1e12)),
            (np.hstack([np.reshape(owners, (count, K)).T, 0 * eye]), 0, 1),
            (np.hstack([B / spans, -eye]), -np.inf, gap),
            (np.hstack([B / spans, eye]), gap, np.inf),
        ]
        # Then come K switches. Where one is off, that input is zero.
        rules = [(np.hstack([A, np.zeros((len(A), K))]), *ends) for A, *ends in rules]
        members = np.array([np.isin(self.places, places) for _, places in groups], float)
        if groups:
            reach = np.maximum(np.abs(low), np.abs(high)).clip(1e-300)[:, None]
            rules += [
                (np.hstack([B / reach, 0 * eye, -eye]), -np.inf, -low / reach[:, 0]),
                (np.hstack([B / reach, 0 * eye, eye]), -low / reach[:, 0], np.inf),
                (np.pad(members, [(0, 0), (count + K, 0)]), 0, [most for most, _ in groups]),
            ]
        found = optimize.milp(
            np.concatenate([np.zeros(count), np.ones(K), np.zeros(K)]),
            integrality=whole + [False] * K + [True] * K,
            bounds=(0, upper + [np.inf] * K + [1] * K),
            constraints=[optimize.LinearConstraint(*rule) for rule in rules],
            options={"mip_rel_gap": 0.5},
        ).x
        if found is None:
            return None
        result, held = near.copy(), np.zeros(len(near), bool)
        is_off = (found[-K:] < 0.5) & members.any(0)
        values = np.where(is_off, 0.0, low + B @ found[:count])
        for place, axis, value in zip(self.places, self._axes, values, strict=True):
            result[place] = axis.snap(np.array([value]))[0]
        held[self.places] = is_off | ~np.array(is_real)
        found = np.vstack([result, self.repair(result[None], True, held[None])])
        return next(iter(found[self.contains(found)]), None)
