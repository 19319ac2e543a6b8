"""Tables as they come back from a lab: CSV and Excel files, DataFrames and dicts, as raw cells."""

import contextlib
import csv
import io
import math
import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas

from r2bo._lab.runs import PathLike, write_atomically
from r2bo._lab.sheets import grids
from r2bo._lab.sheets.grids import MAX_COLUMNS, MAX_LINES, Grid
from r2bo._lab.sheets.titles import names_in
from r2bo._support import checks, labels

MAX_BYTES = 20_000_000  # of a file, and five times that once a workbook is unpacked
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_CONTROLS = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_MOST_CHARACTERS = 32_767  # in a workbook's cell
ABSENT = object()  # the cell of a dict that lacks that key


class Table(NamedTuple):
    """Cells under a header, with the number that each row has for the user.

    Attributes:
        delimiter: That of a CSV file. Its cells are all text.
    """

    header: list[Any]
    rows: list[tuple[Any, list[Any]]]
    delimiter: str | None = None


def read_table(
    rows: Any,
    names: Collection[str],
    *,
    argument: str = "rows",
    outputs: Collection[str] = (),
    sheet: str | None = None,
) -> Table:
    """Read a path, a DataFrame, a row or a list of rows, whose header has some of `names`."""
    if isinstance(rows, str | os.PathLike):
        table = _read_file(Path(rows), names, outputs, sheet)
    elif sheet is not None:
        raise ValueError(f"sheet must be None unless rows is the path of a workbook, got {sheet!r}")
    elif isinstance(rows, pandas.DataFrame):
        table = _with_index(rows.columns, rows.astype(object).to_numpy().tolist(), rows.index)
    else:
        table = _of_records(rows, argument)
    checks.limit("the number of rows", len(table.rows), MAX_LINES)
    checks.limit("the number of columns", len(table.header), MAX_COLUMNS)
    return table


def _of_records(rows: Any, argument: str) -> Table:
    """Read a dict of columns, a row, or a list of rows."""
    records = _as_dicts(rows, argument)
    header = list(dict.fromkeys(name for record in records for name in record))
    cells = [[_plain(record.get(name, ABSENT)) for name in header] for record in records]
    if isinstance(rows, Mapping):
        for column in rows.values():
            if isinstance(column, pandas.Series):
                return _with_index(header, cells, column.index)
    return _with_index(header, cells, pandas.RangeIndex(len(cells)))


def _with_index(titles: Any, cells: list[list[Any]], index: pandas.Index) -> Table:
    """Take each named level of an index as a column, unless there is an equal one already."""
    header = list(titles)
    for level, name in enumerate(index.names):
        if name is None:
            continue
        values = index.get_level_values(level).tolist()
        if name in header:
            column = [row[header.index(name)] for row in cells]
            if pandas.Index(column).equals(pandas.Index(values)):
                continue
        header.append(name)
        cells = [[*row, value] for row, value in zip(cells, values, strict=True)]
    return Table(header, list(zip(index, cells, strict=True)))


def _as_dicts(rows: Any, argument: str) -> list[dict[Any, Any]]:
    if isinstance(rows, Mapping):
        labels.check_rows_align({f"the column {name!r}": one for name, one in rows.items()})
        plain = {name: _plain(value) for name, value in rows.items()}
        sizes = {name: len(one) for name, one in plain.items() if isinstance(one, list | tuple)}
        if len(set(sizes.values())) > 1:
            raise ValueError(f"{argument} must have columns of one length, got {sizes}")
        places = range(max(sizes.values(), default=1))
        return [plain | {name: plain[name][k] for name in sizes} for k in places]
    records = [rows] if isinstance(rows, pandas.Series) else rows
    if not isinstance(records, list | tuple) or not all(
        isinstance(one, Mapping | pandas.Series) for one in records
    ):
        raise TypeError(
            f"{argument} must be a DataFrame, a dict, a list of dicts or a path, got {rows!r}"
        )
    return [dict(one.items()) for one in records]


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


class _Header(NamedTuple):
    """The line of a grid that holds most of the declared names.

    Attributes:
        names: Those that it holds.
        filled: Those among them that have a number somewhere below.
    """

    names: set[str]
    filled: set[str]
    line: int

    @classmethod
    def of(cls, grid: Grid, names: Collection[str]) -> "_Header":
        found = ((names_in(grid[line], names), line) for line in list(grid)[:100])
        places, line = max(found, key=lambda pair: len(pair[0]), default=({}, 0))
        below = [row for number, row in grid.items() if number > line]
        filled = set()
        for name, k in places.items():
            if any(k < len(row) and _looks_numeric(row[k]) for row in below):
                filled.add(name)
        return cls(names=set(places), filled=filled, line=line)


def _looks_numeric(cell: Any) -> bool:
    return not isinstance(cell, str) or cell.strip(" <>+-.")[:1].isdigit()


