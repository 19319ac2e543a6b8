"""Learning where a study's conditional parameters apply, which its objective does not declare."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from sklearn.tree import DecisionTreeClassifier

from r2bo._lab.spaces import Choice

Array = np.ndarray
_LEAST_IN_A_ROW = 3


class _Branch:
    """A decision tree on the parameters that are asked for earlier."""

    def __init__(
        self, specs: Sequence[Any], columns: list[int], values: Array, applies: Array
    ) -> None:
        self._specs = specs
        self._given = columns
        self._tree = DecisionTreeClassifier(random_state=0).fit(self._features(values), applies)
        owners = []  # for each feature, the place of its parameter
        for k in columns:
            width = len(specs[k].labels) if isinstance(specs[k], Choice) else 1
            owners += [k] * (1 + width)
        self.splits = self._tree.get_n_leaves() - 1
        self.columns = sorted({owners[index] for index in self._tree.tree_.feature if index >= 0})

    def _features(self, values: Array) -> Array:
        """Return whether each is absent, and then its label or its place in its range."""
        parts = [np.zeros((len(values), 0))]
        for k in self._given:
            spec = self._specs[k]
            column = values[:, k, None]
            parts.append(np.isnan(column))
            if isinstance(spec, Choice):
                parts.append(column == spec.labels)
            else:
                parts.append(np.nan_to_num(_shares_of_range(spec, column), nan=-1.0))
        return np.hstack(parts).astype(np.float32)

    def __call__(self, values: Array) -> Array:
        shares = self._tree.tree_.predict(self._features(values))
        return shares[:, 1] >= shares[:, 0]


def _shares_of_range(spec: Any, column: Array) -> Array:
    low = spec.low
    high = spec.high
    if spec.log:
        column = np.log(column)
        low = np.log(low)
        high = np.log(high)
    width = (high - low) or 1.0  # a number that has been fixed has none
    return (column - low) / width


def learn_whens(
    inputs: Mapping[str, Any], values: Array, orders: list[list[str]]
) -> dict[int, Any]:
    """Return a test for each parameter that only some trials have, by its place.

    Args:
        values: The `n x K` values of complete trials, with NaN for the parameters that they lack.
        orders: For each trial, the names that it asked for, in their order.
    """
    is_given = ~np.isnan(values)
    if is_given.all():
        return {}
    # A parameter is in at least as many trials as those that depend on it, and comes earlier.
    turns = [_mean_turn(name, orders) for name in inputs]
    ranked = np.lexsort([turns, -is_given.sum(0)]).tolist()
    whens = {}
    for place, k in enumerate(ranked):
        applies = is_given[:, k]
        if place == 0 or applies.all() or not applies.any():
            continue
        branch = _Branch(
            specs=list(inputs.values()), columns=ranked[:place], values=values, applies=applies
        )
        # One that all trials have from some point on was added to the study, and always applies,
        # unless a single split explains it.
        is_added = applies[applies.argmax() :].all() and applies.sum() >= _LEAST_IN_A_ROW
        if not (is_added and branch.splits > 1):
            whens[k] = branch
    return whens


def _mean_turn(name: str, orders: list[list[str]]) -> float:
    """Return how many other parameters a trial asks for before this one, on average."""
    turns = [order.index(name) for order in orders if name in order]
    return float(np.mean(turns)) if turns else 0.0
