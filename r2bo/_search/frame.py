"""The one map between a unit cube, in which a search runs, and a box."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

Array = np.ndarray
# Maps `b x q x D` batches to their `b` values and their gradients.
Slopes = Callable[[Array], tuple[Array, Array]]
# Maps `n x D` points to valid ones near them, and says for which of them that succeeded.
Projection = Callable[[Array], tuple[Array, Array]]


class Levels(NamedTuple):
    """The values of k `columns`. A label must be exact, which the map from the cube is not.

    Attributes:
        table: `k x L` sorted values. A shorter row repeats its last.
    """

    columns: list[int]
    table: Tensor

    @classmethod
    def of(cls, levels: Mapping[int, Array], like: Tensor) -> Self:
        most = max(map(len, levels.values()))
        rows = [np.pad(values, (0, most - len(values)), "edge") for values in levels.values()]
        return cls(list(levels), like.new_tensor(np.array(rows)))

    def nearest(self, X: Tensor) -> Tensor:
        given = X.detach()[..., self.columns]
        middles = (self.table[:, 1:] + self.table[:, :-1]) / 2
        places = torch.searchsorted(middles, given.flatten(0, -2).mT.contiguous())
        result = X.clone()
        result[..., self.columns] = self.table.gather(1, places).mT.reshape(given.shape)
        return result


@dataclasses.dataclass(frozen=True, eq=False)
class Frame:
    """A `2 x D` box in double precision. The cube has one column for each of its `free` ones.

    Attributes:
        levels: For some columns, the only values that a function may be given.
    """

    box: Tensor
    free: list[int]
    levels: "Levels | None" = None

    @classmethod
    def of(cls, box: Tensor) -> Self:
        """Return it with those columns free that have any width."""
        return cls(box.double(), (box[0] < box[1]).nonzero()[:, 0].tolist())

    @classmethod
    def whole(cls, ends: Array, like: Tensor) -> Self:
        """Return it with all columns free, on the device of `like`."""
        return cls(like.new_tensor(ends, dtype=torch.double), list(range(ends.shape[1])))

    def points(self, unit: Tensor) -> Tensor:
        shares = unit.new_zeros(*unit.shape[:-1], self.box.shape[1])
        shares[..., self._columns] = unit
        X = self.box[0].lerp(self.box[1], shares)
        return X if self.levels is None else self.levels.nearest(X)

    def unit(self, X: Tensor) -> Tensor:
        spans = self.box[1] - self.box[0]
        return ((X - self.box[0]) / spans.where(spans > 0, 1.0))[..., self.free]

    def slopes(self, function: Slopes, unit: Array) -> tuple[Array, Array]:
        """Evaluate a function of the box's points, and return its gradient in the cube."""
        values, gradient = function(self._array_points(unit))
        return values, gradient[..., self._columns] * self._spans

    def project(self, projection: Projection, unit: Array) -> tuple[Array, Array]:
        """Apply a projection of the box's points to those of the cube."""
        points, is_valid = projection(self._array_points(unit))
        offsets = (points - self._low)[..., self._columns]
        return (offsets / np.where(self._spans > 0, self._spans, 1.0)).clip(0, 1), is_valid

    def _array_points(self, unit: Array) -> Array:
        X = np.empty((*unit.shape[:-1], len(self._low)))
        X[...] = self._low
        X[..., self._columns] += self._spans * unit
        if self.levels is not None:
            X = self.levels.nearest(self.box.new_tensor(X)).cpu().numpy()
        return X

    @functools.cached_property
    def _columns(self) -> slice | list[int]:
        """A slice is much faster than a list, and a climb takes it in every step."""
        return slice(None) if len(self.free) == self.box.shape[1] else self.free

    @functools.cached_property
    def _low(self) -> Array:
        return self.box[0].cpu().numpy()

    @functools.cached_property
    def _spans(self) -> Array:
        return (self.box[1] - self.box[0]).cpu().numpy()[self.free]
