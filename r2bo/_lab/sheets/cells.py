"""From raw cells to numbers and labels. Whatever could be read in two ways is refused."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas

from r2bo._lab.sheets.grids import Merged, Percent
from r2bo._lab.sheets.tables import ABSENT, Table, unquoted
from r2bo._lab.sheets.titles import columns_of, normalized
from r2bo._lab.spaces import Label

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity|nan)")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # or else three decimals
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '’])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?")
_WORDS = ("failed", "pending")
_TRUTHS = dict.fromkeys(["true", "yes", "y", "pass", "passed"], 1.0)
_TRUTHS |= dict.fromkeys(["false", "no", "n", "fail", "failed"], 0.0)
_READ_AS_MISSING = {"none", "na", "n/a", "nan", "null", "#n/a", "<na>"}  # by pandas


class Row(NamedTuple):
    """The columns that a row has, by their declared names. An empty cell is NaN.

    Attributes:
        position: Its place among all rows, from zero.
        guessed: The empty cells that are taken for a label, such as "None", which pandas loses.
        words: The results whose cells say "failed" or "pending".
        notes: The further columns that are not empty, by their titles.
    """

    place: Any
    position: int
    values: dict[str, float]
    guessed: set[str]
    words: dict[str, str]
    notes: dict[str, Any]


def refusal(place: Any, column: str, expected: str, got: Any) -> ValueError:
    return ValueError(
        f"row {place}, column {column!r} must hold {expected}, got {got}. Nothing was recorded."
    )


def _is_empty(cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    return cell is ABSENT or pandas.isna(cell) is True


def read_rows(
    table: Table,
    names: Sequence[str],
    labels: Mapping[str, Sequence[Label]],
    outputs: Sequence[str],
    keep_empty: bool = False,
    tests: Collection[str] = (),
) -> tuple[list[Row], dict[str, float]]:
    """Return the rows that are not empty, with each label as its place among `labels`.

    Also return the share of numbers in each other column that is not empty, by its title.
    The `tests` are the outputs that pass or fail.
    """
    columns = columns_of(table.header, names)
    if table.rows and not columns and not keep_empty:
        raise ValueError(f"rows must have some of the columns {list(names)}, got {table.header}")
    width, rows, places = len(table.header), [], [index for index, _ in columns.values()]
    for position, (place, cells) in enumerate(table.rows):
        if table.delimiter and not all(map(_is_empty, cells[width:])):
            raise refusal(
                place, str(width + 1), "nothing, as it has no header", repr(cells[width:])
            )
        cells = [*cells, *[""] * (width - len(cells))]
        for name, (index, unit) in columns.items():
            if isinstance(cell := cells[index], Merged):
                if name.removesuffix("_se") in outputs:
                    raise refusal(place, name, "a value of its own", "a merged cell")
                cell = cell.value
            cells[index] = cell if name in labels else _without_unit(cell, unit, name)
        if keep_empty or not all(_is_empty(cells[index]) for index in places):
            rows.append((Row(place, position, {}, set(), {}, {}), cells))
    numeric = [index for name, (index, _) in columns.items() if name not in labels]
    marks = _decimal_marks([cells[i] for _, cells in rows for i in numeric], table.delimiter)
    for row, cells in rows:
        for name, (index, _) in columns.items():
            if (cell := cells[index]) is ABSENT:
                continue
            if name in outputs and says_no_value(cell):
                row.words[name], cell = normalized(cell), ""
            own = labels.get(name)
            if (value := _value(cell, own, name in tests, marks)) is None:
                expected = _expected(cell, name, own, outputs, name in tests)
                raise refusal(row.place, name, expected, repr(cell))
            row.values[name] = value
            if own is not None and cell is not None and _is_empty(cell) and not math.isnan(value):
                row.guessed.add(name)
        has_results = any(not math.isnan(row.values.get(name, math.nan)) for name in outputs)
        if has_results or all(name in tests for name in outputs if name in row.values):
            fail_tests(row, tests)
    others: dict[str, float] = {}
    for index, given in enumerate(table.header):
        filled = [(row, cells[index]) for row, cells in rows if not _is_empty(cells[index])]
        if index not in places and filled and (index or _is_titled(given)):  # or else an index
            title = unquoted(str(given).strip()) if _is_titled(given) else f"column {index + 1}"
            title += f" (column {index + 1})" * (title in others)
            others[title] = _share_of_numbers(own_cells := [cell for _, cell in filled])
            for (row, _), note in zip(
                filled, _notes(own_cells, marks, bool(table.delimiter)), strict=True
            ):
                row.notes[title] = note
    return [row for row, _ in rows], others


def fail_tests(row: Row, tests: Collection[str]) -> None:
    """Take "failed" in a result that passes or fails as said of that test, and not of the run."""
    for name in tests:
        if row.words.get(name) == "failed":
            row.values[name] = 0.0
            del row.words[name]


def says_no_value(cell: Any) -> bool:
    """Whether a result's cell says "failed" or "pending"."""
    return isinstance(cell, str) and normalized(cell) in _WORDS


def read_cell(
    place: str, cell: Any, labels: Sequence[Label] | None, is_test: bool = False
) -> float:
    """Read one value that is given apart from any sheet."""
    cell = cell.item() if hasattr(cell, "item") else cell
    if (value := _value(cell, labels, is_test, _decimal_marks([cell], None))) is None:
        raise ValueError(
            f"{place} must hold {_expected(cell, '', labels, (), is_test)}, got {cell!r}"
        )
    return value


