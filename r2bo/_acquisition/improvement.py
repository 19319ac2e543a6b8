"""Expected utility improvement (EUI)."""

import copy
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
from botorch.models.model import Model
from botorch.sampling import MCSampler
from botorch.utils.multi_objective.box_decompositions.box_decomposition import BoxDecomposition
from torch import Tensor

from r2bo._acquisition import baseline
from r2bo._acquisition.docstrings import with_shared_docstring
from r2bo._acquisition.keywords import read_keywords
from r2bo._acquisition.per_point import PerPoint
from r2bo._acquisition.recipe import Recipe
from r2bo._engine import arguments
from r2bo._engine.backends.choice import read_backend
from r2bo._engine.constraints import read_constraints
from r2bo._engine.envelope import Risk
from r2bo._engine.improvement import Improvement
from r2bo._engine.robust import MeanOverScenarios
from r2bo._engine.state import State
from r2bo._support import checks
from r2bo._support.modules import converted, moved, replace
from r2bo._support.seeds import resolve_seed
from r2bo._support.threads import one_torch_thread
from r2bo._utilities.base import R2Utility, warn_of_lost_gradients


@with_shared_docstring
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

    {gradients}

    Args:
        {first_arguments}
        {other_arguments}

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
    X_baseline: Tensor | None
    eta: Tensor
    ref_point: Tensor | None
    _like: Tensor
    path: str | None = None
    path_reason: str | None = None

    @torch.inference_mode(False)  # autograd cannot use what was cached in that mode
    def __init__(
        self,
        model: Model,
        X_baseline: Tensor | None = None,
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
        Y_baseline: checks.ArrayLike | None = None,
        partitioning: BoxDecomposition | None = None,
        backend: str = "auto",
        **keywords: Any,
    ) -> None:
        baseline.check_one_given(X_baseline, Y_baseline, partitioning)
        extras = read_keywords(type(self).__name__, keywords, self._log, X_baseline is not None)
        arguments.check_model(model, objective, constraints, extras.signs)
        # The two Monte Carlo bases each refuse the other's objectives, so neither is initialized.
        AcquisitionFunction.__init__(self, model)
        X = Y = None
        if X_baseline is not None:
            X = like = arguments.read_any_points("X_baseline", X_baseline, model)
        elif partitioning is None:
            Y = like = baseline.read_front(Y_baseline)
        else:
            has_utility = utility is not None or extras.utility is not None
            Y, ref_point = baseline.read_partitioning(partitioning, ref_point, has_utility)
            like = Y
        if Y is not None and risk is not None:
            raise ValueError("risk must come with X_baseline, got it with an observed front")
        utility = arguments.read_utility(utility, ref_point, extras.utility)
        warn_of_lost_gradients(utility)
        recipe = Recipe(
            utility=utility,
            objective=objective,
            constraints=read_constraints(constraints, eta, extras.fat, like),
            signs=extras.signs,
            risk=None if risk is None else Risk.read(risk),
            front=Y,
            sampler=sampler,
            seed=resolve_seed(seed),
            log=self._log,
            prune_baseline=prune_baseline,
            shared_parameters=shared_parameters,
            backend=read_backend(backend, fused),
        )
        self.register_buffer("X_baseline", X)
        self.register_buffer("eta", recipe.constraints.eta)
        self._set_botorch_attributes(sampler, objective, constraints, recipe.risk)
        self._set_utility(replace(utility), like)
        self._backend_name = recipe.backend
        self._incremental = extras.incremental
        self._has_pending = False
        self._pending_gain = 0.0
        self._recipe: Recipe | None = recipe  # until it is built
        points = baseline.typical_points(model) if X is None else X
        if points is not None:
            self._build(points)
        self.set_X_pending(X_pending)

    @torch.inference_mode(False)
    def _build(self, X: Tensor) -> None:
        assert self._recipe is not None
        self._improvement, utility = self._recipe.build(self.model, X)
        if not checks.takes_double(X):  # so that `to` can move it there
            utility = copy.deepcopy(utility).to(X.dtype)
        self._set_utility(utility, X)
        self.register_buffer("_like", X[:0].clone(), persistent=False)  # as the user's points are
        self._baseline = self._state
        self._recipe = None
        self.path_reason = self._state.posterior.plain.general_reason
        self.path = "general" if self.path_reason else "tuned"

    def _prepare(self, name: str, X: Any) -> None:
        """Build it now, if only the first `... x D` points that it meets could tell it D."""
        if self._recipe is None:
            return
        points = checks.tensor(name, X, "... x D", tuple(range(2, 33))).flatten(0, -2)
        points = arguments.read_any_points(name, baseline.few_of(points), self.model)
        known = arguments.training_points(self.model, points)
        self._build(baseline.few_of(known) if len(known) else points)

    def _set_utility(self, utility: R2Utility, like: Tensor) -> None:
        self.utility = utility
        point = getattr(utility, "ref_point", None)
        copied = None if point is None else converted(point.detach(), like).clone()
        self.register_buffer("ref_point", copied, persistent=False)

    def _set_botorch_attributes(
        self, sampler: MCSampler | None, objective: Any, constraints: Any, risk: Risk | None
    ) -> None:
        """BoTorch's searches read these. Under a risk measure they give one row for each point."""
        objective = IdentityMCMultiOutputObjective() if objective is None else objective
        constraints = list(constraints or ())
        if risk is not None:
            objective = MeanOverScenarios(objective, risk.n_w)
            constraints = [MeanOverScenarios(one, risk.n_w) for one in constraints]
        self.sampler = sampler
        self.posterior_transform = None
        self.objective = objective
        self.constraints = constraints or None

    @property
    def _state(self) -> State:
        return self._improvement.state

    @property
    def X_pending(self) -> Tensor | None:
        return converted(self._state.pending, self._like) if self._has_pending else None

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
        if self._recipe is not None and (X_pending is None or len(X_pending) == 0):
            return
        self._prepare("X_pending", X_pending)
        state = self._baseline if X_pending is None else self._state_with(X_pending)
        self._improvement = self._improvement.at(state)
        self._has_pending = X_pending is not None
        self._pending_gain = 0.0
        if not self._incremental:
            self._pending_gain = state.envelope.gain_over(self._baseline.envelope)

    def _state_with(self, X_pending: Tensor) -> State:
        old = self._state.pending
        new = arguments.read_any_points("X_pending", X_pending, self.model, old)
        total = len(new) + (0 if self.X_baseline is None else len(self.X_baseline))
        checks.limit("baseline and pending points", total, checks.MAX_POINTS)
        state = self._baseline
        if torch.equal(new[: len(old)], old):
            state = self._state
            new = new[len(old) :]
        if len(new) == 0:
            return state
        with one_torch_thread(new, total):
            return state.with_pending(new)

    def forward(self, X: Tensor) -> Tensor:
        """Score batches of points. The result is differentiable once.

        Args:
            X: `... x q x D` points, in the units that the model takes.

        Returns:
            The `...` values, one for each batch of q.
        """
        self._prepare("X", X)
        X = arguments.read_batches(X, self._state.pending)
        improvement = self._current()
        batches = X.to(self._state.pending.device)
        values = improvement(batches if X.ndim == 3 else batches.reshape(-1, *X.shape[-2:]))
        if self._pending_gain > 0:
            log_gain = math.log(self._pending_gain) + self._state.envelope.draw.log_unit
            values = improvement.plus(values, values.new_full((), log_gain))
        if X.ndim > 3:
            values = values.view(X.shape[:-2])
        return converted(values, X)

    def _current(self) -> Improvement:
        """Return what a call computes, with any changes that were made to public attributes."""
        return self._improvement

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if self._recipe is not None:
            return super()._apply(fn, recurse)
        improvement = self._current()
        super()._apply(fn, recurse)
        if not checks.takes_double(self._like):
            return self._kept_on_host(improvement)
        self._baseline = moved(self._baseline, fn)
        self._improvement = moved(improvement, fn)
        return self

    def _kept_on_host(self, improvement: Improvement) -> Self:
        if improvement.state.outcomes.plain.like.device != self._like.device:
            raise ValueError(
                f"device must have float64 for a function that is built already, got "
                f"{self._like.device}. Move the model there, and build the function anew."
            )
        return self

    def get_extra_state(self) -> Tensor:
        """Return a summary of the cached state, for `load_state_dict` to compare."""
        return self.eta if self._recipe is not None else self._state.envelope.levels.sum(-1)

    def set_extra_state(self, state: Any) -> None:
        """Do nothing: a state that differs has been refused by now."""

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        for name, held in self.state_dict(prefix=prefix).items():
            given = state_dict.get(name, held).to(held)
            if given.shape != held.shape or not held.allclose(given, 1e-9, atol=0, equal_nan=True):
                raise RuntimeError(
                    f"state_dict must be this function's own, got one whose {name} differs. The "
                    "function caches its model and data: load the model, then build a new one."
                )
        super()._load_from_state_dict(state_dict, prefix, *rest)


@with_shared_docstring
class qLogExpectedUtilityImprovement(qExpectedUtilityImprovement):
    r"""The log of the expected gain in an R2 utility. Use it in place of qLogNEHVI.

    $$\log \mathrm{EUI}(X) = \log \mathbb{E}_f \left[ U(f(B \cup X)) - U(f(B)) \right]$$

    Here $U$ is the utility, and $B$ holds the baseline and the pending points. The mean is over
    joint posterior samples of $f$, so noisy observations need no special care. A call maps `... x q
    x D` batches of points to their `...` values, which are logs of the utility's units. Where no
    sample improves, a fat tail keeps the value finite and sloped toward the front.

    {gradients}

    Args:
        {first_arguments}
        {other_arguments}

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
