"""r2bo as a generation strategy for Ax. Import this module before loading a saved experiment."""

import functools
import json
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.models.model import Model
from botorch.models.transforms import Standardize
from botorch.utils.multi_objective.hypervolume import infer_reference_point
from torch import Tensor

from r2bo._acquisition.improvement import qLogExpectedUtilityImprovement
from r2bo._engine.building import check_usable
from r2bo._fitting import Features, tamed, usable
from r2bo._fitting.goals import Goals, Limit
from r2bo._support.threads import one_blas_thread
from r2bo._utilities.base import R2Utility, check_utility, spans
from r2bo._utilities.hypervolume import HypervolumeUtility
from r2bo._utilities.specs import from_spec, to_spec
from r2bo.pareto import is_pareto_optimal

try:
    from ax.adapter.data_utils import ExperimentData
    from ax.adapter.registry import MBM_X_trans
    from ax.adapter.transforms.base import Transform
    from ax.adapter.transforms.derelativize import Derelativize
    from ax.api.utils.generation_strategy_dispatch import choose_generation_strategy
    from ax.api.utils.structs import GenerationStrategyDispatchStruct
    from ax.generation_strategy.generation_strategy import GenerationStrategy
    from ax.generators.torch.botorch_modular.acquisition import Acquisition
    from ax.generators.torch.botorch_modular.utils import ModelConfig
    from ax.storage.botorch_modular_registry import (
        register_acquisition,
        register_acquisition_function,
    )
    from ax.storage.transform_registry import register_transform
except ImportError as error:
    raise ImportError("r2bo.integrations.ax needs Ax: install r2bo's extra, [ax]") from error

__all__ = ["generation_strategy"]


def generation_strategy(
    utility: R2Utility | None = None, *, num_initial: int | None = None, seed: int | None = None
) -> GenerationStrategy:
    """Return Ax's default strategy with r2bo's acquisition, for `Client.set_generation_strategy`.

    Args:
        utility: A built-in utility, with its points in the metrics' own units and signs, in the
            order of the objective. The default is the hypervolume above the objective thresholds.
        num_initial: The number of space-filling trials. The default is Ax's.
        seed: Fixes those trials. Later ones draw from torch's global generator.

    Returns:
        A strategy that is saved and loaded with its experiment.

    Raises:
        TypeError: If the utility is not made of r2bo's own classes.

    Examples:
        >>> "MBM" in generation_strategy(seed=0).nodes_by_name
        True
    """
    check_utility(utility, optional=True)
    struct = GenerationStrategyDispatchStruct(
        method="custom",
        initialization_budget=num_initial,
        initialization_random_seed=seed,
        allow_exceeding_initialization_budget=True,  # else Ax cuts short a batch at the changeover
    )
    # Outcomes stay in the user's units, as the utility's points are, and the GPs standardize them.
    config = ModelConfig(outcome_transform_classes=[Standardize], name="r2bo")
    strategy = choose_generation_strategy(struct, config, qLogExpectedUtilityImprovement)
    strategy.nodes_by_name["MBM"].generator_specs[0].generator_kwargs.update(
        transforms=[*MBM_X_trans, Derelativize, ClampFarValues],
        acquisition_class=R2Acquisition,
        botorch_acqf_options={"utility_json": json.dumps(to_spec(utility))},
    )
    if utility is not None:
        strategy.gen = functools.partial(_generate, strategy, utility)
    return strategy


def _generate(
    strategy: Any, utility: R2Utility, experiment: Any, *rest: Any, **keywords: Any
) -> Any:
    """Refuse a utility that does not fit the objectives at the first trial, not the first model."""
    config = experiment.optimization_config
    if config:
        weights = torch.tensor([w for _, w in config.objective.metric_weights], dtype=torch.double)
        check_usable(utility.rescale(weights), weights)
    return GenerationStrategy.gen(strategy, experiment, *rest, **keywords)


class ClampFarValues(Transform):
    """Gives Ax's model ordinary values in place of penalties, infinities and regions of failure.

    Saved experiments hold this class's name. The experiment's own data stay as they are.
    """

    def __init__(
        self,
        search_space: Any = None,
        experiment_data: Any = None,
        adapter: Any = None,
        config: Any = None,
    ) -> None:
        super().__init__(search_space, experiment_data, adapter, config)
        self._names: list[str] = []
        self._goals = Goals.plain([])
        optimization_config = getattr(adapter, "_optimization_config", None)
        if optimization_config:
            self._names, self._goals = _names_and_goals(optimization_config)

    def transform_experiment_data(self, experiment_data: Any) -> Any:
        table = experiment_data.observation_data.copy()
        names = self._names
        arms = experiment_data.arm_data.drop(columns="metadata").select_dtypes(["number", "bool"])
        if not (len(table) and arms.shape[1]) or not names or set(names) - set(table["mean"]):
            return experiment_data
        # A trial that reports a progression has a row for each step, which is one more input.
        trials = table.index.droplevel(list(range(2, table.index.nlevels)))
        steps = table.index.to_frame().iloc[:, 2:].to_numpy(float)
        X = torch.from_numpy(np.hstack([arms.loc[trials].to_numpy(float), steps]))
        Y = table["mean"][names].to_numpy(float)
        if (np.isfinite(usable(Y, self._goals)).sum(0) < 2).any():
            return experiment_data
        features = Features.of(((X - X.amin(0)) / spans(X)).nan_to_num(0.5))
        with one_blas_thread():
            values = tamed(features, Y, None, self._goals, missing=True)[0]
        for name, column, told in zip(names, values.T, Y.T, strict=True):
            table["mean", name] = column
            table.loc[column != told, ("sem", name)] = table["sem", name].max()
        return ExperimentData(arm_data=experiment_data.arm_data, observation_data=table)


