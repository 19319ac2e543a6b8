"""Tools for the compiled functions. A module that holds any is imported on first use."""

import functools


@functools.cache
def can_compile() -> bool:
    """False under `NUMBA_DISABLE_JIT`, where vector instructions cannot run and torch steps in."""
    import numba

    return not numba.config.DISABLE_JIT
