"""The utility of a run, after each evaluation."""

import math
import textwrap
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from r2bo._lab.campaign import Campaign, log_of
from r2bo._support import checks
from r2bo._support.checks import ArrayLike
from r2bo._utilities.base import R2Utility, check_utility
from r2bo.plots._reading import host, labels_of, new_axes


@torch.no_grad()
def utility_trace(
    Y: ArrayLike | Campaign, utility: R2Utility | None = None, *, exact: bool = False
) -> Tensor:
    """Return the utility of the first 1, ..., n results.

    Args:
        Y: `... x n x M` results to maximize, or a `Campaign`. Rows with NaN add nothing, and nor do
            a campaign's runs outside its limits or its space.
        utility: A fully given utility. For a campaign it has its points as measured, and the
            default is the campaign's own, with any missing point inferred from all results.
        exact: Use `utility.exact`, in place of the estimate.

    Returns:
        The `... x n` utilities, which are NaN until the first row that counts.

    Raises:
        ValueError: If a campaign has no result that counts.

    Examples:
        >>> from r2bo import HypervolumeUtility
        >>> utility_trace([[1, 2], [2, 1]], HypervolumeUtility([0, 0]), exact=True).tolist()
        [2.0, 3.0]
    """
    if isinstance(Y, Campaign):
        Y, utility = _of_campaign(Y, utility)
    values = checks.tensor("Y", Y, "... x n x M", tuple(range(2, 33)), allow_nan=True)
    check_utility(utility)
    assert utility is not None
    runs = values.reshape(-1, *values.shape[-2:])
    utility = utility.spread_over(runs[~runs.isnan().any(-1)])
    measure = utility.exact if exact else utility
    trace = runs.new_full(runs.shape[:2], torch.nan)
    for run, row in zip(runs, trace, strict=True):
        complete = ~run.isnan().any(-1)
        for n in complete.nonzero()[:, 0].tolist():
            row[n:] = measure(run[: n + 1][complete[: n + 1]])
    return trace.view(values.shape[:-1])


def _of_campaign(campaign: Campaign, utility: R2Utility | None) -> tuple[Tensor, R2Utility]:
    """Return its objectives, with NaN in the rows that do not count, and a fully given utility."""
    log = log_of(campaign)
    goals = log.strategy.goals
    data = log.data()
    values = goals.objectives(data.Y)
    counts = data.valid & values.isfinite().all(-1) & (goals.margins(data.Y) <= 0).all(-1)
    if not counts.any():
        raise ValueError(
            f"the campaign must have a complete result within its limits, got none of {len(data.Y)}"
        )
    check_utility(utility, optional=True)
    adapted = goals.adapted(utility or log.strategy.utility, log.strategy.seed, data.Y)
    if not adapted.is_given:
        adapted = adapted.for_reporting().resolve(values[counts])
    return values.where(counts[:, None], torch.nan), adapted


def _meaning(campaign: Campaign) -> str:
    """Say in words what a campaign's utility is, with the point that it is measured from."""
    _, utility = _of_campaign(campaign, None)
    goals = log_of(campaign).strategy.goals
    names = labels_of(campaign.objectives)
    point = getattr(utility, "ref_point", None)
    if point is None:
        return f"{type(utility).__name__} of {', '.join(names)}\n(higher is better)"
    worst = []
    for name, value, sign, target in zip(
        names, point.tolist(), goals.signs, goals.targets, strict=True
    ):
        if math.isnan(target):
            worst.append(f"{name} = {sign * value:.3g}")
        else:
            worst.append(f"{name} = {target:g} ± {-value:.3g}")
    if len(worst) > 4:
        worst = [*worst[:4], "..."]
    unit = "" if utility.bounds is None else ", with each objective in units of its range"
    return textwrap.fill(f"hypervolume of the front{unit}, from {', '.join(worst)}", width=52)


