"""Spreading points evenly over a polytope, each input on its own scale."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from r2bo._search.polytope import Polytope

Array = np.ndarray
_MOVES_PER_INPUT = 20


class _Move(NamedTuple):
    """A direction: which inputs and sums change, and by how much. The first changes by one."""

    changed: Array
    rates: Array


class HitAndRun:
    """Along each move, a few inputs make up for the first in every equality.

    They also do so in some of the inequalities, so that a thin slab is no obstacle.
    """

    def __init__(self, polytope: Polytope) -> None:
        self._polytope = polytope
        rng = np.random.default_rng(0)
        varying = np.flatnonzero(np.ptp(polytope.ends, axis=0))
        moves = (_move(polytope, k, rng) for k in np.tile(varying, _MOVES_PER_INPUT))
        self._moves = [move for move in moves if move is not None]

    def mixed(self, values: Array, rng: np.random.Generator, effort: float) -> Array:
        """Move values that are inside toward an even spread.

        An `effort` of one takes all moves, which is enough from any start.
        """
        x = values[:, self._polytope.places].T.copy()
        count = int(effort * len(self._moves))
        skipped = rng.integers(len(self._moves) - count + 1)
        for move in self._moves[skipped : skipped + count]:
            self._take(move, x, rng)
        result = values.copy()
        result[:, self._polytope.places] = x.T
        return result

    def _take(self, move: _Move, x: Array, rng: np.random.Generator) -> None:
        """Move `K x n` inputs in place, each to a random point of its chord.

        An input on a log scale is drawn from its chord on that scale. Where it only makes up for
        another, Metropolis's rule keeps it even.
        """
        polytope = self._polytope
        K, n = x.shape
        changed, rates = move
        bounds = np.array([polytope.low, polytope.high])[:, changed, None]
        is_log = np.append(polytope.is_log, np.zeros(len(polytope.A), bool))[changed]
        old = np.vstack([x, polytope.A @ x])[changed]
        reaches = (bounds - old) / rates[:, None]
        chord = old[0] + [reaches.min(0).max(0), reaches.max(0).min(0)]
        first, last = chord.clip(*bounds[:, 0])
        share = rng.random(n)
        drawn = first * (last / first) ** share if is_log[0] else first + share * (last - first)
        new = np.vstack([drawn, old[1:] + rates[1:, None] * (drawn - old[0])]).clip(*bounds)
        following_logs = 1 + np.flatnonzero(is_log[1:])
        odds = (old[following_logs] / new[following_logs]).prod(0)
        is_taken = (first < last) & (rng.random(n) < odds)
        is_input = changed < K
        x[changed[is_input]] = np.where(is_taken, new, old)[is_input]


def _move(polytope: Polytope, k: int, rng: np.random.Generator) -> _Move | None:
    """Return a random move of input k, or `None` if the others cannot make up for it."""
    A = polytope.A
    C, K = A.shape
    spans = np.ptp(polytope.ends, axis=0)
    is_held = (polytope.limits[0] == polytope.limits[1]) | (rng.random(C) < 0.3)
    step = np.eye(K)[k]
    if A[is_held, k].any():
        others = A[is_held] * spans * (np.arange(K) != k)
        lengths = np.linalg.norm(others, axis=0)
        shuffled = others / np.where(lengths > 0, lengths, 1.0) * rng.uniform(0.1, 1, K)
        pivots = linalg.qr(shuffled, pivoting=True)[2][: np.linalg.matrix_rank(shuffled)]
        sizes = np.linalg.lstsq(others[:, pivots] / lengths[pivots], -A[is_held, k])[0]
        step[pivots] = sizes * (np.abs(sizes) > 1e-12 * np.abs(A[is_held, k]).max())
        step[pivots] *= spans[pivots] / lengths[pivots]
    sum_rates = np.where(np.abs(A @ step) > 1e-11 * np.abs(A) @ np.abs(step), A @ step, 0.0)
    if sum_rates[is_held].any():
        return None
    rates = np.append(step, sum_rates)
    changed = np.array([k, *(j for j in np.flatnonzero(rates) if j != k)])
    return _Move(changed, rates[changed])
