"""Fast multi-objective acquisition functions for BoTorch, built on the R2 utilities.

After Tu, Kantas, Lee and Shafei, "Multi-objective optimisation via the R2 utilities". Notation: D
inputs, M objectives, n observations, q points in a batch, J scalarization parameters, H posterior
samples. Everything is maximized.
"""

import importlib
from typing import TYPE_CHECKING, Any

from r2bo import _compat, guarantees, models, pareto, problems, reference, scalarizations, weights
from r2bo._accelerate import accelerate
from r2bo._acquisition.adjusted import (
    VarianceAdjustment,
    qAdjustedExpectedUtilityImprovement,
    qLogAdjustedExpectedUtilityImprovement,
)
from r2bo._acquisition.improvement import (
    qExpectedUtilityImprovement,
    qLogExpectedUtilityImprovement,
)
from r2bo._acquisition.knowledge import qUtilityKnowledgeGradient
from r2bo._acquisition.schedules import RandomizedGreedySchedule, ThresholdSchedule
from r2bo._acquisition.upper_bound import UpperConfidenceBoundModel
from r2bo._fitting import fit_model
from r2bo._optim.continuous import optimize_acqf
from r2bo._optim.discrete import optimize_acqf_discrete
from r2bo._optim.local import optimize_acqf_discrete_local_search, optimize_acqf_mixed_alternating
from r2bo._optim.mixed import optimize_acqf_list, optimize_acqf_mixed
from r2bo._precompile import precompile
from r2bo._search.front import predicted_front
from r2bo._utilities.base import R2Utility
from r2bo._utilities.greedy import greedy_select
from r2bo._utilities.hypervolume import HypervolumeUtility
from r2bo._utilities.standard_r2 import StandardR2Utility
from r2bo._utilities.targets import D1Utility, IGDPlusUtility, IGDUtility

if TYPE_CHECKING:
    from r2bo import spaces
    from r2bo._lab.arrays import OptimizationResult, Optimizer, optimize
    from r2bo._lab.campaign import Campaign

__all__ = [
    "Campaign",
    "D1Utility",
    "HypervolumeUtility",
    "IGDPlusUtility",
    "IGDUtility",
    "OptimizationResult",
    "Optimizer",
    "R2Utility",
    "RandomizedGreedySchedule",
    "StandardR2Utility",
    "ThresholdSchedule",
    "UpperConfidenceBoundModel",
    "VarianceAdjustment",
    "accelerate",
    "fit_model",
    "greedy_select",
    "guarantees",
    "models",
    "optimize",
    "optimize_acqf",
    "optimize_acqf_discrete",
    "optimize_acqf_discrete_local_search",
    "optimize_acqf_list",
    "optimize_acqf_mixed",
    "optimize_acqf_mixed_alternating",
    "pareto",
    "precompile",
    "predicted_front",
    "problems",
    "qAdjustedExpectedUtilityImprovement",
    "qExpectedUtilityImprovement",
    "qLogAdjustedExpectedUtilityImprovement",
    "qLogExpectedUtilityImprovement",
    "qUtilityKnowledgeGradient",
    "reference",
    "scalarizations",
    "spaces",
    "weights",
]

# These load pandas or need extras, so they are imported on first use.
_LAZY_MODULES = ("integrations", "plots", "spaces")
_LAZY_NAMES = {
    "Campaign": "r2bo._lab.campaign",
    "OptimizationResult": "r2bo._lab.arrays",
    "Optimizer": "r2bo._lab.arrays",
    "optimize": "r2bo._lab.arrays",
}

_compat.serve_old_modules()


def __getattr__(name: str) -> Any:
    if name in _LAZY_MODULES:
        return importlib.import_module(f"r2bo.{name}")
    if name in _LAZY_NAMES:
        return getattr(importlib.import_module(_LAZY_NAMES[name]), name)
    raise AttributeError(f"module 'r2bo' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
