"""Which values are valid together: a space's constraints, and the inputs that apply only at times.

Values are `n x K`. They are *blanked* if they hold NaN where an input does not apply.
"""

import graphlib
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from r2bo._lab.spaces.axes import Axis, Number
from r2bo._lab.spaces.constraints import AtMost, Condition, Constraint, Linear
from r2bo._lab.spaces.expressions import Expression
from r2bo._lab.spaces.linear import Polytope
from r2bo._lab.spaces.parser import Source

Array = np.ndarray
# Newton's steps reach a convex boundary from outside, so the last ones go further than it says.
_OVERSHOOTS = (1.0, 1.0, 1.0, 1.5, 2.0, 3.0)
_CHAINS = 512  # of hit-and-run
_INSIDE = 1e-11  # how far inside a condition a step aims, as a share of the ranges
_PROBE = 1e-7  # the step of a finite difference, as a share of an input's range


class Test(Protocol):
    """Says where an input applies, from the blanked values of the inputs at some `columns`."""

    columns: list[int]

    def __call__(self, values: Array, /) -> Array: ...


def in_order(whens: Mapping[int, Test], names: Sequence[str]) -> dict[int, Test]:
    """Return the tests of inputs, by their places, so that each comes after those that it reads."""
    try:
        order = graphlib.TopologicalSorter({k: one.columns for k, one in whens.items()})
        return {k: whens[k] for k in order.static_order() if k in whens}
    except graphlib.CycleError as error:
        circle = " on ".join(names[k] for k in reversed(error.args[1]))
        raise ValueError(f"when must make no input depend on itself, got {circle}") from None


