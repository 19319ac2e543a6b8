"""Greedy selection from a finite set of objective vectors."""

from collections.abc import Callable

import torch
from torch import Tensor

from r2bo._engine.backends.choice import choose_backend
from r2bo._engine.envelope import Envelope
from r2bo._support import checks
from r2bo._support.checks import ArrayLike
from r2bo._support.chunks import chunk_size
from r2bo._support.seeds import child_seed, resolve_seed
from r2bo._utilities.base import R2Utility, check_utility
from r2bo._utilities.draw import Draw
from r2bo._utilities.hypervolume import HypervolumeUtility
from r2bo.pareto import is_pareto_optimal

_MAX_PAIRS = 2**36  # points x parameters
_MAX_TIE_BREAK = 20_000  # the most points among which the non-dominated ones are looked for


@torch.no_grad()
def greedy_select(
    Y: ArrayLike,
    k: int,
    utility: R2Utility | None = None,
    *,
    exact: bool = False,
    resample: bool = False,
    lazy: bool = True,
    seed: int | None = None,
) -> Tensor:
    """Pick the k rows of a set of results that best represent it.

    Each pick is the row that raises the utility most, given the earlier picks. No row is picked
    twice.

    Args:
        Y: `n x M` objective values, to be maximized.
        k: How many rows to pick.
        utility: The default is the hypervolume. Missing parts are inferred from `Y`.
        exact: Use `utility.exact` instead of the estimate from J parameters.
        resample: Draw new parameters for each pick. With J=1 this is random scalarization.
        lazy: Skip rows whose earlier gain is already beaten. That gives the same picks, since gains
            only shrink. It is not valid with `resample`, and is then left off.
        seed: Fixes the parameters, if they are redrawn or the utility is inferred.

    Returns:
        The `k` indices of the rows, in the order picked.

    Raises:
        ValueError: If k is above n, or both `exact` and `resample` are set.

    Examples:
        >>> Y = [[4.0, 1.0], [3.0, 3.0], [2.9, 2.9], [1.0, 5.0]]
        >>> greedy_select(Y, 2, HypervolumeUtility([0.0, 0.0]), exact=True)
        tensor([1, 3])
    """
    given = checks.tensor("Y", Y, "n x M", 2)
    values = given.double()
    checks.limit("the number of objectives", values.shape[1], checks.MAX_OBJECTIVES)
    k = checks.integer("k", k, low=0, high=len(values))
    check_utility(utility, optional=True)
    if exact and resample:
        raise ValueError("resample must be False if exact is True, as nothing is sampled, got True")
    if seed is not None or utility is None or resample:  # otherwise no random number is drawn
        seed = resolve_seed(seed)
    utility = (utility or HypervolumeUtility(seed=seed)).completed(values, seed)
    pairs = len(values) * utility.count_parameters(given)
    checks.limit("the number of rows times parameters", pairs, _MAX_PAIRS)
    exact = exact and utility.is_sampled
    redrawn = resample and utility.is_sampled
    extremes = torch.stack([values.amin(0), values.amax(0)])

    picks: list[int] = []
    ceilings = values.new_full((len(values),), torch.inf)  # no gain exceeds these
    for round_ in range(k):
        if exact:
            gains = _exact_gains(utility, values, picks)
        else:
            if redrawn or round_ < 2:
                drawn = utility.redraw(child_seed(seed or 0, round_)) if redrawn else utility
                draw = drawn.draw(given, dtype=torch.double)
                envelope = Envelope.of(draw, values[None, picks], extremes, choose_backend())
            else:
                envelope = envelope.raised(values[None, picks[-1:]])
            gains = _sampled_gains(envelope, draw, values, first=not picks)
        # The first round scores single rows, and a score bounds later gains only if U(empty) = 0.
        if not lazy or redrawn or (round_ == 1 and not utility.is_zero_when_empty):
            ceilings.fill_(torch.inf)
        ceilings[picks] = -torch.inf
        pick = _best(gains, ceilings, step=1 if exact else 64)
        if ceilings[pick] == 0 and len(values) <= _MAX_TIE_BREAK:
            pick = _least_dominated(values, ceilings, pick)
        picks.append(pick)
    return torch.tensor(picks, dtype=torch.long, device=values.device)


def _sampled_gains(
    envelope: Envelope, draw: Draw, Y: Tensor, first: bool
) -> Callable[[Tensor], Tensor]:
    def gains(rows: Tensor) -> Tensor:
        # The empty envelope lies at the worst corner, which only a monotone score cannot go below.
        if not first or draw.is_monotone:
            return envelope(Y[None, rows, None])
        parts = Y[rows].split(chunk_size(envelope.levels.numel() * Y.shape[1], Y.device))
        return torch.cat([draw(part).mean(-1) for part in parts])

    return gains


def _exact_gains(utility: R2Utility, Y: Tensor, picks: list[int]) -> Callable[[Tensor], Tensor]:
    base = utility.exact(Y[picks]) if picks else 0.0

    def gains(rows: Tensor) -> Tensor:
        sets = torch.cat([Y[picks].expand(len(rows), -1, -1), Y[rows, None]], 1)
        return utility.exact(sets) - base

    return gains


def _best(gains: Callable[[Tensor], Tensor], ceilings: Tensor, step: int) -> int:
    """Return the first row with the largest gain, and lower `ceilings` to the gains computed.

    Rows are scored in the order of their ceilings: `step` at first, and then ever more at a time.
    """
    num_unpicked = int((~ceilings.isneginf()).sum())
    order = ceilings.argsort(descending=True, stable=True)[:num_unpicked]
    done = 0
    best = -torch.inf
    while done < len(order):
        ceiling = ceilings[order[done]]
        may_win = ceiling >= best and (done == 0 or ceiling != 0)
        if not may_win:
            break
        rows = order[done : done + step]
        ceilings[rows] = gains(rows)
        best = max(best, ceilings[rows].max().item())
        done += len(rows)
        step = min(2 * step, 4096)
    return int(ceilings.argmax())


def _least_dominated(Y: Tensor, ceilings: Tensor, pick: int) -> int:
    """Where no row gains, prefer one that no other row dominates, and that is no copy of a pick."""
    picked = ceilings.isneginf()
    fresh = (ceilings == 0) & is_pareto_optimal(Y)
    for row in Y[picked]:
        fresh &= (row != Y).any(-1)
    return int(fresh.int().argmax()) if fresh.any() else pick
