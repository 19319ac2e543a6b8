"""Pictures of fronts, runs and utilities. Each plot takes axes or makes them, and returns them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from r2bo import _checks
from r2bo._checks import ArrayLike
from r2bo._utilities import R2Utility, check_utility, evenly_spread, num_parameters
from r2bo.pareto import is_pareto_optimal

try:
    from matplotlib import pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("r2bo.plots needs matplotlib: install r2bo's extra, [plot]") from error

__all__ = ["plot_front", "plot_improvement", "plot_progress", "utility_trace"]

_MARKERS: dict[str, dict[str, Any]] = {
    "dominated": {"color": "0.72", "s": 14},
    "targets": {"color": "tab:green", "s": 26, "marker": "x", "linewidths": 0.8},
    "front": {"color": "tab:blue", "s": 20},
    "picks": {"color": "tab:red", "s": 130, "marker": "*"},
}
_LINES: dict[str, dict[str, Any]] = {
    "dominated": {"color": "0.82", "linewidth": 0.6},
    "targets": {"color": "tab:green", "linewidth": 1.0, "linestyle": "--"},
    "front": {"color": "tab:blue", "linewidth": 0.9, "alpha": 0.5},
    "picks": {"color": "tab:red", "linewidth": 2.2},
}


def _host(
    name: str, value: ArrayLike, shape: str, ndim: int | tuple[int, ...], **options: bool
) -> Tensor:
    return _checks.tensor(name, value, shape, ndim, **options).double().cpu()


def plot_front(
    Y: ArrayLike,
    *,
    picks: ArrayLike | None = None,
    targets: ArrayLike | None = None,
    maximize: bool | Sequence[bool] = True,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw results and their front: as points for 2 or 3 objectives, else in parallel coordinates.

    Args:
        Y: `n x M` results. Rows with NaN are left out.
        picks: Rows to mark: indices, as from `greedy_select`, or a mask of n bools.
        targets: `J x M` points to mark.
        maximize: One bool, or one for each objective.
        names: The objectives' names.
        ax: With three objectives, flat axes get parallel coordinates and 3D axes get points.
    """
    values = _host("Y", Y, "n x M", 2, allow_nan=True)
    n, M = values.shape
    signs = values.new_tensor(_checks.directions(maximize, M)) * 2 - 1
    labels = [f"objective {m + 1}" for m in range(M)] if names is None else list(names)
    if len(labels) != M:
        raise ValueError(f"names must have one entry for each of {M} objectives, got {names!r}")
    complete = values[~values.isnan().any(-1)]
    front = is_pareto_optimal(complete * signs)
    layers = {"dominated": complete[~front], "targets": values[:0], "front": complete[front]}
    if targets is not None:
        layers["targets"] = torch.atleast_2d(_host("targets", targets, "J x M", (1, 2)))
        _checks.width("targets", layers["targets"], M)
    if picks is not None:
        layers["picks"] = values[_indices(picks, n)]
    if ax is None:
        ax = plt.figure(layout="constrained").add_subplot(projection="3d" if M == 3 else None)
    if ax.name == "3d" and M != 3:
        raise ValueError(f"ax must be flat axes for {M} objectives, got 3D axes")
    drawn = {name: layer.numpy() for name, layer in layers.items() if len(layer)}
    if (3 if ax.name == "3d" else 2) == M:
        for name, layer in drawn.items():
            ax.scatter(*layer.T, label=name, **_MARKERS[name])
        ax.set(**dict(zip(("xlabel", "ylabel", "zlabel"), labels, strict=False)))
        if M == 3:
            ax.set_box_aspect(None, zoom=0.88)  # type: ignore[call-arg]
        ax.legend()
    elif drawn:
        _parallel_coordinates(ax, drawn, labels)
    return ax


