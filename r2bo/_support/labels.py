"""Reading points and results as users hold them: arrays, lists, and tables with named columns."""

import itertools
from typing import Any

import numpy as np
from torch import Tensor

Names = list[str] | None


def labels_of(table: Any) -> Names:
    """Return the column labels of a DataFrame, or of a Series that is one of its rows."""
    labels = getattr(table, "columns", getattr(table, "index", None))
    return None if labels is None or callable(labels) else [str(label) for label in labels]


def in_known_order(
    name: str, table: Any, values: Tensor, known: Names, strict: bool = True
) -> tuple[Tensor, Names]:
    """Match a table's columns by name to those told before. Also return the names to remember.

    Other names are refused if `strict`, and are otherwise taken in their order.
    """
    rows = table if isinstance(table, list | tuple) else []
    if any(labels_of(row) for row in rows):
        values = values.clone()
        for index, row in enumerate(rows):
            values[index], known = in_known_order(name, row, values[index], known)
        return values, known
    labels = labels_of(table)
    unnamed = [str(index) for index in range(values.shape[-1])]
    if labels is None or known in (None, labels):
        return values, labels or known
    if known is not None and sorted(labels) == sorted(known) and len(set(known)) == len(known):
        return values[..., [labels.index(label) for label in known]], known
    if not strict or unnamed in (labels, known):  # pandas' default labels name nothing
        return values, known if labels == unnamed else labels
    raise ValueError(
        f"{name} must have the columns told before, {known}, got {labels}. Rename them, or pass "
        "an array in that order."
    )


def check_rows_align(tables: dict[Any, Any]) -> None:
    """Refuse frames or Series that have the same index in different orders."""
    indexes = {
        name: list(table.index)
        for name, table in tables.items()
        if hasattr(table, "to_numpy") and hasattr(table, "index")
    }
    for (other, first), (name, second) in itertools.combinations(indexes.items(), 2):
        if first != second and set(first) == set(second):
            raise ValueError(
                f"{name} must have its rows in the order of {other}, whose index is {first[:20]}, "
                f"got {second[:20]}. Use .loc with that index to match them by index, or "
                ".to_numpy() to match them by position."
            )


def may_be_columns(table: Any, values: Tensor) -> bool:
    """Whether it is a square sequence of arrays, which could be one for each row or column."""
    is_arrays = isinstance(table, list | tuple) and all(
        isinstance(item, Tensor | np.ndarray) or hasattr(item, "to_numpy") for item in table
    )
    return is_arrays and values.ndim == 2 and values.shape[0] == values.shape[1] > 1


def refuse_tuple(name: str, table: Any, values: Tensor) -> None:
    """Refuse a square tuple of arrays.

    Such a list is usually built row by row, but a tuple is often one array for each column.
    """
    if isinstance(table, tuple) and may_be_columns(table, values):
        raise ValueError(
            f"{name} must have one row for each point, got a tuple of {len(table)} arrays, which "
            "could be rows or columns. Stack them into one array."
        )


class _Labelled(np.ndarray):
    columns: Names


def like(table: Any, values: Tensor) -> Any:
    """Return `k x columns` values with the column labels of the table that they were read from."""
    if isinstance(table, list | tuple) and any(labels_of(row) for row in table):
        return [like(row, row_values) for row, row_values in zip(table, values, strict=True)]
    if labels_of(table) is None:
        return values
    result = values.cpu().numpy().view(_Labelled)
    result.columns = labels_of(table)
    return result
