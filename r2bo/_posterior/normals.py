"""The standard normal draws behind the H posterior samples."""

import numpy as np
import torch
from scipy import special
from torch import Tensor

from r2bo._modules import DoubleModule
from r2bo._random import SOBOL_BITS, child_seed, sobol

_CHUNK = 32  # points drawn at once


class Normals(DoubleModule):
    """Draws for an endless list of points, which depend only on each point's place in the list.

    So a candidate keeps its draws when it becomes pending. Each point gets the same Sobol set over
    the outputs, shuffled and digitally shifted: a Latin supercube, which has no dimension limit.
    """

    table: Tensor

    def __init__(
        self, num_samples: int, outputs: int, seed: int, like: Tensor, iid: bool = False
    ) -> None:
        super().__init__()
        self.num_samples, self.outputs, self.seed, self.iid = num_samples, outputs, seed, iid
        self.register_buffer("table", like.new_empty(num_samples, 0, outputs, dtype=torch.double))
        self._digits: np.ndarray | None = None

    def take(self, start: int, count: int) -> Tensor:
        """Return the `H x count x outputs` draws of consecutive points."""
        missing = range(self.table.shape[1] // _CHUNK, -(-(start + count) // _CHUNK))
        if missing:
            new = torch.from_numpy(np.concatenate([self._draw(chunk) for chunk in missing]))
            self.table = torch.cat([self.table, new.transpose(0, 1).to(self.table)], 1)
        return self.table[:, start : start + count]

    def _draw(self, chunk: int) -> np.ndarray:
        rng = np.random.default_rng(child_seed(self.seed, chunk))
        H, top = self.num_samples, 2**SOBOL_BITS
        if self.iid:
            return rng.standard_normal((_CHUNK, H, self.outputs))
        if self._digits is None:
            self._digits = (sobol(H, self.outputs, self.seed) * top).astype(np.int64)
        order = rng.permuted(np.tile(np.arange(H), (_CHUNK, 1)), axis=1)
        digits = self._digits[order] ^ rng.integers(top, size=(_CHUNK, 1, self.outputs))
        return special.ndtri((digits + 0.5) / top)


class WhitenedNormals(Normals):
    """Draws for `count` points whose sample mean and covariance are exact, in each member."""

    def __init__(self, count: int, outputs: int, members: int, like: Tensor) -> None:
        half = max(32, count * outputs)
        super().__init__(2 * half * members, outputs, 0, like)
        draws = np.random.default_rng(0).standard_normal((half, count * outputs))
        white = torch.from_numpy(np.linalg.qr(draws)[0] * half**0.5).to(self.table)
        self.table = (
            torch.cat([white, -white]).repeat_interleave(members, 0).unflatten(1, (count, -1))
        )

    def take(self, start: int, count: int) -> Tensor:
        return self.table[:, start : start + count]