def _indices(picks: Any, n: int) -> Tensor:
    rows = _host("picks", picks, "k", 1, allow_empty=True)
    items = picks.tolist() if hasattr(picks, "tolist") else picks
    if len(rows) and all(torch.as_tensor(item).dtype == torch.bool for item in items):
        if len(rows) != n:
            raise ValueError(f"picks must, as a mask, have the {n} rows of Y, got {len(rows)}")
        return rows.nonzero()[:, 0]
    if not ((rows >= 0) & (rows < n) & (rows == rows.round())).all():
        raise ValueError(f"picks must be indices of the {n} rows of Y, got {rows.tolist()}")
    return rows.long()


def _parallel_coordinates(ax: Axes, layers: dict[str, np.ndarray], labels: list[str]) -> None:
    everything = np.concatenate(list(layers.values()))
    low, high = np.nanmin(everything, 0), np.nanmax(everything, 0)
    for name, layer in layers.items():
        lines = ax.plot(((layer - low) / np.where(high > low, high - low, 1.0)).T, **_LINES[name])
        lines[0].set_label(name)
    for m in range(len(labels)):
        ax.plot([m, m], [0, 1], color="0.3", linewidth=0.8)
        ax.text(m, 1.02, f"{high[m]:.3g}", ha="center", va="bottom", fontsize="small")
        ax.text(m, -0.02, f"{low[m]:.3g}", ha="center", va="top", fontsize="small")
    ax.set_xticks(range(len(labels)), labels, rotation=30 if len(labels) > 5 else 0)
    ax.set(yticks=[], ylim=(-0.09, 1.2), xlim=(-0.4, len(labels) - 0.6))
    ax.legend(ncols=len(layers), loc="upper center", fontsize="small", frameon=False)


@torch.no_grad()
def utility_trace(Y: ArrayLike, utility: R2Utility, *, exact: bool = False) -> Tensor:
    """Return the `... x n` utilities of the first 1, ..., n of `... x n x M` maximized results.

    Rows with NaN add nothing. The trace is NaN until the first complete row.
    """
    values = _checks.tensor("Y", Y, "... x n x M", tuple(range(2, 33)), allow_nan=True)
    check_utility(utility)
    runs = values.reshape(-1, *values.shape[-2:])
    utility = evenly_spread(utility, runs[~runs.isnan().any(-1)])
    measure = utility.exact if exact else utility
    trace = runs.new_full(runs.shape[:2], torch.nan)
    for run, row in zip(runs, trace, strict=True):
        complete = ~run.isnan().any(-1)
        for n in complete.nonzero()[:, 0].tolist():
            row[n:] = measure(run[: n + 1][complete[: n + 1]])
    return trace.view(values.shape[:-1])


