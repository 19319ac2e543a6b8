"""Calling a model's own `posterior` without being misled by GPyTorch's caches, or leaving any."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

_LOCK = threading.RLock()  # `posterior` sets and restores GPyTorch's process-wide settings


@contextlib.contextmanager
def without_new_caches(model: Any) -> Iterator[None]:
    """A cache made without gradients would cut them off in the user's own later calls."""
    with _LOCK:
        cached = getattr(getattr(model, "prediction_strategy", None), "train_labels", None)
        if cached is not None:
            targets = model.train_targets
            if (cached.device, cached.dtype) != (targets.device, targets.dtype):
                model.prediction_strategy = None  # `model.to` has left it behind
        had_none = getattr(model, "prediction_strategy", False) is None
        try:
            yield
        finally:
            if had_none:
                model.prediction_strategy = None


@contextlib.contextmanager
def without_caches(model: Any) -> Iterator[None]:
    """Make a model compute from its data and parameters, and leave its caches as they were."""
    model.eval()  # which `posterior` would do, and which clears the caches if it changes the mode
    with _LOCK, contextlib.ExitStack() as stack:
        for module in model.modules():
            attributes = vars(module)
            stack.callback(attributes.update, _memoize_cache=attributes.get("_memoize_cache", {}))
            attributes["_memoize_cache"] = {}
            if "prediction_strategy" in attributes:
                stack.callback(attributes.update, prediction_strategy=module.prediction_strategy)
                module.prediction_strategy = None
        yield
