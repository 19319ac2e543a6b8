"""The standard normal draws behind the H posterior samples."""

import dataclasses
import functools
import math
from typing import Self

import numpy as np
import torch
from scipy import special
from torch import Tensor

from r2bo._support.seeds import SOBOL_BITS, child_seed, sobol

_CHUNK = 32  # points drawn at once


@dataclasses.dataclass(eq=False)
class Normals:
    """Draws for an endless list of points, which depend only on each point's place in the list.

    So a candidate keeps its draws when it becomes pending. Each point gets the same Sobol set over
    the outputs, shuffled and digitally shifted: a Latin supercube, which has no dimension limit.

    Attributes:
        table: The `H x points x outputs` draws made so far.
    """

    table: Tensor
    seed: int = 0
    iid: bool = False

    @classmethod
    def of(cls, H: int, outputs: int, seed: int, like: Tensor, iid: bool = False) -> Self:
        return cls(like.new_empty(H, 0, outputs, dtype=torch.double), seed, iid)

    def take(self, start: int, count: int) -> Tensor:
        """Return the `H x count x outputs` draws of consecutive points."""
        table = self.table
        missing = range(table.shape[1] // _CHUNK, math.ceil((start + count) / _CHUNK))
        if missing:
            new = torch.from_numpy(np.concatenate([self._draw(chunk) for chunk in missing]))
            table = torch.cat([table, new.transpose(0, 1).to(table)], 1)
            self.table = table
        return table[:, start : start + count]

    @functools.cached_property
    def _digits(self) -> np.ndarray:
        H, _, outputs = self.table.shape
        return (sobol(H, outputs, self.seed) * 2**SOBOL_BITS).astype(np.int64)

    def _draw(self, chunk: int) -> np.ndarray:
        rng = np.random.default_rng(child_seed(self.seed, chunk))
        H, _, outputs = self.table.shape
        if self.iid:
            return rng.standard_normal((_CHUNK, H, outputs))
        top = 2**SOBOL_BITS
        order = rng.permuted(np.tile(np.arange(H), (_CHUNK, 1)), axis=1)
        digits = self._digits[order] ^ rng.integers(top, size=(_CHUNK, 1, outputs))
        return special.ndtri((digits + 0.5) / top)


class GivenNormals(Normals):
    """The draws in the table, and zeros for all later points."""

    def take(self, start: int, count: int) -> Tensor:
        draws = self.table[:, start : start + count]
        return torch.nn.functional.pad(draws, (0, 0, 0, count - draws.shape[1]))
