"""`optimize_acqf`: BoTorch's interface, with r2bo's search behind it."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import botorch.optim
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from r2bo._acquisition import adjusted, improvement
from r2bo._acquisition.criterion import Criterion, Frame
from r2bo._lab.spaces import Domain, Linear, Real, check_constraints, climb, with_picks
from r2bo._support import checks
from r2bo._support.modules import replace
from r2bo._support.progress import counting, showing
from r2bo._support.seeds import child_seed, resolve_seed
from r2bo._support.threads import FEW_POINTS, one_blas_thread, one_torch_thread

_OWN = (
    improvement.qExpectedUtilityImprovement,
    improvement.qLogExpectedUtilityImprovement,
    adjusted.qAdjustedExpectedUtilityImprovement,
    adjusted.qLogAdjustedExpectedUtilityImprovement,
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


class _Effort(NamedTuple):
    restarts: int
    raw_samples: int
    steps: int
    seed: int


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
    first = acq_function, bounds, q, num_restarts, raw_samples, options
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
    if not _is_own(acq_function, bounds, raw_samples, options or {}, rest):
        return botorch.optim.optimize_acqf(*first, **rest)
    options = options or {}
    q = checks.integer("q", q, high=checks.MAX_BATCH)
    effort = _Effort(
        restarts=checks.integer("num_restarts", num_restarts),
        raw_samples=max(checks.integer("raw_samples", raw_samples), _LEAST_RAW),
        steps=checks.integer("maxiter", options.get("maxiter", 200)),
        seed=resolve_seed(options.get("seed")),
    )
    frame = _read_frame(acq_function.X_baseline, bounds, fixed_features or {})
    D = bounds.shape[1]
    checks.limit("raw_samples x inputs", effort.raw_samples * D, checks.MAX_TABLE)
    domain = _read_domain(frame, _read_constraints(rest, D))
    is_small = bounds.is_cpu and len(acq_function.X_baseline) <= FEW_POINTS
    with (
        showing(progress),
        one_blas_thread(),
        one_torch_thread(is_small),
        torch.no_grad(),
    ):
        points = frame.box.new_empty(q, 0)
        if frame.free:
            criterion = Criterion.read(acq_function, frame)
            points = _batch(criterion, domain, q, effort)
            if not sequential and 1 < q <= _MOST_JOINT:
                points = _climbed_together(criterion, domain, points, effort.steps)
        X = frame.points(points).to(bounds).clamp(*frame.box.to(bounds))
        return X, _in_turn(acq_function, X) if sequential and q > 1 else acq_function(X).view(())


def _is_own(
    acqf: Any, bounds: Any, raw_samples: Any, options: dict[str, Any], rest: dict[str, Any]
) -> bool:
    rules = [*(rest.get("inequality_constraints") or ()), *(rest.get("equality_constraints") or ())]
    return (
        type(acqf) in _OWN
        and not (acqf._forward_hooks or acqf._forward_pre_hooks or "forward" in vars(acqf))
        and isinstance(bounds, Tensor)
        and bool(bounds.isfinite().all())
        and raw_samples is not None
        and rest.keys() <= _READ | _UNUSED
        and options.keys() <= _OPTIONS
        and all(torch.as_tensor(indices).ndim == 1 for indices, _, _ in rules)
        and all(
            torch.as_tensor(v).numel() == 1 for v in (rest.get("fixed_features") or {}).values()
        )
        and len(rest.get("fixed_features") or ()) < bounds.shape[-1]
    )


def _read_frame(like: Tensor, bounds: Tensor, fixed_features: Mapping[int, Any]) -> Frame:
    D = like.shape[1]
    box = checks.box("bounds", bounds, "D", strict=False).to(like.device, torch.double)
    checks.width("bounds", box, D, "input")
    for key, value in fixed_features.items():
        column = checks.integer("each column of fixed_features", key, -D, D - 1)
        box[:, column] = checks.number(f"fixed_features[{key}]", value, -torch.inf)
    return Frame.of(box)


def _read_constraints(given: dict[str, Any], D: int) -> list[Linear]:
    constraints = []
    for name in ("inequality_constraints", "equality_constraints"):
        for indices, coefficients, level in given.get(name) or ():
            terms: dict[str, float] = {}
            for index, factor in zip(indices.tolist(), coefficients.tolist(), strict=True):
                key = f"x{checks.integer(f'each index of {name}', index, -D, D - 1) % D}"
                terms[key] = terms.get(key, 0.0) + factor
            constraints.append(Linear(terms, level, level if name[0] == "e" else None))
    return constraints


def _read_domain(frame: Frame, constraints: list[Linear]) -> Domain:
    inputs = {f"x{d}": Real(*ends) for d, ends in enumerate(frame.box.mT.tolist())}
    return check_constraints(Domain(inputs, constraints))


def _batch(criterion: Criterion, domain: Domain, q: int, effort: _Effort) -> Tensor:
    anchors = criterion.frame.unit(criterion.state.front).clamp(0, 1)
    points = new = anchors[:0]
    with counting(q, "point") as done:
        while len(points) < q:
            criterion = criterion.with_pending(new)
            near = with_picks(anchors, points)
            seed = child_seed(effort.seed, len(points))
            raw = domain.raw_samples(near, seed, points, effort.raw_samples)[1]
            new = criterion.picks(
                domain, raw, points, q, q - len(points), effort.restarts, effort.steps
            )
            points = torch.cat([points, new])
            done(len(new))
    return points


def _climbed_together(criterion: Criterion, domain: Domain, points: Tensor, steps: int) -> Tensor:
    project = None
    if domain.region is not None:
        project = functools.partial(domain.project, free=domain.continuous)
    return climb(criterion, points[None], 1.0, steps, project=project)[0][0]


def _in_turn(acqf: Any, X: Tensor) -> Tensor:
    """Return the value of each point, given those before it."""
    own, values = replace(acqf), []
    for count, point in enumerate(X):
        if count:
            own.set_X_pending(torch.cat([acqf._state.pending, X[:count].to(acqf.X_baseline)]))
        values.append(own(point[None]).view(()))
    return torch.stack(values)