def plot_progress(
    values: ArrayLike | Campaign,
    *,
    best: float | None = None,
    x: ArrayLike | None = None,
    label: str | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw the mean of `seeds x n` utilities, in a band of two standard deviations over the seeds.

    Args:
        values: Utilities after each evaluation, as from `utility_trace`, or a `Campaign`.
        best: The best utility that can be reached. If given, draw log10 of the regret instead. A
            regret of zero is drawn a decade below all others, on a line that is marked "reached".
        x: The `n` positions. The default counts evaluations from 1.
        label: The curve's name in the legend.
        ax: The matplotlib axes to draw on. By default a new figure is made.
        **style: Passed on to matplotlib's `plot`.

    Returns:
        The axes. For a campaign, their label says which utility it is, and from which point.

    Raises:
        ValueError: If `x` does not have n entries.

    Examples:
        >>> plot_progress([0.2, 0.5, 0.6], label="r2bo").get_xlabel()
        'evaluations'
    """
    title = "utility (higher is better)"
    if isinstance(values, Campaign):
        title = _meaning(values)
        values = utility_trace(values)
    runs = torch.atleast_2d(host("values", values, "seeds x n", (1, 2), allow_nan=True)).numpy()
    positions = np.arange(1, runs.shape[1] + 1) if x is None else host("x", x, "n", 1).numpy()
    if len(positions) != runs.shape[1]:
        raise ValueError(
            f"x must have {runs.shape[1]} entries, as values has, got {len(positions)}"
        )
    ax = ax or new_axes()
    if best is not None:
        regret = checks.number("best", best, low=-np.inf) - runs
        runs = np.log10(np.where(regret <= 0, np.nan, regret))
    (line,) = ax.plot(positions, positions * np.nan, label=label, **style)
    if best is None:
        _draw_mean(line, runs)
    else:  # all curves of these axes share the level that stands for zero
        vars(line)["_regret"] = _Regret(logs=runs, reached=regret <= 0, extras=[])
        _draw_regrets(ax)
    ax.set(
        xlabel="evaluations",
        ylabel=title if best is None else "log10 of the regret (lower is better)",
    )
    if label is not None:
        ax.legend()
    return ax


class _Regret(NamedTuple):
    """What a curve of regrets keeps, to be drawn again when another curve is added.

    Attributes:
        logs: The `seeds x n` values of log10 of the regret.
        reached: Where the regret is zero.
        extras: The artists that were drawn with the curve, and are removed before it is redrawn.
    """

    logs: np.ndarray
    reached: np.ndarray
    extras: list[Any]


def _draw_mean(line: Any, runs: np.ndarray) -> list[Any]:
    """Set a line to the mean of `seeds x n` values. Return the band drawn around it, if any."""
    mean = runs.mean(0)
    line.set_ydata(mean)
    line.axes.update_datalim(line.get_xydata())
    line.axes.autoscale_view()
    if len(runs) == 1:
        return []
    band = 2 * runs.std(0, ddof=1)
    style = {"color": line.get_color(), "alpha": 0.15, "linewidth": 0}
    return [line.axes.fill_between(line.get_xdata(), mean - band, mean + band, **style)]


def _draw_regrets(ax: Axes) -> None:
    lines = [line for line in ax.lines if "_regret" in vars(line)]
    regrets: list[_Regret] = [vars(line)["_regret"] for line in lines]
    lowest = min(regret.logs[np.isfinite(regret.logs)].min(initial=np.inf) for regret in regrets)
    zero = np.floor(lowest if np.isfinite(lowest) else 0.0) - 1
    for line, regret in zip(lines, regrets, strict=True):
        while regret.extras:
            regret.extras.pop().remove()
        regret.extras.extend(_draw_mean(line, np.where(regret.reached, zero, regret.logs)))
    if any(regret.reached.any() for regret in regrets):
        level = ax.axhline(zero, color="0.6", linestyle=":")
        text = ax.text(
            0.01, zero, "reached", transform=ax.get_yaxis_transform(), va="bottom", color="0.4"
        )
        regrets[-1].extras.extend([level, text])
