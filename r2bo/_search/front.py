"""The predicted front: the set of inputs whose posterior means have the highest utility.

This is the paper's gradient-based problem. All members climb the utility of the set together, and
those that are best for no parameter start again elsewhere.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from botorch.acquisition.objective import MCAcquisitionObjective
from botorch.models.model import Model
from torch import Tensor

from r2bo._engine import arguments
from r2bo._engine.backends.choice import choose_backend
from r2bo._engine.constraints import read_constraints
from r2bo._engine.envelope import Envelope, Sums
from r2bo._engine.outcomes import Outcomes
from r2bo._engine.posterior import Posterior, PosteriorMean
from r2bo._search.domain import Domain, box_domain
from r2bo._search.frame import Frame
from r2bo._support import checks
from r2bo._support.checks import ArrayLike
from r2bo._support.seeds import child_seed, resolve_seed
from r2bo._support.threads import one_torch_thread
from r2bo._utilities.base import R2Utility, spans
from r2bo.pareto import is_pareto_optimal

# Maps `n x width` points to their `n x M` objectives and `n x C` constraints, met where <= 0.
Means = Callable[[Tensor], tuple[Tensor, Tensor]]
_RATES = (0.2, 0.1, 0.03)  # the first step in each round, from which it falls tenfold
_ROUGH_RATES = (0.1,)
_STEPS = 20
_SETS = 4  # of parameters, which the steps take by turns
_PARAMETERS_PER_MEMBER = 16
MAX_SIZE = 1000


class FrontRequest(NamedTuple):
    """What front is wanted.

    Attributes:
        size: The most members.
        is_rough: Whether one round will do.
        dtype: The precision in which a user's own scalarization is called.
    """

    utility: R2Utility
    size: int
    seed: int
    is_rough: bool = False
    dtype: torch.dtype = torch.double


class _Scoring(NamedTuple):
    """A round's utility, with its missing parts inferred from the `n x M` values `Y`."""

    utility: R2Utility
    Y: Tensor
    dtype: torch.dtype

    def count_sets(self, size: int) -> int:
        """Return how many sets of parameters it takes to guide so many members."""
        if not self.utility.is_sampled:
            return 1
        return max(2, _PARAMETERS_PER_MEMBER * size // self.utility.count_parameters(self.Y))

    def winners(self, size: int) -> Tensor:
        """Return the rows of `Y` that are best for the most parameters."""
        Y = self.Y
        num_sets = self.count_sets(size // 2)
        draw = self.utility.draw(Y.to(self.dtype), num_sets, Y.dtype)
        rows = torch.arange(len(Y), device=Y.device)
        if draw.is_monotone:
            rows = rows[is_pareto_optimal(Y)]
            if len(rows) <= size:
                return rows
        best = []
        for index in range(num_sets):
            levels = draw.for_samples(slice(index, index + 1)).level(Y[None, rows])
            best.append(levels.max(1).indices)
        winners, counts = torch.cat(best).unique(return_counts=True)
        return rows[winners[counts.argsort(descending=True, stable=True)[:size]]]

    def envelopes(self, H: int) -> Iterator[Envelope]:
        """Yield envelopes of no points without end, each with H sets of parameters."""
        Y = self.Y
        draw = self.utility.draw(Y.to(self.dtype), H * _SETS, Y.dtype)
        extremes = torch.stack([Y.amin(0), Y.amin(0) + spans(Y)])
        parts = [draw.for_samples(slice(k * H, (k + 1) * H)) for k in range(_SETS)]
        return itertools.cycle(Envelope.empty(one, H, extremes, choose_backend()) for one in parts)


@torch.no_grad()
def search_front(means: Means, domain: Domain, known: Tensor, request: FrontRequest) -> Tensor:
    """Return feasible points of a domain, starting also from the `known` ones."""
    rates = _ROUGH_RATES if request.is_rough else _RATES
    members = known
    with one_torch_thread(known):
        for index, rate in enumerate(rates):
            seed = child_seed(request.seed, index)
            candidates, Y = _candidates(means, domain, members, request.size, seed)
            scoring = _Scoring(request.utility.resolve(Y, seed=seed), Y, request.dtype)
            members = candidates[scoring.winners(request.size)]
            if domain.continuous:
                members = _filled(domain, members, candidates, request.size)
                members = _climb(means, domain, members, scoring, rate)
        if domain.continuous and len(rates) > 1:  # those that started again last need more steps
            members = _climb(means, domain, members, scoring, rates[-1])
        return _best(means, members.unique(dim=0), scoring.utility)


def _candidates(
    means: Means, domain: Domain, members: Tensor, size: int, seed: int
) -> tuple[Tensor, Tensor]:
    """Return the feasible members and raw samples, or else the nearest to it, and their means."""
    anchors = members if len(members) else domain.design(0, 4, seed, members)
    raw = domain.raw_samples(anchors, seed, taken=members[:0]).all
    points = torch.cat([members, raw]).unique(dim=0)
    Y, margins = means(points)
    rows = (margins <= 0).all(-1).nonzero()[:, 0]
    if len(rows) == 0:
        rows = margins.relu().div(spans(margins)).sum(-1).argsort()[:size]
    return points[rows], Y[rows]


def _best(means: Means, members: Tensor, utility: R2Utility) -> Tensor:
    """Keep the members that are feasible and not dominated, in order. Equal means count once."""
    Y, margins = means(members)
    is_kept = (margins <= 0).all(-1)
    if is_kept.any() and utility.draw(Y).is_monotone:
        is_kept[is_kept.clone()] = is_pareto_optimal(Y[is_kept])
    _, order = np.unique(-Y[is_kept].cpu().numpy(), axis=0, return_index=True)
    return members[is_kept][order]


def _filled(domain: Domain, X: Tensor, raw: Tensor, size: int) -> Tensor:
    """Add members up to `size`: between neighbours, the widest gaps first, and then raw samples."""
    distances, neighbours = torch.cdist(X, X).topk(min(3, len(X)), largest=False)
    gaps = distances[:, 1:]  # the nearest is the member itself
    order = gaps.flatten().argsort(descending=True, stable=True)[: size - len(X)]
    first = X[order // max(1, gaps.shape[1])]
    second = X[neighbours[:, 1:].flatten()[order]]
    X = torch.cat([X, _moved(domain, first, (second - first) / 3)])
    rows = torch.linspace(0, len(raw) - 1, size - len(X), device=X.device).long()
    return torch.cat([X, raw[rows]])


def _moved(domain: Domain, X: Tensor, steps: Tensor) -> Tensor:
    """Move the continuous inputs, as far as the constraints allow."""
    moved = X.detach().clone()
    moved[:, domain.continuous] += steps[:, domain.continuous]
    unit, is_valid = domain.project(moved.cpu().numpy(), domain.continuous)
    projected = X.new_tensor(unit).where(X.new_tensor(is_valid)[:, None] > 0, X)
    return domain.checked(projected, X)


def _climb(means: Means, domain: Domain, X: Tensor, scoring: _Scoring, rate: float) -> Tensor:
    """Take Adam's steps. An infeasible member steps toward feasibility, and counts for nothing."""
    H = scoring.count_sets(len(X))
    envelopes = scoring.envelopes(H)
    is_free = X.new_tensor(np.isin(np.arange(domain.width), domain.continuous))
    ranges = X.new_tensor(np.ptp(domain.ends, axis=0))
    first_moment = torch.zeros_like(X)
    second_moment = torch.zeros_like(X)
    kept = X  # each member's last feasible place
    for step in range(_STEPS + 1):
        X = X.detach().requires_grad_()
        with torch.enable_grad():
            Y, margins = means(X)
            feasible = (margins <= 0).all(-1)
            weights = feasible.double().expand(H, 1, -1) if margins.numel() else None
            utility = next(envelopes)(Y.expand(H, 1, -1, -1), weights, Sums(H, screened=False))
            total = utility.sum() - (margins.relu() / spans(margins.detach())).sum()
        kept = X.detach().where(feasible[:, None] | (step == 0), kept)
        slopes = torch.autograd.grad(total, X)[0] * is_free
        slopes = slopes / slopes.norm(dim=1, keepdim=True).clamp_min(1e-300)
        squares = slopes.square()
        if domain.region is not None:  # scaling each input apart would turn the step against it
            squares = squares.mean(1, keepdim=True)
        first_moment = first_moment.lerp(slopes, 0.4)
        second_moment = second_moment.lerp(squares, 1 / min(step + 1, 5))
        length = rate * 0.1 ** (step / _STEPS) * ranges
        X = _moved(domain, X, length * first_moment / (second_moment.sqrt() + 1e-12))
    return kept


def front_in_box(
    mean: PosteriorMean, outcomes: Outcomes, box: Tensor, known: Tensor, request: FrontRequest
) -> Tensor:
    """As `search_front`, in the units of `2 x D` bounds, of which some may be equal."""
    frame = Frame.of(box)
    if not frame.free:
        raise ValueError(f"bounds must leave an input to design, got only {box[0].tolist()}")

    def means(unit: Tensor) -> tuple[Tensor, Tensor]:
        X = frame.points(unit)
        values = outcomes(mean(X)[None], X)[0]
        Y = outcomes.objectives(values)
        return Y, values[:, Y.shape[1] :]

    start = frame.unit(known).clamp(0, 1)
    found = search_front(means, box_domain(box), start, request._replace(dtype=box.dtype))
    return frame.points(found).to(box).clamp(*box)


@torch.inference_mode(False)
def predicted_front(
    model: Model,
    bounds: ArrayLike,
    utility: R2Utility | None = None,
    *,
    ref_point: ArrayLike | None = None,
    objective: MCAcquisitionObjective | None = None,
    constraints: list[Callable[[Tensor], Tensor]] | None = None,
    size: int = 128,
    seed: int | None = None,
) -> tuple[Tensor, Tensor]:
    """Find the designs whose posterior means form the best front.

    It maximizes the utility of the means of a whole set of designs, by gradient steps.

    Args:
        model: Any fitted BoTorch model with a posterior mean.
        bounds: `2 x D` lower and upper inputs. Equal ones fix that input.
        utility: What makes a front good. The default is the hypervolume, which spreads the designs
            over all of it.
        ref_point: The `M` worst values of interest, after `objective` is applied. A result below it
            in any objective adds nothing. If it is omitted, it is inferred from the means, and so
            is any NaN entry. It is short for `utility=HypervolumeUtility(ref_point)`.
        objective: A BoTorch objective that maps `... x outputs` posterior means to the `... x M`
            objectives, which are maximized. By default every output is an objective.
        constraints: Callables from `... x outputs` posterior means to `...` values, which are
            negative where a point is feasible. A model with constraint outputs also needs an
            `objective`.
        size: The most designs to return.
        seed: Fixes all random draws. By default one is drawn from torch's global generator.

    Returns:
        The `k x D` designs, and the `k x M` objectives of their means. k is at most `size`, and is
        zero if no mean is feasible.

    Raises:
        ValueError: If `bounds` do not fit the model, or fix every input.

    Examples:
        >>> import r2bo
        >>> X = torch.linspace(0, 1, 5, dtype=torch.double)[:, None]
        >>> model = r2bo.fit_model(X, torch.cat([X, 1 - X**2], -1), bounds=[[0], [1]])
        >>> designs, means = r2bo.predicted_front(model, [[0], [1]], size=4, seed=0)
        >>> designs.shape, means.shape
        (torch.Size([4, 1]), torch.Size([4, 2]))
    """
    arguments.check_model(model, objective, constraints)
    box = arguments.read_points("bounds", checks.box("bounds", bounds, "D", strict=False), model)
    request = FrontRequest(
        utility=arguments.read_utility(utility, ref_point),
        seed=resolve_seed(seed),
        size=checks.integer("size", size, high=MAX_SIZE),
    )
    limits = read_constraints(constraints, eta=1.0, fat=False, like=box)
    outcomes = Outcomes.of(objective, limits, box)
    with torch.no_grad():
        mean = PosteriorMean(Posterior.read(model, box, choose_backend()), model)
        X = front_in_box(mean, outcomes, box, arguments.training_points(model, box), request)
        points = torch.cat([X, box])  # a user's objective need not take an empty set
        Y = outcomes.objectives(outcomes(mean(points)[None], points))
        return X, Y[0, : len(X)].to(X)
