"""Handing a call that r2bo's search does not take to BoTorch's search of the same name."""

import contextlib
import functools
import importlib
import inspect
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from r2bo._acquisition.adjusted import qAdjustedExpectedUtilityImprovement
from r2bo._acquisition.improvement import qExpectedUtilityImprovement
from r2bo._support.log import logger
from r2bo._support.overrides import replaced_methods
from r2bo._support.progress import showing
from r2bo._support.threads import keeping_threads, one_blas_thread, one_torch_thread

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_OF_VALUE = {"forward", "__call__", "_call_impl", "_current", "set_X_pending", "X_pending"}
_OUR_KEYWORDS = {"progress", "return_indices", "executor"}


class HandOver(Exception):
    """Says why r2bo's search does not take a call."""


def botorch_search(name: str) -> Callable[..., Any]:
    module = "optimize_mixed" if name.endswith("alternating") else "optimize"
    return getattr(importlib.import_module(f"botorch.optim.{module}"), name)


def or_botorch(search: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let a search raise `HandOver`. Both searches run outside inference mode, for autograd."""
    peer = torch.inference_mode(False)(botorch_search(search.__name__))
    signature = inspect.signature(search)
    search = torch.inference_mode(False)(search)

    @functools.wraps(search)
    def either(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        try:
            return search(*arguments, **keywords)
        except HandOver as reason:
            logger.info("r2bo hands %s to BoTorch, which is slower: %s.", search.__name__, reason)
        given = signature.bind(*arguments, **keywords).arguments
        return peer(**_for_botorch(given))

    return either


def without_botorch(search: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Return the search under `or_botorch`, which raises `HandOver` to its caller."""
    return search.__wrapped__  # type: ignore[attr-defined]


def _for_botorch(given: dict[str, Any]) -> dict[str, Any]:
    others = given.pop("keywords", {})
    bounds = given.get("bounds")
    if isinstance(bounds, Tensor) and not bounds.is_floating_point():  # the picks take their dtype
        baseline = getattr(given.get("acq_function"), "X_baseline", None)
        given["bounds"] = bounds.to(torch.double if baseline is None else baseline.dtype)
    return {name: value for name, value in (given | others).items() if name not in _OUR_KEYWORDS}


def require_function(acqf: Any) -> None:
    """Hand over unless it is one of r2bo's improvements, with nothing that changes its value."""
    name = type(acqf).__name__
    if not isinstance(acqf, qExpectedUtilityImprovement):
        raise HandOver(f"{name} is not one of r2bo's improvement classes")
    changed = replaced_methods(type(acqf), qAdjustedExpectedUtilityImprovement) | set(vars(acqf))
    if changed & _OF_VALUE:
        raise HandOver(f"{name} replaces {', '.join(sorted(changed & _OF_VALUE))}")
    if acqf._forward_hooks or acqf._forward_pre_hooks:
        raise HandOver(f"{name} has a hook")


def require_unset(**arguments: Any) -> None:
    """Hand over if any is given: each is `None`, `False` or empty by default."""
    for name, value in arguments.items():
        if isinstance(value, Tensor) or value:
            raise HandOver(f"{name} is given")


@contextlib.contextmanager
def searching(acqf: Any, progress: bool) -> Iterator[None]:
    """Set threads, autograd and progress bars for the search of a function that has been built."""
    fixed = acqf._state.posterior.plain.X if acqf.X_baseline is None else acqf.X_baseline
    with (
        torch.no_grad(),
        showing(progress),
        keeping_threads(),
        one_blas_thread(),
        one_torch_thread(fixed, len(fixed)),
    ):
        yield
