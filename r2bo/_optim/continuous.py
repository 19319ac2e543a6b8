"""`optimize_acqf`: the search of a box."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from r2bo._engine.improvement import Improvement
from r2bo._optim import arguments
from r2bo._optim.arguments import Triples
from r2bo._optim.box import Box
from r2bo._optim.handover import HandOver, or_botorch, require_function, require_unset, searching
from r2bo._optim.picks import Finish, in_turn
from r2bo._optim.request import Request
from r2bo._optim.routes import routed
from r2bo._support import checks
from r2bo._support.modules import converted
from r2bo._support.seeds import child_seed


@or_botorch
def optimize_acqf(
    acq_function: AcquisitionFunction,
    bounds: Tensor,
    q: int,
    num_restarts: int,
    raw_samples: int | None = None,
    options: dict[str, Any] | None = None,
    inequality_constraints: Triples | None = None,
    equality_constraints: Triples | None = None,
    nonlinear_inequality_constraints: list[tuple[Callable[..., Tensor], bool]] | None = None,
    fixed_features: Mapping[int, Any] | None = None,
    post_processing_func: Callable[[Tensor], Tensor] | None = None,
    batch_initial_conditions: Tensor | None = None,
    return_best_only: bool = True,
    gen_candidates: Callable[..., Any] | None = None,
    sequential: bool = False,
    acq_function_sequence: list[AcquisitionFunction] | None = None,
    *,
    progress: bool = False,
    timeout_sec: float | None = None,
    return_acq_values: bool = True,
    **keywords: Any,
) -> tuple[Tensor, Any]:
    """Maximize an acquisition function, as `botorch.optim.optimize_acqf` does, but faster.

    r2bo's own search takes its improvement classes, and subclasses that leave their value alone.
    Any other function goes to BoTorch's search, as do the arguments that say so below. The logger
    `r2bo` then gives the reason.

    Args:
        acq_function: The function to maximize. It is left as it was, its pending points included.
        bounds: `2 x D` lower and upper inputs, in any units. Equal ones fix that input.
        q: The number of points. They are picked one after another, and unless `sequential` is set
            they then climb together.
        num_restarts: The number of starts that climb.
        raw_samples: The number of points from which those are chosen. Half lie near the front.
            r2bo's own search draws at least 512.
        options: `maxiter` limits the steps of a start, and `seed` fixes the raw samples. Those that
            set BoTorch's batch sizes and starts are ignored. Others hand the search to BoTorch.
        inequality_constraints: Triples `(indices, coefficients, rhs)`, each for `X[indices] @
            coefficients >= rhs`. Indices with two columns tie the points of a batch together, and
            hand the search to BoTorch.
        equality_constraints: The same, with `==`.
        nonlinear_inequality_constraints: Pairs of a callable that must be non-negative, and whether
            it takes single points. It hands the search to BoTorch.
        fixed_features: For some columns, the value that all points must have.
        post_processing_func: Maps `k x q x D` points found to those returned, as by rounding. The
            best is chosen after it.
        batch_initial_conditions: `k x q x D` starts. If they are fewer than `num_restarts` and
            `raw_samples` is given, r2bo also searches from starts of its own.
        return_best_only: `False` returns the end of every start. It hands the search to BoTorch.
        gen_candidates: BoTorch's optimizer of the starts. It hands the search to BoTorch.
        sequential: Pick the points one after another, and return a value for each.
        acq_function_sequence: A function for each point of a sequential batch. It hands the search
            to BoTorch.
        progress: Show a progress bar, if the batch takes more than two seconds.
        timeout_sec: The most time that the climbs take together. Ranking raw samples comes on top.
        return_acq_values: `False` returns `None` in place of the values.
        **keywords: BoTorch's other keyword-only arguments, such as `ic_generator`. All but
            `retry_on_optimization_warning` hand the search to BoTorch.

    Returns:
        The `q x D` points and their value. With `sequential=True` and q above one, there are q
        values, each given the points before it.

    Raises:
        ValueError: If no point within the bounds meets the constraints, or `raw_samples` passes
            r2bo's size limit.

    Examples:
        >>> import r2bo
        >>> X = torch.linspace(0, 1, 5, dtype=torch.double)[:, None]
        >>> model = r2bo.fit_model(X, torch.cat([X, 1 - X**2], -1), [[0], [1]])
        >>> acqf = r2bo.qLogExpectedUtilityImprovement(model, X)
        >>> optimize_acqf(acqf, X[[0, -1]], q=2, num_restarts=8, raw_samples=256)[0].shape
        torch.Size([2, 1])
    """
    require_function(acq_function)
    keywords.pop("retry_on_optimization_warning", None)
    require_unset(
        nonlinear_inequality_constraints=nonlinear_inequality_constraints,
        gen_candidates=gen_candidates,
        acq_function_sequence=acq_function_sequence,
        **keywords,
    )
    q = checks.integer("q", q, high=checks.MAX_BATCH)
    is_sequential = sequential and q > 1
    if not return_best_only:
        raise HandOver("return_best_only is False")
    if is_sequential and batch_initial_conditions is not None:
        raise HandOver("a sequential batch has batch_initial_conditions")
    bounds = arguments.read_bounds(acq_function, bounds)
    D = bounds.shape[1]
    if len(fixed_features or ()) >= D:
        raise HandOver("fixed_features leaves nothing to search")
    rows = arguments.read_rows(D, inequality_constraints, equality_constraints)
    ends = arguments.read_box(bounds, fixed_features)
    starts = arguments.read_starts(batch_initial_conditions, q, D)
    request = Request.read(num_restarts, raw_samples, options, starts, D)
    num_searches = q + 1 if post_processing_func is None else 2 * q + 1
    request = request.with_timeout(timeout_sec, num_searches)
    acqf = routed(acq_function, request.effort.raw_samples)
    box = Box.checked(ends.to(acqf._state.pending.device), rows)
    finish = Finish(bounds, post_processing_func, rows)
    with searching(acqf, progress):
        if is_sequential or q == 1:
            X, values = _one_by_one(acqf, q, box, request, finish)
        else:
            X = _joint_batch(acqf._current(), q, box, request, finish)
            values = acqf(X)
    if not return_acq_values:
        return X, None
    return X, values if is_sequential else values.view(())


def _one_by_one(
    acqf: Any, q: int, box: Box, request: Request, finish: Finish
) -> tuple[Tensor, Tensor]:
    if finish.function is not None or request.starts is not None:
        return in_turn(acqf, q, functools.partial(request.pick, [box], finish))
    X = finish(box.batch(acqf._current(), q, request.effort, request.seed, joint=False))
    return in_turn(acqf, q, lambda _, picks: X[len(picks)][None], shown=False)


def _joint_batch(
    improvement: Improvement, q: int, box: Box, request: Request, finish: Finish
) -> Tensor:
    batches = []
    if request.draws_starts:
        batches.append(box.batch(improvement, q, request.effort, request.seed, joint=True)[None])
    if request.starts is not None:
        batches.append(box.climbed(improvement, request.starts, request.effort))
    found = torch.cat(batches)
    if len(found) == 1 and finish.function is None:
        return finish(found)[0]
    if finish.function is not None and request.draws_starts:
        return _best_by_place(improvement, found, box, request, finish)
    return finish.best(improvement, found)[1]


def _best_by_place(
    improvement: Improvement, found: Tensor, box: Box, request: Request, finish: Finish
) -> Tensor:
    """Try other maxima in each place of a batch, since rounding can spoil the best one.

    The user's function only ever gets whole batches, as it does from BoTorch.
    """
    batch = found[0]
    finished = finish(found[:1])[0]
    for place in range(len(batch)):
        others = torch.cat([finished[:place], finished[place + 1 :]])
        given_others = improvement.with_pending(converted(others, improvement.state.pending))
        effort = request.effort._replace(several=True)
        options = box.maxima(given_others, effort, child_seed(request.seed, place))
        trials = batch.repeat(len(options), 1, 1)
        trials[:, place] = options
        trials = torch.cat([batch[None], found, trials])
        best, finished = finish.best(improvement, trials)
        batch = trials[best]
    return finished
