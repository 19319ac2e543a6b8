"""Building the state: sampling at the baseline, resolving the utility, and the first envelope."""

from typing import NamedTuple

import moocore
import torch
from torch import Tensor

from r2bo._engine.arguments import NUM_SAMPLES
from r2bo._engine.constraints import warn_of_indicators
from r2bo._engine.envelope import Envelope
from r2bo._engine.improvement import Improvement
from r2bo._engine.outcomes import OutcomeMap, Outcomes
from r2bo._engine.posterior import Normals, Posterior, Sampler
from r2bo._engine.state import State
from r2bo._engine.variance import Variance
from r2bo._support import checks
from r2bo._utilities.base import R2Utility, spans
from r2bo._utilities.draw import Draw
from r2bo.pareto import is_pareto_optimal

_PRUNING_SAMPLES = 1024
_LEAST_PARAMETERS = 16  # for each posterior sample, where each has its own


class BuildOptions(NamedTuple):
    """The arguments of the improvement classes that have these names, and two more.

    Attributes:
        members: The size of the model's ensemble, or one.
        num_achieved: If given, only so many first points of the baseline are achieved. The others
            help to infer the utility's missing parts.
    """

    log: bool
    seed: int
    prune_baseline: bool = False
    shared_parameters: bool = False
    members: int = 1
    num_achieved: int | None = None


def build_improvement(
    prior: Sampler, X: Tensor, outcomes: OutcomeMap, utility: R2Utility, options: BuildOptions
) -> tuple[Improvement, R2Utility]:
    """Return the EUI over an `n x D` baseline, and the utility with its missing parts inferred."""
    plain = outcomes.plain
    posterior, samples = prior.at_baseline(X)
    marginal = outcomes.marginal(samples, X)
    if plain.constraints and options.num_achieved is None:  # the loop's own limits need no warning
        warn_of_indicators(marginal[..., -len(plain.constraints) :])
    utility, extremes = resolve_utility(utility, plain, marginal, options.seed, X)
    outcomes = outcomes.traced(samples, X)
    H = len(samples)
    draw = _draw(utility, extremes.to(X), H, outcomes.rows, options.shared_parameters)

    fixed = X
    is_costly = any(part.pays_for_fixed_points for part in prior.plain.parts)
    if options.prune_baseline and is_costly and samples.shape[1] == len(X) and draw.is_monotone:
        fixed = X[_contenders(prior.plain, X, plain)]
        posterior, samples = prior.conditioned(fixed)
    empty = outcomes.under_risk(Envelope.empty(draw, H, extremes, prior.plain.backend))
    values = outcomes(samples, fixed)[:, : options.num_achieved]
    envelope = empty.cleared().raised(outcomes.objectives(values), outcomes.feasible(values))

    state = State(
        posterior=posterior,
        outcomes=outcomes,
        envelope=envelope,
        baseline=envelope,
        empty=None if posterior.plain.is_cached else empty,
        log=options.log,
        ranges=spans(X),
        front=_front(X, plain.objectives(marginal)),
        pending=X[:0],
        idle=X[:0],
    )
    variance = Variance.of(prior.plain, posterior, outcomes.plain, options.members)
    return Improvement(state, variance), utility


def build_over_front(
    prior: Posterior,
    X: Tensor,
    Y: Tensor,
    outcomes: Outcomes,
    utility: R2Utility,
    options: BuildOptions,
) -> tuple[Improvement, R2Utility]:
    """As `build_improvement`, over `k x M` observed objective values, of which there may be none.

    Their envelope is the same in all samples, and no point is fixed. The `n x D` points, such as
    the model's training points, only show the scales of the inputs and of the objectives.
    """
    probed, samples = prior.at_baseline(X)
    values = outcomes(samples, X)
    modelled = outcomes.objectives(values)
    checks.width("Y_baseline", Y, modelled.shape[-1])
    if outcomes.constraints:
        warn_of_indicators(values[..., -len(outcomes.constraints) :])
    H = len(samples)
    utility, extremes = _resolve_over_front(utility, Y, modelled, options.seed, X)
    draw = _draw(utility, extremes.to(X), H, 1, options.shared_parameters)
    envelope = Envelope.of(draw, Y.expand(H, -1, -1), extremes, prior.backend)
    outcomes = outcomes.traced(samples, X)
    state = State(
        posterior=prior,
        outcomes=outcomes,
        envelope=envelope,
        baseline=envelope,
        empty=None if probed.is_cached else envelope,
        log=options.log,
        ranges=spans(X),
        front=_front(X, modelled),
        pending=X[:0],
        idle=X[:0],
    )
    return Improvement(state, Variance.of(prior, probed, outcomes, options.members)), utility


def _resolve_over_front(
    utility: R2Utility, Y: Tensor, modelled: Tensor, seed: int, like: Tensor
) -> tuple[R2Utility, Tensor]:
    """As `resolve_utility`. A front of few points gets its scales from `H x n x M` samples."""
    checks.finite("the objective's samples", modelled)
    mean = modelled.mean(0)
    check_sizes(utility, len(modelled), mean[0].to(like))
    span = spans(torch.cat([Y, mean]), 2 * modelled.std(0, correction=0).amax(0))
    return utility.resolve_baseline(Y if len(Y) else mean, None, span, seed)


def _front(X: Tensor, Y: Tensor) -> Tensor:
    """Return the points whose means over `H x n x M` samples are not dominated."""
    return X[is_pareto_optimal(Y.mean(0))] if Y.shape[1] == len(X) else X


def _draw(utility: R2Utility, like: Tensor, H: int, num_scenarios: int, is_shared: bool) -> Draw:
    """Draw the parameters: one set for all H samples, or one for each."""
    if utility.is_sampled and not is_shared:
        # Each sample has J / n_w parameters, so that scenarios leave the cost about the same.
        J = utility.count_parameters(like)
        utility = utility.redraw(num_samples=max(J // num_scenarios, min(J, _LEAST_PARAMETERS)))
    return utility.draw(like, 1 if is_shared else H, torch.double)


def resolve_utility(
    utility: R2Utility, outcomes: Outcomes, values: Tensor, seed: int, like: Tensor
) -> tuple[R2Utility, Tensor]:
    """Infer its missing parts from `H x n x (M + C)` values. Also return the box that matters."""
    Y = outcomes.objectives(values)
    checks.finite("the objective's samples at X_baseline", Y)
    mean = Y.mean(0)
    feasible = outcomes.feasible(values.mean(0))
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
    _, samples = prior.with_normals(normals).conditioned(X)
    values = outcomes(samples, X)
    Y = outcomes.objectives(values)
    feasible = outcomes.feasible(values)
    if feasible is not None:
        below_all = Y.amin((0, 1)) - Y.abs().amax() - 1
        Y = torch.where(feasible.unsqueeze(-1), Y, below_all)
    if Y.shape[-1] == 1:
        return (Y[..., 0] == Y.amax(1)).any(0)
    masks = [moocore.is_nondominated(one, maximise=True) for one in Y.cpu().numpy()]
    return torch.stack([torch.from_numpy(mask) for mask in masks]).any(0).to(Y.device)
