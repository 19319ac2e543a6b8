"""The weight lambda_n of the adjustment in round n, counted from 1."""

import math

import numpy as np

from r2bo._support import checks
from r2bo._support.seeds import child_seed, resolve_seed


class ThresholdSchedule:
    r"""Explore in the first rounds, and not in the later ones.

    $$\lambda_n = 1 \text{ if } n \le pN, \text{ and otherwise } 0$$

    Call it with the round n, counted from 1, for the `weight` of an adjusted class.

    Args:
        p: The share of the rounds that explore, from 0 to 1.
        num_iterations: N, the number of rounds.

    Raises:
        ValueError: If `p` is not a share.

    Examples:
        >>> sum(ThresholdSchedule(0.29, 100)(n) for n in range(1, 101))
        29.0
    """

    def __init__(self, p: float, num_iterations: int) -> None:
        self.p = checks.number("p", p, high=1.0)
        self.num_iterations = checks.integer("num_iterations", num_iterations)

    def __call__(self, n: int) -> float:
        last = math.floor(self.p * self.num_iterations + 1e-9)  # 0.29 * 100 is just below 29
        return float(checks.integer("n", n) <= last)


class RandomizedGreedySchedule:
    r"""Explore in rounds that are drawn at random.

    $$\lambda_n \sim \mathrm{Bernoulli}(p)$$

    Call it with the round n, counted from 1, for the `weight` of an adjusted class. The same n
    always gives the same weight.

    Args:
        p: The probability that a round explores.
        seed: Fixes all random draws. By default one is drawn from torch's global generator.

    Raises:
        ValueError: If `p` is not a probability.

    Examples:
        >>> schedule = RandomizedGreedySchedule(0.5, seed=0)
        >>> sorted({schedule(n) for n in range(1, 30)})
        [0.0, 1.0]
    """

    def __init__(self, p: float, seed: int | None = None) -> None:
        self.p = checks.number("p", p, high=1.0)
        self.seed = resolve_seed(seed)

    def __call__(self, n: int) -> float:
        rng = np.random.default_rng(child_seed(self.seed, checks.integer("n", n)))
        return float(rng.random() < self.p)
