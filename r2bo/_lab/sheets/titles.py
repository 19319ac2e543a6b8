"""Which declared name a column's title stands for."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import Any

_ERROR = re.compile(r"[ _-]+\(?se\)?$")
_UNIT = re.compile(r"(.+?) ?(?:\((.+)\)|\[(.+)\]|[/,] ?(.+)|_?(%))")
# In a unit's place, these say that the column holds something else.
_NO_UNIT = re.compile(
    r"\b(sd|sem|std|stdev|dev|err|error|pred|predicted|expected|target|planned|told)\b"
)


def normalized(text: Any) -> str:
    """Return a name or a label without what typing and spreadsheets change in it."""
    return " ".join(unicodedata.normalize("NFKC", str(text)).strip("\ufeff").casefold().split())


def _read(title: Any, known: Collection[str]) -> tuple[str, str] | None:
    """Return the normalized name, and any unit that follows it."""
    # The CSV writer may mark a title as text, and pandas numbers a repeated one.
    text = normalized(title)
    forms = [text, text.removeprefix("'"), re.sub(r"\.\d$", "", text), _ERROR.sub("_se", text)]
    if plain := [form for form in forms if form in known]:
        return plain[0], ""
    for form, end in [(form, "") for form in forms] + [(_ERROR.sub("", text), "_se")]:
        if (found := _UNIT.fullmatch(form)) and (
            name := _ERROR.sub("_se", found[1]) + end
        ) in known:
            unit = next(part for part in found.groups()[1:] if part).strip()
            if unit not in known and not _NO_UNIT.search(unit):
                return name, unit
    return None


def names_in(header: Sequence[Any], names: Collection[str]) -> dict[str, int]:
    """Return the place of each name that a row of cells has, as a header would."""
    known = {normalized(name): name for name in names}
    found = ((_read(cell, known), index) for index, cell in enumerate(header) if cell != "")
    return {known[one[0]]: index for one, index in found if one}


def columns_of(header: Sequence[Any], names: Collection[str]) -> dict[str, tuple[int, str]]:
    """Return the place and the unit of each name's column. A title with no unit goes first."""
    known, columns = {normalized(name): name for name in names}, dict[str, tuple[int, str]]()
    found = [(one, index) for index, title in enumerate(header) if (one := _read(title, known))]
    for (key, unit), index in sorted(found, key=lambda pair: bool(pair[0][1])):
        if (name := known[key]) not in columns:
            columns[name] = index, unit
        elif bool(unit) == bool(columns[name][1]):
            got = f"{header[columns[name][0]]!r} and {header[index]!r}"
            raise ValueError(f"rows must have one column for {name!r}, got {got}")
    for name, (index, unit) in columns.items():
        if unit and (error := columns.get(f"{name}_se")) and error[1] not in ("", unit):
            got = f"{header[index]!r} and {header[error[0]]!r}"
            raise ValueError(f"rows must have a standard error in its result's unit, got {got}")
    return columns
