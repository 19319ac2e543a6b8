"""The searches of boxes with some inputs fixed in turn, and of several functions in turn."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import OptimizationWarning
from torch import Tensor

from r2bo._optim import arguments
from r2bo._optim.arguments import Triples
from r2bo._optim.box import Box
from r2bo._optim.continuous import optimize_acqf
from r2bo._optim.handover import (
    HandOver,
    or_botorch,
    require_function,
    require_unset,
    searching,
    without_botorch,
)
from r2bo._optim.picks import Finish, in_turn, with_pending
from r2bo._optim.request import Request
from r2bo._optim.routes import routed
from r2bo._support import checks
from r2bo._support.modules import replace


@or_botorch
def optimize_acqf_mixed(
    acq_function: AcquisitionFunction,
    bounds: Tensor,
    q: int,
    num_restarts: int,
    fixed_features_list: list[dict[int, float]],
    raw_samples: int | None = None,
    options: dict[str, Any] | None = None,
    inequality_constraints: Triples | None = None,
    equality_constraints: Triples | None = None,
    nonlinear_inequality_constraints: list[tuple[Callable[..., Tensor], bool]] | None = None,
    post_processing_func: Callable[[Tensor], Tensor] | None = None,
    batch_initial_conditions: Tensor | None = None,
    return_best_only: bool = True,
    gen_candidates: Callable[..., Any] | None = None,
    ic_generator: Callable[..., Any] | None = None,
    timeout_sec: float | None = None,
    retry_on_optimization_warning: bool = True,
    ic_gen_kwargs: dict[str, Any] | None = None,
    return_acq_values: bool = True,
    *,
    progress: bool = False,
) -> tuple[Tensor, Any]:
    """Search a box under each setting of some inputs, as BoTorch's `optimize_acqf_mixed` does.

    Args:
        acq_function: As in `optimize_acqf`.
        bounds: `2 x D` lower and upper inputs.
        q: The number of points, which are picked one after another.
        num_restarts: The number of starts that climb, for each setting.
        fixed_features_list: The settings. Each gives the values of some columns.
        raw_samples: As in `optimize_acqf`, for each setting.
        options: As in `optimize_acqf`.
        inequality_constraints: As in `optimize_acqf`.
        equality_constraints: As in `optimize_acqf`.
        nonlinear_inequality_constraints: It hands the search to BoTorch.
        post_processing_func: As in `optimize_acqf`, for one point at a time.
        batch_initial_conditions: `k x 1 x D` starts, for each setting and each point.
        return_best_only: `False` hands the search to BoTorch.
        gen_candidates: It hands the search to BoTorch.
        ic_generator: It hands the search to BoTorch.
        timeout_sec: As in `optimize_acqf`.
        retry_on_optimization_warning: Only BoTorch's search reads it.
        ic_gen_kwargs: It hands the search to BoTorch.
        return_acq_values: `False` returns `None` in place of the value.
        progress: Show a progress bar, if the batch takes more than two seconds.

    Returns:
        The `q x D` points and their joint value, which has one dimension if q is above one.

    Raises:
        ValueError: If no setting leaves a point that meets the constraints.

    Examples:
        >>> import r2bo
        >>> X = torch.cartesian_prod(*[torch.linspace(0, 1, 3, dtype=torch.double)] * 2)
        >>> bounds = X.new_tensor([[0, 0], [1, 1]])
        >>> model = r2bo.fit_model(X, torch.stack([X[:, 0], -X.sum(-1)], -1), bounds)
        >>> acqf = r2bo.qLogExpectedUtilityImprovement(model, X)
        >>> optimize_acqf_mixed(acqf, bounds, 1, 4, [{1: 0.0}, {1: 1.0}], 64)[0][:, 1]
        tensor([0.], dtype=torch.float64)
    """
    require_function(acq_function)
    require_unset(
        nonlinear_inequality_constraints=nonlinear_inequality_constraints,
        gen_candidates=gen_candidates,
        ic_generator=ic_generator,
        ic_gen_kwargs=ic_gen_kwargs,
    )
    if not return_best_only:
        raise HandOver("return_best_only is False")
    if not fixed_features_list:
        raise ValueError(f"fixed_features_list must be non-empty, got {fixed_features_list!r}")
    q = checks.integer("q", q, high=checks.MAX_BATCH)
    bounds = arguments.read_bounds(acq_function, bounds)
    D = bounds.shape[1]
    rows = arguments.read_rows(D, inequality_constraints, equality_constraints)
    settings = [arguments.read_box(bounds, one) for one in fixed_features_list]
    starts = arguments.read_starts(batch_initial_conditions, 1, D)
    request = Request.read(num_restarts, raw_samples, options, starts, D)
    request = request.with_timeout(timeout_sec, q * len(settings))
    acqf = routed(acq_function, request.effort.raw_samples)
    boxes = _valid_boxes([ends.to(acqf._state.pending.device) for ends in settings], rows)
    finish = Finish(bounds, post_processing_func, rows)
    with searching(acqf, progress):
        X, values = in_turn(acqf, q, functools.partial(request.pick, boxes, finish))
        if not return_acq_values:
            return X, None
        return X, values[0] if q == 1 else acqf(X)


def _valid_boxes(settings: list[Tensor], rows: list[arguments.Row]) -> list[Box]:
    boxes = [Box.of(ends, rows) for ends in settings]
    valid = [box for box in boxes if not box.domain.is_empty()]
    if not valid:
        raise ValueError(
            "constraints must leave some point under one of fixed_features_list, got: "
            + "; ".join(map(str, rows))
        )
    if len(valid) < len(boxes):
        checks.warn(
            f"{len(boxes) - len(valid)} of the {len(boxes)} settings in fixed_features_list leave "
            "no point that meets the constraints, and are passed over.",
            OptimizationWarning,
        )
    return valid


@or_botorch
def optimize_acqf_list(
    acq_function_list: list[AcquisitionFunction],
    bounds: Tensor,
    num_restarts: int,
    raw_samples: int | None = None,
    options: dict[str, Any] | None = None,
    inequality_constraints: Triples | None = None,
    equality_constraints: Triples | None = None,
    nonlinear_inequality_constraints: list[tuple[Callable[..., Tensor], bool]] | None = None,
    fixed_features: dict[int, float] | None = None,
    fixed_features_list: list[dict[int, float]] | None = None,
    post_processing_func: Callable[[Tensor], Tensor] | None = None,
    ic_generator: Callable[..., Any] | None = None,
    ic_gen_kwargs: dict[str, Any] | None = None,
    return_acq_values: bool = True,
) -> tuple[Tensor, Any]:
    """Pick one point for each function in turn, as BoTorch's `optimize_acqf_list` does.

    Args:
        acq_function_list: The functions, which are left as they were. Each is searched with the
            first one's pending points, and with the points picked so far.
        bounds: `2 x D` lower and upper inputs.
        num_restarts: As in `optimize_acqf`.
        raw_samples: As in `optimize_acqf`.
        options: As in `optimize_acqf`.
        inequality_constraints: As in `optimize_acqf`.
        equality_constraints: As in `optimize_acqf`.
        nonlinear_inequality_constraints: It hands the search to BoTorch.
        fixed_features: As in `optimize_acqf`.
        fixed_features_list: As in `optimize_acqf_mixed`.
        post_processing_func: As in `optimize_acqf`, for one point at a time.
        ic_generator: It hands the search to BoTorch.
        ic_gen_kwargs: It hands the search to BoTorch.
        return_acq_values: `False` returns `None` in place of the values.

    Returns:
        The `q x D` points of the q functions, and their `q` values.

    Raises:
        ValueError: If the list is empty, or both kinds of fixed features are given.

    Examples:
        >>> import r2bo
        >>> X = torch.cartesian_prod(*[torch.linspace(0, 1, 3, dtype=torch.double)] * 2)
        >>> bounds = X.new_tensor([[0, 0], [1, 1]])
        >>> model = r2bo.fit_model(X, torch.stack([X[:, 0], -X.sum(-1)], -1), bounds)
        >>> acqf = r2bo.qLogExpectedUtilityImprovement(model, X)
        >>> optimize_acqf_list([acqf, acqf], bounds, 4, 64)[1].shape
        torch.Size([2])
    """
    if not acq_function_list:
        raise ValueError(f"acq_function_list must be non-empty, got {acq_function_list!r}")
    if fixed_features and fixed_features_list:
        raise ValueError(
            "at most one of fixed_features, fixed_features_list must be given, got both"
        )
    for acqf in acq_function_list:
        require_function(acqf)
        arguments.read_bounds(acqf, bounds)
    require_unset(ic_generator=ic_generator, ic_gen_kwargs=ic_gen_kwargs)
    search = functools.partial(without_botorch(optimize_acqf), fixed_features=fixed_features)
    if fixed_features_list:
        mixed = without_botorch(optimize_acqf_mixed)
        search = functools.partial(mixed, fixed_features_list=fixed_features_list)
    picks: list[Tensor] = []
    values = []
    for acqf in map(replace, acq_function_list):
        if picks:
            acqf.set_X_pending(with_pending(acq_function_list[0], torch.cat(picks)))
        point, value = search(
            acq_function=acqf,
            bounds=bounds,
            q=1,
            num_restarts=num_restarts,
            raw_samples=raw_samples,
            options=options,
            inequality_constraints=inequality_constraints,
            equality_constraints=equality_constraints,
            nonlinear_inequality_constraints=nonlinear_inequality_constraints,
            post_processing_func=post_processing_func,
        )
        picks.append(point)
        values.append(value)
    return torch.cat(picks), torch.stack(values) if return_acq_values else None
