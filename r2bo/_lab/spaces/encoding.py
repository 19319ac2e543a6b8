"""A space's values as points of a unit cube, and which of them are valid.

The cube spans all that the model must know. The valid points, which may be suggested, can be only
a part of it: after a change of the space, or for one call with `where`.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from r2bo._lab.spaces.axes import Axis, Category, Number, axis_of
from r2bo._lab.spaces.constraints import Condition, Constraint
from r2bo._lab.spaces.expressions import Expression
from r2bo._lab.spaces.inputs import Choice, Context, Input, Real, plain
from r2bo._lab.spaces.parser import Source
from r2bo._lab.spaces.points import is_near
from r2bo._lab.spaces.region import Region, Test, in_order

Array = np.ndarray
_REACH = 4.0  # ranges by which the encoding may grow at each end
_FAR_OUTSIDE = 0.1  # as a share of the range


class Encoding:
    """Values are `n x K` arrays, with NaN where an input does not apply. Points are `n x width`.

    Args:
        retired: For some categories, the labels that runs have had and that are no longer offered.
        whens: Tests of where inputs apply, by their places, beside those that `inputs` hold.

    Attributes:
        axes: One for each of the K inputs.
        contexts: The names of the inputs that are never chosen.
        groups: The input that each column belongs to.
        continuous: The columns that a search may move continuously.
        region: The constraints, or `None` if all allowed values of the axes are valid together.
        num_inputs: D, the number of inputs that the space leaves to choose.
        radial: The columns of the continuous ones. `where` changes neither this nor `num_inputs`.
        context: The value that `where` has given each context.
    """

    def __init__(
        self,
        inputs: Mapping[str, Input],
        constraints: Sequence[Constraint] = (),
        retired: Mapping[str, Choice] | None = None,
        whens: Mapping[int, Test] | None = None,
    ) -> None:
        axes = {name: axis_of(spec, (retired or {}).get(name)) for name, spec in inputs.items()}
        self.contexts = [name for name, spec in inputs.items() if isinstance(spec, Context)]
        self.context: dict[str, float] = {}
        tests = dict(whens or {})
        for k, (name, spec) in enumerate(inputs.items()):
            if (text := plain(spec).when) is not None:
                tests[k] = Expression(Source(f"the when of {name!r}", text), axes, True)
        self.whens = in_order(tests, list(axes))
        self._declare(axes, constraints)

    @classmethod
    def box(cls, bounds: Tensor) -> Self:
        return cls({str(d): Real(*ends) for d, ends in enumerate(bounds.mT.tolist())})

    def _declare(self, axes: Mapping[str, Axis], constraints: Sequence[Constraint]) -> None:
        self._allow(axes, constraints)
        free = [axis.size > 1 and name not in self.contexts for name, axis in axes.items()]
        self.num_inputs = sum(free)
        self.radial = [column for column in self.continuous if free[self.groups[column]]]

    def _allow(self, axes: Mapping[str, Axis], constraints: Sequence[Constraint]) -> None:
        self.axes: dict[str, Any] = dict(axes)
        self.constraints, own = tuple(constraints), list(self.axes.values())
        edges = [0, *itertools.accumulate(axis.width for axis in own)]
        self._parts: list[Any] = list(zip(own, map(slice, edges, edges[1:]), strict=False))
        self.groups = tuple(k for k, axis in enumerate(own) for _ in range(axis.width))
        self.width, self.ends = len(self.groups), np.hstack([axis.box for axis in own])
        self.continuous = [c for c, k in enumerate(self.groups) if own[k].size == math.inf]
        self._ordered = [
            c for c, k in enumerate(self.groups) if isinstance(own[k], Number) and own[k].size > 1
        ]
        # Continuous inputs on a linear scale are converted all at once, as a search does it often.
        linear = [c for c in self.continuous if not own[self.groups[c]].log]
        self._linear, chosen = (
            (linear, [self.groups[c] for c in linear]),
            [own[self.groups[c]] for c in linear],
        )
        self._scales = np.reshape([(*a.affine, a.low, a.high) for a in chosen], (-1, 4)).T
        self._others: list[Any] = [
            (k, *part) for k, part in enumerate(self._parts) if k not in self._linear[1]
        ]
        self._size = math.prod(axis.size for axis in own)
        self.region = Region(axes, constraints, self.whens) if constraints or self.whens else None

    def _copy(self) -> Self:
        """Return a copy without the cached properties."""
        result = object.__new__(type(self))
        vars(result).update({k: v for k, v in vars(self).items() if not hasattr(type(self), k)})
        return result

    def spanning(self, values: Array, reach: float = _REACH) -> Self:
        """Return the same space, with an encoding that also spans the values that runs had.

        It grows by at most `reach` ranges at each end, so that a GP can still resolve the space.
        """
        pairs = zip(self.axes.items(), values.T, strict=True)
        axes = {name: axis.spanning(column, reach) for (name, axis), column in pairs}
        if axes == self.axes:
            return self
        result = self._copy()
        result._declare(axes, self.constraints)
        return result

    def outside(self, values: Array) -> Array:
        """Return how far each run lies outside the inputs' ranges, as a multiple of those."""
        pairs = zip(self.axes.values(), values.T, strict=True)
        return np.max([axis.outside(column) for axis, column in pairs], 0)

    def narrowed(self, axes: Mapping[str, Axis], conditions: Sequence[Condition] = ()) -> Self:
        """Return a part of the space: with these axes in place of its own, and more conditions."""
        result = self._copy()
        result._narrow(axes, conditions)
        result.context = self.context | {n: axes[n].low for n in self.contexts if n in axes}
        return result

    def at_context(self, context: Mapping[str, float]) -> Self:
        axes = {name: self.axes[name].only(np.array([value])) for name, value in context.items()}
        return self.narrowed(axes) if axes else self

    def with_constraints(self, constraints: Sequence[Constraint]) -> Self:
        result = self._copy()
        result._allow(self.axes, constraints)
        return result

    def _narrow(self, axes: Mapping[str, Axis], constraints: Sequence[Constraint]) -> None:
        self._allow(self.axes | dict(axes), (*self.constraints, *constraints))

    @property
    def spans(self) -> Array:
        """The range that each column may take, or one if it is fixed."""
        spans = self.ends[1] - self.ends[0]
        return np.where(spans > 0, spans, 1.0)

    def is_near(self, points: Tensor, others: Tensor, within: float) -> Tensor:
        """Return which points are that close to any of the others, as a share of each range."""
        spans = points.new_tensor(self.spans)
        return is_near(points / spans, others / spans, within)

    def columns_of(self, name: str) -> list[int]:
        return [c for c, k in enumerate(self.groups) if k == list(self.axes).index(name)]

    def encode(self, values: Array | Tensor, like: Tensor | None = None) -> Tensor:
        """Return points in double precision, on the device of `like`."""
        table = np.asarray(values.double().cpu() if isinstance(values, Tensor) else values, float)
        unit, (columns, places), (start, size, _, _) = (
            np.empty((len(table), self.width)),
            self._linear,
            self._scales,
        )
        unit[:, columns] = (table[:, places] - start) / size
        unit[np.isnan(unit)] = 0.5
        for k, axis, at in self._others:
            unit[:, at] = axis.encode(table[:, k])
        return torch.from_numpy(unit).to("cpu" if like is None else like.device)

    def filled(self, unit: Array, rounded: bool = True) -> Array:
        """Return the nearest allowed values, also of the inputs that do not apply."""
        values, (columns, places) = np.empty((len(unit), len(self.axes))), self._linear
        (start, size, low, high), (first, last), own = (
            self._scales,
            self.ends[:, columns],
            unit[:, columns],
        )
        found = start + own * size
        found[(np.abs(found) < 1e-13 * size) & (low < 0)] = 0.0
        found = np.where(own == first, low, np.where(own == last, high, found))
        values[:, places] = found.clip(low, high) if rounded else found
        for k, axis, at in self._others:
            decode = axis.decode if rounded or isinstance(axis, Category) else axis.unrounded
            values[:, k] = decode(unit[:, at]) if axis.size > 1 else axis.low
        return values

    def blanked(self, values: Array) -> Array:
        """Return the values with NaN where an input does not apply."""
        return values if self.region is None else self.region.blanked(values)

    def decode(self, points: Tensor) -> Array:
        return self.blanked(self.filled(points.cpu().numpy()))

    def contains(self, values: Array) -> Array:
        """Return which values, each allowed by its axis, are valid together."""
        return np.ones(len(values), bool) if self.region is None else self.region.contains(values)

    def lacking(self, values: Array) -> list[str]:
        """Return the inputs that apply to one run's `K` values, and that have no possible value."""
        applies = ~np.isnan(self.blanked(np.nan_to_num(values[None]))[0])
        parts = zip(self.axes.items(), values, applies, strict=True)
        return [name for (name, axis), value, own in parts if own and not axis.can_hold(value)]

    def counts(self, values: Array) -> Array:
        """Return which runs would be valid now, given their inputs as they were written down."""
        result = np.ones(len(values), bool)
        for (name, axis), column in zip(self.axes.items(), values.T, strict=True):
            if name not in self.contexts or isinstance(axis, Category):
                result &= axis.counts(column) | np.isnan(column)
        return result if self.region is None else result & self.region.contains(values, True)

    def with_input(self, values: Array, k: int, column: Array, repair: bool) -> tuple[Array, Array]:
        """Give input k new values. Return the blanked values, and which of them are valid.

        Args:
            values: None may be NaN.
            repair: Let other inputs make up for it by the least change, as in a mixture.
        """
        result = values.copy()
        result[:, k] = column
        if self.region is None:
            return result, np.ones(len(result), bool)
        blanked = self.blanked(result)
        if repair and (rows := ~self.region.contains(blanked)).any():
            blanked[rows] = self.region.repair(result[rows], held=np.arange(len(self.axes)) == k)
        return blanked, self.region.contains(blanked)

    def nearest(self, points: Tensor) -> Tensor:
        """Return valid points near these, leaving out those for which none is found."""
        return self._valid(self.filled(points.cpu().numpy()), points)

    def _valid(self, filled: Array, like: Tensor) -> Tensor:
        values = filled if self.region is None else self.region.repair(filled)
        return self.encode(values[self._stays_valid(values)], like)

    def _stays_valid(self, values: Array) -> Array:
        """As `contains`, even after the encoding's rounding, which can tip a test."""
        result = self.contains(values)
        if self.region is not None and (self.region.conditions or self.whens):
            again = self.decode(self.encode(values))
            result &= self.contains(again) & (np.isnan(again) == np.isnan(values)).all(1)
        return result

    def checked(self, points: Tensor, others: Tensor) -> Tensor:
        """Return the points, but the `others` in place of any that decode to invalid values."""
        return points.where(
            points.new_tensor(self.contains(self.decode(points)))[:, None] > 0, others
        )

    def project(self, unit: Array, free: Sequence[int]) -> tuple[Array, Array]:
        """Move points into the bounds and constraints, and say for which that succeeded.

        Unless only continuous columns are `free`, discrete numbers are left between their steps.
        """
        if self.region is None:
            return unit.clip(*self.ends), np.ones(len(unit), dtype=bool)
        if self._encoded_rows is None:
            return self._repaired(unit, free)
        from r2bo._lab.spaces.compiled_projection import project

        points, is_valid = project(unit, self.spans, self.ends, *self._encoded_rows)
        if not is_valid.all():
            points[~is_valid], is_valid[~is_valid] = self._repaired(unit[~is_valid], free)
        return points, is_valid

    @functools.cached_property
    def _encoded_rows(self) -> tuple[Array, Array] | None:
        """As `Polytope.rows` for the columns, if the constraints are all linear in those."""
        region, (columns, places) = self.region, self._linear
        if region is None or region.polytope is None:
            return None
        if region.groups or region.conditions or self.whens:
            return None
        A, limits = region.polytope.rows
        coefficients = np.zeros((len(A), self.width))
        for k, factors in zip(region.polytope.places, A.T, strict=True):
            axis = self._parts[k][0]
            if k in places:
                start, size = axis.affine
                coefficients[:, columns[places.index(k)]] = factors * size
            elif axis.size == 1:
                start = axis.low
            else:
                return None
            limits = limits - factors * start
        return coefficients, limits

    def _repaired(self, unit: Array, free: Sequence[int]) -> tuple[Array, Array]:
        assert self.region is not None
        values = self.blanked(self.filled(unit.clip(*self.ends), rounded=False))
        is_valid = self.region.surely_contains(values)
        if not is_valid.all():
            held = (set(free) <= set(self.continuous)) & self.region.is_discrete
            outside = self.filled(unit[~is_valid].clip(-1, 2), rounded=False)
            values[~is_valid] = self.region.repair(outside, rounded=False, held=held)
        return self.encode(values).numpy(), self.contains(values)

    def far_outside(self, argument: str, values: Array, names: Any = None) -> Iterator[str]:
        """Yield a warning for each input with told values that are likely mistakes."""
        for k, (name, axis) in enumerate(self.axes.items()):
            far = (np.abs(axis.encode(values[:, k]) - 0.5) > 0.5 + _FAR_OUTSIDE).any(1)
            if not axis.width:
                far = np.abs(values[:, k] - axis.low) > _FAR_OUTSIDE * abs(axis.low)
            if far.any():
                yield (
                    f"{argument} has {values[far, k][0]:g} in input {names[k] if names else name}, "
                    f"far outside its bounds [{axis.low:g}, {axis.high:g}]. Such runs inform the "
                    "model, and do not count as achieved. Check the order and units of the inputs."
                )
