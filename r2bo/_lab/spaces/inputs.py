"""The kinds of input, as users declare them."""

import dataclasses
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas

from r2bo._lab.spaces.parser import Source, parse
from r2bo._support import checks

Label: TypeAlias = str | int | float | bool | None


def _set(target: Any, **fields: Any) -> None:
    """Give a frozen dataclass the checked forms of its fields."""
    vars(target).update(fields)


def _check_when(when: Any) -> None:
    if when is not None:
        parse(Source("when", when))


def _listed(name: str, values: Any) -> list[Any]:
    if isinstance(values, str | bytes | Mapping | set) or not isinstance(values, Iterable):
        raise TypeError(f"{name} must be a list, got {values!r}")
    items = values.tolist() if hasattr(values, "tolist") else values
    result = [item.item() if isinstance(item, np.generic) else item for item in items]
    if not result or len(set(map(repr, result))) < len(result):
        raise ValueError(f"{name} must be a non-empty list with no repeats, got {result[:20]}")
    return result


@dataclasses.dataclass(frozen=True)
class Real:
    """A number from `low` to `high`.

    Args:
        low: The least value, in your own units.
        high: The greatest value. If it equals `low`, the input is fixed.
        log: Search and model it on a log scale.
        step: Allow only `low`, `low + step`, and so on.
        when: An expression of other inputs, such as `"primer"`. Where it is false, this input does
            not apply, and is empty in every table.

    Raises:
        ValueError: If `high` is below `low`, or `low` is not positive on a log scale.

    Examples:
        >>> Real(60, 120, step=5).high
        120.0
    """

    low: float
    high: float
    log: bool = False
    step: float | None = None
    when: str | None = None

    def __post_init__(self) -> None:
        _check_when(self.when)
        low = checks.number("low", self.low, -math.inf)
        _set(self, low=low, high=checks.number("high", self.high, low))
        if checks.flag("log", self.log) and low <= 0:
            raise ValueError(f"low must be positive on a log scale, got {low}")
        if self.step is not None:
            _set(self, step=checks.number("step", self.step, strict=True))


@dataclasses.dataclass(frozen=True)
class Integer:
    """A whole number from `low` to `high`, both included.

    Args:
        low: The least value.
        high: The greatest value.
        log: Search and model it on a log scale.
        step: Allow only `low`, `low + step`, and so on.
        when: An expression of other inputs, such as `"primer"`. Where it is false, this input does
            not apply, and is empty in every table.

    Raises:
        TypeError: If a bound or the step is not a whole number.
        ValueError: If `high` is below `low`, or `low` is not positive on a log scale.

    Examples:
        >>> Integer(1, 3, when="primer").when
        'primer'
    """

    low: int
    high: int
    log: bool = False
    step: int = 1
    when: str | None = None

    def __post_init__(self) -> None:
        low = checks.integer("low", self.low, -(2**53), 2**53)
        high = checks.integer("high", self.high, low, 2**53)
        _set(self, low=low, high=high, step=checks.integer("step", self.step))
        Real(low, high, log=self.log, when=self.when)  # checks the remaining fields


@dataclasses.dataclass(frozen=True)
class Levels:
    """One of some numbers, such as the plate sizes 6, 24 and 96.

    They are modelled on a log scale if that spreads them far more evenly.

    Args:
        values: The numbers, in any order.
        when: An expression of other inputs, such as `"primer"`. Where it is false, this input does
            not apply, and is empty in every table.

    Raises:
        ValueError: If there are none, or one comes twice or is not finite.

    Examples:
        >>> Levels([96, 6, 24]).values
        (6, 24, 96)
    """

    values: Sequence[float]
    when: str | None = None

    def __post_init__(self) -> None:
        _check_when(self.when)
        values = _listed("values", self.values)
        for value in values:
            checks.number("each of values", value, -math.inf)
        _set(self, values=tuple(sorted(set(values))))


