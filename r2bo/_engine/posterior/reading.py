"""Splitting a BoTorch model into independent parts, and finding a reader for each."""

import math
from collections.abc import Callable
from typing import Any

import torch
from botorch.models import ModelList, ModelListGP
from botorch.models.deterministic import DeterministicModel
from torch import Tensor

from r2bo._engine.posterior.classes import changed_methods, count_outputs, has_custom_code
from r2bo._engine.posterior.exact_reader import count_entries, read_exact_gp
from r2bo._engine.posterior.general import GeneralPart, is_pointwise_ensemble
from r2bo._engine.posterior.parts import DeterministicPart, Part
from r2bo._engine.posterior.pointwise import NotExact
from r2bo._engine.posterior.verify import verify
from r2bo._support import checks
from r2bo._support.log import logger
from r2bo.models import WarpedModelList


def _read_deterministic(model: Any, X: Tensor) -> Part:
    if not isinstance(model, DeterministicModel):
        raise NotExact("it is not deterministic")
    return DeterministicPart(model)


@torch.no_grad()
def _read_exact(model: Any, X: Tensor) -> Part:
    members = count_members(model)
    try:
        gp = read_exact_gp(model, members, X)
        verify(gp, model, X)
    except Exception as error:
        if isinstance(error, NotExact) or not has_custom_code(model):
            raise
        raise NotExact(f"its own code fails when r2bo calls it: {error!r}") from error
    return gp


# Each takes a model and its `n x D` baseline, and returns a part or raises `NotExact`.
READERS: list[Callable[[Any, Tensor], Part]] = [_read_deterministic, _read_exact]


def read_part(model: Any, X: Tensor) -> Part:
    """Return what the first reader that takes the model makes of it, or else a general part."""
    for reader in READERS:
        try:
            return reader(model, X)
        except NotExact as refusal:
            reason = f"{type(model).__name__}: {refusal}"
    logger.info("r2bo samples a model through its own posterior, which is slower. %s.", reason)
    return GeneralPart(
        model=model,
        reason=reason,
        num_outputs=count_outputs(model, X.shape[-1]),
        is_pointwise=is_pointwise_ensemble(model, X),
    )


def independent_parts(model: Any, n: int) -> list[Any]:
    """Return the models in nested lists, after checking their size with n baseline points."""
    parts = _flattened(model)
    entries = sum(count_entries(part, count_members(part), n) for part in parts)
    checks.limit("the number of GPs times their points squared", entries, checks.MAX_FACTOR)
    return parts


def _flattened(model: Any) -> list[Any]:
    parents = [
        kind for kind in (ModelList, ModelListGP, WarpedModelList) if isinstance(model, kind)
    ]
    if not parents or changed_methods(model, *parents) or "posterior" in vars(model):
        return [model]
    return [part for inner in model.models for part in _flattened(inner)]


def count_members(model: Any) -> int:
    """Return the number of members of a batched ensemble such as SAAS, or 1."""
    if isinstance(model, ModelList):
        return math.lcm(*(count_members(part) for part in model.models))
    try:
        shape = model.batch_shape or ()
    except (NotImplementedError, AttributeError):
        return 1
    members = shape[-1] if shape and getattr(model, "_is_ensemble", False) else 1
    if math.prod(shape) != members:
        raise ValueError(
            "model must have no batch dimensions, other than an ensemble's, got batch shape "
            f"{tuple(shape)}"
        )
    return members
