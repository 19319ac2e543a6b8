"""One round of the loop, for every front end: the paper's Algorithm 1, and added rules."""

from r2bo._strategy.engine import RULES, Progress, Schedule, Strategy, num_initial
from r2bo._strategy.round import best_rows

__all__ = ["RULES", "Progress", "Schedule", "Strategy", "best_rows", "num_initial"]
