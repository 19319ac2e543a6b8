"""The value and its gradient from one compiled function to the next.

At the optimizer's sizes, torch's dispatch and autograd would cost more than the arithmetic.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from r2bo._engine.envelope import Sums
from r2bo._support.threads import in_parallel

if TYPE_CHECKING:
    from r2bo._engine.backends.numba.gains import FusedBackend
    from r2bo._engine.backends.numba.sampler import FusedSampler

Array = np.ndarray
Results = tuple[Array, Array, Array]
_PIECE = 2**16  # samples in one piece of a large call: they stay in cache, and repay a thread


class FusedValue(NamedTuple):
    """Maps the samples of `b` batches to their values, the gradient, and where nothing improves.

    Attributes:
        outcomes: The arguments of `compiled_outcomes.forward`, or `None` if the samples are
            the objectives.
    """

    envelope: "FusedBackend"
    sums: Sums
    outcomes: tuple[Array, Array, Array] | None
    log_unit: float

    def of_samples(self, samples: Array, differentiate: bool) -> Results:
        log = self.sums.tail_samples > 0
        Y, weights, top = samples, None, 0.0
        if self.outcomes is not None:
            from r2bo._engine.backends.numba import compiled_outcomes

            affine, eta, fat = self.outcomes
            Y, shares, slopes, top = compiled_outcomes.forward(
                np.ascontiguousarray(Y), affine, eta, fat, log
            )
            weights = shares if len(eta) else None
        value, gradient, grad_weights = self.envelope.on_arrays(
            Y, weights, self.sums, differentiate
        )
        if differentiate and self.outcomes is not None:
            gradient = compiled_outcomes.backward(
                gradient, grad_weights, shares, slopes, affine, eta
            )
        if not log:
            unit = math.exp(self.log_unit)
            return value * unit, gradient * unit, value
        if differentiate:
            gradient /= value[:, None, None]
        stuck = (value <= samples.shape[2] * self.sums.height) | (top < math.log(0.5))
        return np.log(value) + (top + self.log_unit), gradient, stuck

    def of_points(
        self, sampler: "FusedSampler", X: Array, differentiate: bool, count: int
    ) -> Results:
        """The same for `b x q x D` points, from the first `count` samples unless that is zero."""

        def evaluate(points: Array) -> Results:
            samples, pull_back = sampler.sample(points, differentiate, count)
            value, gradient, stuck = self.of_samples(samples, differentiate)
            return value, pull_back(gradient) if differentiate else value, stuck

        work = X.shape[1] * sampler.work * (3 if differentiate else 1) // (4 if count else 1)
        pieces = min(len(X), len(X) * work // _PIECE)
        if pieces <= 1:
            return evaluate(X)
        value, gradient, stuck = zip(*in_parallel(evaluate, np.array_split(X, pieces)), strict=True)
        return np.concatenate(value), np.concatenate(gradient), np.concatenate(stuck)