def _value(
    cell: Any, labels: Sequence[Label] | None, is_test: bool, marks: set[str]
) -> float | None:
    if labels is not None:
        return _label(cell, labels, marks)
    number = _number(cell, marks)
    if is_test and not _is_empty(cell):
        return number if number in (0, 1) else _TRUTHS.get(normalized(cell))
    return number


def _notes(cells: list[Any], marks: set[str], is_text: bool) -> list[Any]:
    """Return a further column's cells as JSON values.

    In a text file they are numbers if all of them clearly are, unlike a lot called 007.
    """
    cells = list(map(unquoted, cells)) if is_text else cells
    if is_text and all(re.fullmatch(r"-?(0|[1-9]\d{0,14})([.,]\d+)?", c.strip()) for c in cells):
        numbers: list[Any] = [
            int(c) if c.strip().lstrip("-").isdigit() else _number(c, marks) for c in cells
        ]
        cells = cells if None in numbers else numbers
    cells = [cell.value if isinstance(cell, Merged) else cell for cell in cells]
    cells = [f"{cell.shown:g}%" if isinstance(cell, Percent) else cell for cell in cells]
    cells = [cell.item() if isinstance(cell, np.number | np.bool_) else cell for cell in cells]
    return [
        c if type(c) in (bool, int) or (type(c) is float and math.isfinite(c)) else str(c)
        for c in cells
    ]


def _without_unit(cell: Any, unit: str, name: str) -> Any:
    """Take the column's own unit off a cell, as from 70% under the title "yield (%)"."""
    unit = "%" if "%" in unit + name else unit
    if isinstance(cell, Percent):
        return cell.shown if unit == "%" else cell
    text = normalized(cell) if unit and isinstance(cell, str) else ""
    return text.removesuffix(unit) if text.endswith(unit) and re.search(r"\d", text) else cell


def _is_titled(title: Any) -> bool:
    return not (_is_empty(title) or normalized(title).startswith("unnamed:"))


def _share_of_numbers(cells: list[Any]) -> float:
    bare = [_without_unit(cell, "%", "") for cell in cells]
    return sum(any(_number(cell, {m}) is not None for m in ",.") for cell in bare) / len(cells)


def _expected(
    cell: Any, name: str, labels: Sequence[Label] | None, outputs: Sequence[str], is_test: bool
) -> str:
    if is_test:
        return "True or False, yes or no, pass or fail, or nothing"
    if labels is not None:
        return f"one of {list(labels[:20])}" + (" and so on" if len(labels) > 20 else "")
    if isinstance(cell, Percent) or _tidied(cell).endswith("%"):
        return f"a plain number, as 70% could be 70 or 0.7 (under the title '{name} (%)' it is 70)"
    if _THOUSANDS.fullmatch(_tidied(cell)):
        return (
            "a number with no mark that could separate either thousands or decimals (leave the "
            "mark out, or add a zero at the end)"
        )
    return "a number, 'failed', 'pending' or nothing" if name in outputs else "a number, or nothing"


def _tidied(cell: Any) -> str:
    text = str(cell).strip().lower().replace("\u2212", "-").removeprefix("'")
    return re.sub(r"\s", " ", text)


def _decimal_marks(cells: list[Any], delimiter: str | None) -> set[str]:
    """Return the decimal marks that some number shows beyond doubt, or else the likely one."""
    marks = set()
    for text in (_tidied(cell) for cell in cells if isinstance(cell, str)):
        found = re.findall("[.,]", text)
        if found and found.count(found[-1]) == 1 and not _THOUSANDS.fullmatch(text):
            marks.add(found[-1])
    texts = [cell.strip() for cell in cells if isinstance(cell, str)]
    if marks or (delimiter == ";" and "." not in "".join(texts)):
        return marks or {","}
    # Where commas are decimal, 1.250 beside 980 is more likely to be 1250.
    has_hundreds = any(re.fullmatch(r"[+-]?\d{3}", text) for text in texts)
    return set() if delimiter == ";" or (delimiter != "," and has_hundreds) else {"."}


def _number(cell: Any, marks: set[str]) -> float | None:
    """Return NaN for an empty cell, and `None` for one that is not clearly a number."""
    if _is_empty(cell):
        return math.nan
    if not isinstance(cell, str):
        try:
            return None if isinstance(cell, bool) else float(cell)
        except (TypeError, ValueError, OverflowError):
            return None
    text = _tidied(cell)
    if _THOUSANDS.fullmatch(text):
        if marks != {text[-4]}:
            return None
    elif grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    text = text.replace(",", ".")
    return float(text) if _NUMBER.fullmatch(text) else None


def _label(cell: Any, labels: Sequence[Label], marks: set[str]) -> float | None:
    """Match exactly, then as text, then as the number that a spreadsheet made of a label."""
    if _is_empty(cell):
        lost = [k for k, label in enumerate(labels) if normalized(label) in _READ_AS_MISSING | {""}]
        is_lost = not isinstance(cell, str) or None in labels or "" in labels
        return float(lost[0]) if is_lost and len(lost) == 1 else math.nan
    text, number = normalized(cell), _number(cell, marks)
    for matches in (
        lambda label: str(label) == str(cell),
        lambda label: normalized(label) in (text, text.removeprefix("'")),
        lambda label: (
            isinstance(label, str | Real)
            and number is not None
            and _number(str(label), {"."}) == number
        ),
    ):
        if places := [k for k, label in enumerate(labels) if matches(label)]:
            return float(places[0]) if len(places) == 1 else None
    return None
