"""Expressions of a space's inputs, evaluated on `n x K` values."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from r2bo._lab.spaces.axes import Category, InputAxis
from r2bo._lab.spaces.parser import Node, Source, parse

Array = np.ndarray
_TOLERANCE = 1e-9  # two numbers that differ by this share are equal, in every comparison
_ROUNDING = 1e-13  # a difference of this share is zero, so that 0.1 + 0.2 - 0.3 is


def _add(a: Any, b: Any) -> Any:
    total = a + b
    return np.where(np.abs(total) < _ROUNDING * np.abs(a), 0.0, total)


def _equal(a: Any, b: Any) -> Any:
    return (a == b) | (np.abs(a - b) <= _TOLERANCE * np.minimum(np.abs(a), np.abs(b)))


_OPERATIONS: dict[str, Any] = {
    "+": _add,
    "-": lambda a, b: _add(a, -b),
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "<": lambda a, b: (a < b) & ~_equal(a, b),
    "<=": lambda a, b: (a < b) | _equal(a, b),
    ">": lambda a, b: (a > b) & ~_equal(a, b),
    ">=": lambda a, b: (a > b) | _equal(a, b),
    "==": _equal,
    "!=": lambda a, b: ~_equal(a, b),
    "min": np.minimum,
    "max": np.maximum,
    "and": np.logical_and,
    "or": np.logical_or,
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "sqrt": np.sqrt,
    "not": np.logical_not,
}
_TESTS = ("and", "or", "not", "compare", "truths")


class Expression:
    """A number, or a test. An input that does not apply counts as zero, or as none of its labels.

    Attributes:
        columns: The places of the inputs that it reads.
    """

    def __init__(self, source: Source, axes: Mapping[str, InputAxis], is_test: bool) -> None:
        binder = _Binder(source, axes)
        self.text = source.text
        self._tree = binder.bound(parse(source), is_test)
        self.columns = sorted(binder.columns)

    def __call__(self, values: Array) -> Array:
        """Return `n` numbers, or for a test `n` bools."""
        with np.errstate(all="ignore"):
            return np.broadcast_to(_Evaluation(values).value(self._tree), len(values))

    def margins(self, values: Array) -> Array:
        """Return how far a test is from holding: below zero inside, and infinite for labels."""
        with np.errstate(all="ignore"):
            return np.broadcast_to(_Evaluation(values).margin(self._tree, True), len(values))


class _Evaluation:
    """Evaluates each node once. A chain of comparisons and `in` share nodes between branches."""

    def __init__(self, values: Array) -> None:
        self._values = values
        self._known: dict[int, Any] = {}

    def value(self, node: Node) -> Any:
        if id(node) not in self._known:
            self._known[id(node)] = self._computed(node)
        return self._known[id(node)]

    def _column(self, place: int, empty: float) -> Array:
        column = self._values[:, place]
        return np.where(np.isnan(column), empty, column)

    def _computed(self, node: Node) -> Any:
        if node.kind == "constant":
            return np.float64(node.value)
        if node.kind == "column":
            return self._column(node.value, empty=0.0)
        if node.kind in ("numbers", "truths"):
            column, table = node.value
            if column is None:
                return table[0]
            return table[self._column(column, empty=-1.0).astype(int)]  # the last is for no label
        result, *others = (1.0 * self.value(part) for part in node.parts)
        if node.kind == "arithmetic":
            for symbol, other in zip(node.value, others, strict=True):
                result = _OPERATIONS[symbol](result, other)
            return result
        operation = _OPERATIONS[node.value if node.kind in ("call", "compare") else node.kind]
        if node.kind in ("and", "or"):
            return functools.reduce(operation, others, result > 0)
        return functools.reduce(operation, others, result) if others else operation(result)

    def margin(self, node: Node, wanted: bool) -> Any:
        if node.kind == "not":
            return self.margin(node.parts[0], not wanted)
        if node.kind in ("and", "or"):
            needs_all = (node.kind == "and") == wanted
            parts = (self.margin(part, wanted) for part in node.parts)
            return functools.reduce(np.maximum if needs_all else np.fmin, parts)
        if node.kind == "truths" or any(part.kind == "numbers" for part in node.parts):
            return np.where(self.value(node) == wanted, -np.inf, np.inf)
        first, second = (1.0 * self.value(part) for part in node.parts)
        if node.value in ("==", "!="):
            is_equality = (node.value == "==") == wanted
            distance = np.abs(first - second) if is_equality else np.inf
            return np.where(self.value(node) == wanted, -np.inf, distance)
        margin = _add(first, -second) if ("<" in node.value) == wanted else _add(second, -first)
        is_strict = ("=" in node.value) != wanted
        if is_strict:
            margin = margin + 2 * _TOLERANCE * np.minimum(np.abs(first), np.abs(second))
        return margin


class _Labels(NamedTuple):
    """A category's column and labels, or a constant as one label with no column."""

    column: int | None
    labels: tuple[Any, ...]


