"""Choosing the back end. A new one gets its line here."""

import functools

from r2bo._engine.backends.interface import Backend
from r2bo._engine.backends.torch.backend import TorchBackend
from r2bo._support import checks


def choose_backend(fused: bool = True) -> Backend:
    """Return the Numba back end if it is wanted and works here, and otherwise the torch one."""
    return _compiled_backend() if fused else TorchBackend()


@functools.cache
def _compiled_backend() -> Backend:
    import numba

    if numba.config.DISABLE_JIT:  # vector instructions cannot run as Python
        return TorchBackend()
    try:
        from r2bo._engine.backends.numba.backend import NumbaBackend
        from r2bo._engine.backends.numba.compiled_probe import check_vector_code

        check_vector_code()
    except Exception as error:  # the vector code rests on Numba's internals, which may change
        reason = str(error).strip().partition("\n")[0]
        checks.warn(
            f"r2bo's vector code does not work with Numba {numba.__version__} here, so r2bo "
            f"computes in torch, which is several times slower. ({type(error).__name__}: {reason})"
        )
        return TorchBackend()
    return NumbaBackend()
