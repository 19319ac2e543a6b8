"""Which models are exact GPs by their class, and which parts of them are a user's own code."""

import inspect
from typing import Any

import gpytorch
import torch
from botorch.models import KroneckerMultiTaskGP, MultiTaskGP, SingleTaskVariationalGP
from botorch.models.gpytorch import BatchedMultiOutputGPyTorchModel, GPyTorchModel
from botorch.models.model import FantasizeMixin
from torch import Tensor, nn

from r2bo._engine.posterior.pointwise import NotExact, is_library_code
from r2bo._support.modules import frozen_copy
from r2bo._support.overrides import replaced_methods
from r2bo.models import PooledGP, RadialGP

# By name, since some exist only in newer versions of BoTorch and others import JAX.
_EXACT_GPS = {
    "SingleTaskGP",
    "MixedSingleTaskGP",
    "SingleTaskMultiFidelityGP",
    "AdditiveMapSaasSingleTaskGP",
    "EnsembleMapSaasSingleTaskGP",
    "FullyBayesianSingleTaskGP",
    "SaasFullyBayesianSingleTaskGP",
    "MultiTaskGP",
    "KroneckerMultiTaskGP",
    "SingleTaskVariationalGP",
}
_NOT_OF_POSTERIOR = {
    "batch_shape",
    "condition_on_observations",
    "construct_inputs",
    "fantasize",
    "get_fantasy_model",
    "load_state_dict",
    "num_outputs",
    "state_dict",
    "subset_output",
    "to",
    "train",
}
_APPROXIMATE = (gpytorch.kernels.InducingPointKernel, gpytorch.kernels.GridKernel)


def is_botorch_class(kind: type, names: set[str]) -> bool:
    return kind.__name__ in names and kind.__module__.startswith("botorch.")


def known_parents(model: Any) -> tuple[type, ...]:
    """Return the classes whose posterior r2bo can read and that the model inherits, or none."""
    for kind in type(model).__mro__:
        if is_botorch_class(kind, _EXACT_GPS) or kind in (RadialGP, PooledGP):
            return (kind,)
    if not (isinstance(model, gpytorch.models.ExactGP) and isinstance(model, GPyTorchModel)):
        return ()
    mixins = BatchedMultiOutputGPyTorchModel, GPyTorchModel, FantasizeMixin
    return gpytorch.models.ExactGP, *(kind for kind in mixins if isinstance(model, kind))


def changed_methods(model: Any, *parents: type) -> set[str]:
    """Return the methods that its class replaces, of those that can change its posterior."""
    return replaced_methods(type(model), *parents) - _NOT_OF_POSTERIOR


def count_outputs(model: Any, D: int) -> int:
    """Return how many it gives at points of D inputs, of which one may be the task."""
    has_task_column = getattr(model, "num_non_task_features", D) < D
    return 1 if has_task_column else model.num_outputs


def has_custom_forward(model: Any) -> bool:
    return "forward" in changed_methods(model, *known_parents(model))


def has_custom_code(module: nn.Module | None) -> bool:
    """Whether a transform, mean or kernel holds a module of a class that a user wrote."""
    parts = [] if module is None else module.modules()
    return not all(is_library_code(type(part).__module__) for part in parts)


def outcomes_may_read_points(module: nn.Module) -> bool:
    """Whether an outcome transform in it may treat a sample differently at different points."""
    is_stratified = any(hasattr(part, "_stratification_idx") for part in module.modules())
    return is_stratified or has_custom_code(module)


def require_exact(model: Any) -> None:
    """Raise `NotExact` unless only a prior and transforms set it apart from a known exact GP."""
    parents = known_parents(model)
    if not parents:
        raise NotExact("its class is not an exact GP")
    changed = changed_methods(model, *parents)
    if not isinstance(model, MultiTaskGP | KroneckerMultiTaskGP | SingleTaskVariationalGP):
        changed -= {"forward"}
    if changed:
        raise NotExact(f"its class replaces {', '.join(sorted(changed))}")
    for module in model.modules():
        _require_plain(module)
    targets = getattr(model, "train_targets", None)
    if targets is not None and (targets.numel() == 0 or not targets.isfinite().all()):
        raise NotExact("its training targets are empty or not finite")


def _require_plain(module: nn.Module) -> None:
    kind = type(module)
    if isinstance(module, _APPROXIMATE):
        raise NotExact(f"its {kind.__name__} is approximate")
    has_replaced_method = any(
        inspect.isfunction(getattr(kind, name, None)) for name in vars(module)
    )
    if module._forward_hooks or module._forward_pre_hooks or has_replaced_method:
        raise NotExact(f"its {kind.__name__} has a hook or a replaced method")
    if isinstance(module, gpytorch.kernels.Kernel):
        strategy = module.prediction_strategy
        if not is_library_code(strategy.__module__):
            raise NotExact(f"its {kind.__name__} has a prediction strategy of its own")


def in_double(module: nn.Module, dtype: torch.dtype) -> nn.Module:
    """Return a copy that maps doubles to doubles. A user's code still runs in its own `dtype`."""
    copied = frozen_copy(module)
    return _InPrecision(copied, dtype) if has_custom_code(module) else copied.double()


class _InPrecision(nn.Module):
    def __init__(self, inner: nn.Module, dtype: torch.dtype) -> None:
        super().__init__()
        self.inner = inner
        self.dtype = dtype

    def forward(self, X: Tensor) -> Tensor:
        return self.inner(X.to(self.dtype, copy=True)).double()
