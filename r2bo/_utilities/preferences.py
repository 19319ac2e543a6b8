"""The posterior over Chebyshev weights, given which of two outcomes a person chose."""

import numpy as np
from scipy import special

Array = np.ndarray
_MISTAKES = 0.05  # the share of answers that are taken to be wrong, however clear the case
# The relative difference in score at which answers are right three times in four
_INDIFFERENCE = 0.05
_PARTICLES = 1024
_STAGES = 4
_MOVES = 4  # in each stage


def _distances(weights: Array, shortfalls: Array) -> Array:
    """Return the `J x k` Chebyshev distances of `k x M` normalized shortfalls from the ideal."""
    result = weights[:, :1] * shortfalls[:, 0]
    for m in range(1, weights.shape[1]):
        np.maximum(result, weights[:, m, None] * shortfalls[:, m], out=result)
    return result


def log_likelihood(weights: Array, better: Array, worse: Array) -> Array:
    """Return the log chance of k answers under each of `J x M` weights."""
    of_better = _distances(weights, better)
    of_worse = _distances(weights, worse)
    lead = 2 * (of_worse - of_better) / (np.abs(of_better) + np.abs(of_worse) + 1e-12)
    return np.log(_MISTAKES + (1 - 2 * _MISTAKES) * special.expit(lead / _INDIFFERENCE)).sum(1)


def posterior_weights(better: Array, worse: Array, seed: int) -> Array:
    """Return equally likely weights, under a prior that is uniform on the simplex.

    This is sequential Monte Carlo: the likelihood is let in by stages, each with a resampling and
    some Metropolis moves along differences between the particles.
    """
    rng = np.random.default_rng(seed)
    count = _PARTICLES
    weights = rng.dirichlet(np.ones(better.shape[1]), count)
    logs = log_likelihood(weights, better, worse)
    for stage in range(1, _STAGES + 1):
        edges = special.softmax(logs / _STAGES).cumsum()[:-1]
        rows = np.searchsorted(edges, (np.arange(count) + rng.random()) / count)
        weights = weights[rows]
        logs = logs[rows]
        for _ in range(_MOVES):
            heads, tails = weights[rng.integers(count, size=(2, count))]
            tried = weights + rng.random((count, 1)) * (heads - tails)
            tried_logs = np.where((tried > 0).all(1), log_likelihood(tried, better, worse), -np.inf)
            taken = np.log(rng.random(count)) < (tried_logs - logs) * stage / _STAGES
            weights[taken] = tried[taken]
            logs[taken] = tried_logs[taken]
    return weights[np.argsort(weights[:, 0])]
