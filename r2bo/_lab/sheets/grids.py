"""The cells of CSV and Excel files."""

import codecs
import csv
import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from r2bo._support import checks

MAX_COLUMNS = 2_000
MAX_LINES = 2 * checks.MAX_POINTS  # that are not empty, titles included
# A character that is added to a text as its last line. If a cell holds it, that cell's quotation
# mark was never closed.
END = "\ue000"
Grid = dict[int, list[Any]]  # the rows that are not empty, by their numbers from 1


class Percent(NamedTuple):
    """A cell that is formatted as a percentage, with the number that it shows."""

    shown: float

    def __repr__(self) -> str:
        return f"a cell formatted as {self.shown:g}%"


class Merged(NamedTuple):
    """A cell that is merged with the one above it, which holds the value."""

    value: Any


def _filled(rows: Iterable[list[Any]]) -> Grid:
    grid: Grid = {}
    for line, row in enumerate(rows, 1):
        if any(cell != "" for cell in row) and row != [END] and len(grid) <= MAX_LINES:
            grid[line] = row
    return grid


def of_text(content: bytes) -> dict[str, Grid]:
    """Return the cells under each delimiter."""
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    lines = list(io.StringIO(f"{text}\n{END}", newline=""))
    return {mark: _filled(_rows(lines, mark)) for mark in ",;\t|"}


def _rows(lines: list[str], delimiter: str) -> Iterator[list[str]]:
    """Under the wrong delimiter, a quotation mark may open a cell that outgrows the reader."""
    try:
        yield from csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    except csv.Error:
        yield ["", END]


def takes_in_rows(row: list[str], delimiter: str, width: int) -> bool:
    """Tell what follows a stray quotation mark from a note of several lines.

    A line inside such a cell has the cells of a row, with numbers wherever this row has them.
    """
    is_number = re.compile(r"\s*[+-]?[\d.,]+(e[+-]?\d+)?\s*", re.IGNORECASE).fullmatch
    for place, cell in enumerate(row):
        for line in cell.splitlines()[1:]:
            fields = line.split(delimiter)
            pairs = zip(row[:place], fields, strict=False)
            below_numbers = [field for above, field in pairs if is_number(above)]
            is_alike = all(is_number(field) or not field.strip() for field in below_numbers)
            if len(fields) in (width, place + 1) and is_alike and any(map(is_number, fields[:-1])):
                return True
    return any(END in cell for cell in row)


def of_workbook(content: bytes, path: Path, most_bytes: int) -> dict[str, Grid]:
    """Return the cells of each worksheet. A formula that was never computed is left as text."""
    import openpyxl

    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        parts = archive.namelist()
        if "[Content_Types].xml" not in parts or "xl/workbook.bin" in parts:
            raise ValueError(
                f"rows must be a CSV or .xlsx file, got another kind of archive, such as an .ods "
                f"file: {path}. Save it as .xlsx or CSV."
            )
        size = sum(part.file_size for part in archive.infolist())
        checks.limit(f"the unpacked size of {path} in bytes", size, most_bytes)
        computed = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        written = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=False)
        return {
            sheet.title: _worksheet(sheet, written[sheet.title], archive)
            for sheet in computed.worksheets
        }
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise ValueError(f"rows must be a CSV or .xlsx file, got a damaged one: {path}") from error


def _worksheet(computed: Any, written: Any, archive: zipfile.ZipFile) -> Grid:
    for sheet in (computed, written):
        sheet.reset_dimensions()  # they may count a million formatted rows
    pairs = zip(computed.iter_rows(), written.iter_rows(), strict=True)
    grid = _filled(list(map(_cell, first[: MAX_COLUMNS + 1], second)) for first, second in pairs)
    _mark_merged(grid, archive.read(computed._worksheet_path))
    return grid


def _mark_merged(grid: Grid, xml: bytes) -> None:
    """A workbook that is read row by row does not list its merged cells, but its XML does."""
    from openpyxl.utils import range_boundaries

    for cells in re.findall(rb'mergeCell ref="([^"]+)"', xml):
        column, first, _, last = range_boundaries(cells.decode())
        top_row = grid.get(first, [])
        if len(top_row) < column:
            continue
        top = top_row[column - 1]
        for line in range(first + 1, last + 1):
            if line in grid:
                row = grid[line]
                row += [""] * (column - len(row))
                row[column - 1] = Merged(top) if top != "" else ""


def _cell(computed: Any, written: Any) -> Any:
    if computed.value is None:  # the type "str" marks a formula whose result is empty text
        return "" if written.value is None or computed.data_type == "str" else written.value
    # A sign that is quoted, escaped or only pads the cell does not scale the number.
    is_scaled = "%" in re.sub(r'"[^"]*"|[\\_*].|\[[^]]*]', "", computed.number_format)
    if computed.data_type == "n" and is_scaled:
        return Percent(float(f"{100 * computed.value:.15g}"))
    return computed.value
