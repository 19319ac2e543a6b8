"""The checked arguments of an improvement class, and how they become its cached state."""

import copy
import dataclasses
from typing import Any, NamedTuple

import torch
from botorch.models import HigherOrderGP
from botorch.models.model import Model
from botorch.sampling import MCSampler
from torch import Tensor

from r2bo._engine.arguments import read_normals
from r2bo._engine.backends.choice import choose_backend
from r2bo._engine.building import BuildOptions, build_improvement, build_over_front
from r2bo._engine.constraints import Constraints
from r2bo._engine.envelope import Risk
from r2bo._engine.improvement import Improvement
from r2bo._engine.outcomes import Outcomes
from r2bo._engine.posterior import Posterior, count_members
from r2bo._engine.robust import ScenarioOutcomes, read_scenarios
from r2bo._support import checks
from r2bo._support.seeds import child_seed
from r2bo._support.threads import one_torch_thread
from r2bo._utilities.base import R2Utility


class Recipe(NamedTuple):
    """The classes describe these arguments.

    Attributes:
        signs: `M` factors of the objectives, if some are minimized.
        front: The `k x M` observed values, if those stand in place of a baseline.
    """

    utility: R2Utility
    objective: Any
    constraints: Constraints
    signs: Tensor | None
    risk: Risk | None
    front: Tensor | None
    sampler: MCSampler | None
    seed: int
    log: bool
    prune_baseline: bool
    shared_parameters: bool
    backend: str

    @torch.no_grad()
    def build(self, model: Model, X: Tensor) -> tuple[Improvement, R2Utility]:
        """Take the `n x D` baseline, or with an observed front, typical points."""
        if checks.takes_double(X):
            return self._build(model, X, X)
        # The state then lives on the host, with a copy of the model. The objective stays.
        on_host = self._replace(utility=copy.deepcopy(self.utility).cpu())
        return on_host._build(copy.deepcopy(model).to("cpu"), X.cpu(), X)

    def _build(self, model: Model, X: Tensor, like: Tensor) -> tuple[Improvement, R2Utility]:
        normals = read_normals(self.sampler, model, self.seed, X)
        outcomes = dataclasses.replace(self._outcomes(model, X), like=like[:0])
        options = BuildOptions(
            log=self.log,
            seed=child_seed(self.seed, 1),
            prune_baseline=self.prune_baseline,
            shared_parameters=self.shared_parameters,
            members=count_members(model),
        )
        backend = choose_backend(self.backend)
        with one_torch_thread(X, len(X)):
            if self.risk is not None:
                scenarios = read_scenarios(model, X, self.risk, backend, normals)
                under_risk = ScenarioOutcomes(outcomes, self.risk)
                return build_improvement(scenarios, X, under_risk, self.utility, options)
            prior = Posterior.read(model, X, backend, normals)
            if self.front is None:
                return build_improvement(prior, X, outcomes, self.utility, options)
            Y = self.front.to(X.device).double()
            if outcomes.signs is not None:
                checks.width("Y_baseline", Y, len(outcomes.signs))
                Y = Y * outcomes.signs
            return build_over_front(prior, X, Y, outcomes, self.utility, options)

    def _outcomes(self, model: Model, X: Tensor) -> Outcomes:
        signs = None if self.signs is None else self.signs.to(X.device)
        constraints = self.constraints._replace(eta=self.constraints.eta.to(X.device))
        outcomes = Outcomes.of(self.objective, constraints, X, signs)
        if isinstance(model, HigherOrderGP):
            return dataclasses.replace(outcomes, shape=tuple(model.target_shape))
        return outcomes
