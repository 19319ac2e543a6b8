"""From a table of raw cells to rows of numbers, by the declared names of their columns."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from r2bo._lab.sheets.cells import (
    decimal_marks,
    expected_in,
    is_empty,
    notes_of,
    says_no_value,
    share_of_numbers,
    value_of,
    without_unit,
)
from r2bo._lab.sheets.grids import Merged
from r2bo._lab.sheets.tables import ABSENT, Table, unquoted
from r2bo._lab.sheets.titles import Column, columns_of, normalized
from r2bo._lab.spaces import Label


class Row(NamedTuple):
    """The columns that a row has, by their declared names. An empty cell is NaN.

    Attributes:
        place: What the user calls the row: its line in a file, or its entry in an index.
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


def read_rows(
    table: Table,
    names: Sequence[str],
    *,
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
    reader = _Reader(table=table, columns=columns, labels=labels, outputs=outputs, tests=tests)
    rows = []
    grid = []
    for position, (place, raw_cells) in enumerate(table.rows):
        cells = reader.tidied_cells(place, raw_cells)
        if keep_empty or not all(is_empty(cells[column.place]) for column in columns.values()):
            rows.append(Row(place, position, values={}, guessed=set(), words={}, notes={}))
            grid.append(cells)
    numeric = [column.place for name, column in columns.items() if name not in labels]
    marks = decimal_marks([cells[k] for cells in grid for k in numeric], table.delimiter)
    for row, cells in zip(rows, grid, strict=True):
        reader.fill_values(row, cells, marks)
    shares = reader.fill_notes(rows, grid, marks)
    return rows, shares


def fail_tests(row: Row, tests: Collection[str]) -> None:
    """Take "failed" in a result that passes or fails as said of that test, and not of the run."""
    for name in tests:
        if row.words.get(name) == "failed":
            row.values[name] = 0.0
            del row.words[name]


class _Reader(NamedTuple):
    """The steps of `read_rows`. Their `marks` are the decimal marks that the table uses."""

    table: Table
    columns: dict[str, Column]
    labels: Mapping[str, Sequence[Label]]
    outputs: Sequence[str]
    tests: Collection[str]

    def tidied_cells(self, place: Any, cells: list[Any]) -> list[Any]:
        """Return a cell for each title, with the declared columns unmerged and without units."""
        width = len(self.table.header)
        surplus = cells[width:]
        if self.table.delimiter and not all(map(is_empty, surplus)):
            raise refusal(place, str(width + 1), "nothing, as it has no header", repr(surplus))
        cells = list(cells) + [""] * (width - len(cells))
        for name, column in self.columns.items():
            cell = cells[column.place]
            if isinstance(cell, Merged):
                if name.removesuffix("_se") in self.outputs:
                    raise refusal(place, name, "a value of its own", "a merged cell")
                cell = cell.value
            if name not in self.labels:
                cell = without_unit(cell, column.unit, name)
            cells[column.place] = cell
        return cells

    def fill_values(self, row: Row, cells: list[Any], marks: set[str]) -> None:
        """Read the declared columns into the row."""
        for name, column in self.columns.items():
            cell = cells[column.place]
            if cell is ABSENT:
                continue
            if name in self.outputs and says_no_value(cell):
                row.words[name] = normalized(cell)
                cell = ""
            labels = self.labels.get(name)
            is_test = name in self.tests
            value = value_of(cell, labels=labels, is_test=is_test, marks=marks)
            if value is None:
                expected = expected_in(
                    cell, name=name, labels=labels, is_test=is_test, is_result=name in self.outputs
                )
                raise refusal(row.place, name, expected, repr(cell))
            row.values[name] = value
            if labels is not None and cell is not None and is_empty(cell) and not math.isnan(value):
                row.guessed.add(name)
        given = [name for name in self.outputs if name in row.values]
        has_results = any(not math.isnan(row.values[name]) for name in given)
        if has_results or all(name in self.tests for name in given):
            fail_tests(row, self.tests)

    def fill_notes(
        self, rows: list[Row], grid: list[list[Any]], marks: set[str]
    ) -> dict[str, float]:
        """Read the further columns into the rows. Return each one's share of numbers, by title."""
        declared = {column.place for column in self.columns.values()}
        shares: dict[str, float] = {}
        for k, given in enumerate(self.table.header):
            is_index = k == 0 and not _is_titled(given)  # as pandas writes it
            if k in declared or is_index:
                continue
            filled = [n for n, cells in enumerate(grid) if not is_empty(cells[k])]
            if not filled:
                continue
            title = unquoted(str(given).strip()) if _is_titled(given) else f"column {k + 1}"
            if title in shares:
                title += f" (column {k + 1})"
            cells = [grid[n][k] for n in filled]
            shares[title] = share_of_numbers(cells)
            notes = notes_of(cells, marks, is_text=bool(self.table.delimiter))
            for n, note in zip(filled, notes, strict=True):
                rows[n].notes[title] = note
        return shares


def _is_titled(title: Any) -> bool:
    return not (is_empty(title) or normalized(title).startswith("unnamed:"))
