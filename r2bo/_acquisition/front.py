"""The predicted front: the set of inputs whose posterior means have the highest utility.

This is the paper's gradient-based problem. All members climb the utility of the set together, and
those that are best for no parameter start again elsewhere.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.acquisition.objective import MCAcquisitionObjective
from botorch.models.model import Model
from torch import Tensor

from r2bo._acquisition.criterion import Frame
from r2bo._engine import arguments
from r2bo._engine.constraints import read_constraints
from r2bo._engine.envelope import Envelope, Sums
from r2bo._engine.outcomes import Outcomes
from r2bo._engine.posterior import PosteriorMean
from r2bo._lab.spaces import Domain
from r2bo._support import checks
from r2bo._support.checks import ArrayLike
from r2bo._support.seeds import child_seed, resolve_seed
from r2bo._support.threads import one_torch_thread
from r2bo._utilities.base import R2Utility, spans
from r2bo.pareto import is_pareto_optimal

# Maps `n x width` points to their `n x M` objectives and `n x C` constraints, met where <= 0.
Means = Callable[[Tensor], tuple[Tensor, Tensor]]
_RATES = (0.2, 0.1, 0.03)  # the first step in each round, from which it falls tenfold
_STEPS = 20
_SETS = 4  # of parameters, which the steps take by turns
_PARAMETERS_PER_MEMBER = 16
MAX_SIZE = 1000


def search_front(
    means: Means,
    domain: Domain,
    known: Tensor,
    dtype: torch.dtype,
    utility: R2Utility,
    size: int,
    seed: int,
    rates: tuple[float, ...] = _RATES,
) -> Tensor:
    """Return up to `size` feasible points of a domain, starting also from the `known` ones.

    A user's own scalarization is called in the precision `dtype`.
    """
    members = known
    with torch.no_grad(), one_torch_thread(known.is_cpu):
        for index, rate in enumerate(rates):
            own = child_seed(seed, index)
            anchors = members if len(members) else domain.design(0, 4, own, known)
            raw = torch.cat([members, domain.raw_samples(anchors, own, known[:0])[1]]).unique(dim=0)
            Y, margins = means(raw)
            feasible = (margins <= 0).all(-1)
            rows = feasible.nonzero()[:, 0]
            if len(rows) == 0:
                rows = margins.relu().div(spans(margins)).sum(-1).argsort()[:size]
            resolved = utility.resolve(Y[rows], seed=own)
            members = raw[rows[_winners(resolved, Y[rows], size, dtype)]]
            if domain.continuous:
                members = _filled(domain, members, raw[rows], size)
                members = _climb(means, domain, members, resolved, Y[rows], rate, dtype)
        if domain.continuous and len(rates) > 1:  # those that started again last need more steps
            members = _climb(means, domain, members, resolved, Y[rows], rates[-1], dtype)
        Y, margins = means(members := members.unique(dim=0))
        members, Y = (part[(margins <= 0).all(-1)] for part in (members, Y))
        if len(members) and resolved.draw(Y).is_monotone:
            members, Y = (part[is_pareto_optimal(Y)] for part in (members, Y))
        order = np.unique(-Y.cpu().numpy(), axis=0, return_index=True)[1]  # equal means count once
        return members[order]


def _sets(utility: R2Utility, Y: Tensor, size: int) -> int:
    wanted = _PARAMETERS_PER_MEMBER * size
    return max(2, wanted // utility.count_parameters(Y)) if utility.is_sampled else 1


def _winners(utility: R2Utility, Y: Tensor, size: int, dtype: torch.dtype) -> Tensor:
    """Return the rows that are best for the most parameters."""
    sets = _sets(utility, Y, size // 2)
    draw, rows = utility.draw(Y.to(dtype), sets, Y.dtype), torch.arange(len(Y), device=Y.device)
    rows = rows[is_pareto_optimal(Y)] if draw.is_monotone else rows
    best = [draw.for_samples(slice(h, h + 1)).level(Y[None, rows]).max(1)[1] for h in range(sets)]
    winners, counts = torch.cat(best).unique(return_counts=True)
    if draw.is_monotone and len(rows) <= size:
        return rows
    return rows[winners[counts.argsort(descending=True, stable=True)[:size]]]


def _filled(domain: Domain, X: Tensor, raw: Tensor, size: int) -> Tensor:
    """Add members up to `size`: between neighbours, the widest gaps first, and then raw samples."""
    gaps, nearest = (
        torch.cdist(X, X).topk(min(3, len(X)), largest=False)[k][:, 1:] for k in (0, 1)
    )
    order = gaps.flatten().argsort(descending=True, stable=True)[: size - len(X)]
    first, second = X[order // max(1, gaps.shape[1])], X[nearest.flatten()[order]]
    X = torch.cat([X, _moved(domain, first, (second - first) / 3)])
    return torch.cat(
        [X, raw[torch.linspace(0, len(raw) - 1, size - len(X), device=X.device).long()]]
    )


def _moved(domain: Domain, X: Tensor, steps: Tensor) -> Tensor:
    """Move the continuous inputs, as far as the constraints allow."""
    moved = X.detach().clone()
    moved[:, domain.continuous] += steps[:, domain.continuous]
    unit, inside = domain.project(moved.cpu().numpy(), domain.continuous)
    return domain.checked(X.new_tensor(unit).where(X.new_tensor(inside)[:, None] > 0, X), X)


def _climb(
    means: Means,
    domain: Domain,
    X: Tensor,
    utility: R2Utility,
    Y: Tensor,
    rate: float,
    dtype: torch.dtype,
) -> Tensor:
    """Take Adam's steps. An infeasible member steps toward feasibility, and counts for nothing."""
    H = _sets(utility, Y, len(X))
    draw, extremes = (
        utility.draw(Y.to(dtype), H * _SETS, Y.dtype),
        torch.stack([Y.amin(0), Y.amin(0) + spans(Y)]),
    )
    none = Y.new_empty(H, 0, Y.shape[1])
    parts = (draw.for_samples(slice(k * H, (k + 1) * H)) for k in range(_SETS))
    envelopes = itertools.cycle([Envelope.of(part, none, None, extremes) for part in parts])
    free = X.new_tensor(np.isin(np.arange(domain.width), domain.continuous))
    first, second, kept = torch.zeros_like(X), torch.zeros_like(X), X
    for step in range(_STEPS + 1):
        with torch.enable_grad():
            values, margins = means(X := X.detach().requires_grad_())
            feasible = (margins <= 0).all(-1)
            weights = feasible.double().expand(H, 1, -1) if margins.numel() else None
            total = next(envelopes)(values.expand(H, 1, -1, -1), weights, Sums(H, screened=False))
            total = total.sum() - (margins.relu() / spans(margins.detach())).sum()
        # A member ends at its last feasible place.
        kept = X.detach().where(feasible[:, None] | (step == 0), kept)
        slopes = torch.autograd.grad(total, X)[0] * free
        slopes = slopes / slopes.norm(dim=1, keepdim=True).clamp_min(1e-300)
        # Scaling each input apart would turn the step against a linear constraint.
        squares = slopes.square() if domain.region is None else slopes.square().mean(1, True)
        first, second = first.lerp(slopes, 0.4), second.lerp(squares, 1 / min(step + 1, 5))
        length = rate * 0.1 ** (step / _STEPS) * X.new_tensor(np.ptp(domain.ends, axis=0))
        X = _moved(domain, X, length * first / (second.sqrt() + 1e-12))
    return kept


