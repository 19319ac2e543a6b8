"""The keywords of qLogNEHVI and qLogNParEGO. docs/acquisition.md says what becomes of each."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from r2bo._support import checks
from r2bo._utilities.base import R2Utility
from r2bo._utilities.standard_r2 import StandardR2Utility

_INCREMENTAL = ("cache_pending", "incremental", "incremental_nehvi")
_IGNORED = ("alpha", "marginalize_dim", "max_iep", "tau_max", "tau_relu")


class Keywords(NamedTuple):
    """What those keywords ask for.

    Attributes:
        fat: As it was given, for `read_constraints`.
        utility: ParEGO's, if its weights are given.
        signs: The `M` signs of those weights, if an objective is to be minimized.
    """

    fat: Any
    incremental: bool
    utility: R2Utility | None
    signs: Tensor | None


def read_keywords(owner: str, keywords: dict[str, Any], log: bool, is_noisy: bool) -> Keywords:
    """Unless they say otherwise, pending points count as in qNEHVI if `is_noisy`, or else qEHVI."""
    unknown = sorted(keywords.keys() - {"fat", "scalarization_weights", *_INCREMENTAL, *_IGNORED})
    if unknown:
        raise TypeError(f"{owner} got an unexpected keyword argument {unknown[0]!r}")
    weights = keywords.get("scalarization_weights")
    utility, signs = (None, None) if weights is None else _parego(weights)
    choices = [keywords[name] for name in _INCREMENTAL if name in keywords]
    return Keywords(
        fat=keywords.get("fat", log),
        incremental=all(choices) if choices else is_noisy,
        utility=utility,
        signs=signs,
    )


def _parego(given: Any) -> tuple[R2Utility, Tensor | None]:
    weights = checks.tensor("scalarization_weights", given, "M or J x M", (1, 2))
    has_negative = torch.atleast_2d(weights < 0).any(0)
    has_positive = torch.atleast_2d(weights > 0).any(0)
    if (has_negative & has_positive).any():
        raise ValueError(
            f"scalarization_weights must have one sign for each objective, got {weights.tolist()}"
        )
    signs = 1 - 2 * has_negative.double() if has_negative.any() else None
    sizes = given.abs() if isinstance(given, Tensor) else weights.abs()  # which keeps its gradient
    return StandardR2Utility(weights=sizes, gamma=0.05), signs
