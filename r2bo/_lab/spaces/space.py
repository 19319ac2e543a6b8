"""Spaces and pools as users declare them."""

import types
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas

from r2bo._lab.spaces.constraints import Constraint, read_constraints
from r2bo._lab.spaces.domain import Domain
from r2bo._lab.spaces.inputs import Choice, Context, Input, Label, Levels, plain
from r2bo._lab.spaces.pool import Rows
from r2bo._lab.spaces.where import check_constraints
from r2bo._search.constraints import conflict
from r2bo._support import checks


class Space:
    """Named inputs, and the constraints that every run must meet.

    Args:
        inputs: For each name a `Real`, `Integer`, `Levels`, `Choice` or `Context`, or a number or a
            label at which that input is fixed.
        constraints: Any number of `Linear`, `AtMost` and `Condition`.

    Raises:
        ValueError: If no point meets the constraints, naming those that conflict. Also if an
            expression has an unknown name or label, giving its place.

    Examples:
        >>> from r2bo.spaces import Linear, Real
        >>> Space({"a": Real(0, 1), "b": Real(0, 1)}, [Linear({"a": 1, "b": 1}, lower=3)])
        Traceback (most recent call last):
        ValueError: constraints must leave some point within the inputs' ranges, got: 3 <= a + b
    """

    def __init__(
        self, inputs: Mapping[str, Input | Label], constraints: Sequence[Constraint] = ()
    ) -> None:
        if not isinstance(inputs, Mapping) or not all(isinstance(name, str) for name in inputs):
            raise TypeError(f"inputs must be a dict from names to inputs, got {inputs!r}")
        self._constraints = read_constraints(constraints)
        self._inputs = {name: _input(name, spec) for name, spec in inputs.items()}
        if not inputs:
            raise ValueError("inputs must hold one that can vary, got []")
        self._domain = check_constraints(_checked(Domain(self._inputs, self._constraints)))

    @property
    def inputs(self) -> Mapping[str, Input]:
        """The inputs by name. A fixed one is a `Levels` or a `Choice` of one value."""
        return types.MappingProxyType(self._inputs)

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        """The constraints, as they were given."""
        return self._constraints

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_domain"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _domain=Domain(state["_inputs"], state["_constraints"]))

    def __repr__(self) -> str:
        return f"Space({self._inputs}, constraints={list(self._constraints)})"


def _input(name: str, spec: Any) -> Input:
    spec = spec.item() if isinstance(spec, np.generic) else spec
    labels = getattr(plain(spec), "labels", ())
    checks.limit(f"the labels of {name!r}", len(labels), checks.MAX_LABELS)
    if isinstance(spec, Input):
        return spec
    if not isinstance(spec, Label):
        raise TypeError(
            f"inputs[{name!r}] must be a Real, Integer, Levels or Choice, a Context, or a fixed "
            f"number or label, got {spec!r}"
        )
    return Levels([spec]) if type(spec) in (int, float) else Choice([spec])  # type: ignore[list-item]


def _checked(domain: Domain) -> Any:
    if not domain.num_inputs:
        raise ValueError(f"inputs must hold one that can vary, got {list(domain.axes)}")
    checks.limit("the number of inputs, counting each label", domain.width, 2 * checks.MAX_LABELS)
    return domain