def plot_progress(
    values: ArrayLike,
    *,
    best: float | None = None,
    x: ArrayLike | None = None,
    label: str | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw the mean of `seeds x n` utilities, in a band of two standard deviations over the seeds.

    Args:
        values: Utilities after each evaluation, as from `utility_trace`.
        best: The best utility that can be reached. If given, draw log10 of the regret instead. A
            regret of zero is drawn a decade below all others, on a line that is marked "reached".
        x: The `n` positions. The default counts evaluations from 1.
        **style: Passed on to matplotlib's `plot`.
    """
    runs = torch.atleast_2d(_host("values", values, "seeds x n", (1, 2), allow_nan=True)).numpy()
    positions = np.arange(1, runs.shape[1] + 1) if x is None else _host("x", x, "n", 1).numpy()
    if len(positions) != runs.shape[1]:
        raise ValueError(
            f"x must have {runs.shape[1]} entries, as values has, got {len(positions)}"
        )
    ax = plt.figure(layout="constrained").add_subplot() if ax is None else ax
    if best is not None:
        regret = _checks.number("best", best, low=-np.inf) - runs
        runs = np.log10(np.where(regret <= 0, np.nan, regret))
    (line,) = ax.plot(positions, positions * np.nan, label=label, **style)
    if best is None:
        _draw_mean(line, runs)
    else:  # all curves of these axes share the level that stands for zero
        vars(line)["_regret"] = runs, regret <= 0, []
        _draw_regrets(ax)
    ax.set(xlabel="evaluations", ylabel="utility" if best is None else "log10 regret")
    if label is not None:
        ax.legend()
    return ax


def _draw_mean(line: Any, runs: np.ndarray) -> list[Any]:
    """Set a line to the mean of `seeds x n` values. Return the band drawn around it, if any."""
    line.set_ydata(mean := runs.mean(0))
    line.axes.update_datalim(line.get_xydata())
    line.axes.autoscale_view()
    if len(runs) == 1:
        return []
    band, style = (
        2 * runs.std(0, ddof=1),
        {"color": line.get_color(), "alpha": 0.15, "linewidth": 0},
    )
    return [line.axes.fill_between(line.get_xdata(), mean - band, mean + band, **style)]


def _draw_regrets(ax: Axes) -> None:
    curves: list[Any] = [
        (line, *vars(line)["_regret"]) for line in ax.lines if "_regret" in vars(line)
    ]
    lowest = min(logs[np.isfinite(logs)].min(initial=np.inf) for _, logs, _, _ in curves)
    zero = np.floor(lowest if np.isfinite(lowest) else 0.0) - 1
    for line, logs, reached, extras in curves:
        while extras:
            extras.pop().remove()
        extras += _draw_mean(line, np.where(reached, zero, logs))
    if any(reached.any() for _, _, reached, _ in curves):
        place: dict[str, Any] = {
            "transform": ax.get_yaxis_transform(),
            "va": "bottom",
            "color": "0.4",
        }
        extras += (
            ax.axhline(zero, color="0.6", linestyle=":"),
            ax.text(0.01, zero, "reached", **place),
        )


@torch.no_grad()
def plot_improvement(
    utility: R2Utility,
    Y: ArrayLike,
    *,
    limits: ArrayLike | None = None,
    resolution: int = 80,
    ax: Axes | None = None,
) -> Axes:
    """Draw the contours of U(Y + y) - U(Y) over one more point y, for two maximized objectives.

    Args:
        utility: A fully given utility.
        Y: `n x 2` results so far.
        limits: `2 x 2` lower and upper corners of the picture. The default surrounds `Y`.
        resolution: The number of grid points along each side.
    """
    values = _host("Y", Y, "n x 2", 2)
    _checks.width("Y", values, 2)
    if limits is None:
        span = values.amax(0) - values.amin(0)
        margin = 0.3 * torch.where(span > 0, span, 1.0)
        corners = torch.stack([values.amin(0) - margin, values.amax(0) + margin])
    else:
        corners = _checks.box("limits", limits, "2").double().cpu()
        _checks.width("limits", corners, 2)
    steps = _checks.integer("resolution", resolution, 2, 1000)
    sides = [torch.from_numpy(np.linspace(a, b, steps)) for a, b in corners.mT.tolist()]
    check_utility(utility)
    utility.check(2)
    utility = evenly_spread(utility, torch.cat([values, corners]), 1)
    draw = utility.redraw(num_samples=max(num_parameters(utility, values), 1024)).draw(values)
    envelope, rows = draw(values).amax(0), torch.stack(torch.meshgrid(*sides, indexing="xy"), -1)
    gain = torch.stack([(draw(row) - envelope).relu().mean(-1) for row in rows])
    gain = gain.numpy() * np.exp(draw.log_unit)
    ax = plt.figure(layout="constrained").add_subplot() if ax is None else ax
    levels = MaxNLocator(12).tick_values(0.0, gain.max() or 1.0)
    filled = ax.contourf(*sides, np.ma.masked_less_equal(gain, 0), levels=levels, cmap="viridis")
    ax.figure.colorbar(filled, ax=ax, label="improvement")
    ax.scatter(values[:, 0], values[:, 1], color="tab:red", s=20, zorder=3)
    if hasattr(utility, "targets"):
        x, y = utility.get_buffer("targets").cpu().mT
        ax.scatter(x, y, color="white", edgecolors="k", s=12, linewidths=0.4)
    ax.set(
        xlabel="objective 1",
        ylabel="objective 2",
        xlim=corners[:, 0].tolist(),
        ylim=corners[:, 1].tolist(),
    )
    return ax
