"""Expected utility improvement (EUI)."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from botorch.acquisition import AcquisitionFunction, MCAcquisitionFunction
from botorch.acquisition.multi_objective import (
    IdentityMCMultiOutputObjective,
    MultiObjectiveMCAcquisitionFunction,
)
from botorch.acquisition.objective import MCAcquisitionObjective
from botorch.acquisition.risk_measures import RiskMeasureMCObjective
from botorch.models import HigherOrderGP
from botorch.models.model import Model
from botorch.sampling import MCSampler
from torch import Tensor

from r2bo._acquisition.legacy import read_legacy
from r2bo._acquisition.per_point import PerPoint
from r2bo._engine import arguments
from r2bo._engine.building import BuildOptions, build_state
from r2bo._engine.constraints import read_constraints
from r2bo._engine.envelope import Risk
from r2bo._engine.outcomes import OutcomeMap, Outcomes
from r2bo._engine.posterior import Posterior, Sampler
from r2bo._engine.robust import MeanOverScenarios, ScenarioOutcomes, read_scenarios
from r2bo._support import checks
from r2bo._support.chunks import in_chunks
from r2bo._support.modules import moved
from r2bo._support.seeds import child_seed, resolve_seed
from r2bo._support.threads import FEW_POINTS, one_torch_thread
from r2bo._utilities.base import R2Utility


class qExpectedUtilityImprovement(
    MCAcquisitionFunction, MultiObjectiveMCAcquisitionFunction, PerPoint
):
    r"""The expected gain in an R2 utility from evaluating q more points.

    $$\mathrm{EUI}(X) = \mathbb{E}_f \left[ U(f(B \cup X)) - U(f(B)) \right]$$

    Here $U$ is the utility, and $B$ holds the baseline and the pending points. The mean is over
    joint posterior samples of $f$, so noisy observations need no special care. A call maps `... x q
    x D` batches of points to their `...` values, in the utility's units. With the hypervolume this
    is the number that BoTorch's qNEHVI estimates. It is flat where no sample improves, so prefer
    the log form for a search.

    Args:
        model: A fitted BoTorch model. It is read now, so build a new function after refitting it.
        X_baseline: The `n x D` points that have been evaluated, in the units that the model takes.
        utility: What to improve, with its points in the units of the objectives. The default is the
            hypervolume.
        ref_point: The `M` worst values of interest, after `objective` is applied. A result below it
            in any objective adds nothing. If it is omitted, it is inferred from the baseline, and
            so is any NaN entry. It is short for `utility=HypervolumeUtility(ref_point)`.
        sampler: A BoTorch sampler. r2bo takes from it the number H of posterior samples, their
            seed, and whether they are Sobol or independent draws. The default is 128 Sobol samples.
        objective: A BoTorch objective that maps `... x outputs` samples to the `... x M`
            objectives, which are maximized. By default every output is an objective.
        constraints: Callables from `... x outputs` samples to `...` values, which are negative
            where a point is feasible. A model with constraint outputs also needs an `objective`.
            Where `fat` is `None`, a callable gives the probability of being feasible instead.
        eta: The temperature of the sigmoid that stands for each constraint, in that constraint's
            units. It is one number, or a tensor with one for each.
        X_pending: The `p x D` points whose results are awaited. A candidate earns only what it adds
            to them.
        prune_baseline: Leave out baseline points that are dominated in all samples. That saves time
            only for a model that r2bo cannot cache, and is otherwise ignored.
        cache_root: Ignored, since r2bo caches whatever it can.
        seed: Fixes all random draws. By default one is drawn from torch's global generator.
        shared_parameters: Use the same J scalarization parameters in every posterior sample, as the
            paper does. By default each sample has its own, which lowers the variance.
        fused: Use the compiled CPU code where it applies. `False` computes in plain torch.
        risk: BoTorch's `Expectation`, `VaR`, `CVaR` or `WorstCase`. It is taken after scalarizing,
            over the scenarios of the model's `InputPerturbation` or `AppendFeatures`.
        **keywords: BoTorch's other keywords of qLogNEHVI and qLogNParEGO: `scalarization_weights`,
            `fat`, `incremental_nehvi`, `incremental` and `cache_pending` are used, and `tau_relu`,
            `tau_max`, `alpha`, `max_iep` and `marginalize_dim` are ignored.

    Attributes:
        utility: The utility, with all inferred parts set.
        path: `"tuned"` if the posterior is cached, or `"general"` if a part of the model is sampled
            through its own `posterior`, which is much slower.
        path_reason: Why it is `"general"`, or `None`.

    Raises:
        ValueError: If a shape does not fit the model, if both `utility` and `ref_point` are given,
            or if a size passes r2bo's limits.

    Examples:
        >>> import r2bo
        >>> X = torch.linspace(0, 1, 5, dtype=torch.double)[:, None]
        >>> model = r2bo.fit_model(X, torch.cat([X, 1 - X**2], -1), bounds=[[0], [1]])
        >>> acqf = r2bo.qExpectedUtilityImprovement(model, X, ref_point=[0, 0])
        >>> round(acqf(X.new_tensor([[0.6]])).item(), 2)  # the rectangle 0.1 x (0.64 - 0.44)
        0.02
    """

    _default_sample_shape = torch.Size([arguments.NUM_SAMPLES])
    _log: ClassVar[bool] = False
    X_baseline: Tensor
    eta: Tensor

    @torch.inference_mode(False)  # autograd cannot use what was cached in that mode
    def __init__(
        self,
        model: Model,
        X_baseline: Tensor,
        utility: R2Utility | None = None,
        *,
        ref_point: checks.ArrayLike | None = None,
        sampler: MCSampler | None = None,
        objective: MCAcquisitionObjective | None = None,
        constraints: list[Callable[[Tensor], Tensor]] | None = None,
        eta: Tensor | float = 1e-3,
        X_pending: Tensor | None = None,
        prune_baseline: bool = True,
        cache_root: bool | None = None,
        seed: int | None = None,
        shared_parameters: bool = False,
        fused: bool = True,
        risk: RiskMeasureMCObjective | None = None,
        **keywords: Any,
    ) -> None:
        legacy = read_legacy(type(self).__name__, keywords, self._log)
        arguments.check_model(model, objective, constraints, legacy.signs)
        # The two Monte Carlo bases each refuse the other's objectives, so neither is initialized.
        AcquisitionFunction.__init__(self, model)
        utility = arguments.read_utility(utility, ref_point, legacy.utility)
        X = arguments.read_points("X_baseline", X_baseline, model)
        self.sampler, self.posterior_transform = sampler, None
        self.objective = IdentityMCMultiOutputObjective() if objective is None else objective
        limits = read_constraints(constraints, eta, legacy.fat, X)
        self.constraints = list(constraints) if constraints else None
        self.register_buffer("X_baseline", X)
        self.register_buffer("eta", limits.eta)
        self._incremental, seed = legacy.incremental, resolve_seed(seed)
        normals = arguments.read_normals(sampler, model, seed, X)
        signs = None if legacy.signs is None else legacy.signs.to(X.device)
        plain = Outcomes.of(objective, limits, X, signs)
        if isinstance(model, HigherOrderGP):
            plain = dataclasses.replace(plain, shape=tuple(model.target_shape))
        outcomes: OutcomeMap = plain
        options = BuildOptions(self._log, prune_baseline, shared_parameters, child_seed(seed, 1))
        with torch.no_grad(), one_torch_thread(X.is_cpu and len(X) <= FEW_POINTS):
            if risk is None:
                prior: Sampler = Posterior.read(model, X, normals, fused)
            else:
                outcomes = ScenarioOutcomes(plain, measure := Risk.read(risk))
                prior = read_scenarios(model, X, measure, normals, fused)
                self.objective = MeanOverScenarios(self.objective, measure.n_w)
                self.constraints = self.constraints and [
                    MeanOverScenarios(one, measure.n_w) for one in self.constraints
                ]
            self._baseline, self.utility = build_state(prior, X, outcomes, utility, options)
        self._prior = prior.plain
        self.path_reason = "; ".join(part.reason for part in self._prior.general_parts) or None
        self.path = "general" if self.path_reason else "tuned"
        self._state, self._has_pending = self._baseline, False
        self.set_X_pending(X_pending)

    @property
    def X_pending(self) -> Tensor | None:
        return self._state.pending if self._has_pending else None

    @X_pending.setter
    def X_pending(self, X_pending: Tensor | None) -> None:
        self.set_X_pending(X_pending)

    @torch.inference_mode(False)
    @torch.no_grad()
    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Replace the pending points. If the new ones extend the old, only the others cost time.

        Args:
            X_pending: The `p x D` points whose results are awaited, or `None` for none.
        """
        state, old = self._baseline, self._state.pending
        if X_pending is not None:
            new = arguments.read_points("X_pending", X_pending, self.model, old)
            total = len(self.X_baseline) + len(new)
            checks.limit("baseline and pending points", total, checks.MAX_POINTS)
            if torch.equal(new[: len(old)], old):
                state, new = self._state, new[len(old) :]
            if len(new):
                with one_torch_thread(new.is_cpu and total <= FEW_POINTS):
                    state = state.with_pending(new)
        self._state, self._has_pending = state, X_pending is not None
        gain = 0.0 if self._incremental else state.envelope.gain_over(self._baseline.envelope)
        self._pending_gain = gain

    def forward(self, X: Tensor) -> Tensor:
        """Score batches of points. The result is differentiable once.

        Args:
            X: `... x q x D` points, in the units that the model takes.

        Returns:
            The `...` values, one for each batch of q.
        """
        X = arguments.read_batches(X, self.X_baseline)
        flat, q = X if X.ndim == 3 else X.reshape(-1, *X.shape[-2:]), X.shape[-2]
        values = in_chunks(self._value, flat, self._entries(q))
        return (values.view(X.shape[:-2]) if X.ndim > 3 else values).to(X.dtype)

    def _entries(self, q: int) -> int:
        """Return the size of the largest intermediate for one batch of q points."""
        return self._state.entries(q)

    def _value(self, X: Tensor) -> Tensor:
        value = self._state.improvement(X)
        if self._pending_gain <= 0:
            return value
        log_gain = math.log(self._pending_gain) + self._state.envelope.draw.log_unit
        return self._plus(value, value.new_full((), log_gain))

    def _plus(self, value: Tensor, log_extra: Tensor) -> Tensor:
        return torch.logaddexp(value, log_extra) if self._log else value + log_extra.exp()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        states = self._prior, self._baseline, self._state
        self._prior, self._baseline, self._state = moved(states, fn)
        return self

    def get_extra_state(self) -> Tensor:
        """Return a summary of the cached state, for `load_state_dict` to compare."""
        return self._state.envelope.levels.sum(-1)

    def set_extra_state(self, state: Any) -> None:
        """Do nothing: a state that differs has been refused by now."""

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        for name, own in self.state_dict(prefix=prefix).items():
            given = state_dict.get(name, own)
            if given.shape != own.shape or not own.allclose(given.to(own), 1e-9, 0, True):
                raise RuntimeError(
                    f"state_dict must be this function's own, got one whose {name} differs. The "
                    "function caches its model and data: load the model, then build a new one."
                )
        super()._load_from_state_dict(state_dict, prefix, *rest)


