"""Argument checks. Each error names the argument, what was expected and what came."""

import math
import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

ArrayLike = Tensor | np.ndarray | Sequence[Any]

# The size limits. docs/reference.md states them; each is far above real use.
MAX_OBJECTIVES = 100
MAX_POINTS = 20_000  # baseline plus pending points
MAX_BATCH = 1_000  # q
MAX_LABELS = 500  # of one categorical input
MAX_POOL = 2**20  # rows
MAX_TABLE = 2**25  # entries of the H x J x M parameters, and of the H x n x outputs samples
MAX_FACTOR = 2**28  # entries of all the GPs' n x n factors together


def tensor(
    name: str,
    value: Any,
    shape: str,
    ndim: int | tuple[int, ...],
    *,
    allow_nan: bool = False,
    allow_empty: bool = False,
) -> Tensor:
    """Return a checked floating-point copy of `value`. Tensors keep their device and precision."""
    result = results(name, value, shape, ndim, allow_empty=allow_empty)
    finite(name, result, allow_nan=allow_nan)
    return result


def results(
    name: str, value: Any, shape: str, ndim: int | tuple[int, ...], *, allow_empty: bool = False
) -> Tensor:
    """As `tensor`, for measurements, which may be NaN or infinite."""
    result = as_tensor(name, value, shape)
    allowed = (ndim,) if isinstance(ndim, int) else ndim
    if result.ndim not in allowed or (result.numel() == 0 and not allow_empty):
        raise ValueError(
            f"{name} must be non-empty with shape {shape}, got shape {tuple(result.shape)}"
        )
    return result


def as_tensor(name: str, value: Any, shape: str) -> Tensor:
    if isinstance(value, Tensor):
        return value.detach().clone() if value.is_floating_point() else value.double()
    try:
        if value is None or isinstance(value, str):
            raise TypeError(value)
        return torch.from_numpy(np.array(_plain(value), dtype=np.float64))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be numbers of shape {shape}, got {value!r}") from error


def _plain(value: Any) -> Any:
    """Return what NumPy reads rightly, with NaN for masked entries and for pandas' NA."""
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Tensor):
        return value.tolist()
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, _plain(value.data))
    if hasattr(value, "to_numpy"):  # a DataFrame or a Series
        value = value.to_numpy()
    if isinstance(value, np.ndarray) and value.dtype == object:
        return _plain(value.tolist())
    return math.nan if type(value).__name__ == "NAType" else value


def finite(name: str, value: Tensor, *, allow_nan: bool = False) -> None:
    bad = value.isinf() if allow_nan else ~value.isfinite()
    if bad.any():
        index = tuple(bad.nonzero()[0].tolist())
        expected = "finite or NaN" if allow_nan else "finite"
        raise ValueError(f"{name} must be {expected}, got {value[index].item()} at index {index}")


def takes_double(value: Tensor) -> bool:
    """Whether its device has double precision, which Apple's lacks."""
    if value.is_cpu or value.is_cuda or value.dtype == torch.double:
        return True
    try:
        value.new_zeros(1).double().neg()
    except (TypeError, RuntimeError):
        return False
    return True


def has_double(name: str, value: Tensor) -> None:
    if not takes_double(value):
        raise ValueError(
            f"{name} must be on a device with float64, in which r2bo factors its GPs, got "
            f"{value.device}. Move the data and the model to the CPU."
        )


def width(name: str, value: Tensor, expected: int, per: str = "objective") -> None:
    if value.shape[-1] != expected:
        raise ValueError(
            f"{name} must have {expected} entries in its last dimension, one per {per}, "
            f"got shape {tuple(value.shape)}"
        )


def box(name: str, value: Any, columns: str, strict: bool = True) -> Tensor:
    """Check a `2 x columns` array of lower and upper bounds. Unless `strict`, they may be equal."""
    result = tensor(name, value, f"2 x {columns}", 2)
    if len(result) != 2:
        raise ValueError(f"{name} must have shape 2 x {columns}, got shape {tuple(result.shape)}")
    if not (result[0] < result[1] if strict else result[0] <= result[1]).all():
        raise ValueError(
            f"{name} must have each lower bound (row 0) {'' if strict else 'at or '}below its "
            f"upper bound (row 1), got {result.tolist()}"
        )
    return result


def integer(name: str, value: Any, low: int = 1, high: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    result = int(value)
    if result < low or (high is not None and result > high):
        expected = f"at least {low}" if high is None else f"between {low} and {high}"
        raise ValueError(f"{name} must be {expected}, got {result}")
    return result


def column(name: str, value: Any, D: int) -> int:
    """Check an index of D columns, which may count from the end. Return it from the start."""
    return integer(name, value, -D, D - 1) % D


def number(
    name: str, value: Any, low: float = 0.0, high: float = math.inf, *, strict: bool = False
) -> float:
    """Check a finite number in `[low, high]`, or in `(low, high)` if `strict`."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    result = float(value)
    inside = low < result < high if strict else low <= result <= high
    if not inside or not math.isfinite(result):
        interval = f"({low:g}, {high:g})" if strict else f"[{low:g}, {high:g}]"
        raise ValueError(f"{name} must be a finite number in {interval}, got {result}")
    return result


def interval(name: str, value: Any) -> tuple[float | None, float | None]:
    """Check a lower and an upper limit, of which one may be `None` or infinite."""
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise TypeError(f"{name} must be a pair (lower, upper), got {value!r}")
    lower = _limit(name, value[0], unbounded=-math.inf)
    upper = _limit(name, value[1], unbounded=math.inf)
    is_reversed = lower is not None and upper is not None and lower > upper
    if is_reversed or (lower is None and upper is None):
        raise ValueError(f"{name} must have a limit, and lower at most upper, got {tuple(value)}")
    return lower, upper


def _limit(name: str, end: Any, unbounded: float) -> float | None:
    if end is None or end == unbounded:
        return None
    return number(f"each limit of {name}", end, -math.inf)


def names(name: str, value: Any) -> list[str]:
    """Check a list of distinct names."""
    given = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else None
    if given is None or not all(isinstance(one, str) for one in given):
        raise TypeError(f"{name} must be a list of names, got {value!r}")
    if len(set(given)) < len(given):
        raise ValueError(f"{name} must hold each name once, got {given}")
    return list(map(str, given))


def limit(what: str, size: int, most: int) -> None:
    if size > most:
        raise ValueError(f"{what} must be at most {most:,} (r2bo's size limit), got {size:,}")


def directions(maximize: Any, M: int) -> list[bool]:
    """Return whether each of M objectives is maximized."""
    flags = maximize.tolist() if isinstance(maximize, Tensor | np.ndarray | np.bool_) else maximize
    if isinstance(flags, bool):
        flags = [flags] * M
    if (
        not isinstance(flags, Sequence)
        or len(flags) != M
        or not all(isinstance(f, bool | np.bool_) for f in flags)
    ):
        raise ValueError(
            f"maximize must be a bool, or one for each of {M} objectives, got {maximize!r}"
        )
    return [bool(flag) for flag in flags]


def path(value: Any, name: str = "path") -> Path:
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be a file's path, got {value!r}")
    return Path(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return value


def is_cheap_to_check(value: Tensor) -> bool:
    """Whether its values may be checked in every call. On a device, that would wait for it."""
    return value.is_cpu


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's line: the first that is neither in r2bo nor in a wrapper of torch's."""
    frame = sys._getframe(1)
    level = 2
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in ("r2bo", "torch"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
