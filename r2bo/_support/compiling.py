"""Compiling functions with Numba, and caching them on disk."""

import functools
import hashlib
import pickle
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, get_args

import numba
import numpy as np
from llvmlite import binding
from numba.core.caching import FunctionCache

# A function is compiled for the types in its annotations. Arrays are C-contiguous.
Array1 = Annotated[np.ndarray, numba.float64[::1]]
Array2 = Annotated[np.ndarray, numba.float64[:, ::1]]
Array3 = Annotated[np.ndarray, numba.float64[:, :, ::1]]
Array4 = Annotated[np.ndarray, numba.float64[:, :, :, ::1]]
Indices1 = Annotated[np.ndarray, numba.intp[::1]]
Codes3 = Annotated[np.ndarray, numba.int16[:, :, ::1]]
_SCALARS = {int: numba.intp, float: numba.float64, bool: numba.boolean}

# For the parts of a compiled function. They allocate nothing, so they need no reference counting.
_PART = {"forceinline": True, "error_model": "numpy", "no_cpython_wrapper": True, "_nrt": False}
inline = numba.njit(**_PART)
fused_multiply_add = numba.njit(fastmath={"contract"}, **_PART)  # may fuse them, but not reorder
reordering = numba.njit(fastmath={"contract", "reassoc"}, **_PART)  # for sums that vectorize


def _numba_type(kind: Any) -> Any:
    """Translate an annotation: a number, one of the arrays above, or a named tuple of those."""
    if hasattr(kind, "_fields"):
        fields = [_numba_type(field) for field in kind.__annotations__.values()]
        return numba.types.BaseTuple.from_types(fields, kind)
    return _SCALARS.get(kind) or get_args(kind)[1]


@functools.cache
def _fingerprint(module: str) -> str:
    """Hash the processor, and the source of a module and of all that it imports from r2bo."""
    root = Path(__file__).parents[2]
    names = [module]  # grows during the loop, as imports are found
    digest = hashlib.sha256(binding.get_host_cpu_features().flatten().encode())
    for name in names:
        path = root.joinpath(*name.split("."))
        file = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
        source = file.read_bytes()
        digest.update(source)
        found = re.findall(r"^from (r2bo\.[\w.]+) import", source.decode(), re.MULTILINE)
        names += [other for other in dict.fromkeys(found) if other not in names]
    return digest.hexdigest()[:12]


def compiled(*constants: int, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile without the GIL, and cache on disk where a folder is writable.

    Numba watches only a function's own file, and lets the closures and signatures of one function
    share an index that concurrent processes can mix up. So each has one signature, and a
    name that holds the `constants` it closes over and the hash of its sources. Their modules must
    import by `from r2bo.<module> import <name>` for that hash to follow.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        kinds = [kind for name, kind in function.__annotations__.items() if name != "return"]
        signature = tuple(map(_numba_type, kinds))
        settings = {"nogil": True, "error_model": "numpy", **options}
        try:
            parts = function.__name__, *map(int, constants), _fingerprint(function.__module__)
            function.__qualname__ = "_".join(map(str, parts))
            return _cached(function, signature, settings)
        except (OSError, RuntimeError):  # no source to read, or no folder to write to
            return numba.njit([signature], **settings)(function)

    return decorate


def _cached(function: Callable[..., Any], signature: Any, settings: dict[str, Any]) -> Any:
    try:
        return numba.njit([signature], cache=True, **settings)(function)
    except (EOFError, pickle.UnpicklingError):  # a file of the cache was cut short
        FunctionCache(function).flush()
        return numba.njit([signature], cache=True, **settings)(function)
