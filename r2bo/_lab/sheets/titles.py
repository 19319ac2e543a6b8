"""Which declared name a column's title stands for."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

_ERROR = re.compile(r"[ _-]+\(?se\)?$")
_UNIT = re.compile(r"(.+?) ?(?:\((.+)\)|\[(.+)\]|[/,] ?(.+)|_?(%))")
# In a unit's place, these say that the column holds something else.
_NO_UNIT = re.compile(
    r"\b(sd|sem|std|stdev|dev|err|error|pred|predicted|expected|target|planned|told)\b"
)


class Column(NamedTuple):
    """A declared name's column: its place in the header, and any unit that its title gives."""

    place: int
    unit: str


def normalized(text: Any) -> str:
    """Return a name or a label without what typing and spreadsheets change in it."""
    return " ".join(unicodedata.normalize("NFKC", str(text)).strip("\ufeff").casefold().split())


def _read(title: Any, known: Collection[str]) -> tuple[str, str] | None:
    """Return the normalized name, and any unit that follows it."""
    # The CSV writer may mark a title as text, and pandas numbers a repeated one.
    text = normalized(title)
    forms = [text, text.removeprefix("'"), re.sub(r"\.\d$", "", text), _ERROR.sub("_se", text)]
    for form in forms:
        if form in known:
            return form, ""
    with_units = [(form, "") for form in forms]
    with_units.append((_ERROR.sub("", text), "_se"))  # as in "yield (%) se"
    for form, suffix in with_units:
        found = _UNIT.fullmatch(form)
        if not found:
            continue
        name = _ERROR.sub("_se", found[1]) + suffix
        unit = next(part for part in found.groups()[1:] if part).strip()
        if name in known and unit not in known and not _NO_UNIT.search(unit):
            return name, unit
    return None


def names_in(header: Sequence[Any], names: Collection[str]) -> dict[str, int]:
    """Return the place of each name that a row of cells has, as a header would."""
    known = {normalized(name): name for name in names}
    places = {}
    for place, cell in enumerate(header):
        found = _read(cell, known) if cell != "" else None
        if found:
            key, _ = found
            places[known[key]] = place
    return places


def columns_of(header: Sequence[Any], names: Collection[str]) -> dict[str, Column]:
    """Return each name's column. A title with no unit goes before one that has a unit."""
    known = {normalized(name): name for name in names}
    candidates = []
    for place, title in enumerate(header):
        found = _read(title, known)
        if found:
            key, unit = found
            candidates.append((known[key], Column(place, unit)))
    columns: dict[str, Column] = {}
    for name, column in sorted(candidates, key=lambda pair: bool(pair[1].unit)):
        if name not in columns:
            columns[name] = column
        elif bool(column.unit) == bool(columns[name].unit):
            got = f"{header[columns[name].place]!r} and {header[column.place]!r}"
            raise ValueError(f"rows must have one column for {name!r}, got {got}")
    _check_error_units(header, columns)
    return columns


def _check_error_units(header: Sequence[Any], columns: dict[str, Column]) -> None:
    for name, column in columns.items():
        error = columns.get(f"{name}_se")
        if column.unit and error and error.unit not in ("", column.unit):
            got = f"{header[column.place]!r} and {header[error.place]!r}"
            raise ValueError(f"rows must have a standard error in its result's unit, got {got}")
