"""Spaces and pools as users declare them, and as they are saved."""

import dataclasses
import types
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas

from r2bo import _checks
from r2bo._spaces.domain import Domain
from r2bo._spaces.inputs import Choice, Input, Integer, Label, Levels, Real
from r2bo._spaces.linear import Linear, conflict
from r2bo._spaces.pool import Rows

_KINDS = {kind.__name__: kind for kind in (Real, Integer, Levels, Choice)}


class Space:
    """Named inputs, and linear constraints on the numeric ones.

    Args:
        inputs: For each name a `Real`, `Integer`, `Levels` or `Choice`, or a fixed number or label.
        constraints: `Linear` constraints. If no point meets them, they are refused by name.

    Examples:
        >>> Space({"a": Real(0, 1), "b": Real(0, 1)}, [Linear({"a": 1, "b": 1}, lower=3)])
        Traceback (most recent call last):
        ValueError: constraints must leave some point within the inputs' ranges, got: 3 <= a + b
    """

    def __init__(
        self, inputs: Mapping[str, Input | Label], constraints: Sequence[Linear] = ()
    ) -> None:
        if not isinstance(inputs, Mapping) or not all(isinstance(name, str) for name in inputs):
            raise TypeError(f"inputs must be a dict from names to inputs, got {inputs!r}")
        constraints = () if constraints is None else constraints
        if not isinstance(constraints, Sequence) or not all(
            isinstance(one, Linear) for one in constraints
        ):
            raise TypeError(f"constraints must be a list of Linear, got {constraints!r}")
        self._inputs = {name: _input(name, spec) for name, spec in inputs.items()}
        self._constraints = tuple(constraints)
        self._domain = _checked(Domain(self._inputs, constraints))
        if clash := conflict(self._domain.axes, constraints, self._domain.drawn(0, 7, 0)):
            raise ValueError(
                "constraints must leave some point within the inputs' ranges, got: "
                + "; ".join(map(str, clash))
            )

    @property
    def inputs(self) -> Mapping[str, Input]:
        return types.MappingProxyType(self._inputs)

    @property
    def constraints(self) -> tuple[Linear, ...]:
        return self._constraints

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An earlier release may have encoded it in another way."""
        vars(self).update(state, _domain=Domain(state["_inputs"], state["_constraints"]))

    def __repr__(self) -> str:
        return f"Space({self._inputs}, constraints={list(self._constraints)})"


def _input(name: str, spec: Any) -> Input:
    spec = spec.item() if isinstance(spec, np.generic) else spec
    _checks.limit(f"the labels of {name!r}", len(getattr(spec, "labels", ())), _checks.MAX_LABELS)
    if isinstance(spec, Input):
        return spec
    if not isinstance(spec, Label):
        raise TypeError(
            f"inputs[{name!r}] must be a Real, Integer, Levels or Choice, or a fixed number or "
            f"label, got {spec!r}"
        )
    return Levels([spec]) if type(spec) in (int, float) else Choice([spec])  # type: ignore[list-item]


def _checked(domain: Domain) -> Any:
    if not domain.width:
        raise ValueError(f"inputs must hold one that can vary, got {list(domain.axes)}")
    _checks.limit("the number of inputs, counting each label", domain.width, 2 * _checks.MAX_LABELS)
    return domain


class Pool:
    """Only the rows of a table can be run, each once. Repeated rows count as one.

    Args:
        table: A DataFrame, or what makes one. Every column is an input: numbers, or else labels.
        descriptors: For some columns of labels, their descriptors, as for `Choice`.

    Examples:
        >>> len(Pool({"base": ["KOAc", "None", "None"], "temperature": [90, 90, 120]}))
        3
    """

    def __init__(self, table: Any, *, descriptors: Mapping[str, Any] | None = None) -> None:
        try:
            frame = pandas.DataFrame(table)
        except (TypeError, ValueError) as error:
            raise TypeError(f"table must be a DataFrame, got {table!r}") from error
        if not isinstance(descriptors, Mapping | None):
            raise TypeError(
                "descriptors must be a dict from columns to their descriptors, got a "
                f"{type(descriptors).__name__}"
            )
        names, given = [str(name) for name in frame.columns], dict(descriptors or {})
        if frame.empty or len(set(names)) < len(names):
            raise ValueError(
                f"table must have rows and distinct columns, got {len(frame)} rows of {names}"
            )
        _checks.limit("the number of rows in table", len(frame), _checks.MAX_POOL)
        if unknown := [name for name in given if name not in names]:
            raise ValueError(f"descriptors must name columns of {names}, got {unknown}")
        self._inputs: dict[str, Input] = {}
        values = np.empty(frame.shape, order="F")
        for k, name in enumerate(names):
            self._inputs[name], values[:, k] = _column(name, frame.iloc[:, k], given.get(name))
        self._domain = _checked(Rows(self._inputs, values))

    @property
    def inputs(self) -> Mapping[str, Input]:
        return types.MappingProxyType(self._inputs)

    def __len__(self) -> int:
        return len(self._domain.values)

    def __repr__(self) -> str:
        return f"<Pool of {len(self):,} rows of {list(self._inputs)}>"


def _column(name: str, column: Any, descriptors: Any) -> tuple[Input, np.ndarray]:
    column = column.infer_objects()
    numeric = column.dtype.kind in "iuf" and descriptors is None
    if (bad := column.isna() | (np.isinf(column) if numeric else False)).any():
        raise ValueError(
            f"table must have a label or a finite number in each cell, got {column[bad].iloc[0]} "
            f"in row {column.index[bad][0]} of {name!r}. If a label is called None or NA, read the "
            "table with keep_default_na=False."
        )
    if numeric:
        return Levels(np.unique(column).tolist()), column.to_numpy(dtype=float)
    places, labels = pandas.factorize(column)
    _checks.limit(f"the number of labels in the column {name!r}", len(labels), _checks.MAX_LABELS)
    try:
        return Choice(labels.tolist(), descriptors), places
    except (TypeError, ValueError) as error:
        raise type(error)(f"in the column {name!r} of table, {error}") from error


def domain_of(space: Space | Pool) -> Domain:
    if not isinstance(space, Space | Pool):
        raise TypeError(f"space must be a Space or a Pool from r2bo.spaces, got {space!r}")
    return space._domain


def _levels(column: Any) -> np.ndarray:
    return np.array(
        column.values if isinstance(column, Levels) else range(len(column.labels)), float
    )


def space_to_spec(space: Space | Pool) -> dict[str, Any]:
    """Describe it in JSON values. A pool's columns hold the places of their levels or labels."""
    inputs = {
        name: {"class": type(one).__name__, **vars(one)} for name, one in space.inputs.items()
    }
    if isinstance(space, Space):
        return {"inputs": inputs, "constraints": list(map(dataclasses.asdict, space.constraints))}
    pairs = zip(space.inputs.values(), space._domain.values.T, strict=True)
    places = np.array([np.searchsorted(_levels(one), column) for one, column in pairs])
    return {"inputs": inputs, "columns": places[:, np.lexsort(places[::-1])].tolist()}


def space_from_spec(spec: dict[str, Any]) -> Space | Pool:
    inputs = {
        name: _KINDS[one["class"]](**{k: v for k, v in one.items() if k != "class"})
        for name, one in spec["inputs"].items()
    }
    if "columns" not in spec:
        return Space(inputs, [Linear(**one) for one in spec["constraints"]])
    pool, pairs = object.__new__(Pool), zip(inputs.values(), spec["columns"], strict=True)
    values = np.column_stack([_levels(one)[places] for one, places in pairs])
    pool._inputs, pool._domain = inputs, Rows(inputs, values)
    return pool
