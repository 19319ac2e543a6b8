"""Giving r2bo's functions and searches to code that asks for BoTorch's.

BoTorch's classes stay the same objects, so that registries, signatures and subclasses keep working.
Only their metaclass changes, which decides what a call builds. A search is a plain name, which is
bound anew wherever it is found.
"""

import abc
import collections
import functools
import inspect
import sys
import threading
from collections.abc import Callable
from types import FunctionType, MethodType, ModuleType
from typing import Any, Self

import torch
from botorch.acquisition.multi_objective import logei, monte_carlo

from r2bo._acquisition.improvement import (
    qExpectedUtilityImprovement,
    qLogExpectedUtilityImprovement,
)
from r2bo._optim.continuous import optimize_acqf
from r2bo._optim.discrete import optimize_acqf_discrete
from r2bo._optim.handover import HandOver, botorch_search, without_botorch
from r2bo._optim.local import optimize_acqf_discrete_local_search, optimize_acqf_mixed_alternating
from r2bo._optim.mixed import optimize_acqf_list, optimize_acqf_mixed
from r2bo._support.log import logger


# Each counts as an instance of the BoTorch class that it stands for.
@monte_carlo.qExpectedHypervolumeImprovement.register
class _EHVI(qExpectedUtilityImprovement): ...


@monte_carlo.qNoisyExpectedHypervolumeImprovement.register
class _NEHVI(qExpectedUtilityImprovement): ...


@logei.qLogExpectedHypervolumeImprovement.register
class _LogEHVI(qLogExpectedUtilityImprovement): ...


@logei.qLogNoisyExpectedHypervolumeImprovement.register
class _LogNEHVI(qLogExpectedUtilityImprovement): ...


_CLASSES = {
    monte_carlo.qExpectedHypervolumeImprovement: _EHVI,
    monte_carlo.qNoisyExpectedHypervolumeImprovement: _NEHVI,
    logei.qLogExpectedHypervolumeImprovement: _LogEHVI,
    logei.qLogNoisyExpectedHypervolumeImprovement: _LogNEHVI,
}
_SEARCHES: tuple[Callable[..., Any], ...] = (
    optimize_acqf,
    optimize_acqf_discrete,
    optimize_acqf_discrete_local_search,
    optimize_acqf_list,
    optimize_acqf_mixed,
    optimize_acqf_mixed_alternating,
)
_open: list["AccelerationReport"] = []
_lock = threading.Lock()


class AccelerationReport:
    """What `accelerate` has replaced, what it has not, and why. Print it to see that.

    Attributes:
        replaced: By BoTorch's name, the number of calls that r2bo took.
        kept: By that name and the reason, the number that ran as before.
    """

    def __init__(self) -> None:
        self.replaced: collections.Counter[str] = collections.Counter()
        self.kept: collections.Counter[tuple[str, str]] = collections.Counter()

    def close(self) -> None:
        """End the block. When the last open one ends, all of BoTorch is as it was."""
        with _lock:
            if self in _open:
                _open.remove(self)
                if not _open:
                    _bind(abc.ABCMeta, {new: old for old, new in _stand_ins().items()})

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        lines = [f"replaced {name}: {count}" for name, count in self.replaced.items()]
        lines += [f"kept {name}: {count}, since {why}" for (name, why), count in self.kept.items()]
        return "\n".join(lines) or "No hypervolume improvement or search of BoTorch's was called."


def accelerate() -> AccelerationReport:
    """Make unchanged code get r2bo's hypervolume improvement and searches in place of BoTorch's.

    It replaces qEHVI, qNEHVI and their log forms, and the six searches that r2bo has. A subclass,
    or a call that r2bo cannot take, runs as before. It acts on the whole process, from now until
    the `with` block ends or the report is closed. What was built meanwhile keeps working.

    Returns:
        The report, which is also the context manager. `print` shows what was replaced.

    Raises:
        Exception: Only what BoTorch would raise for the same call.

    Examples:
        >>> import torch, r2bo
        >>> from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement
        >>> X = torch.linspace(0, 1, 5, dtype=torch.double)[:, None]
        >>> model = r2bo.fit_model(X, torch.cat([X, 1 - X**2], -1), [[0], [1]])
        >>> with r2bo.accelerate() as report:
        ...     acqf = qLogNoisyExpectedHypervolumeImprovement(model, [0, 0], X)
        >>> report
        replaced qLogNoisyExpectedHypervolumeImprovement: 1
    """
    report = AccelerationReport()
    with _lock:
        _open.append(report)
        _bind(_Redirecting, _stand_ins())
    return report


class _Redirecting(abc.ABCMeta):
    """The metaclass of BoTorch's four classes inside a block."""

    def __call__(cls, *arguments: Any, **keywords: Any) -> Any:
        ours = functools.partial(_build, cls)
        return _either(cls.__name__, ours, super().__call__, *arguments, **keywords)

    @property
    def __signature__(cls) -> inspect.Signature:
        return inspect.signature(MethodType(cls.__init__, cls))  # type: ignore[misc]


def _build(kind: Any, /, *arguments: Any, **keywords: Any) -> Any:
    if kind not in _CLASSES:
        raise HandOver("it is a subclass")
    given = inspect.signature(kind).bind(*arguments, **keywords)
    given.apply_defaults()  # BoTorch's, where r2bo's differ
    return _CLASSES[kind](**given.arguments)


@functools.cache
def _stand_ins() -> dict[Any, Any]:
    """Map each of BoTorch's searches to the function that takes its place."""
    originals = {botorch_search(search.__name__): search for search in _SEARCHES}
    return {old: _stand_in(old, without_botorch(search)) for old, search in originals.items()}


def _stand_in(original: Callable[..., Any], ours: Callable[..., Any]) -> Any:
    @functools.wraps(original)
    def stand_in(*arguments: Any, **keywords: Any) -> Any:
        return _either(original.__name__, ours, original, *arguments, **keywords)

    return stand_in


def _bind(metaclass: type, searches: dict[Any, Any]) -> None:
    """Set the classes' metaclass, and replace those searches in every module but r2bo's own."""
    for kind in _CLASSES:
        kind.__class__ = metaclass
    for name, module in list(sys.modules.items()):
        if issubclass(type(module), ModuleType) and name.partition(".")[0] != "r2bo":
            names = object.__getattribute__(module, "__dict__")  # which loads no lazy module
            for key, value in list(names.items()):
                if type(value) is FunctionType and value in searches:
                    names[key] = searches[value]


def _either(
    name: str,
    ours: Callable[..., Any],
    theirs: Callable[..., Any],
    /,
    *arguments: Any,
    **keywords: Any,
) -> Any:
    """Make a call with r2bo's function if a block is open and that takes it, or else BoTorch's."""
    reports = list(_open)
    if reports:
        random_state = torch.get_rng_state()
        try:
            result = ours(*arguments, **keywords)
        except Exception as reason:  # if the fault is the caller's, BoTorch raises it too
            torch.set_rng_state(random_state)
            logger.info("r2bo leaves %s to BoTorch: %s.", name, reason)
            for report in reports:
                report.kept[name, str(reason)] += 1
        else:
            for report in reports:
                report.replaced[name] += 1
            return result
    return theirs(*arguments, **keywords)
