"""Maximizing an acquisition function over the unit cube, one point at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.generation.gen import get_reasons_against_fast_path
from scipy.optimize import fmin_l_bfgs_b
from torch import Tensor

from r2bo._random import sobol

Array = np.ndarray
_RAW_SAMPLES = 512  # spread over the cube, and as many again near the best points
_SPREAD = 256  # the first raw samples are plain Sobol points
_RESTARTS = 12
_OPTIONS = {"maxiter": 60, "factr": 1e11, "maxls": 8}  # a relative change of 2e-5 ends a restart


def raw_samples(anchors: Tensor, seed: int) -> tuple[Tensor, Tensor]:
    """Return Sobol points, and points on the faces or near `anchors`.

    Once the model is accurate, improvement is confined to the front and often to the faces.
    """
    rng, shape = np.random.default_rng(seed), (_RAW_SAMPLES, anchors.shape[1])
    spread = sobol(*shape, seed)
    on_face = rng.random(shape) < rng.random((_RAW_SAMPLES, 1))
    first, second = anchors.cpu().numpy()[rng.integers(len(anchors), size=(2, _RAW_SAMPLES))]
    blend = rng.random((_RAW_SAMPLES, 1)) * (rng.random((_RAW_SAMPLES, 1)) < 0.5)
    steps = rng.standard_normal(shape) * 10 ** rng.uniform(-2, -0.3, (_RAW_SAMPLES, 1))
    near = first + blend * (second - first) + steps * (rng.random(shape) < max(0.3, 1.5 / shape[1]))
    others = np.concatenate([np.where(on_face, spread.round(), spread)[_SPREAD:], near.clip(0, 1)])
    return anchors.new_tensor(spread[:_SPREAD]), anchors.new_tensor(others)


def starts(acqf: Callable[[Tensor], Tensor], raw: Tensor) -> Tensor:
    """Take the best raw samples, passing over those close to one already taken."""
    ranked = raw[acqf(raw[:, None]).argsort(descending=True, stable=True)[: len(raw) // 4 + 1]]
    close = (torch.cdist(ranked, ranked) < 0.08 * raw.shape[-1] ** 0.5).cpu().numpy()
    taken: list[int] = []
    for index in range(len(ranked)):
        if len(taken) < _RESTARTS and not close[index, taken].any():
            taken.append(index)
    return ranked[taken]


def climb(acqf: Callable[[Tensor], Tensor], X: Tensor, fixed: list[int]) -> tuple[Tensor, Tensor]:
    """Run L-BFGS from `b x D` points, holding the `fixed` columns. Return points and values.

    `gen_candidates_scipy` would change the process's warning filters and thread pools.
    """
    free, first = [d for d in range(X.shape[1]) if d not in fixed], X.cpu().numpy()

    def loss(x: Array, batch_indices: Any) -> tuple[Array, Array]:
        rows = first[batch_indices]
        rows[:, free] = x
        points = X.new_tensor(rows[:, None]).requires_grad_()
        with torch.enable_grad():
            values = acqf(points)
        gradient = torch.autograd.grad(values, points, torch.ones_like(values))[0]
        return -values.detach().cpu().numpy(), -gradient.cpu().numpy()[:, 0, free]

    result = first.copy()
    result[:, free], losses = _minimize(loss, first[:, free])
    return X.new_tensor(result).clamp(0, 1), -X.new_tensor(losses).nan_to_num(torch.inf)


def _minimize(loss: Callable[..., tuple[Array, Array]], first: Array) -> tuple[Any, Any]:
    options = {"bounds": [(0.0, 1.0)] * first.shape[1], **_OPTIONS}
    if not get_reasons_against_fast_path("L-BFGS-B", True, _OPTIONS, None):
        from botorch.optim.batched_lbfgs_b import fmin_l_bfgs_b_batched

        return fmin_l_bfgs_b_batched(loss, first, pass_batch_indices=True, **options)[:2]
    # BoTorch's batched form works with only some versions of SciPy.
    ends = [
        fmin_l_bfgs_b(lambda x, i=i: tuple(part[0] for part in loss(x[None], [i])), x, **options)
        for i, x in enumerate(first)
    ]
    return [end[0] for end in ends], [end[1] for end in ends]
