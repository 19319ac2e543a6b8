"""Helpers for modules that hold cached state."""

import copy
from collections.abc import Callable
from typing import Any, Self, TypeVar

from torch import Tensor, nn

ModuleT = TypeVar("ModuleT", bound=nn.Module)


def replace(module: ModuleT, **fields: Any) -> ModuleT:
    """Return a shallow copy of `module` with some attributes or buffers replaced."""
    result = copy.copy(module)
    result._buffers = dict(module._buffers)
    result._modules = dict(module._modules)
    for name, value in fields.items():
        setattr(result, name, value)
    return result


class DoubleModule(nn.Module):
    """A module that follows `.to()` to any device but keeps its precision.

    Cached factors are too ill-conditioned for single precision.
    """

    # NumPy views of the buffers for the CPU kernels, made on first use.
    _arrays: Any = None

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def move(value: Tensor) -> Tensor:
            moved = fn(value)
            return moved if moved.dtype == value.dtype else value.to(moved.device)

        self._arrays = None
        return super()._apply(move, recurse)

    def train(self, mode: bool = True) -> Self:
        return self  # in training mode, copied input transforms would learn new bounds
