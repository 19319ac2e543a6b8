"""What a round aims at when the user gives no utility: the hypervolume, seen in several ways.

docs/architecture.md gives the reasons for these rules.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from botorch.acquisition.multi_objective import MCMultiOutputObjective
from torch import Tensor

from r2bo._utilities import HypervolumeUtility

# The reference point lies this many ranges below the worst values, by turns. A far one extends the
# front's ends, and a near one fills its middle.
_MARGINS = (0.5, 0.0, 0.25, 0.0)
_TIES = 3  # this many equal best values suggest a hard limit, such as a violation of zero
_TIE_TOLERANCE = 1e-6  # as a share of the range
_DOUBT_EVERY = 9  # rounds between attempts to pass such a limit
_SHARPNESS = 1e-3  # the constraints' temperature, as a share of their range


def _extremes(Y: Tensor) -> tuple[Tensor, Tensor]:
    return Y.nan_to_num(torch.inf).amin(0), Y.nan_to_num(-torch.inf).amax(0)


def ranges(Y: Tensor) -> Tensor:
    """Return each column's range, or its size if it is constant. NaN is missing."""
    low, high = _extremes(Y)
    return (high - low).where(high > low, high.abs().where(high != 0, 1.0))


def default_utility(Y: Tensor, round_: int, seed: int) -> HypervolumeUtility:
    """Return this round's utility for `n x M` values, where NaN is missing."""
    low, high = _extremes(Y)
    ref_point = low - _MARGINS[(round_ - 1) % len(_MARGINS)] * (high - low)
    return HypervolumeUtility(ref_point.where(high > low, torch.nan), seed=seed)


def ceilings(Y: Tensor, round_: int) -> Tensor | None:
    """Return the `M` values that the objectives seem unable to pass, or `None` if there are none.

    A GP cannot know of such a limit. It keeps promising a sliver past it, at any cost in the other
    objectives, and the search would chase that sliver for the rest of the run.
    """
    low, high = _extremes(Y)
    at_top = high - _TIE_TOLERANCE * (high - low) <= Y
    limited = (at_top.sum(0) >= _TIES) & (high > low)
    if round_ % _DOUBT_EVERY == 0 or not limited.any() or (at_top & limited).all(-1).any():
        return None
    return high.where(limited, torch.inf)


class _Objectives(MCMultiOutputObjective):
    """The first M outputs, each held down to its ceiling."""

    def __init__(self, M: int, ceiling: Tensor | None) -> None:
        super().__init__()
        self.M, self.ceiling = M, ceiling

    def forward(self, samples: Tensor, X: Tensor | None = None) -> Tensor:
        objectives = samples[..., : self.M]
        return objectives if self.ceiling is None else objectives.clamp_max(self.ceiling)


def _output(column: int, samples: Tensor) -> Tensor:
    return samples[..., column]


def outcome_keywords(Y: Tensor, M: int, ceiling: Tensor | None) -> dict[str, Any]:
    """Return the acquisition keywords for outputs that are M objectives, then constraints."""
    if Y.shape[-1] == M and ceiling is None:
        return {}
    constraints: list[Callable[[Tensor], Tensor]] = [
        functools.partial(_output, c) for c in range(M, Y.shape[-1])
    ]
    return {
        "objective": _Objectives(M, ceiling),
        "constraints": constraints,
        "eta": _SHARPNESS * ranges(Y[:, M:]),
    }
