"""One round of the loop, for every front end: the paper's Algorithm 1, and added rules."""

from r2bo._lab.strategy.remote import remote_from
from r2bo._lab.strategy.strategy import RULES, Progress, Request, Schedule, Strategy
from r2bo._lab.strategy.surrogate import Observations, Surrogate, added_later

__all__ = [
    "RULES",
    "Observations",
    "Progress",
    "Request",
    "Schedule",
    "Strategy",
    "Surrogate",
    "added_later",
    "remote_from",
]
