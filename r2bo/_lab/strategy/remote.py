"""Runs that lie so far outside a narrowed space that they would hide what happens inside it.

A GP has one scale for its values. If old runs set that, the differences in the space look like
noise to it.
"""

import math

import numpy as np

from r2bo._fitting.screening import HUGE

Array = np.ndarray
_LEAST_INSIDE = 3  # values that show how much a result varies in the space
_LEAST_DISTANCE = 1.0  # in ranges: runs nearer to the space are always kept
_FAR = 30.0  # in spreads of the values in the space


def remote_from(distances: Array, Y: Array) -> float:
    """Return the distance from which on the model leaves runs out. It is usually infinite.

    Args:
        distances: How far each of `n` runs lies outside the space, as a multiple of its ranges.
        Y: Their `n x outputs` measured values.
    """
    result = math.inf
    for y in Y.T:
        is_known = np.abs(y) < HUGE
        inside = y[is_known & (distances == 0)]
        is_outside = is_known & (distances > _LEAST_DISTANCE)
        if len(inside) < _LEAST_INSIDE or np.ptp(inside) == 0 or not is_outside.any():
            continue
        is_far = np.abs(y[is_outside] - np.median(inside)) > _FAR * np.ptp(inside)
        if is_far.sum() > 1:  # a single one is for the screen of outliers to judge
            result = min(result, distances[is_outside][is_far].min())
    return result
