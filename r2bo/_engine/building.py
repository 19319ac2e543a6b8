"""Building the state: sampling at the baseline, resolving the utility, and the first envelope."""

from typing import NamedTuple

import moocore
import torch
from torch import Tensor

from r2bo._engine.arguments import NUM_SAMPLES
from r2bo._engine.constraints import warn_of_indicators
from r2bo._engine.envelope import Envelope
from r2bo._engine.outcomes import OutcomeMap, Outcomes
from r2bo._engine.posterior import Normals, Posterior, Sampler
from r2bo._engine.state import State
from r2bo._support import checks
from r2bo._utilities.base import R2Utility, spans
from r2bo.pareto import is_pareto_optimal

_PRUNING_SAMPLES = 1024
_LEAST_PARAMETERS = 16  # for each posterior sample, where each has its own


class BuildOptions(NamedTuple):
    log: bool
    prune: bool
    shared_parameters: bool
    seed: int


def build_state(
    prior: Sampler,
    X: Tensor,
    outcomes: OutcomeMap,
    utility: R2Utility,
    options: BuildOptions,
    count: int | None = None,
) -> tuple[State, R2Utility]:
    """Return the state for an `n x D` baseline, and the utility with its missing parts inferred.

    If a `count` is given, only the first so many points are achieved. The others help to infer.
    """
    posterior, samples = prior.at_baseline(X)
    marginal, plain = outcomes.marginal(samples, X), outcomes.plain
    if plain.constraints and count is None:  # the loop's own limits need no warning
        warn_of_indicators(marginal[..., -len(plain.constraints) :])
    utility, extremes = resolve_utility(utility, plain, marginal, options.seed, X)
    outcomes, drawn, H = outcomes.traced(samples, X), utility, len(samples)
    if utility.is_sampled and not options.shared_parameters:
        # Each sample has J / n_w parameters, so that scenarios leave the cost about the same.
        J = utility.count_parameters(extremes)
        drawn = utility.redraw(num_samples=max(J // outcomes.rows, min(J, _LEAST_PARAMETERS)))
    draw = drawn.draw(extremes.to(X), 1 if options.shared_parameters else H, torch.double)
    is_general = prior.plain.general_parts and samples.shape[1] == len(X)
    if options.prune and is_general and draw.is_monotone:
        posterior, samples = prior.conditioned(kept := X[_contenders(prior.plain, X, plain)])
    else:
        kept = X
    none = plain.objectives(marginal)[:, :0]
    empty = outcomes.under_risk(Envelope.of(draw, none, None, extremes, prior.plain.fusable))
    values = outcomes(samples, kept)[:, :count]
    envelope = empty.cleared().raised(outcomes.objectives(values), outcomes.feasible(values))
    front = (
        X[is_pareto_optimal(plain.objectives(marginal).mean(0))]
        if marginal.shape[1] == len(X)
        else X
    )
    fields = envelope, envelope, None if posterior.plain.is_cached else empty
    return State(posterior, outcomes, *fields, options.log, spans(X), front, X[:0], X[:0]), utility


def resolve_utility(
    utility: R2Utility, outcomes: Outcomes, values: Tensor, seed: int, like: Tensor
) -> tuple[R2Utility, Tensor]:
    """Infer its missing parts from `H x n x (M + C)` values. Also return the box that matters."""
    Y = outcomes.objectives(values)
    checks.finite("the objective's samples at X_baseline", Y)
    mean, feasible = Y.mean(0), outcomes.feasible(values.mean(0))
    check_sizes(utility, len(Y), mean[0].to(like))
    span = spans(mean, 2 * Y.std(0, correction=0).amax(0))
    return utility.resolve_baseline(mean, feasible, span, seed)


def check_sizes(utility: R2Utility, H: int, like: Tensor) -> None:
    """Check a utility against H samples of objective values like the `M` given."""
    M = len(like)
    checks.limit("the number of objectives", M, checks.MAX_OBJECTIVES)
    utility.check(M)
    size = H * utility.count_parameters(like) * M
    checks.limit("samples x parameters x objectives (H x J x M)", size, checks.MAX_TABLE)


@torch.no_grad()
def check_usable(utility: R2Utility, like: Tensor) -> None:
    """Try the utility on made-up objective values, like the `M` given, before any are paid for."""
    check_sizes(utility, NUM_SAMPLES, like)
    Y = torch.stack([torch.zeros_like(like), torch.ones_like(like)])
    utility.redraw(num_samples=2).resolve(Y).draw(Y).level(Y)


def _contenders(prior: Posterior, X: Tensor, outcomes: Outcomes) -> Tensor:
    """Return which points are feasible and not dominated in some of many other samples.

    The rest set no envelope, and the general path would pay for each.
    """
    H, _, outputs = prior.normals.table.shape
    most = min(_PRUNING_SAMPLES, checks.MAX_TABLE // (len(X) * outputs))
    normals = Normals.of(H * max(1, most // H), outputs, prior.normals.seed + 1, X)
    values = outcomes(prior.with_normals(normals).conditioned(X)[1], X)
    Y, feasible = outcomes.objectives(values), outcomes.feasible(values)
    if feasible is not None:
        Y = torch.where(feasible.unsqueeze(-1), Y, Y.amin((0, 1)) - Y.abs().amax() - 1)
    if Y.shape[-1] == 1:
        return (Y[..., 0] == Y.amax(1)).any(0)
    masks = [moocore.is_nondominated(one, maximise=True) for one in Y.cpu().numpy()]
    return torch.stack([torch.from_numpy(mask) for mask in masks]).any(0).to(Y.device)