def _names_and_goals(config: Any) -> tuple[list[str], Goals]:
    """Return the metrics that are objectives or have an absolute limit, and the goals for them."""
    weights = dict(config.objective.metric_weights)
    names = list(weights)
    limits = []
    for constraint in config.outcome_constraints:
        if len(constraint.metric_weights) == 1 and not constraint.relative:
            name, weight = constraint.metric_weights[0]
            if name not in names:
                names.append(name)
            side = -1 if (constraint.op.name == "GEQ") == (weight > 0) else 1
            limits.append(Limit(names.index(name), side, constraint.bound / weight))
    goals = Goals.plain([weight > 0 for weight in weights.values()])
    return names, goals._replace(limits=tuple(limits))


class R2Acquisition(Acquisition):
    """Passes on the thresholds as the user gave them. Saved experiments hold this class's name.

    Ax would fill in missing ones from the current front, which hides the rest of it early on.
    """

    def __init__(
        self, *, torch_opt_config: Any, botorch_acqf_options: Any = None, **keywords: Any
    ) -> None:
        if not torch_opt_config.is_moo:
            raise ValueError(
                "The objective must have two or more metrics for r2bo's strategy, got one"
            )
        options = {
            **(botorch_acqf_options or {}),
            "thresholds": torch_opt_config.objective_thresholds,
        }
        super().__init__(
            torch_opt_config=torch_opt_config, botorch_acqf_options=options, **keywords
        )


@acqf_input_constructor(qLogExpectedUtilityImprovement)
def _construct_inputs(
    model: Model,
    training_data: Any,
    objective: Any,
    X_baseline: Tensor | None = None,
    X_pending: Tensor | None = None,
    constraints: list[Callable[[Tensor], Tensor]] | None = None,
    ref_point: Tensor | None = None,
    thresholds: Tensor | None = None,
    utility_json: str | None = None,
) -> dict[str, Any]:
    """Ax drops any argument that is not named here."""
    if X_baseline is None:  # no trial has all metrics and lies in the search space
        datasets = training_data.values() if isinstance(training_data, dict) else [training_data]
        X_baseline = torch.cat([dataset.X for dataset in datasets]).unique(dim=0)
    if utility_json is None:  # the class was given to Ax directly
        utility = None
        thresholds = ref_point
    else:
        utility = from_spec(json.loads(utility_json))
    if thresholds is not None:  # Ax signs a user's thresholds, but its objective is also weighted
        weighted = thresholds * objective.weights.abs()
        if utility_json is None:
            inferred = _inferred_by_ax(model, X_baseline, objective, constraints or [])
            weighted = thresholds.where(thresholds.isclose(inferred), weighted)
        thresholds = weighted
    utility = HypervolumeUtility() if utility is None else utility.rescale(objective.weights)
    utility = utility if thresholds is None else utility.with_worst(thresholds)
    inputs = {
        "model": model,
        "X_baseline": X_baseline,
        "utility": utility,
        "objective": objective,
        "X_pending": X_pending,
    }
    if constraints:  # the temperatures follow each constraint's scale
        with torch.no_grad():
            samples = model.posterior(X_baseline).rsample(torch.Size([16]))
        eta = torch.stack([1e-3 * constraint(samples).std() for constraint in constraints])
        inputs |= {"constraints": constraints, "eta": eta.clamp_min(1e-30)}
    return inputs


@torch.no_grad()
def _inferred_by_ax(model: Model, X: Tensor, objective: Any, constraints: list[Any]) -> Tensor:
    """Return what Ax puts in place of missing thresholds. These are weighted already."""
    mean = model.posterior(X).mean
    mean = mean.reshape(-1, *mean.shape[-2:]).mean(0)
    for constraint in constraints:
        mean = mean[constraint(mean) <= 0]
    Y = objective(mean)
    if not len(Y):
        return objective.weights * torch.nan
    return infer_reference_point(Y[is_pareto_optimal(Y)])


register_transform(ClampFarValues)
register_acquisition(R2Acquisition)
register_acquisition_function(qLogExpectedUtilityImprovement)
