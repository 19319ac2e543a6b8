"""A declared space as a domain of the search: with names, contexts, and runs outside it."""

import graphlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
from torch import Tensor

from r2bo._lab.spaces.axes import Category, InputAxis, Number, axis_of
from r2bo._lab.spaces.constraints import AtMost, Condition, Constraint, Linear
from r2bo._lab.spaces.expressions import Expression
from r2bo._lab.spaces.inputs import Choice, Context, Input, Real, plain
from r2bo._lab.spaces.parser import Source
from r2bo._search import domain as search
from r2bo._search.constraints import Constraints, Group, LinearRows, Test
from r2bo._search.repair import repair

Array = np.ndarray
_REACH = 4.0  # ranges by which the encoding may grow at each end
_FAR_OUTSIDE = 0.1  # as a share of the range


class Domain(search.Domain):
    """Its valid points can be a part of its cube: after a change of the space, or under `where`.

    Args:
        retired: For some categories, the labels that runs have had and that are no longer offered.
        whens: Tests of where inputs apply, by their places, beside those that `inputs` hold.

    Attributes:
        axes: The K inputs' axes, by name.
        constraints: As they were declared.
        contexts: The names of the inputs that are never chosen.
        context: The value that `where` has given each of those.
        radial: The columns of the continuous inputs that are chosen. `where` changes neither this
            nor `num_inputs`.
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
            text = plain(spec).when
            if text is not None:
                tests[k] = Expression(Source(f"the when of {name!r}", text), axes, is_test=True)
        self.whens = _in_order(tests, list(axes))
        self._declare(axes, constraints)

    @classmethod
    def box(cls, bounds: Tensor) -> Self:
        return cls({str(d): Real(*ends) for d, ends in enumerate(bounds.mT.tolist())})

    def _declare(self, axes: Mapping[str, InputAxis], constraints: Sequence[Constraint]) -> None:
        self._allow(axes, constraints)
        is_chosen = [axis.size > 1 and name not in self.contexts for name, axis in axes.items()]
        self.num_inputs = sum(is_chosen)
        self.radial = [column for column in self.continuous if is_chosen[self.groups[column]]]

    def _allow(self, axes: Mapping[str, InputAxis], constraints: Sequence[Constraint]) -> None:
        self.axes: dict[str, Any] = dict(axes)
        self.constraints = tuple(constraints)
        self._set_inputs(list(axes.values()), _by_place(axes, constraints, self.whens))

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

    def narrowed(self, axes: Mapping[str, InputAxis], conditions: Sequence[Condition] = ()) -> Self:
        """Return a part of the space: with these axes in place of its own, and more conditions."""
        result = self._copy()
        result._narrow(axes, conditions)
        result.context = self.context | {n: axes[n].low for n in self.contexts if n in axes}
        polytope = None if self.region is None else self.region.polytope
        if polytope is not None and not any(list(self.axes)[k] in axes for k in polytope.places):
            result.wider = self
        return result

    def _narrow(self, axes: Mapping[str, InputAxis], constraints: Sequence[Constraint]) -> None:
        self._allow(self.axes | dict(axes), (*self.constraints, *constraints))

    def at_context(self, context: Mapping[str, float]) -> Self:
        axes = {name: self.axes[name].only(np.array([value])) for name, value in context.items()}
        return self.narrowed(axes) if axes else self

    def with_constraints(self, constraints: Sequence[Constraint]) -> Self:
        result = self._copy()
        result._allow(self.axes, constraints)
        return result

    def place_of(self, name: str) -> int:
        return list(self.axes).index(name)

    def columns_of(self, name: str) -> list[int]:
        place = self.place_of(name)
        return [column for column, k in enumerate(self.groups) if k == place]

    def outside(self, values: Array) -> Array:
        """Return how far each run lies outside the inputs' ranges, as a multiple of those."""
        pairs = zip(self.inputs, values.T, strict=True)
        return np.max([axis.outside(column) for axis, column in pairs], 0)

    def lacking(self, values: Array) -> list[str]:
        """Return the inputs that apply to one run's `K` values, and that have no possible value."""
        applies = ~np.isnan(self.blanked(np.nan_to_num(values[None]))[0])
        return [
            name
            for k, (name, axis) in enumerate(self.axes.items())
            if applies[k] and not axis.can_hold(values[k])
        ]

    def counts(self, values: Array) -> Array:
        """Return which runs would be valid now, given their inputs as they were written down."""
        result = np.ones(len(values), bool)
        for (name, axis), column in zip(self.axes.items(), values.T, strict=True):
            if name not in self.contexts or isinstance(axis, Category):
                result &= axis.counts(column) | np.isnan(column)
        if self.region is not None:
            result &= self.region.contains(values, loosely=True)
        return result

    def with_input(
        self, values: Array, k: int, column: Array, repairs: bool
    ) -> tuple[Array, Array]:
        """Give input k new values. Return the blanked values, and which of them are valid.

        Args:
            values: None may be NaN.
            repairs: Let other inputs make up for it by the least change, as in a mixture.
        """
        result = values.copy()
        result[:, k] = column
        if self.region is None:
            return result, np.ones(len(result), bool)
        blanked = self.blanked(result)
        if repairs:
            invalid = ~self.region.contains(blanked)
            if invalid.any():
                held = np.arange(len(self.axes)) == k
                blanked[invalid] = repair(self.region, result[invalid], held=held)
        return blanked, self.region.contains(blanked)

    def far_outside(self, argument: str, values: Array, names: Any = None) -> Iterator[str]:
        """Yield a warning for each input with told values that are likely mistakes."""
        for k, (name, axis) in enumerate(self.axes.items()):
            column = values[:, k]
            if axis.width:
                is_far = (np.abs(axis.encode(column) - 0.5) > 0.5 + _FAR_OUTSIDE).any(1)
            else:
                is_far = np.abs(column - axis.low) > _FAR_OUTSIDE * abs(axis.low)
            if is_far.any():
                yield (
                    f"{argument} has {column[is_far][0]:g} in input {names[k] if names else name}, "
                    f"far outside its bounds [{axis.low:g}, {axis.high:g}]. Such runs inform the "
                    "model, and do not count as achieved. Check the order and units of the inputs."
                )


