"""Parameters whose range depends on other parameters. They are modelled as a share of it."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

_WINDOW = 4  # a range that changes twice within so many trials was not edited by hand


def with_varying_range(trials: Iterable[Any]) -> set[str]:
    """Return the names of the numeric parameters whose range changes from trial to trial."""
    history = defaultdict(list)
    for trial in trials:
        for name, distribution in trial.distributions.items():
            if hasattr(distribution, "low"):
                history[name].append(distribution)
    return {name for name, ranges in history.items() if _changes_often(ranges)}


def _changes_often(ranges: list[Any]) -> bool:
    changes = [turn for turn in range(1, len(ranges)) if ranges[turn] != ranges[turn - 1]]
    return any(second - first < _WINDOW for first, second in itertools.pairwise(changes))


def share_of(distribution: Any, value: float) -> float:
    """Return the place of a value in a numeric distribution's range, from zero to one."""
    if distribution.single():
        return 0.5
    scale: Any = math.log if distribution.log else float
    low = scale(distribution.low)
    return (scale(value) - low) / (scale(distribution.high) - low)


def at_share(distribution: Any, share: float) -> Any:
    """Return the allowed value that lies nearest to a place in the range."""
    low = distribution.low
    high = distribution.high
    step = distribution.step
    value = low * (high / low) ** share if distribution.log else low + share * (high - low)
    if step is not None:
        value = low + step * round((value - low) / step)
    return distribution.to_external_repr(min(max(value, low), high))
