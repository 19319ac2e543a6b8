"""A declared pool as a domain of the search."""

from collections.abc import Mapping, Sequence

import numpy as np

from r2bo._lab.spaces.axes import InputAxis
from r2bo._lab.spaces.constraints import Constraint
from r2bo._lab.spaces.domain import Domain
from r2bo._lab.spaces.inputs import Choice, Input
from r2bo._search.pool import PoolDomain

Array = np.ndarray


class Rows(Domain, PoolDomain):
    """Constraints and `where` leave out rows. The axes stay whole, to tell which row a run was."""

    def __init__(
        self,
        inputs: Mapping[str, Input],
        values: Array,
        constraints: Sequence[Constraint] = (),
        retired: Mapping[str, Choice] | None = None,
    ) -> None:
        super().__init__(inputs, (), retired)
        self._limits: dict[str, InputAxis] = {}
        self._set_rows(values)
        self._narrow({}, constraints)

    def _narrow(self, axes: Mapping[str, InputAxis], constraints: Sequence[Constraint]) -> None:
        self._limits = self._limits | dict(axes)
        self._allow(self.axes, (*self.constraints, *constraints))
        is_kept = np.ones(len(self.values), bool)
        if constraints and self.region is not None:
            is_kept = self.region.contains(self.values)
        for name, axis in axes.items():
            column = self.values[:, self.place_of(name)]
            is_kept &= axis.allows(column) | np.isnan(column)
        self._keep_rows(is_kept)

    def counts(self, values: Array) -> Array:
        """A run need not be a row, since a pool often lists only what is still to be tried."""
        result = super().counts(values)
        for name, axis in self._limits.items():
            result &= axis.allows(self.axes[name].snap(values[:, self.place_of(name)]))
        return result
