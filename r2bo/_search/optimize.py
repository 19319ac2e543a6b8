"""`optimize_acqf`: BoTorch's interface, with r2bo's search behind it."""

import functools
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import botorch.optim
import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from r2bo._acquisition.adjusted import (
    qAdjustedExpectedUtilityImprovement,
    qLogAdjustedExpectedUtilityImprovement,
)
from r2bo._acquisition.improvement import (
    qExpectedUtilityImprovement,
    qLogExpectedUtilityImprovement,
)
from r2bo._search.batch import BatchPlan, BatchSearch
from r2bo._search.climb import Effort, climb
from r2bo._search.constraints import LinearRows, conflict
from r2bo._search.criterion import Criterion
from r2bo._search.domain import Domain, box_domain
from r2bo._search.frame import Frame
from r2bo._support import checks
from r2bo._support.modules import replace
from r2bo._support.progress import showing
from r2bo._support.seeds import child_seed, resolve_seed
from r2bo._support.threads import one_blas_thread, one_torch_thread

_CLASSES = (
    qExpectedUtilityImprovement,
    qLogExpectedUtilityImprovement,
    qAdjustedExpectedUtilityImprovement,
    qLogAdjustedExpectedUtilityImprovement,
)
_BOTORCH = inspect.signature(botorch.optim.optimize_acqf)
_READ = {"inequality_constraints", "equality_constraints", "fixed_features", "sequential"}
_UNUSED = {"retry_on_optimization_warning"}
# These options say how BoTorch splits its work or draws its starts, which has no meaning here.
_OPTIONS = {
    "maxiter",
    "seed",
    "batch_limit",
    "init_batch_limit",
    "sample_around_best",
    "nonnegative",
}
_LEAST_RAW = 512  # they cost little beside the climb, and fewer often miss the best peak
_MOST_JOINT = 16  # points of a batch that climb together at the end


class _Row(NamedTuple):
    """One linear constraint: the sum of its terms is at least its `level`, or equal to that."""

    terms: dict[int, float]
    level: float
    is_equality: bool

    def __str__(self) -> str:
        total = " + ".join(f"{factor:g} x{index}" for index, factor in self.terms.items())
        return f"{total} {'=' if self.is_equality else '>='} {self.level:g}"


@torch.inference_mode(False)
def optimize_acqf(
    acq_function: AcquisitionFunction,
    bounds: Tensor,
    q: int,
    num_restarts: int,
    raw_samples: int | None = None,
    options: dict[str, Any] | None = None,
    inequality_constraints: list[tuple[Tensor, Tensor, float]] | None = None,
    equality_constraints: list[tuple[Tensor, Tensor, float]] | None = None,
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
    **keywords: Any,
) -> tuple[Tensor, Tensor]:
    """Maximize an acquisition function, as `botorch.optim.optimize_acqf` does, but faster.

    r2bo's own search takes its improvement classes, with `fixed_features`, pending points, and
    linear constraints on each point. Any other function, argument or option goes to BoTorch's.

    Args:
        acq_function: The function to maximize. It is left as it was, its pending points included.
        bounds: `2 x D` lower and upper inputs, in any units. Equal ones fix that input.
        q: The number of points. They are picked one after another, and unless `sequential` is set
            they then climb together.
        num_restarts: The number of starts that climb.
        raw_samples: The number of points from which those are chosen. Half lie near the front.
            r2bo's own search draws at least 512.
        options: `maxiter` limits the steps of a start, and `seed` fixes the raw samples.
        inequality_constraints: Triples `(indices, coefficients, rhs)`, each for `X[indices] @
            coefficients >= rhs`. Indices with two columns tie the points of a batch together, and
            hand the search to BoTorch.
        equality_constraints: The same, with `==`.
        nonlinear_inequality_constraints: Pairs of a callable that must be non-negative, and whether
            it takes single points. It hands the search to BoTorch.
        fixed_features: For some columns, the value that all points must have.
        post_processing_func: Maps the points found to those returned, as by rounding. It hands the
            search to BoTorch.
        batch_initial_conditions: `num_restarts x q x D` starts. It hands the search to BoTorch.
        return_best_only: `False` returns the end of every start. It hands the search to BoTorch.
        gen_candidates: BoTorch's optimizer of the starts. It hands the search to BoTorch.
        sequential: Pick the points one after another, and return a value for each.
        acq_function_sequence: A function for each point of a sequential batch. It hands the search
            to BoTorch.
        progress: Show a progress bar, if the batch takes more than two seconds.
        **keywords: BoTorch's keyword-only arguments, such as `ic_generator` and `timeout_sec`. All
            but `retry_on_optimization_warning` hand the search to BoTorch.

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
    if isinstance(bounds, Tensor) and not bounds.is_floating_point():  # the picks take their dtype
        baseline = getattr(acq_function, "X_baseline", None)
        bounds = bounds.to(torch.double if baseline is None else baseline.dtype)
    given = {
        "inequality_constraints": inequality_constraints,
        "equality_constraints": equality_constraints,
        "nonlinear_inequality_constraints": nonlinear_inequality_constraints,
        "fixed_features": fixed_features,
        "post_processing_func": post_processing_func,
        "batch_initial_conditions": batch_initial_conditions,
        "return_best_only": return_best_only,
        "gen_candidates": gen_candidates,
        "sequential": sequential,
        "acq_function_sequence": acq_function_sequence,
    }
    defaults = {name: one.default for name, one in _BOTORCH.parameters.items()}
    rest = {k: v for k, v in (given | keywords).items() if v is not defaults.get(k)}
    if not (_takes_function(acq_function) and _takes_arguments(bounds, raw_samples, options, rest)):
        return botorch.optim.optimize_acqf(
            acq_function, bounds, q, num_restarts, raw_samples, options, **rest
        )

    options = options or {}
    q = checks.integer("q", q, high=checks.MAX_BATCH)
    effort = Effort(
        restarts=checks.integer("num_restarts", num_restarts),
        raw_samples=max(checks.integer("raw_samples", raw_samples), _LEAST_RAW),
        steps=checks.integer("maxiter", options.get("maxiter", 200)),
    )
    seed = resolve_seed(options.get("seed"))
    baseline = acq_function.X_baseline
    frame = _read_frame(baseline, bounds, fixed_features or {})
    D = bounds.shape[1]
    checks.limit("raw_samples x inputs", effort.raw_samples * D, checks.MAX_TABLE)
    domain = _read_domain(frame.box, _read_rows(rest, D))
    with (
        showing(progress),
        one_blas_thread(),
        one_torch_thread(baseline, len(baseline)),
        torch.no_grad(),
    ):
        points = frame.box.new_empty(q, 0)
        if frame.free:
            criterion = Criterion.of(acq_function._current(), frame)
            anchors = frame.unit(criterion.state.front).clamp(0, 1)
            plan = BatchPlan(
                q=q,
                domain=domain,
                anchors=anchors,
                taken=anchors[:0],
                seed_of=functools.partial(child_seed, seed),
                effort=effort,
            )
            points = BatchSearch(criterion, plan).run()
            if not sequential and 1 < q <= _MOST_JOINT:
                points = _climbed_together(criterion, domain, points, effort)
        X = frame.points(points).to(bounds).clamp(*frame.box.to(bounds))
        if sequential and q > 1:
            return X, _values_in_turn(acq_function, X)
        return X, acq_function(X).view(())


def _takes_function(acqf: Any) -> bool:
    """Whether it is one of r2bo's, with nothing that could change its value."""
    if type(acqf) not in _CLASSES:
        return False
    return not (acqf._forward_hooks or acqf._forward_pre_hooks or "forward" in vars(acqf))