@dataclasses.dataclass(frozen=True)
class Choice:
    """One of some labels, in no order.

    Args:
        labels: Text, numbers, bools or `None`.
        descriptors: Numbers that say how alike the labels are, with one row for each: a DataFrame
            indexed by label, a dict from label to row, or an array in the order of `labels`.
        when: An expression of other inputs, such as `"primer"`. Where it is false, this input does
            not apply, and is empty in every table.

    Raises:
        ValueError: If two labels would look alike in a sheet, or the descriptors do not give each
            label a row of its own.

    Examples:
        >>> Choice(["PPh3", "PCy3"], descriptors={"PPh3": [145], "PCy3": [170]}).descriptors
        ((145.0,), (170.0,))
    """

    labels: Sequence[Label]
    descriptors: Any = None
    when: str | None = None

    def __post_init__(self) -> None:
        _check_when(self.when)
        labels = _listed("labels", self.labels)
        for label in labels:
            if not isinstance(label, Label) or label != label or label in (math.inf, -math.inf):
                raise TypeError(
                    f"labels must be text, finite numbers, bools or None, got {label!r}"
                )
        if len({str(label).strip() for label in labels}) < len(labels):
            raise ValueError(f"labels must look different when written in a sheet, got {labels}")
        _set(self, labels=tuple(labels))
        if self.descriptors is not None:
            _set(self, descriptors=_descriptors(self.descriptors, labels))


def _descriptors(table: Any, labels: list[Label]) -> tuple[tuple[float, ...], ...]:
    if hasattr(table, "columns"):
        table = _numeric_columns(table, labels)
    if hasattr(table, "iloc"):
        table = _rows_of_frame(table, labels)
    if isinstance(table, Mapping):
        missing = [label for label in labels if label not in table]
        if missing:
            raise ValueError(f"descriptors must have a row for each label, got none for {missing}")
        table = [table[label] for label in labels]
    values = checks.tensor("descriptors", table, "labels x descriptors", (1, 2)).double().cpu()
    if len(values) != len(labels):
        raise ValueError(
            f"descriptors must have a row for each of {len(labels)} labels, got {len(values)}"
        )
    result = tuple(map(tuple, values.reshape(len(labels), -1).tolist()))
    alike = [label for label, row in zip(labels, result, strict=True) if result.count(row) > 1]
    if alike:
        raise ValueError(f"descriptors must tell the labels apart, got equal rows for {alike}")
    return result


def _rows_of_frame(table: Any, labels: list[Label]) -> Any:
    """Return a DataFrame's or a Series' rows by label, or as a list if its index only counts."""
    is_repeat = table.reset_index(allow_duplicates=True).duplicated().to_numpy()
    table = table[~is_repeat]
    twice = [label for label in table.index[table.index.duplicated()] if label in labels]
    if twice:
        raise ValueError(f"descriptors must have one row for each label, got more for {twice}")
    is_unnamed = list(table.index) == list(range(len(table))) and set(table.index) != set(labels)
    rows = list(table.to_numpy())
    return rows if is_unnamed else dict(zip(table.index, rows, strict=True))


def _numeric_columns(table: Any, labels: list[Label]) -> Any:
    """Make a column that holds the labels the index, and leave out other columns of text."""
    for name in list(table.columns[~table.columns.duplicated()]):
        column = table[name]
        if column.ndim > 1 or column.dtype.kind in "biuf":
            continue
        is_text = pandas.to_numeric(column, errors="coerce").isna()
        if set(labels) <= set(column) and not set(labels) <= set(table.index):
            table = table.set_index(name)
        elif is_text.all():
            warnings.warn(
                f"The descriptors' column {name!r} is text, and is left out.", stacklevel=5
            )
            table = table.drop(columns=name)
        elif is_text.any():
            raise ValueError(
                f"descriptors must have a number in each cell of the column {name!r}, got "
                f"{column[is_text].iloc[0]!r}. Fill it in, or drop the column."
            )
    return table


@dataclasses.dataclass(frozen=True)
class Context:
    """An input that is recorded and modelled but never chosen, such as the humidity or the product.

    `Campaign.ask` takes its value in `where`. A run in another context informs the model, and does
    not count as achieved.

    Args:
        input: The `Real`, `Integer`, `Levels` or `Choice` that says which values it takes.

    Raises:
        TypeError: If it is given anything else.

    Examples:
        >>> Context(Choice(["last year's", "new"])).input.labels
        ("last year's", 'new')
    """

    input: Real | Integer | Levels | Choice

    def __post_init__(self) -> None:
        if not isinstance(self.input, Real | Integer | Levels | Choice):
            raise TypeError(f"input must be a Real, Integer, Levels or Choice, got {self.input!r}")


Input: TypeAlias = Real | Integer | Levels | Choice | Context


def plain(spec: Input) -> Real | Integer | Levels | Choice:
    """Return the input, or the one that a context holds."""
    return spec.input if isinstance(spec, Context) else spec
