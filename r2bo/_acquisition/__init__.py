"""Expected utility improvement, its adjusted form, and the schedules that mix the two."""

from r2bo._acquisition.adjusted import (
    VarianceAdjustment,
    qAdjustedExpectedUtilityImprovement,
    qLogAdjustedExpectedUtilityImprovement,
)
from r2bo._acquisition.criterion import Criterion
from r2bo._acquisition.front import MAX_SIZE, predicted_front, search_front
from r2bo._acquisition.improvement import (
    qExpectedUtilityImprovement,
    qLogExpectedUtilityImprovement,
)
from r2bo._acquisition.knowledge import qUtilityKnowledgeGradient
from r2bo._acquisition.optimize import optimize_acqf
from r2bo._acquisition.schedules import RandomizedGreedySchedule, ThresholdSchedule
from r2bo._acquisition.upper_bound import UpperConfidenceBoundModel
from r2bo._engine.building import check_usable

__all__ = [
    "MAX_SIZE",
    "Criterion",
    "RandomizedGreedySchedule",
    "ThresholdSchedule",
    "UpperConfidenceBoundModel",
    "VarianceAdjustment",
    "check_usable",
    "optimize_acqf",
    "predicted_front",
    "qAdjustedExpectedUtilityImprovement",
    "qExpectedUtilityImprovement",
    "qLogAdjustedExpectedUtilityImprovement",
    "qLogExpectedUtilityImprovement",
    "qUtilityKnowledgeGradient",
    "search_front",
]
