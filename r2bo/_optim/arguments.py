"""Reading the arguments that BoTorch's searches share."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from r2bo._optim.handover import HandOver
from r2bo._search.constraints import LinearRows
from r2bo._support import checks
from r2bo._support.modules import converted

Triples = list[tuple[Tensor, Tensor, float]]


class Row(NamedTuple):
    """One linear constraint: the sum of its terms is at least its `level`, or equal to that."""

    terms: dict[int, float]
    level: float
    is_equality: bool

    def __str__(self) -> str:
        total = " + ".join(f"{factor:g} x{index}" for index, factor in self.terms.items())
        return f"{total} {'=' if self.is_equality else '>='} {self.level:g}"


def read_rows(D: int, inequalities: Triples | None, equalities: Triples | None = None) -> list[Row]:
    """Read the linear constraints on points of D inputs."""
    rows = []
    given = {"inequality_constraints": inequalities, "equality_constraints": equalities}
    for name, triples in given.items():
        for indices, coefficients, rhs in triples or ():
            terms = _read_terms(name, torch.as_tensor(indices), coefficients, D)
            level = checks.number(f"each rhs of {name}", rhs, -math.inf)
            rows.append(Row(terms, level, is_equality=name == "equality_constraints"))
    return rows


def _read_terms(name: str, indices: Tensor, coefficients: Tensor, D: int) -> dict[int, float]:
    if indices.ndim != 1:
        raise HandOver(f"{name} tie the points of a batch together")
    if len(indices) == 0 or len(indices) != len(coefficients):
        raise ValueError(
            f"{name} must have one coefficient for each of one or more indices, got "
            f"{len(coefficients)} for {len(indices)}"
        )
    terms: dict[int, float] = {}
    for index, coefficient in zip(indices.tolist(), coefficients.tolist(), strict=True):
        column = checks.column(f"each index of {name}", index, D)
        factor = checks.number(f"each coefficient of {name}", coefficient, -math.inf)
        terms[column] = terms.get(column, 0.0) + factor
    return terms


def as_linear(rows: list[Row]) -> LinearRows | None:
    if not rows:
        return None
    places = sorted({index for row in rows for index in row.terms})
    coefficients = [[row.terms.get(index, 0.0) for index in places] for row in rows]
    lower = [row.level for row in rows]
    upper = [row.level if row.is_equality else math.inf for row in rows]
    return LinearRows(places, np.array(coefficients), np.array([lower, upper]))


def meet(rows: list[Row], X: Tensor, tolerance: float) -> Tensor:
    """Return which of `... x D` points meet all the constraints, to within the tolerance."""
    result = X.new_ones(X.shape[:-1], dtype=torch.bool)
    for row in rows:
        total = (X[..., list(row.terms)] * X.new_tensor(list(row.terms.values()))).sum(-1)
        result &= total >= row.level - tolerance
        if row.is_equality:
            result &= total <= row.level + tolerance
    return result


def read_bounds(acqf: Any, bounds: Any) -> Tensor:
    """Return the checked `2 x D` bounds, with the dtype and device that the picks get."""
    if not isinstance(bounds, Tensor) or not bounds.isfinite().all():
        raise HandOver("bounds is not a tensor of finite numbers")
    checked = checks.box("bounds", bounds, "D", strict=False)
    acqf._prepare("bounds", checked)
    like = acqf._like
    checks.width("bounds", checked, like.shape[1], "input")
    return checked if bounds.is_floating_point() else checked.to(like.dtype)


def read_box(bounds: Tensor, fixed_features: Mapping[int, Any] | None) -> Tensor:
    """Return the bounds in double precision on the host, with some columns fixed."""
    box = bounds.cpu().to(torch.double, copy=True)
    for key, value in (fixed_features or {}).items():
        if value is None or torch.as_tensor(value).numel() != 1:
            raise HandOver(f"fixed_features[{key}] is not one number")
        column = checks.column("each column of fixed_features", key, box.shape[1])
        box[:, column] = checks.number(f"fixed_features[{key}]", value, -math.inf)
    return box


def read_avoided(X_avoid: Any, like: Tensor) -> Tensor:
    """Return it as `k x D` points like those given."""
    if X_avoid is None:
        return like[:0]
    avoided = checks.tensor("X_avoid", X_avoid, "k x D", 2, allow_empty=True)
    checks.width("X_avoid", avoided, like.shape[1], "input")
    return converted(avoided, like)


def coarsest_dtype(*arrays: Any) -> torch.dtype:
    """Return the least precise floating-point type of some tensors or arrays, or else float64.

    Points are compared in it, since 0.1 in single precision is not 0.1 in double precision.
    """
    dtypes = [torch.double]
    for array in arrays:
        if isinstance(array, np.ndarray) and array.dtype.kind == "f":
            dtypes.append(getattr(torch, array.dtype.name, torch.double))
        elif isinstance(array, Tensor) and array.is_floating_point():
            dtypes.append(array.dtype)
    return max(dtypes, key=lambda dtype: torch.finfo(dtype).eps)


def read_starts(starts: Any, q: int, D: int) -> Tensor | None:
    """Return `batch_initial_conditions` as `k x q x D` points on the host."""
    name = "batch_initial_conditions"
    if starts is None:
        return None
    if not isinstance(starts, Tensor) or starts.shape[1:] != (q, D) or not len(starts):
        raise HandOver(f"{name} does not have the shape k x {q} x {D}")
    return checks.tensor(name, starts, "k x q x D", 3).cpu().double()
