"""Choosing the inputs that have one value over a whole batch."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from r2bo._lab.spaces import Domain, sharing
from r2bo._search.climb import RESTARTS, Effort, ranked
from r2bo._search.criterion import Criterion

_OPTIONS = 14  # values whose batches are compared
_STEPS = 30  # of the search for the best single points
_MOVED = 128  # points that a batch is picked from, at each value


def options(
    domain: Domain, names: Sequence[str], points: Tensor, taken: Tensor, q: int
) -> Iterator[tuple[Domain, Tensor]]:
    """Yield the domain at each value that the points have, in their order, and the points at it.

    Values with fewer than q rows left in a pool are passed over. So are those with fewer than q
    untried points of a grid. If all have fewer, only the one with most is yielded.
    """
    values = domain.decode(points)
    used = domain.decode(taken)
    places = [domain.place_of(name) for name in names]
    keys = np.nan_to_num(values[:, places], nan=np.inf)
    _, first_rows = np.unique(keys, axis=0, return_index=True)
    too_small = []
    is_found = False
    for row in np.sort(first_rows):
        part = sharing(domain, names, values[row])
        if part.count_left(used) < q:
            continue
        option = part, points[(keys == keys[row]).all(1).tolist()]
        untried = part.count_untried(taken)
        if untried < q:
            too_small.append((untried, option))
        else:
            is_found = True
            yield option
    if too_small and not is_found:
        yield max(too_small, key=lambda pair: pair[0])[1]
    elif not is_found:
        raise ValueError(
            f"q must be at most the rows left in the pool at one value of {list(names)}, got {q}"
        )


def best_shared(
    criterion: Criterion,
    domain: Domain,
    names: Sequence[str],
    *,
    near: Tensor,
    taken: Tensor,
    q: int,
    seed: int,
) -> Domain:
    """Return the domain at the shared values whose batch of q gains most.

    The values are those of the best single points, and others spread over their range. Each is
    scored by a greedy batch from the best points, moved to that value.
    """
    spread, raw = domain.raw_samples(near, seed, taken)
    raw = ranked(criterion.rough, raw)
    effort = Effort(steps=_STEPS, several=True)
    maxima = domain.maximize(criterion, raw[: 6 * RESTARTS], taken, effort)[:RESTARTS]
    good = torch.cat([maxima, _some(raw, 2 * _MOVED)])
    middle = domain.nearest(maxima.median(0, keepdim=True).values)
    tried = torch.cat([maxima[:3], middle, spread, raw])
    parts = []
    scores = []
    for part, points in itertools.islice(options(domain, names, tried, taken, q), _OPTIONS):
        moved = domain.untried(part.nearest(good), taken)
        points = ranked(criterion.rough, torch.cat([moved, points]))
        points = _some(points, min(3 * q + 12, _MOVED))
        best_single = criterion(points[:8, None]).max().item()  # which decides if none gains
        parts.append(part)
        scores.append((criterion.batch_gain(points, q), best_single))
    return parts[scores.index(max(scores))]


def _some(points: Tensor, count: int) -> Tensor:
    """Thin out ranked points, the worse ones more. The best alone would all lie in one place."""
    places = np.linspace(0, 1, count) ** 2 * (len(points) - count) + np.arange(count)
    return points[places.astype(int).tolist()] if len(points) > count else points
