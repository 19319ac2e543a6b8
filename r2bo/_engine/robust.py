"""The outcomes and the posterior of a robust design: U(X) = E max_x risk_w s(f(x, w))."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import torch
from botorch.acquisition.multi_objective import MCMultiOutputObjective
from torch import Tensor

from r2bo._engine.backends.interface import Backend
from r2bo._engine.envelope import Envelope, Risk, risk_envelope
from r2bo._engine.outcomes import Outcomes
from r2bo._engine.posterior import Normals, Posterior, Scenarios, split_scenarios


@dataclasses.dataclass(frozen=True, eq=False)
class ScenarioOutcomes:
    """An `OutcomeMap` with all of a point's scenarios in one row, as `RiskDraw` takes them."""

    plain: Outcomes
    risk: Risk

    @property
    def rows(self) -> int:
        return self.risk.n_w

    def __call__(self, samples: Tensor, X: Tensor) -> Tensor:
        values = self.plain(samples, X.repeat_interleave(self.rows, -2))
        weights = self.plain.log_weights(values)
        if weights is not None:
            values = torch.cat([self.plain.objectives(values), weights.unsqueeze(-1)], -1)
        return values.unflatten(-2, (-1, self.rows)).flatten(-2)

    def traced(self, samples: Tensor, X: Tensor) -> Self:
        return self

    def marginal(self, samples: Tensor, X: Tensor) -> Tensor:
        """Take each objective's own risk, and each constraint's mean."""
        values = self.plain(samples, X.repeat_interleave(self.rows, 0))
        values = values.unflatten(1, (-1, self.rows))
        risks = self.risk(self.plain.objectives(values).mT)
        return torch.cat([risks, values.mean(2)[..., risks.shape[-1] :]], -1)

    def under_risk(self, empty: Envelope) -> Envelope:
        return risk_envelope(empty, self.risk, bool(self.plain.constraints))

    def objectives(self, values: Tensor) -> Tensor:
        return values

    def feasible(self, values: Tensor) -> None:
        return None

    def log_weights(self, values: Tensor) -> None:
        return None

    def log_chances(self, values: Tensor) -> Tensor:
        """Return the log of the share of each point's scenarios that are feasible."""
        chances = values.unflatten(-1, (self.rows, -1))[..., -1].exp()
        return chances.mean(-1).clamp_min(1e-300).log()


class MeanOverScenarios(MCMultiOutputObjective):
    """Gives one row for each point, as BoTorch's `sample_around_best` expects of an attribute."""

    def __init__(self, function: Callable[[Tensor], Tensor], count: int) -> None:
        super().__init__()
        self.function = function
        self.count = count
        self._verify_output_shape = False

    def forward(self, samples: Tensor, X: Tensor | None = None) -> Tensor:
        rows = samples.ndim - 2
        return self.function(samples).unflatten(rows, (-1, self.count)).mean(rows + 1)


def read_scenarios(
    model: Any, X: Tensor, risk: Risk, backend: Backend, normals: Normals
) -> Scenarios:
    expand, inner, count = split_scenarios(model, X)
    if count != risk.n_w:
        got = "no InputPerturbation or AppendFeatures of its own"
        if count > 1:
            got = f"{count} scenarios"
        raise ValueError(
            "risk must have an n_w equal to the number of scenarios of the model's input "
            f"transform, got n_w={risk.n_w} and a model with {got}"
        )
    rows = expand(X[None])[0][::count]
    return Scenarios(Posterior.read(inner, rows, backend, normals), expand, count)
