"""Greedy picks from a long list of rows, which scores most rows only once.

The utility is submodular, so a row's old gain bounds its new one (Minoux, 1978). After a pick, only
rows whose bound could win are scored again. A pick also changes the candidates' draws, so the
bounds hold up to Monte Carlo error.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from r2bo._engine.improvement import Improvement

Array = np.ndarray
_FIRST_BLOCK = 32  # rows that are scored again at once. Each further block of a pick is twice that.


def upper_bounds(improvement: Improvement, X: Tensor) -> Tensor:
    """Return logs that are at least the values of `n x D` points, and quicker to compute.

    The plain gain needs no soft minimum, which only lowers it, and the tail has a known height.
    """
    envelope = improvement.state.envelope
    plain = improvement.changed(log=False) if improvement.state.log else improvement
    tail = math.log(envelope.tail_height) + envelope.draw.log_unit
    logs = plain(X[:, None]).log()
    return torch.logaddexp(logs, logs.new_full((), tail))


class LazyGreedy:
    """Picks rows by their places.

    Attributes:
        bounds: For each row, a bound on the log of its gain, or NaN if it cannot be picked.
    """

    def __init__(self, bounds: Array, most_rows: int) -> None:
        self.bounds = bounds
        self._most_rows = most_rows

    def best(self, score: Callable[[Array], Array]) -> int | None:
        """Return the place of the best row, if any is left.

        Args:
            score: Maps sorted places to the logs of their gains now, or NaN for a closed row.
        """
        stale = np.flatnonzero(~np.isnan(self.bounds))
        best = None
        size = _FIRST_BLOCK
        while len(stale):
            count = min(size, self._most_rows, len(stale))
            order = np.argpartition(-self.bounds[stale], count - 1)
            block = np.sort(stale[order[:count]])
            stale = stale[order[count:]]
            self.bounds[block] = score(block)
            rivals = block[~np.isnan(self.bounds[block])]
            if best is not None:
                rivals = np.append(best, rivals)
            if len(rivals):
                best = int(rivals[self.bounds[rivals].argmax()])
                stale = stale[self.bounds[stale] > self.bounds[best]]
            size *= 2
        return best

    def leading(self, count: int) -> Array:
        """Return the places of up to so many open rows, those with the highest bounds."""
        places = np.flatnonzero(~np.isnan(self.bounds))
        count = min(count, len(places))
        return places[np.argpartition(-self.bounds[places], count - 1)[:count]]

    def close(self, places: Array | int) -> None:
        self.bounds[places] = np.nan

    def forget(self) -> None:
        """Drop the bounds, where a pick may raise the other rows' gains."""
        self.bounds[~np.isnan(self.bounds)] = np.inf