class _Binder:
    """Checks names, labels and types, and replaces names by columns and labels by tables."""

    def __init__(self, source: Source, axes: Mapping[str, InputAxis]) -> None:
        self._source = source
        self._axes = axes
        self.columns: set[int] = set()
        self._bound: dict[int, Node] = {}  # so that a node that is shared stays so

    def bound(self, node: Node, is_test: bool) -> Node:
        if id(node) not in self._bound:
            self._bound[id(node)] = self._any(node)
        result = self._bound[id(node)]
        if is_test and result.kind not in _TESTS:
            expected = "something that is true or false, such as a comparison,"
            raise self._source.refusal(node.place, expected, "a number")
        return result

    def _any(self, node: Node) -> Node:
        if node.kind == "compare" and node.value in ("==", "!="):
            first, second = map(self._labels, node.parts)
            if any(side and not _are_numbers(side.labels) for side in (first, second)):
                return self._same_label(node, first, second)
        if node.parts:
            is_logic = node.kind in ("and", "or", "not")
            return node._replace(parts=tuple(self.bound(part, is_logic) for part in node.parts))
        found = self._labels(node)
        if found is None:
            return Node("column", node.place, list(self._axes).index(node.value))
        column, labels = found
        if not _are_numbers(labels):
            got = f"the labels of {node.value!r}" if node.kind == "name" else repr(node.value)
            raise self._source.refusal(node.place, "a number or a test", got)
        if all(isinstance(label, bool) for label in labels):
            return Node("truths", node.place, (column, np.array([*labels, False])))
        table = np.array([*labels, 0], dtype=float)
        return node if column is None else Node("numbers", node.place, (column, table))

    def _labels(self, node: Node) -> _Labels | None:
        """Return the labels of a category or a constant, and `None` for any other node."""
        if node.kind == "constant":
            return _Labels(None, (node.value,))
        if node.kind != "name":
            return None
        if node.value not in self._axes:
            expected = f"one of the inputs {list(self._axes)[:20]}"
            raise self._source.refusal(node.place, expected, f"the unknown name {node.value!r}")
        column = list(self._axes).index(node.value)
        self.columns.add(column)
        axis = self._axes[node.value]
        return _Labels(column, axis.labels) if isinstance(axis, Category) else None

    def _same_label(self, node: Node, *sides: Any) -> Node:
        """Compare labels by numbers that stand for them."""
        for side, other, part in zip(sides, sides[::-1], node.parts, strict=True):
            if side is None:
                raise self._source.refusal(
                    part.place, "a label to compare a label with", "a number"
                )
            is_constant = side.column is None
            if is_constant and other is not None and side.labels[0] not in other.labels:
                expected = f"one of the labels {list(other.labels[:20])}"
                raise self._source.refusal(part.place, expected, repr(side.labels[0]))
        known = [*sides[0].labels, *sides[1].labels]
        parts = []
        for side in sides:
            table = np.array([*map(known.index, side.labels), np.nan])
            parts.append(Node("numbers", node.place, (side.column, table)))
        return node._replace(parts=tuple(parts))


def _are_numbers(labels: tuple[Any, ...]) -> bool:
    return all(isinstance(label, int | float) for label in labels)
