"""Reading the arguments of torch's operations, for the modes that trace a user's code."""

from typing import Any

from torch import Tensor

_CAST_LIKE_ANOTHER = ("to", "type_as", "expand_as", "view_as", "reshape_as")


def name_of(operation: Any) -> str:
    """Return its name without underscores. Any property, such as `shape`, is called `get`."""
    return getattr(operation, "__name__", "").strip("_")


def tensors_in(value: Any) -> list[Tensor]:
    if isinstance(value, list | tuple):
        return [tensor for item in value for tensor in tensors_in(item)]
    return [value] if isinstance(value, Tensor) else []


def values_read(name: str, args: Any, kwargs: dict[str, Any]) -> list[Tensor]:
    """Return the tensors whose values an operation reads, and not only their shape or dtype."""
    if name in _CAST_LIKE_ANOTHER:
        return tensors_in(args[:1])
    if name.startswith("new_") or name.endswith("_like"):
        return tensors_in([args[1:], *kwargs.values()])
    return tensors_in([args, *kwargs.values()])
