"""Expected utility improvement, its adjusted form, and the schedules that mix the two."""

from r2bo._acquisition.adjusted import (
    VarianceAdjustment,
    qAdjustedExpectedUtilityImprovement,
    qLogAdjustedExpectedUtilityImprovement,
)
from r2bo._acquisition.building import check_usable
from r2bo._acquisition.improvement import (
    qExpectedUtilityImprovement,
    qLogExpectedUtilityImprovement,
)
from r2bo._acquisition.schedules import RandomizedGreedySchedule, ThresholdSchedule
from r2bo._acquisition.upper_bound import UpperConfidenceBoundModel

__all__ = [
    "RandomizedGreedySchedule",
    "ThresholdSchedule",
    "UpperConfidenceBoundModel",
    "VarianceAdjustment",
    "check_usable",
    "qAdjustedExpectedUtilityImprovement",
    "qExpectedUtilityImprovement",
    "qLogAdjustedExpectedUtilityImprovement",
    "qLogExpectedUtilityImprovement",
]