class Pool:
    """Only the rows of a table can be run, each once. Repeated rows count as one.

    Args:
        table: A DataFrame, or what makes one. Every column is an input: numbers, or else labels.
        descriptors: For some columns of labels, their descriptors, as for `Choice`.
        constraints: `Linear`, `AtMost` and `Condition`. Rows that miss one are never suggested, and
            runs that miss one do not count as achieved.
        when: For some columns, an expression of the others that says where that input applies. In
            the other rows its cells may be empty, and are ignored.
        contexts: The names of columns that are never chosen, as for `Context`.

    Raises:
        ValueError: If a cell that applies is empty, or no row meets the constraints.

    Examples:
        >>> len(Pool({"base": ["KOAc", "None", "None"], "temperature": [90, 90, 120]}))
        3
    """

    def __init__(
        self,
        table: Any,
        *,
        descriptors: Mapping[str, Any] | None = None,
        constraints: Sequence[Constraint] = (),
        when: Mapping[str, str] | None = None,
        contexts: Sequence[str] = (),
    ) -> None:
        try:
            frame = pandas.DataFrame(table)
        except (TypeError, ValueError) as error:
            raise TypeError(f"table must be a DataFrame, got {table!r}") from error
        names = list(map(str, frame.columns))
        contexts = checks.names("contexts", contexts)
        if frame.empty or len(set(names)) < len(names):
            raise ValueError(
                f"table must have rows and distinct columns, got {len(frame)} rows of {names}"
            )
        checks.limit("the number of rows in table", len(frame), checks.MAX_POOL)
        _check_by_column(names, descriptors=descriptors, when=when, contexts=contexts)
        descriptors = descriptors or {}
        when = when or {}
        inputs: dict[str, Input] = {}
        values = np.empty(frame.shape, order="F")
        for k, name in enumerate(names):
            spec, values[:, k] = _column(
                name, frame.iloc[:, k], descriptors=descriptors.get(name), when=when.get(name)
            )
            inputs[name] = Context(spec) if name in contexts else spec
        whole = _checked(Domain(inputs))
        applies = ~np.isnan(whole.blanked(np.nan_to_num(values))) if when else True
        empty_cells = np.argwhere(np.isnan(values) & applies)
        if len(empty_cells):
            row, k = empty_cells[0]
            raise _empty_cell(names[k], "nothing", frame.index[row])
        self._set_up(inputs, whole.blanked(values), read_constraints(constraints))

    def _set_up(
        self, inputs: dict[str, Input], values: np.ndarray, constraints: tuple[Constraint, ...]
    ) -> None:
        self._inputs = inputs
        self._constraints = constraints
        self._domain = Rows(inputs, values, constraints)
        if self._domain.is_empty():
            clash = conflict(constraints, lambda some: Rows(inputs, values, some).is_empty())
            raise ValueError(
                f"constraints must leave some row of table, got: {'; '.join(map(str, clash))}"
            )

    @property
    def inputs(self) -> Mapping[str, Input]:
        """The columns by name, each as a `Levels` or a `Choice`, or a `Context` of one."""
        return types.MappingProxyType(self._inputs)

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        """The constraints, as they were given."""
        return self._constraints

    def __getstate__(self) -> dict[str, Any]:
        values = self._domain.values
        return {"_inputs": self._inputs, "_constraints": self._constraints, "values": values}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases pickled the whole domain."""
        values = state["values"] if "values" in state else state["_domain"].values
        self._set_up(state["_inputs"], values, state.get("_constraints", ()))

    def __len__(self) -> int:
        return len(self._domain.values)

    def __repr__(self) -> str:
        return f"<Pool of {len(self):,} rows of {list(self._inputs)}>"


def _check_by_column(names: list[str], *, descriptors: Any, when: Any, contexts: list[str]) -> None:
    """Check the arguments of `Pool` that name some of its columns."""
    for argument, given in (("descriptors", descriptors), ("when", when)):
        if not isinstance(given, Mapping | None):
            raise TypeError(
                f"{argument} must be a dict from columns to their {argument}, got a "
                f"{type(given).__name__}"
            )
    named = {"descriptors": descriptors or {}, "when": when or {}, "contexts": contexts}
    for argument, keys in named.items():
        unknown = [name for name in keys if name not in names]
        if unknown:
            raise ValueError(f"{argument} must name columns of {names}, got {unknown}")


def _empty_cell(name: str, got: Any, row: Any) -> ValueError:
    return ValueError(
        f"table must have a label or a finite number in each cell, got {got} in row {row} of "
        f"{name!r}. If a label is called None or NA, read the table with keep_default_na=False."
    )


def _column(name: str, column: Any, descriptors: Any, when: Any) -> tuple[Any, np.ndarray]:
    """Return the input and its values. With a `when`, empty cells are NaN."""
    if when is not None:
        column = column.mask(column.isin([""]))
    column = column.infer_objects()
    numeric = column.dtype.kind in "iuf" and descriptors is None
    may_have_gaps = when is not None and not column.isna().all()
    is_bad = column.isna() & (not may_have_gaps)
    if numeric:
        is_bad = is_bad | np.isinf(column)
    if is_bad.any():
        raise _empty_cell(name, column[is_bad].iloc[0], column.index[is_bad][0])
    try:
        if numeric:
            return Levels(np.unique(column.dropna()).tolist(), when), column.to_numpy(dtype=float)
        places, labels = pandas.factorize(column)
        checks.limit(f"the number of labels in the column {name!r}", len(labels), checks.MAX_LABELS)
        return Choice(labels.tolist(), descriptors, when), np.where(places < 0, np.nan, places)
    except (TypeError, ValueError) as error:
        raise type(error)(f"in the column {name!r} of table, {error}") from error


def pool_of(inputs: dict[str, Input], values: np.ndarray, constraints: Any) -> Pool:
    pool = object.__new__(Pool)
    pool._set_up(inputs, values, tuple(constraints))
    return pool


def domain_of(space: Space | Pool, retired: Mapping[str, Choice] | None = None) -> Any:
    """Return its `Domain`, which also knows any labels that are `retired`."""
    if not isinstance(space, Space | Pool):
        raise TypeError(f"space must be a Space or a Pool from r2bo.spaces, got {space!r}")
    if not retired:
        return space._domain
    if isinstance(space, Pool):
        return Rows(space.inputs, space._domain.values, space.constraints, retired)
    return Domain(space.inputs, space.constraints, retired)
