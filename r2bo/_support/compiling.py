"""Compiling functions with Numba, and caching them on disk."""

import contextlib
import functools
import gc
import hashlib
import pickle
import re
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, get_args

import numba
import numpy as np
from llvmlite import binding
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.compiler import Compiler

from r2bo._support.log import logger
from r2bo._support.progress import waiting

# A function is compiled for the types in its annotations. Arrays are C-contiguous.
Array1 = Annotated[np.ndarray, numba.float64[::1]]
Array2 = Annotated[np.ndarray, numba.float64[:, ::1]]
Array3 = Annotated[np.ndarray, numba.float64[:, :, ::1]]
Array4 = Annotated[np.ndarray, numba.float64[:, :, :, ::1]]
Indices1 = Annotated[np.ndarray, numba.intp[::1]]
Words1 = Annotated[np.ndarray, numba.uint64[::1]]
Codes1 = Annotated[np.ndarray, numba.int16[::1]]
Codes3 = Annotated[np.ndarray, numba.int16[:, :, ::1]]
_SCALARS = {int: numba.intp, float: numba.float64, bool: numba.boolean}


class ScalarCompiler(Compiler):
    """For a function that is not worth the time that LLVM takes to vectorize and unroll it."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        # Numba holds its global lock here, so no other function is compiled meanwhile.
        config = numba.config
        before = config.OPT, config.LOOP_VECTORIZE
        config.OPT = type(config.OPT)(min(1, config.OPT))
        config.LOOP_VECTORIZE = 0
        try:
            return super().compile_extra(function)
        finally:
            config.OPT, config.LOOP_VECTORIZE = before


_COMMON = {"error_model": "numpy", "no_cfunc_wrapper": True}
# For the parts of a compiled function. They allocate nothing, so they need no reference counting.
_PART = {
    "forceinline": True,
    "no_cpython_wrapper": True,
    "_nrt": False,
    **_COMMON,
}
inline = numba.njit(**_PART)
fused_multiply_add = numba.njit(fastmath={"contract"}, **_PART)  # may fuse, but not reorder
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


class Compiled:
    """A function that is compiled, or loaded from the cache on disk, when it is first called."""

    def __init__(self, function: Callable[..., Any], constants: Any, settings: Any) -> None:
        self.function = function
        self._constants = constants
        self._settings = settings
        self._dispatcher: Any = None

    def __call__(self, *arguments: Any) -> Any:
        return (self._dispatcher or self.load())(*arguments)

    def load(self) -> Any:
        """Return Numba's dispatcher."""
        with _LOCK, contextlib.ExitStack() as stack:
            if self._dispatcher is None:
                listener = _Announcer(self.function.__name__.strip("_"), stack)
                with event.install_listener("numba:compile", listener):
                    self._dispatcher = self._compile()
        return self._dispatcher

    def _compile(self) -> Any:
        # Numba watches only a function's own file, and lets the closures and signatures of one
        # function share an index that concurrent processes can mix up. So each has one signature,
        # and a name that holds the constants it closes over and the hash of its sources.
        function = self.function
        kinds = [kind for name, kind in function.__annotations__.items() if name != "return"]
        signature = tuple(map(_numba_type, kinds))
        try:
            sources = _fingerprint(function.__module__)
            parts = function.__name__, *map(int, self._constants), sources
            function.__qualname__ = "_".join(map(str, parts))
            return _cached(function, signature, self._settings)
        except (OSError, RuntimeError):  # no source to read, or no folder to write to
            return numba.njit([signature], **self._settings)(function)


class _Announcer(event.Listener):
    """Says so once Numba starts to compile. What it sets up lasts as long as the `stack`."""

    def __init__(self, name: str, stack: contextlib.ExitStack) -> None:
        self._message = f"r2bo is compiling {name}. That is done once, and cached on disk"
        self._stack: contextlib.ExitStack | None = stack

    def on_start(self, _: Any) -> None:
        if self._stack is None:
            return
        logger.info("%s.", self._message)
        self._stack.enter_context(waiting(self._message))
        if gc.isenabled():  # each collection walks all of torch's objects, and there would be many
            gc.disable()
            self._stack.callback(gc.enable)
        self._stack = None

    def on_end(self, _: Any) -> None:
        pass


DECLARED: list[Compiled] = []
_LOCK = threading.RLock()


def compiled(*constants: int, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Declare a function that runs without the GIL. It closes over the `constants`.

    Its module must import by `from r2bo.<module> import <name>`, for the hash of sources to follow.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        result = Compiled(function, constants, {"nogil": True, **_COMMON, **options})
        DECLARED.append(result)
        return result

    return decorate


def _cached(function: Callable[..., Any], signature: Any, settings: dict[str, Any]) -> Any:
    try:
        return numba.njit([signature], cache=True, **settings)(function)
    except (EOFError, pickle.UnpicklingError):  # a file of the cache was cut short
        FunctionCache(function).flush()
        return numba.njit([signature], cache=True, **settings)(function)
