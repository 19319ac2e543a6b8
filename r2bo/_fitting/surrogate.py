"""One GP for each output, with the kernel and the warp that its likelihood prefers."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import moocore
import numpy as np
import torch
from torch import Tensor

from r2bo._engine.posterior import MOST_POINTS
from r2bo._fitting.data import Data, chance
from r2bo._fitting.goals import Goals
from r2bo._fitting.gp import FittedGP
from r2bo._fitting.likelihood import FAMILIES, Family, Fit, fit
from r2bo._search.points import settings
from r2bo._support.progress import each
from r2bo._support.transforms import radius, radius_frame

Array = np.ndarray
Starts = dict[str, list[float]]  # the last hyperparameters of each output and kernel
_RESTART_EVERY = 6  # rounds between fits from the prior, which escape a poor early optimum
_RARE = 0.05  # half the share of evenly spread points that a tenth of a range has
_LEAST_RADIAL = 3  # inputs: fewer are soon mapped, faces included


class Features(NamedTuple):
    """The points of the unit cube as the GPs see them.

    Attributes:
        groups: The input that each column belongs to, or -1 for the radius.
        radial: The frame of the distance from the middle, if that is appended as a last column.
        priority: As in `Data`.
    """

    X: Array
    groups: tuple[int, ...]
    radial: Tensor | None
    like: Tensor
    priority: Array | None = None

    @classmethod
    def of(
        cls, X: Tensor, groups: Sequence[int] | None = None, continuous: Sequence[int] = ()
    ) -> Self:
        """Take `n x D` points. The radius is that of the `continuous` columns, if several."""
        X = X.double()
        D = X.shape[1]
        groups = tuple(groups or range(D))
        frame = None
        if len(continuous) >= _LEAST_RADIAL:
            unit_cube = X.new_tensor([[0], [1]]).expand(2, D)
            frame = radius_frame(unit_cube, list(continuous))
            X = torch.cat([X, radius(X, frame)[0]], -1)
            groups = (*groups, -1)
        return cls(X=X.cpu().numpy(), groups=groups, radial=frame, like=X[:0])

    def toward_front(self, Y: Array, goals: Goals, kinds: Array | None = None) -> Self:
        """If not all settings can be kept, fill two thirds of the places by Pareto rank.

        The others go by chance, but first to settings with a value of some input that few have.

        Args:
            kinds: A number for each row. Each kind is ranked apart, and the kinds take turns.
        """
        first, places = settings(self.X)
        if len(first) <= MOST_POINTS:
            return self
        costs = _costs(Y, goals)
        kinds = np.zeros(len(Y)) if kinds is None else kinds
        luck = chance(self.X[first])  # breaks ties
        turns = np.full(len(first), np.inf)  # each setting's earliest place in the order of a kind
        for kind in np.unique(kinds):
            rows = kinds == kind
            best_ranks = np.full(len(first), np.inf)
            np.minimum.at(best_ranks, places[rows], moocore.pareto_rank(costs[rows]))
            order = (best_ranks + luck).argsort()[: np.isfinite(best_ranks).sum()]
            turns[order] = np.minimum(turns[order], np.arange(len(order)))
        priority = luck * _commonness(self.X[first][:, np.array(self.groups) >= 0])
        priority[(turns + luck).argsort()[: 2 * MOST_POINTS // 3]] -= 1
        return self._replace(priority=priority[places])

    def data(self, y: Array, noise: Array) -> Data:
        """Return one output's values, without those that are NaN."""
        return Data(X=self.X, y=y, noise=noise, priority=self.priority).rows(~np.isnan(y))


def _costs(Y: Array, goals: Goals) -> Array:
    """Return what rows are ranked by: minus the objectives, and how far they miss any limits.

    A missing objective counts as the worst that was seen.
    """
    values = torch.from_numpy(Y)
    costs = -goals.objectives(values)
    if goals.limits:
        misses = goals.margins(values).nan_to_num(0.0).relu()
        costs = torch.cat([costs, misses.sum(1, keepdim=True)], 1)
    filled = np.where(costs.isnan(), np.nanmax(costs, 0), costs)
    return np.tile(filled, 2) if costs.shape[1] == 1 else filled  # a rank takes two columns


def _commonness(X: Array) -> Array:
    """Return one for each point, or far less if few others share its tenth of some column."""
    bins = (10 * X).clip(0, 9).astype(int)
    counts = np.column_stack([np.bincount(column)[column] for column in bins.T])
    return np.minimum(1.0, counts.min(1) / (_RARE * len(X))) ** 3


def fit_outputs(
    features: Features,
    Y: Array,
    noise: Array,
    warped: bool,
    starts: Starts | None = None,
    round_: int = 1,
) -> tuple[list[FittedGP], Starts]:
    """Fit `n x outputs` values, of which NaN are missing. Also return where to start the next time.

    `noise` holds their variances, or NaN where those are to be learned.
    """
    starts = starts or {}
    gps = []
    next_starts = {}
    for column in each(range(Y.shape[1]), "GP"):
        data = features.data(Y[:, column], noise[:, column]).ordered()
        fits = []
        for index, family in enumerate(FAMILIES):
            key = f"{column}/{index}"
            found = _fit_family(
                family,
                data,
                previous=starts.get(key, []),
                restart=(round_ + column + index) % _RESTART_EVERY == 0,
                warped=warped,
                groups=features.groups,
            )
            fits.append(found)
            next_starts[key] = found.theta.tolist()
        best = min(fits, key=lambda found: found.loss)
        gps.append(FittedGP(fit=best, data=data, like=features.like, radial=features.radial))
    return gps, next_starts


def _fit_family(
    family: Family,
    data: Data,
    previous: list[float],
    restart: bool,
    warped: bool,
    groups: tuple[int, ...],
) -> Fit:
    """Fit from the `previous` hyperparameters, if they are for as many inputs, or from the prior.

    With `restart`, do both and keep the better fit.
    """
    fits = []
    if len(previous) == data.X.shape[1] + 3:
        fits.append(fit(family, data, start=np.array(previous), warped=warped, groups=groups))
    if not fits or restart:
        fits.append(fit(family, data, start=None, warped=warped, groups=groups))
    return min(fits, key=lambda found: found.loss)
