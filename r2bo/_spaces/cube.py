"""What the loop asks of a space, and the answers where all of the unit cube is valid."""

from collections.abc import Callable

import torch
from torch import Tensor

from r2bo._random import sobol
from r2bo._spaces import search

Acquisition = Callable[[Tensor], Tensor]


class Cube:
    """Points are `n x width`. Those that are `taken` have been evaluated or are pending.

    Attributes:
        num_inputs: D, which is below the width if a category takes several columns.
        discrete: The columns that are not continuous.
    """

    def __init__(self, width: int) -> None:
        self.width = self.num_inputs = width
        self.discrete: list[int] = []

    def design(self, start: int, count: int, seed: int, taken: Tensor) -> Tensor:
        """Return `count` points of a space-filling sequence, from place `start`."""
        return taken.new_tensor(sobol(start + count, self.width, seed)[start:])

    def raw_samples(self, anchors: Tensor, seed: int, taken: Tensor) -> tuple[Tensor, Tensor]:
        """Return points spread evenly over the space, and more that lie near `anchors` or faces."""
        return search.raw_samples(anchors, seed)

    @torch.no_grad()
    def maximize(self, acqf: Acquisition, raw: Tensor, taken: Tensor) -> Tensor:
        """Return the best `1 x width` point found from raw samples."""
        points, values = search.climb(acqf, search.starts(acqf, raw), [])
        return points[values.argmax()][None]
