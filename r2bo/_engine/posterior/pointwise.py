"""Showing that a user's function treats each point by itself, and the same way everywhere.

A model's `posterior` calls such code on the training points and the candidates together, and r2bo
calls it on the candidates alone. Those agree only if no point's result depends on another point.
"""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from r2bo._support.tracing import name_of, tensors_in, values_read

Result = TypeVar("Result")
_LIBRARIES = ("botorch", "gpytorch", "linear_operator")
_DESCRIBING = {"get", "size", "dim", "ndimension", "len", "numel", "stride", "is_floating_point"}
_COUNTS = 23, 29, 31  # primes, so that the dimension of the points can be told by its size
_DISTANCES = 1.0, 10.0, 100.0  # of far points, as multiples of the data's range


class NotExact(Exception):
    """Says why a reader does not take a model."""


def is_library_code(module: str) -> bool:
    return module.partition(".")[0] in (*_LIBRARIES, "torch", "r2bo")


class PointTrace(TorchFunctionMode):
    """Follows what is computed from `... x k x D` points, where k is one of `_COUNTS`.

    A mean over the points, or a branch on their values, gives a result without their dimension.

    Attributes:
        mixing: The name of such an operation in the user's code, if there was one.
    """

    def __init__(self, points: Tensor) -> None:
        super().__init__()
        self.mixing: str | None = None
        self._count = points.shape[-2]
        self._derived = {id(points): points}
        self._selected_from: dict[int, Tensor] = {}

    def depends_on_points(self, tensor: Tensor) -> bool:
        return id(tensor) in self._derived or id(tensor._base) in self._derived

    def is_selection(self, tensor: Tensor, points: Tensor) -> bool:
        """Whether it is these very points, or the `active_dims` that a kernel took of them."""
        is_unchanged = points._version == 0 and tensor._version == 0
        return is_unchanged and (tensor is points or self._selected_from.get(id(tensor)) is points)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = name_of(func)
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        outputs = tensors_in(args[0] if name == "setitem" else result)
        is_description = name in _DESCRIBING and not outputs
        if is_description or not any(map(self.depends_on_points, values_read(name, args, kwargs))):
            return result
        for output in outputs:
            self._derived[id(output)] = output
            if args and output is args[0] and output._base is not None:  # written through a view
                self._derived[id(output._base)] = output._base
        if _is_called_by_library():
            if name == "index_select":
                self._selected_from[id(result)] = args[0]
        elif not outputs or not all(map(self._has_all_points, outputs)):
            self.mixing = self.mixing or name
        return result

    def _has_all_points(self, tensor: Tensor) -> bool:
        return any(size > 0 and size % self._count == 0 for size in tensor.shape)


def _is_called_by_library() -> bool:
    """Whether BoTorch or GPyTorch made the traced call. Their checks of values do no harm."""
    frame: Any = sys._getframe(2)
    while frame.f_globals.get("__name__", "").partition(".")[0] == "torch":
        frame = frame.f_back
    return frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES


def has_fractions(X: Tensor) -> Tensor:
    """Return which columns of `n x D` points are continuous, and so may be probed anywhere.

    The others may hold labels, counts or bits, between which a kernel need not be valid.
    """
    return (X.round() != X).any(0)


def far_points(X: Tensor) -> Tensor:
    """Return some of `n x D` points with their continuous inputs moved far outside the data."""
    spans = (X.amax(0) - X.amin(0)) * has_fractions(X)
    alternating = 1 - 2 * (torch.arange(X.shape[1], device=X.device) % 2)
    steps = torch.stack([spans, -spans, spans * alternating])
    moves = torch.cat([distance * steps for distance in _DISTANCES])
    return _repeated(X, len(moves)) + moves


def _repeated(X: Tensor, count: int) -> Tensor:
    return X[torch.arange(count, device=X.device) % len(X)]


def trace_pointwise(
    function: Callable[[Tensor], Result], X: Tensor, what: str
) -> tuple[Result, Tensor, PointTrace]:
    """Call a function of `k x D` points on some of the `n x D` given, and on far ones.

    Return its result, those points and the trace. Raise `NotExact` if it mixes or tests the points.
    """
    count = next(count for count in _COUNTS if X.shape[1] % count)
    far = far_points(X)
    try:
        points = torch.cat([_repeated(X, count - len(far)), far])
        return _traced(function, points, what)
    except NotExact:
        raise
    except Exception:  # it need not take points so far off
        return _traced(function, _repeated(X, count), what)


def _traced(
    function: Callable[[Tensor], Result], points: Tensor, what: str
) -> tuple[Result, Tensor, PointTrace]:
    given = points.clone()
    with PointTrace(given) as trace:
        result = function(given)
    if trace.mixing:
        raise NotExact(f"its {what} is not pointwise: it calls {trace.mixing!r} across the points")
    return result, points, trace


def require_pointwise(function: Callable[[Tensor], Tensor], X: Tensor, what: str) -> None:
    """Raise `NotExact` unless a map of `k x D` points to `... x k x m` results is pointwise.

    A running sum passes the trace, so the results must also stay the same among other points.
    """
    together, points, _ = trace_pointwise(function, X, what)
    if together.ndim < 2 or together.shape[-2] != len(points):
        raise NotExact(f"its {what} does not give one row for each point")
    for rows in (slice(1, 4), slice(-4, -1)):
        require_same(function(points[rows].clone()), together[..., rows, :], what)


def require_same(first: Tensor, second: Tensor, what: str) -> None:
    tolerance = torch.finfo(first.dtype).eps ** 0.5
    least = tolerance * second.nan_to_num(0, 0, 0).abs().amax().item()
    if first.shape != second.shape or not first.allclose(second, tolerance, least, equal_nan=True):
        raise NotExact(f"its {what} is not pointwise: a point's result changes with the others")
