"""The keywords of qLogNEHVI and qLogNParEGO. docs/migration.md says what becomes of each."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from r2bo._support import checks
from r2bo._utilities.base import R2Utility
from r2bo._utilities.standard_r2 import StandardR2Utility

_INCREMENTAL = ("cache_pending", "incremental", "incremental_nehvi")
_IGNORED = ("alpha", "marginalize_dim", "max_iep", "tau_max", "tau_relu")


class Legacy(NamedTuple):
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


def read_legacy(owner: str, keywords: dict[str, Any], log: bool) -> Legacy:
    for name in keywords.keys() - {"fat", "scalarization_weights", *_INCREMENTAL, *_IGNORED}:
        raise TypeError(f"{owner} got an unexpected keyword argument {name!r}")
    utility = signs = None
    if (given := keywords.get("scalarization_weights")) is not None:
        weights = checks.tensor("scalarization_weights", given, "M or J x M", (1, 2))
        negative, positive = (torch.atleast_2d(side).any(0) for side in (weights < 0, weights > 0))
        if (negative & positive).any():
            raise ValueError(
                "scalarization_weights must have one sign for each objective, got "
                f"{weights.tolist()}"
            )
        utility = StandardR2Utility(weights=weights.abs(), gamma=0.05)
        signs = 1 - 2 * negative.double() if negative.any() else None
    incremental = all(keywords.get(name, True) for name in _INCREMENTAL)
    return Legacy(keywords.get("fat", log), incremental, utility, signs)
