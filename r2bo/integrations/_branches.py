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
        self._specs, self._given = specs, columns
        self._tree = DecisionTreeClassifier(random_state=0).fit(self._features(values), applies)
        owners = [k for k in columns for _ in range(1 + len(getattr(specs[k], "labels", [0])))]
        self.splits = self._tree.get_n_leaves() - 1
        self.columns = sorted({owners[index] for index in self._tree.tree_.feature if index >= 0})

    def _features(self, values: Array) -> Array:
        """Return whether each is absent, and then its label or its place in its range."""
        parts = [np.zeros((len(values), 0))]
        for spec, column in ((self._specs[k], values[:, k, None]) for k in self._given):
            if isinstance(spec, Choice):
                parts += [np.isnan(column), column == spec.labels]
            else:
                found, low, high = (
                    np.log(one) if spec.log else one for one in (column, spec.low, spec.high)
                )
                width = (high - low) or 1.0  # a number that has been fixed has none
                parts += [np.isnan(column), np.nan_to_num((found - low) / width, nan=-1.0)]
        return np.hstack(parts).astype(np.float32)

    def __call__(self, values: Array) -> Array:
        shares = self._tree.tree_.predict(self._features(values))
        return shares[:, 1] >= shares[:, 0]


def learn_whens(
    inputs: Mapping[str, Any], values: Array, orders: list[list[str]]
) -> dict[int, Any]:
    """Return a test for each parameter that only some trials have, by its place.

    Args:
        values: The `n x K` values of complete trials, with NaN for the parameters that they lack.
        orders: For each trial, the names that it asked for, in their order.
    """
    names, is_given, whens = list(inputs), ~np.isnan(values), {}
    if is_given.all():
        return {}
    # A parameter is in at least as many trials as those that depend on it, and comes earlier.
    turns = [
        np.mean([order.index(name) for order in orders if name in order] or [0]) for name in names
    ]
    ranked = np.lexsort([turns, -is_given.sum(0)]).tolist()
    for place, k in enumerate(ranked):
        # One that all trials have from some point on was added to the study, and always applies.
        rows = slice(is_given[:, k].argmax(), None)
        is_added = is_given[rows, k].all() and is_given[:, k].sum() >= _LEAST_IN_A_ROW
        if place and is_given[:, k].any() and not is_given[:, k].all():
            branch = _Branch(list(inputs.values()), ranked[:place], values, is_given[:, k])
            if not (is_added and branch.splits > 1):
                whens[k] = branch
    return whens
