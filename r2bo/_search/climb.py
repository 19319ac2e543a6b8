"""Climbing a function from several starts at once."""

import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from r2bo._search.frame import Projection, Slopes

Array = np.ndarray
RESTARTS = 12
_PROBE = 1e-5  # the step that shows which part of a slope the constraints allow
_APART = 0.08  # the least distance between two starts, over the root of D


class Effort(NamedTuple):
    """How hard a search tries. The defaults are the loop's.

    Attributes:
        raw_samples: The number of points from which the starts are chosen.
        restarts: The number of starts.
        steps: The most steps that a start takes.
        several: Whether more maxima than the best are wanted. If not, those far behind end early.
        tolerance: The rise of the log in recent steps below which a start ends.
        seconds: The time after which one climb ends, not counting its first step.
    """

    raw_samples: int = 1024
    restarts: int = RESTARTS
    steps: int = 60
    several: bool = False
    tolerance: float = 1e-3
    seconds: float = math.inf


class Objective(Protocol):
    """The log of an acquisition function, of `b x q x D` batches in the unit cube."""

    def __call__(self, unit: Tensor, /) -> Tensor: ...

    def slopes(self, unit: Array, /) -> tuple[Array, Array]:
        """Return the values and their gradients, on arrays."""

    def smoothed(self, unit: Tensor, /) -> Sequence["Objective"]:
        """Return easier functions to climb first from `n x D` points, or none."""


def ranked(function: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    """Return `n x D` points in order, the best first."""
    return in_order(points, function(points[:, None]))


def in_order(points: Tensor, values: Tensor) -> Tensor:
    return points[values.nan_to_num(-torch.inf).argsort(descending=True, stable=True)]


def spread_starts(best_first: Tensor, count: int, spans: Array) -> Tensor:
    """Take the first of some points in a box, passing over those close to one already taken."""
    is_free = spans > 0
    leading = best_first[:256].cpu().numpy()
    points = leading[:, is_free] / spans[is_free]
    least = _APART * points.shape[-1] ** 0.5 * min(1.0, RESTARTS / count)
    is_close = cdist(points, points) < least
    taken: list[int] = []
    is_open = np.ones(len(points), dtype=bool)
    while len(taken) < count and is_open.any():
        taken.append(int(is_open.argmax()))
        is_open &= ~is_close[taken[-1]]
    return best_first[taken]


def climb(
    function: Slopes,
    X: Tensor,
    effort: Effort,
    free: Array | float = 1.0,
    project: Projection | None = None,
) -> tuple[Tensor, Tensor]:
    """Run L-BFGS from `b x q x D` batches, and return where they end and their values.

    Args:
        free: One for each input that may change, and zero for the others.
        project: Keeps the points within constraints, which the starts must meet.
    """
    from r2bo._search.compiled_climb import Climbs

    climbs = Climbs(X.flatten(1).cpu().numpy(), np.asarray(free))
    live = np.arange(len(X), dtype=np.intp)
    behind = 1.0 if effort.several else 0.02
    deadline = math.inf
    for step in range(effort.steps + 1):
        shape = len(live), *X.shape[1:]
        if project is None:
            values, slopes = function(climbs.trial[live].reshape(shape))
        else:
            aims = climbs.aim[live].reshape(shape)
            may_move = climbs.free[live].reshape(shape)
            trials, values, slopes = _within(function, aims, may_move, project)
            climbs.redirect(live, trials.reshape(len(live), -1))
        slopes = slopes.reshape(len(live), -1)
        live = climbs.advance(live, values, slopes, behind, effort.tolerance, project is not None)
        if step == 0:  # which may have waited for the compiler
            deadline = time.monotonic() + effort.seconds
        if len(live) == 0 or time.monotonic() > deadline:
            break
    return X.new_tensor(climbs.best).view(X.shape), X.new_tensor(climbs.value)


def _within(
    function: Slopes, trials: Array, free: Array, project: Projection
) -> tuple[Array, Array, Array]:
    """Return `b x q x D` trials moved into the constraints, their values and their slopes.

    A slope loses the part that leads out of the constraints, so that L-BFGS runs along them.
    """
    points, is_valid = project(trials.reshape(-1, trials.shape[-1]))
    values, slopes = function(points.reshape(trials.shape))
    values = np.where(is_valid.reshape(len(trials), -1).all(1), values, -np.inf)
    slopes = np.nan_to_num(slopes * free).reshape(points.shape)
    lengths = _PROBE / np.abs(slopes).max(1, keepdims=True).clip(1e-100)
    probes = points + lengths * slopes
    moved, is_valid = project(probes)
    is_blocked = is_valid & (np.abs(moved - probes.clip(0, 1)).max(1) > 1e-6 * _PROBE)
    slopes = np.where(is_blocked[:, None], (moved - points) / lengths, slopes)
    return points.reshape(trials.shape), values, slopes.reshape(trials.shape)
