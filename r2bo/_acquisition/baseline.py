"""What an improvement is measured over: evaluated points, or an observed front."""

from typing import Any

import torch
from botorch.models.model import Model
from botorch.utils.multi_objective.box_decompositions.box_decomposition import BoxDecomposition
from torch import Tensor

from r2bo._engine.posterior import training_inputs
from r2bo._support import checks


def check_one_given(X_baseline: Any, Y_baseline: Any, partitioning: Any) -> None:
    options = {"X_baseline": X_baseline, "Y_baseline": Y_baseline, "partitioning": partitioning}
    given = [name for name, value in options.items() if value is not None]
    if len(given) != 1:
        got = " and ".join(given) or "none"
        raise TypeError(f"exactly one of {', '.join(options)} must be given, got {got}")


def read_front(Y_baseline: Any) -> Tensor:
    """Return a checked copy of `k x M` values. There may be none."""
    Y = checks.tensor("Y_baseline", Y_baseline, "k x M", 2, allow_empty=True)
    checks.limit("the number of points in Y_baseline", len(Y), checks.MAX_POINTS)
    return Y


def read_partitioning(partitioning: Any, ref_point: Any, has_utility: bool) -> tuple[Tensor, Any]:
    """Return its `k x M` values, and its reference point unless a utility is given."""
    if not isinstance(partitioning, BoxDecomposition):
        raise TypeError(f"partitioning must be a BoTorch box decomposition, got {partitioning!r}")
    corner = partitioning.ref_point
    Y = corner.new_empty(0, partitioning.num_outcomes)
    if partitioning._neg_Y is not None:  # its front lacks the values below its reference point
        Y = partitioning.Y if has_utility else partitioning.pareto_Y
    Y = checks.tensor("the values of partitioning", Y, "k x M", 2, allow_empty=True)
    if has_utility:
        return Y, ref_point
    if ref_point is not None:
        given = checks.tensor("ref_point", ref_point, "M", 1).to(corner)
        if given.shape != corner.shape or not given.allclose(corner, rtol=1e-6, atol=0):
            raise ValueError(
                f"ref_point must be that of partitioning, {corner.tolist()}, got {given.tolist()}"
            )
    return Y, corner


def typical_points(model: Model) -> Tensor | None:
    """Return the model's `n x D` training points, if it has any and they show the width D."""
    found = []
    for part in getattr(model, "models", [model]):
        steps = (getattr(module, "is_one_to_many", False) for module in part.modules())
        inputs = training_inputs(part)
        if inputs is not None and not hasattr(part, "_task_feature") and not any(steps):
            found.append(inputs.detach().flatten(0, -2))
    if not found or len({one.shape[1] for one in found}) > 1:
        return None
    return few_of(torch.cat(found))


def few_of(X: Tensor) -> Tensor:
    """Return up to 256 distinct ones of `n x D` points."""
    distinct = X.detach().unique(dim=0)
    return distinct[:: (len(distinct) - 1) // 256 + 1]
