"""The state of an improvement function for robust designs: U(X) = E max_x risk_w s(f(x, w))."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from botorch.acquisition.multi_objective import MCMultiOutputObjective
from torch import Tensor

from r2bo._acquisition.building import BuildOptions, resolve_utility
from r2bo._acquisition.outcomes import Outcomes
from r2bo._acquisition.state import State
from r2bo._envelope import Envelope, Risk, risk_envelope
from r2bo._posterior import Normals, Posterior, Scenarios, split_scenarios
from r2bo._utilities import R2Utility, spans

_LEAST_PARAMETERS = 16  # for each posterior sample, where each has its own


@dataclasses.dataclass(frozen=True, eq=False)
class ScenarioOutcomes:
    """As `Outcomes`, with all of a point's scenarios in one row, as `RiskDraw` takes them."""

    inner: Outcomes
    count: int
    is_identity, affine = False, None

    def __call__(self, samples: Tensor, X: Tensor) -> Tensor:
        values = self.inner(samples, X.repeat_interleave(self.count, -2))
        if (weights := self.inner.log_weights(values)) is not None:
            values = torch.cat([self.inner.objectives(values), weights.unsqueeze(-1)], -1)
        return values.unflatten(-2, (-1, self.count)).flatten(-2)

    def objectives(self, values: Tensor) -> Tensor:
        return values

    def feasible(self, values: Tensor) -> None:
        return None

    log_weights = feasible

    def log_chances(self, values: Tensor) -> Tensor:
        """Return the log of the share of each point's scenarios that are feasible."""
        return (
            values.unflatten(-1, (self.count, -1))[..., -1].exp().mean(-1).clamp_min(1e-300).log()
        )


class MeanOverScenarios(MCMultiOutputObjective):
    """Gives one row for each point, as BoTorch's `sample_around_best` expects of an attribute."""

    def __init__(self, function: Callable[[Tensor], Tensor], count: int) -> None:
        super().__init__()
        self.function, self.count, self._verify_output_shape = function, count, False

    def forward(self, samples: Tensor, X: Tensor | None = None) -> Tensor:
        rows = samples.ndim - 2
        return self.function(samples).unflatten(rows, (-1, self.count)).mean(rows + 1)


def read_scenarios(model: Any, X: Tensor, risk: Risk, normals: Normals, fused: bool) -> Scenarios:
    expand, inner, count = split_scenarios(model, X)
    if count != risk.n_w:
        got = (
            f"{count} scenarios"
            if count > 1
            else "no InputPerturbation or AppendFeatures of its own"
        )
        raise ValueError(
            "risk must have an n_w equal to the number of scenarios of the model's input "
            f"transform, got n_w={risk.n_w} and a model with {got}"
        )
    rows = expand(X[None])[0][::count]
    return Scenarios(Posterior.read(inner, rows, normals, fused), expand, count)


def build_robust_state(
    prior: Scenarios,
    X: Tensor,
    outcomes: Outcomes,
    utility: R2Utility,
    risk: Risk,
    options: BuildOptions,
) -> tuple[State, R2Utility]:
    """As `build_state`. Each sample has J / n_w parameters, so that the cost is about the same."""
    posterior: Any
    posterior, samples = prior.at_baseline(X)
    if not posterior.is_cached:
        raise ValueError(
            "model must have a Gaussian or an ensemble posterior for use with risk, got another: "
            + "; ".join(part.reason for part in prior.inner.general_parts)
        )
    values = outcomes(samples, X.repeat_interleave(risk.n_w, 0))
    values = values.unflatten(1, (-1, risk.n_w))
    # Missing parts of the utility are inferred from each objective's own risk.
    marginal = risk(outcomes.objectives(values).mT)
    values = torch.cat([marginal, values.mean(2)[..., marginal.shape[-1] :]], -1)
    utility, extremes = resolve_utility(utility, outcomes, values, options.seed, X)
    drawn, H = utility, len(samples)
    if utility.is_sampled and not options.shared_parameters:
        J: Any = utility.num_samples
        drawn = utility.redraw(num_samples=max(J // risk.n_w, min(J, _LEAST_PARAMETERS)))
    draw = drawn.draw(extremes.to(X), 1 if options.shared_parameters else H, torch.double)
    empty = Envelope.of(draw, marginal[:, :0], None, extremes, prior.inner.fusable)
    own: Any = ScenarioOutcomes(outcomes, risk.n_w)
    envelope = risk_envelope(empty, risk, bool(outcomes.constraints)).raised(own(samples, X))
    return State(posterior, own, envelope, options.log, spans(X), X[:0], X[:0], None), utility
