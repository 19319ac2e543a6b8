"""The stationary correlations, for compiled functions. They need no vector code of r2bo's."""

import math

import numpy as np

from r2bo._support.compiling import fused_multiply_add, inline

_TAYLOR = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_LOG_2 = 0.6931471803691238, 1.9082149292705877e-10  # in two parts, the first with few bits


@fused_multiply_add
def decay(x: float) -> float:
    """Return exp(-x) for x >= 0, to rounding. Unlike the C library's, a loop of it vectorizes."""
    x = min(x, 700.0)
    halvings = np.floor(x * (1 / math.log(2)) + 0.5)
    rest = (halvings * _LOG_2[0] - x) + halvings * _LOG_2[1]
    result = 0.0
    for coefficient in _TAYLOR:
        result = result * rest + coefficient
    exponent = 1023 - np.int64(np.int32(halvings))  # that of 2^-halvings, as a double stores it
    return result * np.int64(exponent << 52).view(np.float64)


@inline
def correlation(nu: float, square: float) -> tuple[float, float]:
    """Return the correlation at a squared scaled distance, and twice its derivative in that."""
    if nu == math.inf:
        value = decay(0.5 * square)
        return value, -value
    t = math.sqrt(2 * nu * square)
    factor = decay(t)
    if nu == 2.5:
        return (1 + t + t * t / 3) * factor, -5 / 3 * (1 + t) * factor
    return (1 + t) * factor, -3 * factor
