"""Exact hypervolume and standard R2 of one set, in NumPy."""

import math
from collections.abc import Callable

import moocore
import numpy as np
import torch
from torch import Tensor

# The most non-dominated points for each M. Each takes moocore some seconds at worst.
_MAX_HYPERVOLUME = {4: 100_000, 5: 10_000, 6: 1_500, 7: 400, 8: 170, 9: 100, 10: 70}
_MAX_R2 = {3: 100_000, 4: 10_000, 5: 2_000, 6: 300, 7: 120, 8: 60, 9: 40, 10: 30}
_MAX_FEW_OBJECTIVES = 1_000_000
_MAX_MANY_OBJECTIVES = 15
_MOOCORE_OBJECTIVES = 10  # past this, moocore can take minutes for 15 points


def for_each_set(function: Callable[[np.ndarray], float], Y: Tensor) -> Tensor:
    """Apply a function of one `n x M` array to `... x n x M` sets."""
    sets = Y.detach().reshape(-1, *Y.shape[-2:]).double().cpu().numpy()
    values = torch.tensor([function(points) for points in sets], dtype=Y.dtype, device=Y.device)
    return values.reshape(Y.shape[:-2])


def _front(points: np.ndarray, limits: dict[int, int]) -> np.ndarray:
    """Return the non-dominated points, and refuse more than can be handled in seconds."""
    M = points.shape[-1]
    if M == 1:
        return points.max(0, keepdims=True)
    most = limits.get(M, _MAX_FEW_OBJECTIVES if M < 4 else _MAX_MANY_OBJECTIVES)
    # A point with the largest sum is not dominated. Peeling such points stops early on big fronts.
    if len(points) > 20_000 and most < 1_000:
        kept: list[np.ndarray] = []
        while len(points) and len(kept) <= most:
            kept.append(points[points.sum(1).argmax()])
            points = points[(points > kept[-1]).any(1)]
        front = np.array(kept)
    else:
        front = points[moocore.is_nondominated(points, maximise=True)]
    if len(front) > most:
        raise ValueError(
            f"Y must have at most {most:,} non-dominated points for an exact value with {M} "
            f"objectives, got {len(front):,} or more. Call the utility itself for an estimate."
        )
    return front


def _volume(front: np.ndarray) -> float:
    M = front.shape[1]
    if 1 < M <= _MOOCORE_OBJECTIVES:
        return float(moocore.hypervolume(front, ref=np.zeros(M), maximise=True))
    corners = np.full((1, M), np.inf)
    signs = np.array([-1.0])
    for point in front:  # inclusion-exclusion
        corners = np.concatenate([corners, np.minimum(corners, point)])
        signs = np.concatenate([signs, -signs])
    return float(signs[1:] @ corners[1:].prod(1))


def hypervolume(excess: np.ndarray) -> float:
    """Return the volume that `n x M` points dominate above the origin."""
    above = excess[(excess > 0).all(1)]
    return _volume(_front(above, _MAX_HYPERVOLUME)) if len(above) else 0.0


def standard_r2(shortfall: np.ndarray) -> float:
    """Return -E_w[min_i max_m w_m d_im] for `n x M` shortfalls d = ideal - y.

    A uniform w is e / sum(e) for independent exponentials e, and sum(e) has mean M and is
    independent of w. So the value is -(1/M) int_0^inf P(min_i max_m e_m d_im > t) dt. That
    probability is one less the hypervolume of the points 1 - exp(-t / d_i).
    """
    M = shortfall.shape[-1]
    beyond = -shortfall[(shortfall < 0).all(1)]
    if len(beyond):  # points past the ideal point win every weight, with a positive score
        front = _front(beyond, _MAX_R2)
        return _integral(lambda t: _volume(np.exp(-t / front)), front.min(1).max()) / M
    d = np.abs(_front(-np.maximum(shortfall, 0), _MAX_R2))
    scale = d.max(1).min()
    if scale == 0:
        return 0.0
    with np.errstate(divide="ignore"):
        return -_integral(lambda t: 1 - _volume(-np.expm1(-t / d)), scale) / M


def _integral(survival: Callable[[float], float], scale: float) -> float:
    """Integrate a sum of exponentials that falls from 1 to 0, no slower than exp(-t / scale).

    In log t the integrand is analytic, so the trapezoid rule is exact to rounding at this step.
    """
    step = 0.25
    nodes = scale * np.exp(np.arange(-18.0, 4.0, step))
    head = nodes[0] / math.expm1(step)  # the nodes further left, where survival is 1
    return float(step * (head + sum(t * survival(t) for t in nodes)))
