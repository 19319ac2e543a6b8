"""Maximizing an acquisition function over the unit cube, one point at a time."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from botorch.exceptions import OptimizationWarning
from botorch.generation import gen_candidates_scipy
from torch import Tensor

from r2bo._random import sobol

_RAW_SAMPLES = 512  # spread over the cube, and as many again near the best points
SPREAD = 256  # the first raw samples are plain Sobol points
_RESTARTS = 12
_OPTIONS = {"maxiter": 60, "factr": 1e11, "maxls": 8}  # a relative change of 2e-5 ends a restart


class Grid(NamedTuple):
    """The inputs that are not continuous."""

    columns: list[int]
    snap: Callable[[np.ndarray], np.ndarray]  # maps `n x D` points to the nearest valid ones


def _scattered(anchors: np.ndarray, seed: int) -> np.ndarray:
    """Once the model is accurate, improvement is confined to the front and often to the faces."""
    rng, shape = np.random.default_rng(seed), (_RAW_SAMPLES, anchors.shape[1])
    spread = sobol(*shape, seed)
    snapped = (
        rng.random(shape)
        < rng.random((_RAW_SAMPLES, 1)) * (np.arange(_RAW_SAMPLES) >= SPREAD)[:, None]
    )
    first, second = anchors[rng.integers(len(anchors), size=(2, _RAW_SAMPLES))]
    blend = rng.random((_RAW_SAMPLES, 1)) * (rng.random((_RAW_SAMPLES, 1)) < 0.5)
    steps = rng.standard_normal(shape) * 10 ** rng.uniform(-2, -0.3, (_RAW_SAMPLES, 1))
    near = first + blend * (second - first) + steps * (rng.random(shape) < max(0.3, 1.5 / shape[1]))
    return np.concatenate([np.where(snapped, spread.round(), spread), near.clip(0, 1)])


def _starts(raw: Tensor, values: Tensor) -> Tensor:
    """Take the best points, passing over those close to one already taken."""
    order = values.argsort(descending=True, stable=True)[: len(raw) // 4]
    ranked = raw[order]
    close = (torch.cdist(ranked, ranked) < 0.08 * raw.shape[-1] ** 0.5).cpu().numpy()
    taken: list[int] = []
    for index in range(len(ranked)):
        if len(taken) < _RESTARTS and not close[index, taken].any():
            taken.append(index)
    return ranked[taken]


def _climb(acqf: Callable[[Tensor], Tensor], X: Tensor, fixed: list[int]) -> tuple[Tensor, Tensor]:
    held = {column: X[:, column] for column in fixed} or None
    with warnings.catch_warnings(record=True) as caught, torch.enable_grad():
        points, values = gen_candidates_scipy(
            X[:, None], acqf, 0.0, 1.0, options=_OPTIONS, fixed_features=held
        )
    for warning in caught:  # a stalled restart keeps its best point; BoTorch overrides any filter
        if warning.category is not OptimizationWarning:
            warnings.warn(warning.message, stacklevel=2)
    return points.detach()[:, 0], values


def raw_samples(anchors: Tensor, seed: int, grid: Grid | None) -> Tensor:
    """Return the `b x D` points to look at first. `anchors` are good points to search around."""
    samples = _scattered(anchors.cpu().numpy(), seed)
    return anchors.new_tensor(samples if grid is None else grid.snap(samples))


@torch.no_grad()
def maximize(acqf: Callable[[Tensor], Tensor], raw: Tensor, grid: Grid | None) -> Tensor:
    """Return the best `1 x D` point found from raw samples."""
    starts = _starts(raw, acqf(raw[:, None]))
    points, values = _climb(acqf, starts, [])
    if grid is not None:
        points = torch.cat([raw.new_tensor(grid.snap(points.cpu().numpy())), starts])
        if len(grid.columns) < raw.shape[-1]:
            points = _climb(acqf, points, grid.columns)[0]
        values = acqf(points[:, None])
    return points[values.argmax()][None]
