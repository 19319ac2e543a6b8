"""One round of the loop, for every front end: the paper's Algorithm 1, and added rules."""

from r2bo._strategy.engine import RULES, Observations, Progress, Schedule, Strategy

__all__ = ["RULES", "Observations", "Progress", "Schedule", "Strategy"]