def front_in_box(
    mean: PosteriorMean, outcomes: Outcomes, box: Tensor, known: Tensor, *arguments: Any
) -> Tensor:
    """As `search_front`, in the units of `2 x D` bounds, of which some may be equal."""
    domain, frame = Domain.box(box), Frame.of(box)
    if not frame.free:
        raise ValueError(f"bounds must leave an input to design, got only {box[0].tolist()}")

    def means(unit: Tensor) -> tuple[Tensor, Tensor]:
        values = outcomes(mean(X := frame.points(unit))[None], X)[0]
        Y = outcomes.objectives(values)
        return Y, values[:, Y.shape[1] :]

    found = search_front(
        means, domain, domain.encode(known, box).clamp(0, 1), box.dtype, *arguments
    )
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
    utility, seed = arguments.read_utility(utility, ref_point, None), resolve_seed(seed)
    size = checks.integer("size", size, high=MAX_SIZE)
    limits = read_constraints(constraints, eta=1.0, fat=False, like=box)
    outcomes = Outcomes.of(objective, limits, box)
    with torch.no_grad():
        mean, known = PosteriorMean.read(model, box), arguments.training_points(model, box)
        X = front_in_box(mean, outcomes, box, known, utility, size, seed)
        both = torch.cat([X, box])  # a user's objective need not take an empty set
        return X, outcomes.objectives(outcomes(mean(both)[None], both))[0, : len(X)].to(X)