class Region:
    """Checks values, moves them inside, and samples there.

    Attributes:
        places: The inputs that a constraint or a `when` reads.
        groups: For each `AtMost`, its count and the places of its inputs.
    """

    def __init__(
        self, axes: Mapping[str, Axis], constraints: Sequence[Constraint], whens: Mapping[int, Test]
    ) -> None:
        self._axes: list[Any] = list(axes.values())
        names, self.whens = list(axes), whens
        linear = [one for one in constraints if isinstance(one, Linear)]
        counts = [one for one in constraints if isinstance(one, AtMost)]
        named = [
            *(n for c in linear for n in c.coefficients),
            *(n for c in counts for n in c.names),
        ]
        numeric = [name for name, axis in axes.items() if isinstance(axis, Number)]
        if others := [name for name in dict.fromkeys(named) if name not in numeric]:
            raise ValueError(f"constraints must name numeric inputs, of {numeric}, got {others}")
        self.groups = [(one.count, [names.index(name) for name in one.names]) for one in counts]
        self.polytope = Polytope(axes, linear) if linear else None
        self.conditions = [
            Expression(Source("Condition", one.expression), axes, True)
            for one in constraints
            if isinstance(one, Condition)
        ]
        read = [k for test in (*self.conditions, *whens.values()) for k in test.columns]
        self.places = sorted({*map(names.index, named), *read})
        self.is_discrete = np.array([axis.size < np.inf for axis in self._axes])
        self._has_zero = np.array([axis.allows(np.zeros(1))[0] for axis in self._axes])
        self._ends = np.array([[axis.low, axis.high] for axis in self._axes], dtype=float).T

    def blanked(self, values: Array) -> Array:
        result = values.copy() if self.whens else values
        for k, test in self.whens.items():
            result[~test(result), k] = np.nan
        return result

    def contains(self, values: Array, loosely: bool = False) -> Array:
        """Return which blanked values are valid. Measured ones meet an equality only `loosely`."""
        result, numbers = self._holds(values), np.nan_to_num(values) if self.whens else values
        for count, places in self.groups:
            result &= np.count_nonzero(numbers[:, places], 1) <= count
        return (
            result if self.polytope is None else result & self.polytope.contains(numbers, loosely)
        )

    def surely_contains(self, values: Array) -> Array:
        """As `contains`, without the tolerance of a condition's comparisons."""
        result = self.contains(values)
        for condition in self.conditions:
            result &= ~(condition.margins(values) > 0)
        return result

    def _margins(self, values: Array) -> Array:
        """Return the `n x C` margins of the conditions, which are above zero where one fails."""
        return np.column_stack([one.margins(values) for one in self.conditions])

    def _holds(self, values: Array) -> Array:
        return np.all([np.ones(len(values), bool), *(one(values) for one in self.conditions)], 0)

    def repair(self, values: Array, rounded: bool = True, held: Array | bool = False) -> Array:
        """Return nearby blanked values, most of which are valid. No value given may be NaN.

        Args:
            rounded: Whether discrete inputs must take allowed values.
            held: Which of the K inputs keep the values that they have.
        """
        fixed = np.broadcast_to(held, values.shape)
        result = self._balanced(values, fixed, rounded)
        if self.conditions and not rounded:
            for _ in range(2):
                result = self._linearized(values, result, fixed)
        if self.conditions:
            result = self._toward_conditions(result, fixed, rounded)
        return self.blanked(result)

    def _linearized(self, values: Array, near: Array, fixed: Array) -> Array:
        """Project onto all constraints at once, with the conditions linear about points `near`.

        One after another they lead to a valid point but not to the nearest, so that a climb would
        stop where two of them meet.
        """
        from r2bo._lab.spaces.compiled_projection import project

        blanked = self.blanked(near)
        margins = self._margins(blanked)
        if not (margins > 0).any():
            return near
        is_blank, (n, K) = np.isnan(blanked), near.shape
        units = np.zeros((n, K))
        for k, axis in enumerate(self._axes):
            if isinstance(axis, Number) and axis.size > 1:
                units[:, k] = self._units(k, near[:, k])
        units[fixed | is_blank] = 0.0
        for _, places in self.groups:
            units[:, places] *= near[:, places] != 0
        with np.errstate(all="ignore"):
            slopes = np.stack([self._slopes(one, near) for one in self.conditions], 1)
            A = np.nan_to_num(slopes / units[:, None], posinf=0.0, neginf=0.0)
        inside = _INSIDE * np.linalg.norm(A * units[:, None], axis=2)
        most = np.where(A.any(2), (A * near[:, None]).sum(2) - margins - inside, np.inf)
        limits = np.stack([np.full_like(most, -np.inf), most], 1)
        if self.polytope is not None:
            coefficients, sums = self.polytope.rows
            linear = np.zeros((n, len(coefficients), K))
            linear[..., self.polytope.places] = coefficients
            A = np.concatenate([A, linear * ~is_blank[:, None]], 1)
            limits = np.concatenate([limits, np.tile(sums, (n, 1, 1))], 2)
        found, is_done = project(np.where(units > 0, values, near), units, self._ends, A, limits)
        return np.where((is_done & (margins > 0).any(1))[:, None], found, near)

    def _balanced(self, values: Array, fixed: Array, rounded: bool) -> Array:
        """Meet the `AtMost` and the linear constraints. Inputs that are out of use stay so."""

        def summed(values: Array, fixed: Array) -> Array:
            if self.polytope is None:
                return values.clip(*self._ends)
            is_blank = np.isnan(self.blanked(values))
            found = self.polytope.repair(values * ~is_blank, rounded, fixed | is_blank)
            # The polytope bounds only the inputs that its constraints name.
            return np.where(is_blank, values, found).clip(*self._ends)

        def thinned(values: Array, fixed: Array) -> Array:
            values = values.clip(*self._ends)
            sizes = np.abs(values) / np.abs(self._ends).max(0).clip(1e-300)
            values, is_unused = self._thinned(values, np.where(fixed, np.inf, sizes))
            return summed(values, fixed | is_unused)

        if not self.groups:
            return summed(values, fixed)
        result = thinned(values, fixed)
        if self.polytope is not None:  # those in use may be too few, or the wrong ones
            rows = ~self.polytope.contains(np.where(np.isnan(self.blanked(result)), 0, result))
            if rows.any():
                result[rows] = thinned(summed(values[rows], fixed[rows]), fixed[rows])
        return result

    def _thinned(self, values: Array, ranks: Array) -> tuple[Array, Array]:
        """Keep the inputs of the highest rank in each group. Also return which are now zero."""
        values, is_unused = values.copy(), np.zeros(values.shape, bool)
        for count, places in self.groups:
            in_use = np.abs(self.blanked(values)) > 0
            own = np.where(in_use, np.where(self._has_zero, ranks, np.inf), -1)[:, places]
            is_kept = (-own).argsort(1, kind="stable").argsort(1) < count
            values[:, places] *= is_kept | (own == np.inf) | (own < 0)
            is_unused[:, places] = values[:, places] == 0
        return values + 0.0, is_unused

    def _toward_conditions(self, values: Array, fixed: Array, rounded: bool) -> Array:
        """Take Newton's steps on the test that is furthest from holding, with numeric inputs."""
        read = {k for one in self.conditions for k in one.columns}
        free = [k for k in sorted(read) if isinstance(self._axes[k], Number)]
        rows, fixed, (low, high) = np.arange(len(values)), fixed.copy(), self._ends[:, free]

        for overshoot in _OVERSHOOTS if free else ():
            blanked = self.blanked(values[rows])
            margins = self._margins(blanked)
            # A point within the comparisons' tolerance also moves, as a user's own test has none.
            is_outside = ~self._holds(blanked) | (margins > 0).any(1)
            if not len(rows := rows[is_outside]):
                break
            own, x = values[rows], values[rows][:, free]
            units = np.column_stack([self._units(k, own[:, k]) for k in free])
            with np.errstate(all="ignore"):
                gaps = margins[is_outside].max(1, keepdims=True)
                slopes, worst = np.zeros(x.shape), margins[is_outside].argmax(1)
                for index in np.unique(worst):
                    found = self._slopes(self.conditions[index], own[worst == index])
                    slopes[worst == index] = found[:, free]
                is_stuck = fixed[rows][:, free] | np.where(slopes > 0, x <= low, x >= high)
                slopes = np.where(is_stuck | ~np.isfinite(slopes), 0.0, slopes)
                length = np.linalg.norm(slopes, axis=1, keepdims=True)
                steps = np.nan_to_num((overshoot * gaps / length + _INSIDE) * slopes / length)
            x = (x - steps.clip(-1, 1) * units).clip(low, high)
            own[:, free] = np.where(np.abs(x) < 1e-8 * units * self._has_zero[free], 0.0, x)
            for k in free if rounded else ():
                own[:, k] = self._axes[k].snap(own[:, k])
            # An input that has reached zero or its nearest step stays, and the others go on.
            has_moved = own != values[rows]
            fixed[rows] |= has_moved & ((own == 0) | (rounded & self.is_discrete))
            values[rows] = self._balanced(own, fixed[rows], rounded)
            rows = rows[has_moved.any(1)]
        return values

    def _units(self, k: int, values: Array) -> Array:
        """Return how fast input k changes with its share of the range that a search may try."""
        return self._axes[k].span * self._axes[k].slopes(values)

    def _slopes(self, condition: Expression, values: Array) -> Array:
        """Return the `n x K` slopes of a condition's margin, in those `_units`."""
        columns = [k for k in condition.columns if isinstance(self._axes[k], Number)]
        sides = np.where(values < self._ends[1], _PROBE, -_PROBE)
        probes = np.repeat(values[None], 1 + len(columns), 0)
        for probe, k in zip(probes[1:], columns, strict=True):
            probe[:, k] += sides[:, k] * self._units(k, values[:, k])
        margins = condition.margins(self.blanked(np.concatenate(probes))).reshape(len(probes), -1)
        slopes = np.zeros(values.shape)
        slopes[:, columns] = (margins[1:] - margins[0]).T / sides[:, columns]
        return slopes

    @property
    def _can_mix(self) -> bool:
        return self.polytope is not None and not self.whens.keys() & set(self.polytope.places)

    def mixed(self, inside: Array) -> Array:
        """Return values for `sampled` to start from, given some valid ones."""
        if self.polytope is None or not self._can_mix:
            return inside
        middle = np.tile(inside.mean(0), (_CHAINS, 1))
        return self.polytope.mixed(middle, np.random.default_rng(0), 1.0)

    def sampled(self, drawn: Array, mixed: Array, rng: np.random.Generator) -> Array:
        """Turn values that are spread over the box into blanked ones, most of which are valid.

        Those that fail a condition are left so, as moving them would crowd its boundary. The
        exception is a condition that they meet by leaving out an ingredient, which none would else.
        """
        values, polytope = drawn.copy(), self.polytope
        if polytope is not None and self._can_mix:
            rows = np.flatnonzero(~polytope.contains(values))
            starts = mixed[np.resize(rng.permutation(len(mixed)), len(rows))]
            values[rows[:, None], polytope.places] = polytope.mixed(starts, rng, 0.1)[
                :, polytope.places
            ]
        if self.groups:
            before, values = values, self._thinned(values, rng.random(values.shape))[0]
            for _, places in self.groups if polytope is not None else ():
                total, left = (np.abs(one[:, places]).sum(1)[:, None] for one in (before, values))
                is_shared = np.isin(places, polytope.places) & ~self.is_discrete[places]  # type: ignore[union-attr]
                values[:, places] *= np.where(is_shared & (left > 0), total / left.clip(1e-300), 1)
        values = self._balanced(values, fixed := np.zeros(values.shape, bool), True)
        if self.conditions:
            moved = self._toward_conditions(values.copy(), fixed, True)
            drops = ((moved == 0) & (values != 0) & ~self.is_discrete).any(1)
            values[drops] = moved[drops]
        return self.blanked(values)

    def inside(self, drawn: Array) -> Array:
        """Return valid blanked values all over the region, given some over the box, or none."""
        found = self.repair(drawn)  # twice, as one linear step may not span many decades
        found = self.repair(np.where(np.isnan(found), drawn, found))
        found = found[self.contains(found)]
        if self.polytope is None:
            return found
        # The program knows only the inputs of linear constraints. Others in a group start at zero.
        others = [[k for k in places if k not in self.polytope.places] for _, places in self.groups]
        groups = [
            (count - sum(not self._has_zero[k] and k not in self.whens for k in own), places)
            for (count, places), own in zip(self.groups, others, strict=True)
        ]
        for turn, row in enumerate(drawn[: max(0, min(len(drawn), 256) // 4 - len(found))]):
            if (solved := self.polytope.solve(row, groups)) is not None:
                solved[[k for own in others for k in own if self._has_zero[k]]] = 0.0
                one = self.blanked(solved[None])
                one = one if self.contains(one) else self.repair(solved[None])
                found = np.vstack([found, one[self.contains(one)]])
            if not len(found) and (solved is None or turn == 4):
                break
        return found
