"""Compiling all of r2bo's functions ahead of their use."""

import importlib
from typing import Any

from r2bo._engine.backends.choice import choose_backend
from r2bo._engine.backends.torch.backend import TorchBackend
from r2bo._support.progress import each, showing

_SCALAR_MODULES = "_fitting.compiled_pairs", "_search.compiled_climb", "_search.compiled_projection"
_BACKEND_MODULES = "compiled_outcomes", "compiled_repulsion", "compiled_risk"


def precompile(*, progress: bool = False) -> None:
    """Compile every function now, so that no later call waits for the compiler.

    This is for a container image or a cluster, and takes a minute or two. The results are cached on
    disk for other processes with the same kind of processor. `NUMBA_CACHE_DIR` names the folder,
    if the package's own is not writable.

    Args:
        progress: Show a progress bar.

    Returns:
        Nothing.

    Raises:
        TypeError: If `progress` is not a bool.

    Examples:
        >>> precompile()  # doctest: +SKIP
    """
    with showing(progress):
        functions = declared_functions()
        for index in each(range(len(functions)), "function"):
            functions[index].load()


def declared_functions() -> list[Any]:
    """Return all that r2bo can compile here. It compiles none but the test of the vector code."""
    from r2bo._support.compiling import DECLARED

    for name in _SCALAR_MODULES:
        importlib.import_module(f"r2bo.{name}")
    if type(choose_backend()) is TorchBackend:
        return [one for one in DECLARED if ".backends." not in one.function.__module__]

    from r2bo._engine.backends.numba.compiled_samples import pulling_back, sampling
    from r2bo._engine.backends.numba.gains import declare_every_kind

    for name in _BACKEND_MODULES:
        importlib.import_module(f"r2bo._engine.backends.numba.{name}")
    for is_joint in (False, True):
        sampling(is_joint)
        pulling_back(is_joint)
    declare_every_kind()
    return list(DECLARED)