def _read_file(
    path: Path, names: Collection[str], outputs: Collection[str], sheet: str | None
) -> Table:
    found, is_text = _read_grids(path)
    if sheet is not None and (is_text or sheet not in found):
        raise ValueError(f"sheet must be one of {[] if is_text else list(found)}, got {sheet!r}")
    headers = {key: _Header.of(grid, names) for key, grid in found.items() if sheet in (None, key)}

    def merit(key: str) -> tuple[bool, int]:
        has_results = bool(headers[key].filled & set(outputs))
        return has_results, len(headers[key].names)

    best = max(headers, key=merit)
    if not headers[best].names:
        raise ValueError(f"rows must have a header with some of {list(names)}, got none in {path}")
    if not is_text:
        _check_one_worksheet(path, headers, best, wanted=set(outputs or names))
    grid = found[best]
    line = headers[best].line
    rows = [(number, row) for number, row in grid.items() if number > line and row != grid[line]]
    checks.limit(f"the number of rows in {path}", len(grid), MAX_LINES)
    if not is_text:
        return Table(grid[line], rows)
    for number, row in rows:
        if grids.takes_in_rows(row, delimiter=best, width=len(grid[line])):
            raise ValueError(
                f"rows must close each quotation mark, got one in row {number} of {path} that "
                "takes in the cells after it. Nothing was recorded."
            )
    return Table(grid[line], rows, delimiter=best)


def _read_grids(path: Path) -> tuple[dict[str, Grid], bool]:
    """Return a file's cells by worksheet or by delimiter, and whether it is a text file."""
    checks.limit(f"the size of {path} in bytes", path.stat().st_size, MAX_BYTES)
    content = path.read_bytes()
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(
            f"rows must be a CSV or .xlsx file, got an old or locked workbook: {path}. Save it as "
            ".xlsx, with no password."
        )
    if content.startswith(b"PK\x03\x04"):
        return grids.of_workbook(content, path, most_bytes=5 * MAX_BYTES), False
    return grids.of_text(content), True


def _check_one_worksheet(
    path: Path, headers: dict[str, _Header], best: str, wanted: set[str]
) -> None:
    """Refuse a workbook where another worksheet may hold further runs, or a further column."""
    rivals = []
    for title, header in headers.items():
        further = header.filled - headers[best].names
        has_results = header.filled & wanted and (len(header.names) > 1 or further)
        extends_runs = "run" in header.filled and further
        if title == best or has_results or extends_runs:
            rivals.append(title)
    if len(rivals) > 1:
        raise ValueError(
            f"rows must have its results on one worksheet, got {rivals} in {path}. Name one with "
            "tell's sheet=, or pass it as a DataFrame."
        )


def write_table(frame: pandas.DataFrame, path: PathLike) -> None:
    """Write a new CSV or .xlsx file in which no text is taken for a formula."""
    suffix = checks.path(path).suffix.lower()
    rows = [list(frame.columns), *frame.to_numpy(object).tolist()]
    if suffix not in (".csv", ".xlsx"):
        raise ValueError(f"path must end in .csv or .xlsx, got {str(path)!r}")
    rows = [[_written(cell) for cell in row] for row in rows]
    content = _as_csv(rows) if suffix == ".csv" else _as_workbook(rows)
    if os.path.exists(path):  # it may hold results by now
        raise FileExistsError(f"path must be a new file, got {str(path)!r}")
    write_atomically(path, content)


def _written(cell: Any) -> Any:
    if cell != cell:  # NaN
        return ""
    return "None" if cell is None else cell


def _as_csv(rows: list[list[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows([_quoted(cell) for cell in row] for row in rows)
    return text.getvalue().encode("utf-8-sig")


def _as_workbook(rows: list[list[Any]]) -> bytes:
    import openpyxl

    book = openpyxl.Workbook()
    for line, row in enumerate(rows, 1):
        for column, value in enumerate(row, 1):
            if value != "":
                cell = book.active.cell(line, column, _for_workbook(value))
                if isinstance(value, str):
                    cell.data_type = "s"
                    cell.number_format = "@"
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def _quoted(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(FORMULA_STARTS) else cell


def unquoted(text: str) -> str:
    """Take off the apostrophe that a CSV file from `write_table` has before such text."""
    return text[1:] if text.startswith("'") and text[1:].startswith(FORMULA_STARTS) else text


def _for_workbook(cell: Any) -> Any:
    """A workbook's cell holds no control characters, and only so many others."""
    return _CONTROLS.sub(" ", cell)[:_MOST_CHARACTERS] if isinstance(cell, str) else cell


def is_copy_of(cell: Any, note: Any) -> bool:
    """Whether a cell is what a sheet makes of a note, so that it corrects nothing."""
    if type(note) in (int, float) and not (type(note) is type(cell) is int):
        with contextlib.suppress(ValueError):
            return math.isclose(float(cell), note, rel_tol=1e-15)
    copied, original = (unquoted(_for_workbook(str(one))).split() for one in (cell, note))
    return copied == original