class qLogExpectedUtilityImprovement(qExpectedUtilityImprovement):
    r"""The log of the expected gain in an R2 utility. Use it in place of qLogNEHVI.

    $$\log \mathrm{EUI}(X) = \log \mathbb{E}_f \left[ U(f(B \cup X)) - U(f(B)) \right]$$

    Here $U$ is the utility, and $B$ holds the baseline and the pending points. The mean is over
    joint posterior samples of $f$, so noisy observations need no special care. A call maps `... x q
    x D` batches of points to their `...` values, which are logs of the utility's units. Where no
    sample improves, a fat tail keeps the value finite and sloped toward the front.

    Args:
        model: A fitted BoTorch model. It is read now, so build a new function after refitting it.
        X_baseline: The `n x D` points that have been evaluated, in the units that the model takes.
        utility: What to improve, with its points in the units of the objectives. The default is the
            hypervolume.
        ref_point: The `M` worst values of interest, after `objective` is applied. A result below it
            in any objective adds nothing. If it is omitted, it is inferred from the baseline, and
            so is any NaN entry. It is short for `utility=HypervolumeUtility(ref_point)`.
        sampler: A BoTorch sampler. r2bo takes from it the number H of posterior samples, their
            seed, and whether they are Sobol or independent draws. The default is 128 Sobol samples.
        objective: A BoTorch objective that maps `... x outputs` samples to the `... x M`
            objectives, which are maximized. By default every output is an objective.
        constraints: Callables from `... x outputs` samples to `...` values, which are negative
            where a point is feasible. A model with constraint outputs also needs an `objective`.
            Where `fat` is `None`, a callable gives the probability of being feasible instead.
        eta: The temperature of the sigmoid that stands for each constraint, in that constraint's
            units. It is one number, or a tensor with one for each.
        X_pending: The `p x D` points whose results are awaited. A candidate earns only what it adds
            to them.
        prune_baseline: Leave out baseline points that are dominated in all samples. That saves time
            only for a model that r2bo cannot cache, and is otherwise ignored.
        cache_root: Ignored, since r2bo caches whatever it can.
        seed: Fixes all random draws. By default one is drawn from torch's global generator.
        shared_parameters: Use the same J scalarization parameters in every posterior sample, as the
            paper does. By default each sample has its own, which lowers the variance.
        fused: Use the compiled CPU code where it applies. `False` computes in plain torch.
        risk: BoTorch's `Expectation`, `VaR`, `CVaR` or `WorstCase`. It is taken after scalarizing,
            over the scenarios of the model's `InputPerturbation` or `AppendFeatures`.
        **keywords: BoTorch's other keywords of qLogNEHVI and qLogNParEGO: `scalarization_weights`,
            `fat`, `incremental_nehvi`, `incremental` and `cache_pending` are used, and `tau_relu`,
            `tau_max`, `alpha`, `max_iep` and `marginalize_dim` are ignored.

    Attributes:
        utility: The utility, with all inferred parts set.
        path: `"tuned"` if the posterior is cached, or `"general"` if a part of the model is sampled
            through its own `posterior`, which is much slower.
        path_reason: Why it is `"general"`, or `None`.

    Raises:
        ValueError: If a shape does not fit the model, if both `utility` and `ref_point` are given,
            or if a size passes r2bo's limits.

    Examples:
        >>> import r2bo
        >>> X = torch.linspace(0, 1, 5, dtype=torch.double)[:, None]
        >>> model = r2bo.fit_model(X, torch.cat([X, 1 - X**2], -1), bounds=[[0], [1]])
        >>> acqf = r2bo.qLogExpectedUtilityImprovement(model, X, ref_point=[0, 0])
        >>> point, _ = r2bo.optimize_acqf(acqf, X[[0, -1]], q=1, num_restarts=4, raw_samples=64)
        >>> round(point.item(), 1)  # in the widest gap of the front
        0.9
    """

    _log = True
