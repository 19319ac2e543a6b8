"""The names that pickles of earlier releases hold, for classes that have moved or gone."""

import sys
import types
from typing import Any

from r2bo import _goals, models
from r2bo._posterior import Untransform
from r2bo._runs import Run


class _Gone(tuple[Any, ...]):
    """Holds the fields or the attributes of an old object, for its owner's `__setstate__`."""

    def __new__(cls, *fields: Any) -> "_Gone":
        return super().__new__(cls, fields)


_OLD: dict[str, dict[str, type]] = {
    "_campaign.records": {"Record": Run},
    "_campaign.saving": {"File": _Gone},
    "_campaign.state": {"Plan": _Gone, "State": _Gone},
    "_model.surrogate": {"Surrogate": _Gone},
    "_posterior.radial": {name: getattr(models, name) for name in models.__all__},
    "_posterior.reading": {"_Untransform": Untransform},
    "_posterior.warping": {name: getattr(models, name) for name in models.__all__},
    "_strategy.goals": {"Goals": _goals.Goals, "Limit": _goals.Limit},
}


def register() -> None:
    """Call this once the modules that still exist have been imported."""
    for path, classes in _OLD.items():
        vars(sys.modules.setdefault(f"r2bo.{path}", types.ModuleType(f"r2bo.{path}"))).update(
            classes
        )