def _takes_arguments(bounds: Any, raw_samples: Any, options: Any, rest: dict[str, Any]) -> bool:
    rows = [*(rest.get("inequality_constraints") or ()), *(rest.get("equality_constraints") or ())]
    fixed = rest.get("fixed_features") or {}
    return (
        isinstance(bounds, Tensor)
        and bool(bounds.isfinite().all())
        and raw_samples is not None
        and rest.keys() <= _READ | _UNUSED
        and (options or {}).keys() <= _OPTIONS
        and all(torch.as_tensor(indices).ndim == 1 for indices, _, _ in rows)
        and all(torch.as_tensor(value).numel() == 1 for value in fixed.values())
        and len(fixed) < bounds.shape[-1]
    )


def _read_frame(like: Tensor, bounds: Tensor, fixed_features: Mapping[int, Any]) -> Frame:
    D = like.shape[1]
    box = checks.box("bounds", bounds, "D", strict=False).to(like.device, torch.double)
    checks.width("bounds", box, D, "input")
    for key, value in fixed_features.items():
        column = checks.integer("each column of fixed_features", key, -D, D - 1)
        box[:, column] = checks.number(f"fixed_features[{key}]", value, -math.inf)
    return Frame.of(box)


def _read_rows(given: dict[str, Any], D: int) -> list[_Row]:
    rows = []
    for name in ("inequality_constraints", "equality_constraints"):
        for indices, coefficients, rhs in given.get(name) or ():
            if len(indices) == 0 or len(indices) != len(coefficients):
                raise ValueError(
                    f"{name} must have one coefficient for each of one or more indices, got "
                    f"{len(coefficients)} for {len(indices)}"
                )
            terms: dict[int, float] = {}
            for index, coefficient in zip(indices.tolist(), coefficients.tolist(), strict=True):
                column = checks.integer(f"each index of {name}", index, -D, D - 1) % D
                factor = checks.number(f"each coefficient of {name}", coefficient, -math.inf)
                terms[column] = terms.get(column, 0.0) + factor
            level = checks.number(f"each rhs of {name}", rhs, -math.inf)
            rows.append(_Row(terms, level, is_equality=name == "equality_constraints"))
    return rows


def _read_domain(box: Tensor, rows: list[_Row]) -> Domain:
    domain = _domain(box, rows)
    if domain.is_empty():
        clash = conflict(rows, lambda some: _domain(box, some).is_empty())
        raise ValueError(
            "constraints must leave some point within the inputs' ranges, got: "
            + "; ".join(map(str, clash))
        )
    return domain


def _domain(box: Tensor, rows: list[_Row]) -> Domain:
    if not rows:
        return box_domain(box)
    places = sorted({index for row in rows for index in row.terms})
    coefficients = [[row.terms.get(index, 0.0) for index in places] for row in rows]
    lower = [row.level for row in rows]
    upper = [row.level if row.is_equality else math.inf for row in rows]
    return box_domain(box, LinearRows(places, np.array(coefficients), np.array([lower, upper])))


def _climbed_together(
    criterion: Criterion, domain: Domain, points: Tensor, effort: Effort
) -> Tensor:
    project = None
    if domain.region is not None:
        project = functools.partial(domain.project, free=domain.continuous)
    batches, _ = climb(criterion.slopes, points[None], effort, project=project)
    return batches[0]


def _values_in_turn(acqf: Any, X: Tensor) -> Tensor:
    """Return the value of each point, given those before it. The function is left as it was."""
    copied = replace(acqf)
    values = []
    for count, point in enumerate(X):
        if count:
            copied.set_X_pending(torch.cat([acqf._state.pending, X[:count].to(acqf.X_baseline)]))
        values.append(copied(point[None]).view(()))
    return torch.stack(values)