def _in_order(whens: Mapping[int, Test], names: Sequence[str]) -> dict[int, Test]:
    """Return the tests of inputs, by their places, so that each comes after those that it reads."""
    try:
        order = graphlib.TopologicalSorter({k: one.columns for k, one in whens.items()})
        return {k: whens[k] for k in order.static_order() if k in whens}
    except graphlib.CycleError as error:
        circle = " on ".join(names[k] for k in reversed(error.args[1]))
        raise ValueError(f"when must make no input depend on itself, got {circle}") from None


def _by_place(
    axes: Mapping[str, InputAxis], declared: Sequence[Constraint], whens: Mapping[int, Test]
) -> Constraints:
    """Return declared constraints as the search takes them."""
    names = list(axes)
    linear = [one for one in declared if isinstance(one, Linear)]
    counts = [one for one in declared if isinstance(one, AtMost)]
    conditions = [one.expression for one in declared if isinstance(one, Condition)]
    named = [name for one in linear for name in one.coefficients]
    named += [name for one in counts for name in one.names]
    numeric = [name for name, axis in axes.items() if isinstance(axis, Number)]
    others = [name for name in dict.fromkeys(named) if name not in numeric]
    if others:
        raise ValueError(f"constraints must name numeric inputs, of {numeric}, got {others}")
    return Constraints(
        linear=_linear_rows(names, linear) if linear else None,
        groups=[Group(one.count, [names.index(name) for name in one.names]) for one in counts],
        conditions=[Expression(Source("Condition", one), axes, is_test=True) for one in conditions],
        whens=whens,
    )


def _linear_rows(names: list[str], constraints: list[Linear]) -> LinearRows:
    used = [name for name in names if any(name in one.coefficients for one in constraints)]
    coefficients = [[one.coefficients.get(name, 0.0) for name in used] for one in constraints]
    lower = [-np.inf if one.lower is None else one.lower for one in constraints]
    upper = [np.inf if one.upper is None else one.upper for one in constraints]
    return LinearRows(
        places=[names.index(name) for name in used],
        coefficients=np.array(coefficients),
        limits=np.array([lower, upper], dtype=float),
    )
