"""Reading the acquisition functions' arguments."""

import math
from typing import Any

import torch
from botorch.acquisition.objective import MCAcquisitionObjective
from botorch.models.model import Model
from botorch.sampling import IIDNormalSampler, ListSampler, MCSampler
from torch import Tensor

from r2bo._engine.posterior import Normals, count_members, training_inputs, without_column
from r2bo._support import checks
from r2bo._support.checks import ArrayLike
from r2bo._support.modules import converted
from r2bo._support.seeds import child_seed
from r2bo._utilities.base import R2Utility, check_utility
from r2bo._utilities.hypervolume import HypervolumeUtility

NUM_SAMPLES = 128


def check_model(model: Any, objective: Any, constraints: Any, signs: Any = None) -> None:
    """Also warn if what `fit_model` was told of its outputs is about to be ignored."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be a BoTorch model, got {type(model).__name__}")
    if not isinstance(objective, MCAcquisitionObjective | None):
        raise TypeError(
            f"objective must be a BoTorch MCMultiOutputObjective or None, got {objective!r}"
        )
    maximize, count = getattr(model, "_r2bo_goals", ([], 0))
    if objective is None and signs is None and not all(maximize):
        checks.warn(
            f"The model was fitted with maximize={maximize}, but every output is maximized here. "
            "Pass BoTorch's WeightedMCMultiOutputObjective as objective=, with a weight of -1 for "
            "each that is to be minimized."
        )
    if count and (objective is None or not constraints):
        checks.warn(
            f"The model was fitted with num_constraints={count}. Pass those outputs as "
            "constraints=, and select the others with objective=."
        )


def read_batches(X: Any, like: Tensor) -> Tensor:
    """Check `... x q x D` batches against `n x D` points, and return them in floating point."""
    D = like.shape[-1]
    if not isinstance(X, Tensor) or X.ndim < 2 or X.shape[-1] != D or X.shape[-2] == 0:
        got = tuple(X.shape) if isinstance(X, Tensor) else type(X).__name__
        raise ValueError(f"X must be a tensor of shape ... x q x {D}, got {got}")
    checks.limit("the batch size q of X", X.shape[-2], checks.MAX_BATCH)
    if checks.is_cheap_to_check(X) and not math.isfinite(X.detach().sum()):
        checks.finite("X", X)
    return X if X.is_floating_point() else X.to(like.dtype)


def training_points(model: Model, like: Tensor) -> Tensor:
    """Return the distinct training points that have the width of `n x D` points."""
    D = like.shape[-1]
    found = []
    for part in getattr(model, "models", [model]):
        inputs = training_inputs(part)
        if inputs is None:
            continue
        task = getattr(part, "_task_feature", None)
        if task is not None and inputs.shape[-1] > D:
            inputs = without_column(inputs, task)
        if inputs.shape[-1] == D:
            found.append(inputs.flatten(0, -2).to(like))
    return torch.cat(found).unique(dim=0) if found else like[:0]


def read_utility(
    utility: Any, ref_point: ArrayLike | None, parego: R2Utility | None = None
) -> R2Utility:
    if isinstance(utility, Tensor):
        raise TypeError(
            "utility must be an R2Utility, got a tensor. The positional order is (model, "
            "X_baseline, utility): pass ref_point and X_baseline by keyword."
        )
    options = {"utility": utility, "ref_point": ref_point, "scalarization_weights": parego}
    given = [name for name, value in options.items() if value is not None]
    if len(given) > 1:
        raise ValueError(
            f"at most one of {', '.join(options)} must be given, got {' and '.join(given)}"
        )
    check_utility(utility, optional=True)
    return utility or parego or HypervolumeUtility(ref_point)


def read_points(name: str, X: Any, model: Model, like: Tensor | None = None) -> Tensor:
    """As `read_any_points`, on a device with float64."""
    result = read_any_points(name, X, model, like)
    checks.has_double("model", result)
    return result


def read_any_points(name: str, X: Any, model: Model, like: Tensor | None = None) -> Tensor:
    """Return a checked copy of `n x D` inputs. Pending points have `like`, and may be empty."""
    if isinstance(X, Tensor) and X.ndim == 2:
        checks.limit(f"the number of points in {name}", len(X), checks.MAX_POINTS)
    result = checks.tensor(name, X, "n x D", 2, allow_empty=like is not None)
    if like is not None:
        checks.width(name, result, like.shape[-1], "input")
        return converted(result, like)
    first = getattr(model, "models", [model])[0]
    inputs = training_inputs(first)
    if inputs is None:
        return result
    # Models with a task column, or a transform of their inputs' number, take other widths.
    transform = getattr(first, "input_transform", None)
    if not hasattr(first, "_task_feature") and (transform is None or hasattr(transform, "offset")):
        checks.width(name, result, inputs.shape[-1], "input of the model")
    return converted(result, inputs)


def read_normals(sampler: MCSampler | None, model: Model, seed: int, like: Tensor) -> Normals:
    """Take H, the seed and the kind of draws from a BoTorch sampler."""
    H = NUM_SAMPLES
    seed = child_seed(seed, 0)
    iid = False
    if sampler is not None:
        if not isinstance(sampler, MCSampler):
            raise TypeError(f"sampler must be a BoTorch MCSampler or None, got {sampler!r}")
        H = checks.integer("the size of sampler", sampler.sample_shape.numel())
        while isinstance(sampler, ListSampler):
            sampler = sampler.samplers[0]
        seed = sampler.seed
        iid = isinstance(sampler, IIDNormalSampler)
    H += -H % count_members(model)  # an ensemble's members get equal shares
    checks.limit(
        "samples x baseline points x outputs", H * len(like) * model.num_outputs, checks.MAX_TABLE
    )
    return Normals.of(H, model.num_outputs, seed, like, iid)
