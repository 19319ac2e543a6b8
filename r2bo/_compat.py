"""What lets pickles outlive the layout of the package.

Earlier releases pickled private classes, from modules that have since moved. Those modules are
served here under their old names. A name that is public today gives that class. Any other gives a
placeholder, from which the owner's `__setstate__` reads what it needs.
"""

import importlib
import importlib.abc
import importlib.machinery
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

_OLD_PARTS = {
    "_campaign",
    "_envelope",
    "_goals",
    "_loop",
    "_model",
    "_posterior",
    "_runs",
    "_spaces",
    "_strategy",
}
_OLD_FUNCTIONS = ("read_runs", "_read_runs", "_definition")  # that pickles name beside classes
_PUBLIC_MODULES = ("r2bo", "r2bo.models", "r2bo.spaces")
_KEPT_PRIVATE = {"Goals": "r2bo._fitting.goals", "Limit": "r2bo._fitting.goals"}


class _Placeholder(tuple[Any, ...]):
    """Holds the fields of an old named tuple, or the attributes of any other old object."""

    def __new__(cls, *fields: Any) -> "_Placeholder":
        return super().__new__(cls, fields)


def _find_class(name: str) -> Any:
    if not (name.lstrip("_")[:1].isupper() or name in _OLD_FUNCTIONS):
        raise AttributeError(name)
    if name in _KEPT_PRIVATE:
        return getattr(importlib.import_module(_KEPT_PRIVATE[name]), name)
    for module in map(importlib.import_module, _PUBLIC_MODULES):
        if name in module.__all__:
            return getattr(module, name)
    return _Placeholder


class _OldModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Serves the old modules on demand, so that nothing is imported before a pickle asks for it."""

    def find_spec(self, name: str, *_: Any) -> importlib.machinery.ModuleSpec | None:  # type: ignore[override]
        package, _dot, rest = name.partition(".")
        if package != "r2bo" or rest.partition(".")[0] not in _OLD_PARTS:
            return None
        return importlib.machinery.ModuleSpec(name, self, is_package=True)

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = _find_class


def serve_old_modules() -> None:
    sys.meta_path.append(_OldModules())


def blank(name: str) -> Any:
    """Return an instance of a public class for a pickle to fill. Pickles hold this name."""
    return object.__new__(getattr(importlib.import_module("r2bo"), name))


class OldLoop(NamedTuple):
    """What an earlier release's `Optimizer` or `Campaign` held, as plain values.

    Attributes:
        runs: By number, the leading fields of a `Run`. The first releases' optimizers had none.
        progress: The fields of a `Progress`.
        seen: The digests of the files that it had read or written, by path.
    """

    utility: Any
    seed: int
    runs: dict[int, tuple[Any, ...]]
    progress: tuple[Any, ...]
    seen: dict[Any, bytes]
    schedule: Callable[[int], float] | str | None = "auto"
    rules: bool = True
    num_initial: int | None = None
    answers: tuple[Any, ...] = ()


def _old_loop(strategy: Any, runs: Any, progress: Any, file: Any = None) -> OldLoop:
    return OldLoop(
        utility=strategy.utility,
        seed=strategy.seed,
        runs={number: tuple(run) for number, run in runs.items()},
        progress=tuple(progress),
        seen={} if file is None else file._seen,
        schedule=strategy.schedule,
        rules=strategy.rules,
        num_initial=getattr(strategy, "num_initial", None),
    )


def old_campaign(state: dict[str, Any]) -> tuple[tuple[Any, ...], OldLoop]:
    """Take a campaign's old attributes out of `state`. Return a `Plan`'s fields, and the rest."""
    state.pop("_predictor", None)
    file = state.pop("_file", None)
    if "_log" in state:
        log = state.pop("_log")
        loop = _old_loop(log.strategy, log.runs, log.progress, file)
        return tuple(state.pop("_plan")), loop._replace(answers=log.answers)
    # The first campaigns held one object for all, and NaN for the results of a pending run.
    old = state.pop("_state")
    *plan, strategy = old.plan
    runs = {}
    for number, record in old.records.items():
        runs[number] = record if record[0] == "told" else (*record[:3], (), *record[4:])
    return tuple(plan), _old_loop(strategy, runs, old.progress)._replace(answers=old.answers)


def old_optimizer(state: dict[str, Any]) -> tuple[list[bool], int, OldLoop]:
    """Return an optimizer's `maximize` and `num_constraints`, and the rest of what it held."""
    if "_log" in state:
        log = state["_log"]
        strategy = log.strategy
        loop = _old_loop(strategy, log.runs, log.progress, state["_file"])
    elif "_strategy" in state:
        strategy = state["_strategy"]
        loop = _old_loop(strategy, {}, state["_progress"])
    else:
        loop = OldLoop(
            utility=state["_utility"],
            seed=state["_seed"],
            runs={},
            progress=(state["_num_sobol"], state["_round"], state["_starts"]),
            seen={},
            schedule=state["_schedule"],
            rules=state.get("_rules", True),
        )
        return state["_maximize"], state["_Y"].shape[1] - state["_M"], loop
    return [sign > 0 for sign in strategy.goals.signs], len(strategy.goals.limits), loop
