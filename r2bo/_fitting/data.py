"""One output's data: its repeated settings, and the settings that a large GP is built on."""

from typing import NamedTuple

import numpy as np

from r2bo._engine.posterior import MOST_POINTS
from r2bo._search.points import settings

Array = np.ndarray


class Data(NamedTuple):
    """`n x D` points of the unit cube, their values, and their noise variances or NaN.

    Attributes:
        priority: Settings with a lower one are kept first. By default that is by chance.
    """

    X: Array
    y: Array
    noise: Array
    priority: Array | None = None

    def rows(self, which: Array | slice) -> "Data":
        priority = None if self.priority is None else self.priority[which]
        return Data(X=self.X[which], y=self.y[which], noise=self.noise[which], priority=priority)

    def ordered(self) -> "Data":
        """Return the rows in an order that is independent of the given one."""
        return self.rows(np.lexsort([self.noise, self.y, *self.X.T[::-1]]))

    def support(self, most: int = MOST_POINTS) -> Array:
        """Return which rows are at the `most` settings that are kept first.

        The settings of the least and of the greatest value are always among those.
        """
        if len(self.y) <= most:
            return np.ones(len(self.y), dtype=bool)
        first, places = settings(self.X)
        by_row = chance(self.X) if self.priority is None else self.priority
        priority = by_row[first]
        priority[places[[self.y.argmin(), self.y.argmax()]]] = -np.inf
        return np.isin(places, priority.argsort(kind="stable")[:most])


def chance(X: Array) -> Array:
    """Return a number in [0, 1) that looks random, and depends only on each row itself."""
    return (X * np.random.default_rng(0).uniform(1e3, 1e4, X.shape[1])).sum(1) % 1


class Pooled(NamedTuple):
    """Values at repeated settings, as one weighted mean at each. A GP's posterior stays the same.

    Attributes:
        noise: The noise variance of each of the `means`.
        places: The setting of each value.
        shares: Each value's weight in its mean.
        deviations: Each value's difference from its mean.
    """

    means: Array
    noise: Array
    places: Array
    shares: Array
    deviations: Array

    @classmethod
    def of(cls, y: Array, noise: Array, places: Array) -> "Pooled":
        pooled_noise = 1 / np.bincount(places, 1 / noise)
        shares = pooled_noise[places] / noise
        means = np.bincount(places, shares * y)
        deviations = y - means[places]
        return cls(
            means=means, noise=pooled_noise, places=places, shares=shares, deviations=deviations
        )

    def spread(self, alpha: Array, diagonal: Array) -> tuple[Array, Array]:
        """Map K^-1 y and the diagonal of K^-1 for the means to those for the single values."""
        weights = self.shares / self.noise[self.places]
        return (
            weights * self.deviations + self.shares * alpha[self.places],
            weights * (1 - self.shares) + self.shares**2 * diagonal[self.places],
        )

    def loss(self) -> float:
        """Return what the single values add to minus the log likelihood of the means."""
        weights = self.shares / self.noise[self.places]
        return 0.5 * (
            weights @ self.deviations**2 - np.log(weights).sum() - np.log(self.noise).sum()
        )
