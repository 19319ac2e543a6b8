"""The R2 utilities U(Y) = E_theta[max_y s_theta(y)]."""

from r2bo._utilities.base import R2Utility, check_utility, spans
from r2bo._utilities.draw import Draw, Scorer
from r2bo._utilities.hypervolume import HypervolumeUtility
from r2bo._utilities.standard_r2 import StandardR2Utility
from r2bo._utilities.targets import D1Utility, IGDPlusUtility, IGDUtility

__all__ = [
    "D1Utility",
    "Draw",
    "HypervolumeUtility",
    "IGDPlusUtility",
    "IGDUtility",
    "R2Utility",
    "Scorer",
    "StandardR2Utility",
    "check_utility",
    "spans",
]
