"""Choosing the back end. A new one gets its line here."""

import functools

from r2bo._engine.backends.interface import Backend
from r2bo._engine.backends.torch.backend import TorchBackend
from r2bo._support import checks

NAMES = "auto", "numba", "torch", "triton"


def read_backend(name: object, fused: bool) -> str:
    """Check the two arguments of the improvement classes that name a back end."""
    if not isinstance(name, str) or name not in NAMES:
        raise ValueError(f"backend must be one of {NAMES}, got {name!r}")
    if not fused and name not in ("auto", "torch"):
        raise ValueError(f"backend must be 'auto' or 'torch' with fused=False, got {name!r}")
    return name if fused else "torch"


def choose_backend(name: str = "auto") -> Backend:
    """Return the back end of that name if it works here, and otherwise the torch one."""
    if name == "triton":
        return _triton_backend()
    return TorchBackend() if name == "torch" else _compiled_backend()


def _triton_backend() -> Backend:
    try:
        from r2bo._engine.backends.triton.backend import TritonBackend
    except ImportError as error:
        checks.warn(f"r2bo cannot import Triton, so it computes in torch. ({error})")
        return TorchBackend()
    return TritonBackend()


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
