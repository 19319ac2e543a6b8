"""The loop's model: one GP for each output, whose kernel is chosen from the data."""

import numpy as np
from botorch.models import ModelListGP
from torch import Tensor

from r2bo._strategy.fit import FAMILIES, Fit, fit, to_model

Starts = dict[str, list[float]]  # the last hyperparameters of each output and kernel
_RESTART_EVERY = 6  # rounds between fits from the prior, which escape a poor early optimum


def fit_surrogate(X: Tensor, Y: Tensor, starts: Starts, round_: int) -> tuple[ModelListGP, Starts]:
    """Fit `n x D` points of the unit cube and `n x outputs` values, where NaN is missing.

    Also return where the next round's fit should start.
    """
    models = []
    ends: Starts = {}
    for column, values in enumerate(Y.unbind(-1)):
        inputs, values = X[~values.isnan()], values[~values.isnan()]
        points, y = inputs.cpu().numpy(), values.cpu().numpy()
        shift, scale = y.mean(), y.std()
        if scale <= 1e-14 * abs(shift):  # constant so far
            scale = abs(shift) or 1.0
        fits = []
        for index, family in enumerate(FAMILIES):
            start = starts.get(key := f"{column}/{index}")
            tries: list[np.ndarray | None] = [] if start is None else [np.array(start)]
            if start is None or (round_ + column + index) % _RESTART_EVERY == 0:
                tries.append(None)
            fits.append(_best([fit(family, points, (y - shift) / scale, first) for first in tries]))
            ends[key] = fits[-1].theta.tolist()
        models.append(to_model(_best(fits), inputs, values, shift, scale))
    return ModelListGP(*models), ends


def _best(fits: list[Fit]) -> Fit:
    return min(fits, key=lambda one: one.loss)
