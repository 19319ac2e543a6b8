"""Letting gradients reach the tensors that a module was built from.

A utility keeps detached copies of its points and weights, so that it can be copied, pickled and
read as arrays. Beside them it notes any original that requires a gradient.
"""

from typing import Any, TypeVar

from torch import Tensor, nn

from r2bo._support.modules import replace

ModuleT = TypeVar("ModuleT", bound=nn.Module)


class _Sources(dict[str, Tensor]):
    """The originals, by the names of their buffers. Copies and pickles go without them."""

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, ()


def _sources(module: nn.Module) -> dict[str, Tensor]:
    return vars(module).get("_sources", {})


def note_source(module: nn.Module, name: str, given: Any) -> None:
    """Note what a buffer was copied from, if that requires a gradient."""
    if isinstance(given, Tensor) and given.requires_grad:
        vars(module)["_sources"] = _Sources(_sources(module) | {name: given})


def without_sources(module: ModuleT) -> ModuleT:
    """Forget the originals of a module whose buffers have been given other values."""
    vars(module).pop("_sources", None)
    return module


def source_names(module: nn.Module) -> list[str]:
    """Return the names of the buffers, here and in all submodules, that have such an original."""
    return [name for part in module.modules() for name in _sources(part)]


def attached(module: ModuleT, like: Tensor) -> ModuleT:
    """Return a shallow copy that computes with the originals, in the dtype and device of `like`.

    A NaN in an original stands for an entry that has been inferred since.
    """
    result = replace(module)
    for name, source in _sources(module).items():
        buffer = module.get_buffer(name)
        source = source.to(like).reshape(buffer.shape)
        result._buffers[name] = source.where(~source.isnan(), buffer.to(like))
    result._parameters = dict(module._parameters)
    tables: list[dict[str, Any]] = [result._buffers, result._parameters]
    for table in tables:
        for name, tensor in table.items():
            if tensor is not None and tensor.is_floating_point():
                table[name] = tensor.to(like)
    for name, child in module._modules.items():
        if child is not None:
            result._modules[name] = attached(child, like)
    return result
