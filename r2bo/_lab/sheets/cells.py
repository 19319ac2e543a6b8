"""From raw cells to numbers and labels. Whatever could be read in two ways is refused."""

import math
import re
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas

from r2bo._lab.sheets.grids import Merged, Percent
from r2bo._lab.sheets.tables import ABSENT, unquoted
from r2bo._lab.sheets.titles import normalized
from r2bo._lab.spaces import Label

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity|nan)")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # or else three decimals
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '’])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?")
_CLEAR_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})([.,]\d+)?")  # with no leading zero to lose
_WORDS = ("failed", "pending")
_TRUTHS = dict.fromkeys(["true", "yes", "y", "pass", "passed"], 1.0)
_TRUTHS |= dict.fromkeys(["false", "no", "n", "fail", "failed"], 0.0)
_READ_AS_MISSING = {"none", "na", "n/a", "nan", "null", "#n/a", "<na>"}  # by pandas


def is_empty(cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    return cell is ABSENT or pandas.isna(cell) is True


def says_no_value(cell: Any) -> bool:
    """Whether a result's cell says "failed" or "pending"."""
    return isinstance(cell, str) and normalized(cell) in _WORDS


def read_cell(
    place: str, cell: Any, labels: Sequence[Label] | None, is_test: bool = False
) -> float:
    """Read one value that is given apart from any sheet."""
    cell = cell.item() if hasattr(cell, "item") else cell
    value = value_of(cell, labels=labels, is_test=is_test, marks=decimal_marks([cell], None))
    if value is None:
        expected = expected_in(cell, name="", labels=labels, is_test=is_test, is_result=False)
        raise ValueError(f"{place} must hold {expected}, got {cell!r}")
    return value


def value_of(
    cell: Any, *, labels: Sequence[Label] | None, is_test: bool, marks: set[str]
) -> float | None:
    """Return a cell's number or its label's place: NaN if it is empty, and `None` if unreadable."""
    if labels is not None:
        return _label(cell, labels, marks)
    number = _number(cell, marks)
    if is_test and not is_empty(cell):
        return number if number in (0, 1) else _TRUTHS.get(normalized(cell))
    return number


def notes_of(cells: list[Any], marks: set[str], is_text: bool) -> list[Any]:
    """Return a further column's cells as JSON values.

    In a text file they are numbers if all of them clearly are, unlike a lot called 007.
    """
    if is_text:
        cells = [unquoted(cell) for cell in cells]
        if all(_CLEAR_NUMBER.fullmatch(cell.strip()) for cell in cells):
            numbers = [_whole_or_decimal(cell, marks) for cell in cells]
            if None not in numbers:
                cells = numbers
    return [_as_json(cell) for cell in cells]


def _whole_or_decimal(text: str, marks: set[str]) -> float | None:
    return int(text) if text.strip().lstrip("-").isdigit() else _number(text, marks)


def _as_json(cell: Any) -> Any:
    if isinstance(cell, Merged):
        cell = cell.value
    if isinstance(cell, Percent):
        return f"{cell.shown:g}%"
    if isinstance(cell, np.number | np.bool_):
        cell = cell.item()
    if type(cell) in (bool, int) or (type(cell) is float and math.isfinite(cell)):
        return cell
    return str(cell)


def without_unit(cell: Any, unit: str, name: str) -> Any:
    """Take the column's own unit off a cell, as from 70% under the title "yield (%)"."""
    unit = "%" if "%" in unit + name else unit
    if isinstance(cell, Percent):
        return cell.shown if unit == "%" else cell
    text = normalized(cell) if unit and isinstance(cell, str) else ""
    return text.removesuffix(unit) if text.endswith(unit) and re.search(r"\d", text) else cell


def share_of_numbers(cells: list[Any]) -> float:
    count = 0
    for cell in cells:
        bare = without_unit(cell, unit="%", name="")
        if any(_number(bare, {mark}) is not None for mark in ",."):
            count += 1
    return count / len(cells)


def expected_in(
    cell: Any, *, name: str, labels: Sequence[Label] | None, is_test: bool, is_result: bool
) -> str:
    """Say, for an error, what an unreadable cell of the column `name` should hold."""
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
    return "a number, 'failed', 'pending' or nothing" if is_result else "a number, or nothing"


def _tidied(cell: Any) -> str:
    text = str(cell).strip().lower().replace("\u2212", "-").removeprefix("'")
    return re.sub(r"\s", " ", text)


def decimal_marks(cells: list[Any], delimiter: str | None) -> set[str]:
    """Return the decimal marks that some number shows beyond doubt, or else the likely one."""
    texts = [cell.strip() for cell in cells if isinstance(cell, str)]
    marks = set()
    for text in map(_tidied, texts):
        found = re.findall("[.,]", text)
        if found and found.count(found[-1]) == 1 and not _THOUSANDS.fullmatch(text):
            marks.add(found[-1])
    if marks:
        return marks
    if delimiter == ";":
        return set() if "." in "".join(texts) else {","}
    # Where commas are decimal, 1.250 beside 980 is more likely to be 1250.
    has_hundreds = any(re.fullmatch(r"[+-]?\d{3}", text) for text in texts)
    return set() if delimiter != "," and has_hundreds else {"."}


def _number(cell: Any, marks: set[str]) -> float | None:
    """Return NaN for an empty cell, and `None` for one that is not clearly a number."""
    if is_empty(cell):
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
    else:
        grouped = _GROUPED.fullmatch(text)
        if grouped:
            text = text.replace(grouped[1], "")
    text = text.replace(",", ".")
    return float(text) if _NUMBER.fullmatch(text) else None


def _label(cell: Any, labels: Sequence[Label], marks: set[str]) -> float | None:
    """Match exactly, then as text, then as the number that a spreadsheet made of a label."""
    if is_empty(cell):
        lost = [k for k, label in enumerate(labels) if normalized(label) in _READ_AS_MISSING | {""}]
        is_lost = not isinstance(cell, str) or None in labels or "" in labels
        return float(lost[0]) if is_lost and len(lost) == 1 else math.nan
    text = normalized(cell)
    number = _number(cell, marks)
    places = [k for k, label in enumerate(labels) if str(label) == str(cell)]
    if not places:
        spellings = (text, text.removeprefix("'"))
        places = [k for k, label in enumerate(labels) if normalized(label) in spellings]
    if not places and number is not None:
        places = [k for k, label in enumerate(labels) if _label_as_number(label) == number]
    return float(places[0]) if len(places) == 1 else None


def _label_as_number(label: Label) -> float | None:
    return _number(str(label), {"."}) if isinstance(label, str | Real) else None
