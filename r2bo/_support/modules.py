"""Copying and moving the immutable records that hold cached tensors."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

ModuleT = TypeVar("ModuleT", bound=nn.Module)


def replace(module: ModuleT, **fields: Any) -> ModuleT:
    """Return a shallow copy of `module` with some attributes or buffers replaced."""
    result = object.__new__(type(module))  # `copy.copy` of a GPyTorch kernel shares its attributes
    vars(result).update(vars(module))
    result._buffers = dict(module._buffers)
    result._modules = dict(module._modules)
    for name, value in fields.items():
        setattr(result, name, value)
    return result


def frozen_copy(module: ModuleT) -> ModuleT:
    """Return a deep copy in evaluation mode, whose parameters need no gradient."""
    return copy.deepcopy(module).eval().requires_grad_(False)


def converted(tensor: Tensor, like: Tensor) -> Tensor:
    """As `tensor.to(like)`, but never with float64 on a device that need not have it."""
    if tensor.dtype == torch.double:
        return tensor.to(like.dtype).to(like.device)
    return tensor.to(like.device).to(like.dtype)


def moved(value: Any, convert: Callable[[Tensor], Tensor], copies: bool = False) -> Any:
    """Return nested records on the device that `convert` gives, and in their own precision.

    Cached factors are too ill-conditioned for single precision. Only the fields that a record lists
    as `IN_USER_PRECISION` follow. Modules are moved in place, unless it `copies` them. A copy
    leaves alone the fields that a record lists as `OF_THE_USER`.
    """
    if isinstance(value, Tensor):
        result = convert(value)
        return result if result.dtype == value.dtype else value.to(result.device)
    if isinstance(value, nn.Module):
        return (copy.deepcopy(value) if copies else value)._apply(
            lambda tensor: moved(tensor, convert)
        )
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        following = getattr(value, "IN_USER_PRECISION", ())
        staying = getattr(value, "OF_THE_USER", ()) if copies else ()
        fields = {}
        for name in value.__dataclass_fields__:
            field = getattr(value, name)
            if name in staying:
                continue
            fields[name] = convert(field) if name in following else moved(field, convert, copies)
        return dataclasses.replace(value, **fields)
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(moved(item, convert, copies) for item in value)
    if isinstance(value, dict):
        return {key: moved(item, convert, copies) for key, item in value.items()}
    return value
