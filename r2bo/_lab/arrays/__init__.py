"""The paper's Algorithm 1: as a function, and as an ask-and-tell object."""

from r2bo._lab.arrays.optimizer import Optimizer
from r2bo._lab.arrays.run import OptimizationResult, optimize

__all__ = ["OptimizationResult", "Optimizer", "optimize"]
