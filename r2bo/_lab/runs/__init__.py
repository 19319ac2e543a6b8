"""The log of runs that `Optimizer` and `Campaign` are views of: matching, saving and running it."""

from r2bo._lab.runs.log import Log, Run, Runs
from r2bo._lab.runs.matching import Finder, settled
from r2bo._lab.runs.runner import Runner
from r2bo._lab.runs.saving import File, Format, Saved, View
from r2bo._lab.runs.storage import PathLike, write_atomically

__all__ = [
    "File",
    "Finder",
    "Format",
    "Log",
    "PathLike",
    "Run",
    "Runner",
    "Runs",
    "Saved",
    "View",
    "settled",
    "write_atomically",
]
