"""The searches that move discrete inputs one at a time."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from r2bo._engine.improvement import Improvement
from r2bo._optim import arguments
from r2bo._optim.arguments import Triples
from r2bo._optim.box import Box
from r2bo._optim.handover import HandOver, or_botorch, require_function, searching
from r2bo._optim.picks import Finish, in_turn
from r2bo._optim.request import Request
from r2bo._optim.routes import routed
from r2bo._search.alternating import ChoiceAxis
from r2bo._search.axes import NumberAxis
from r2bo._support import checks
from r2bo._support.modules import converted

# These say how BoTorch draws its starts and when it stops alternating.
_ALTERNATING_OPTIONS = {
    "batch_limit",
    "init_batch_limit",
    "initialization_strategy",
    "maxiter_alternating",
    "maxiter_continuous",
    "maxiter_discrete",
    "maxiter_init",
    "max_discrete_values",
    "num_spray_points",
    "std_cont_perturbation",
    "tol",
}
_MOST_LEVELS = 20  # a discrete number with more is relaxed, as in BoTorch


@or_botorch
def optimize_acqf_mixed_alternating(
    acq_function: AcquisitionFunction,
    bounds: Tensor,
    discrete_dims: Mapping[int, Sequence[float]] | None = None,
    cat_dims: Mapping[int, Sequence[float]] | None = None,
    options: dict[str, Any] | None = None,
    q: int = 1,
    raw_samples: int = 1024,
    num_restarts: int = 20,
    post_processing_func: Callable[[Tensor], Tensor] | None = None,
    sequential: bool = True,
    fixed_features: dict[int, float] | None = None,
    inequality_constraints: Triples | None = None,
    equality_constraints: Triples | None = None,
    return_acq_values: bool = True,
    *,
    progress: bool = False,
) -> tuple[Tensor, Any]:
    """Search continuous and discrete inputs in turn, as BoTorch's function of this name does.

    Args:
        acq_function: As in `optimize_acqf`.
        bounds: `2 x D` lower and upper inputs. Those of a discrete input are not read.
        discrete_dims: For some columns, the numbers that they may take.
        cat_dims: For some columns, the labels that they may take, as numbers.
        options: A number with more levels than `max_discrete_values`, or 20, first climbs as a
            continuous one. BoTorch's other options of this search are ignored.
        q: The number of points, which are picked one after another.
        raw_samples: As in `optimize_acqf`.
        num_restarts: The number of starts.
        post_processing_func: As in `optimize_acqf`, for one point at a time.
        sequential: `False` hands the search to BoTorch, which refuses it.
        fixed_features: As in `optimize_acqf`.
        inequality_constraints: As in `optimize_acqf`.
        equality_constraints: As in `optimize_acqf`.
        return_acq_values: `False` returns `None` in place of the value.
        progress: Show a progress bar, if the batch takes more than two seconds.

    Returns:
        The `q x D` points and their `1` joint value. With no discrete input, the values are those
        of a sequential `optimize_acqf`.

    Raises:
        ValueError: If a column is of both kinds, or no point meets the constraints.

    Examples:
        >>> import r2bo
        >>> X = torch.cartesian_prod(*[torch.linspace(0, 1, 3, dtype=torch.double)] * 2)
        >>> bounds = X.new_tensor([[0, 0], [1, 1]])
        >>> model = r2bo.fit_model(X, torch.stack([X[:, 0], -X.sum(-1)], -1), bounds)
        >>> acqf = r2bo.qLogExpectedUtilityImprovement(model, X)
        >>> optimize_acqf_mixed_alternating(acqf, bounds, {1: [0, 0.5, 1]})[0][:, 1]
        tensor([0.], dtype=torch.float64)
    """
    require_function(acq_function)
    options = options or {}
    if not sequential or options.keys() - _ALTERNATING_OPTIONS:
        raise HandOver("sequential is False, or an option is unknown")
    q = checks.integer("q", q, high=checks.MAX_BATCH)
    bounds = arguments.read_bounds(acq_function, bounds)
    D = bounds.shape[1]
    rows = arguments.read_rows(D, inequality_constraints, equality_constraints)
    ends = arguments.read_box(bounds, fixed_features)
    most = options.get("max_discrete_values", _MOST_LEVELS)
    numbers = _read_axes("discrete_dims", discrete_dims or {}, D, most)
    labels = _read_axes("cat_dims", cat_dims or {}, D, math.inf)
    if numbers.keys() & labels.keys():
        both = sorted(numbers.keys() & labels.keys())
        raise ValueError(f"discrete_dims and cat_dims must have no column in common, got {both}")
    fixed = {column % D for column in fixed_features or ()}
    axes = {column: axis for column, axis in (numbers | labels).items() if column not in fixed}
    request = Request.read(num_restarts, raw_samples, None, None, D)
    acqf = routed(acq_function, request.effort.raw_samples)
    box = Box.checked(_spanning(ends, axes).to(acqf._state.pending.device), rows, axes)
    finish = Finish(bounds, post_processing_func, rows)

    def pick(improvement: Improvement, picks: list[Tensor]) -> Tensor:
        return request.pick([box], finish, improvement, picks, taken=improvement.state.pending)

    with searching(acqf, progress):
        X, values = in_turn(acqf, q, pick)
        if not return_acq_values:
            return X, None
        return X, acqf(X) if axes else values.squeeze(0)


@or_botorch
def optimize_acqf_discrete_local_search(
    acq_function: AcquisitionFunction,
    discrete_choices: list[Tensor],
    q: int,
    num_restarts: int = 20,
    raw_samples: int = 4096,
    inequality_constraints: Triples | None = None,
    X_avoid: Tensor | None = None,
    batch_initial_conditions: Tensor | None = None,
    max_batch_size: int = 2048,
    max_tries: int = 100,
    unique: bool = True,
    return_acq_values: bool = True,
    *,
    progress: bool = False,
) -> tuple[Tensor, Any]:
    """Search a grid by changing one input at a time, as BoTorch's function of this name does.

    Args:
        acq_function: As in `optimize_acqf`.
        discrete_choices: For each of the D inputs, the values that it may take.
        q: The number of points, which are picked one after another.
        num_restarts: The number of starts.
        raw_samples: The number of points from which those are chosen.
        inequality_constraints: As in `optimize_acqf`.
        X_avoid: `n x D` points that are not picked, as in `optimize_acqf_discrete`.
        batch_initial_conditions: `k x 1 x D` starts for the first point.
        max_batch_size: Only BoTorch's search reads it.
        max_tries: Only BoTorch's search reads it.
        unique: Pick no point twice.
        return_acq_values: `False` returns `None` in place of the value.
        progress: Show a progress bar, if the batch takes more than two seconds.

    Returns:
        The `q x D` points and their `1` joint value.

    Raises:
        ValueError: If too few points meet the constraints and are not to be avoided.

    Examples:
        >>> import r2bo
        >>> X = torch.cartesian_prod(*[torch.linspace(0, 1, 3, dtype=torch.double)] * 2)
        >>> bounds = X.new_tensor([[0, 0], [1, 1]])
        >>> model = r2bo.fit_model(X, torch.stack([X[:, 0], -X.sum(-1)], -1), bounds)
        >>> acqf = r2bo.qLogExpectedUtilityImprovement(model, X)
        >>> levels = torch.linspace(0, 1, 101, dtype=torch.double)
        >>> optimize_acqf_discrete_local_search(acqf, [levels, levels], q=2)[0].shape
        torch.Size([2, 2])
    """
    require_function(acq_function)
    q = checks.integer("q", q, high=checks.MAX_BATCH)
    D = len(discrete_choices)
    axes = _read_axes("discrete_choices", dict(enumerate(discrete_choices)), D, math.inf)
    like = torch.as_tensor(discrete_choices[0])
    ends = _spanning(torch.zeros(2, D, dtype=torch.double, device="cpu"), axes)
    acq_function._prepare("discrete_choices", converted(ends, like))
    checks.width("discrete_choices", ends, acq_function._like.shape[1], "input")
    rows = arguments.read_rows(D, inequality_constraints)
    starts = arguments.read_starts(batch_initial_conditions, 1, D)
    request = Request.read(num_restarts, raw_samples, None, starts, D)
    acqf = routed(acq_function, request.effort.raw_samples)
    ends = ends.to(acqf._state.pending.device)
    box = Box.checked(ends, rows, axes)
    dtype = arguments.coarsest_dtype(*discrete_choices, X_avoid)
    avoided = _on_levels(arguments.read_avoided(X_avoid, ends), box, dtype)
    finish = Finish(like if like.is_floating_point() else acqf._like, None, rows)

    def pick(improvement: Improvement, picks: list[Tensor]) -> Tensor:
        taken = torch.cat([avoided, *(converted(one, ends) for one in picks if unique)])
        now = request._replace(starts=None, draws_starts=True) if picks else request
        point = now.pick([box], finish, improvement, picks, taken)
        if (converted(point, ends) == taken).all(1).any():
            raise ValueError(
                f"discrete_choices must leave q={q} points that meet the constraints and are not "
                f"in X_avoid, got {len(picks)}"
            )
        return point

    with searching(acqf, progress):
        X, _ = in_turn(acqf, q, pick)
        return X, acqf(X) if return_acq_values else None


def _on_levels(points: Tensor, box: Box, dtype: torch.dtype) -> Tensor:
    """Replace each value of `k x D` points by a level that it equals in that `dtype`, if any."""
    assert box.frame.levels is not None
    nearest = box.frame.levels.nearest(points)
    return nearest.where(nearest.to(dtype) == points.to(dtype), points)


def _read_axes(name: str, given: Mapping[int, Any], D: int, most: float) -> dict[int, NumberAxis]:
    """Return an axis for each column. One with more than the `most` levels may be relaxed."""
    axes = {}
    for key, values in given.items():
        column = checks.column(f"each column of {name}", key, D)
        listed = values if isinstance(values, Tensor) else list(values)
        levels = np.unique(checks.tensor(f"{name}[{key}]", listed, "k", 1).cpu().double().numpy())
        kind = NumberAxis if len(levels) > most else ChoiceAxis
        axes[column] = kind(levels[0].item(), levels[-1].item(), levels=levels)
    return axes


def _spanning(ends: Tensor, axes: Mapping[int, NumberAxis]) -> Tensor:
    """Return `2 x D` bounds with those of the axes in their columns."""
    result = ends.clone()
    for column, axis in axes.items():
        result[:, column] = ends.new_tensor([axis.low, axis.high])
    return result
