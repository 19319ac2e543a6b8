"""Which run a told point is, if it does not say so by number."""

from collections.abc import Collection

import numpy as np
from scipy.spatial import KDTree

from r2bo._lab.runs.log import Log
from r2bo._search.points import SAME_RUN

Array = np.ndarray


class Finder:
    """Looks up the runs in one state by their inputs."""

    def __init__(self, log: Log, state: str) -> None:
        self._axes = log.spanned.inputs
        self._numbers = log.numbers(state)
        self._inputs = log.inputs(self._numbers)
        self._tree = KDTree(self._places(self._inputs))

    def _places(self, values: Array) -> Array:
        pairs = zip(self._axes, values.T, strict=True)
        return np.column_stack([axis.place(column) for axis, column in pairs])

    def near(
        self, inputs: Array, within: float = SAME_RUN, loosely: bool = True
    ) -> list[tuple[float, int]]:
        """Return the distance and number of each run with these inputs, the closest first.

        Args:
            within: How far each input may be, as a share of its range.
            loosely: If not, an input must also be the run's own, perhaps with fewer decimals.
        """
        if not self._numbers:
            return []
        place = self._places(inputs[None])[0]
        rows = np.array(self._tree.query_ball_point(place, r=within, p=np.inf), dtype=int)
        if not len(rows):
            return []
        for k, axis in enumerate(self._axes):
            rows = rows[axis.matches(self._inputs[rows, k], inputs[k, None], loosely)]
        gaps = np.abs(self._tree.data[rows] - place).max(1).tolist()
        return sorted(zip(gaps, (self._numbers[row] for row in rows), strict=True))


def settled(log: Log, told: Array, state: str, used: Collection[int] = ()) -> dict[int, int]:
    """Return the run in that state for each row of `k x K` inputs that has one.

    It has the same discrete inputs, and continuous ones within `SAME_RUN`. The closest pairs are
    taken first, and each run only once.
    """
    finder = Finder(log, state)
    pairs = []
    for row, inputs in enumerate(told):
        pairs += [(gap, number, row) for gap, number in finder.near(inputs)]
    result = {}
    taken = set(used)
    for _, number, row in sorted(pairs):
        if row not in result and number not in taken:
            result[row] = number
            taken.add(number)
    return result
