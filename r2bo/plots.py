"""Pictures of fronts, runs and utilities. Each plot takes axes or makes them, and returns them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from r2bo import _checks
from r2bo._checks import ArrayLike
from r2bo._loop.optimizer import read_directions
from r2bo._modules import replace
from r2bo._utilities import R2Utility
from r2bo._utilities.base import SampledUtility, check_utility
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
        picks: Indices of rows to mark, as from `greedy_select`.
        targets: `J x M` points to mark.
        maximize: One bool, or one for each objective.
        names: The objectives' names.
        ax: With three objectives, flat axes get parallel coordinates and 3D axes get points.
    """
    values = _host("Y", Y, "n x M", 2, allow_nan=True)
    n, M = values.shape
    signs = values.new_tensor(read_directions(maximize, M)) * 2 - 1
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
        rows = _host("picks", picks, "k", 1, allow_empty=True)
        if not ((rows >= 0) & (rows < n) & (rows == rows.round())).all():
            raise ValueError(f"picks must be indices of the {n} rows of Y, got {rows.tolist()}")
        layers["picks"] = values[rows.long()]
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
    measure = utility.exact if exact else utility
    runs = values.reshape(-1, *values.shape[-2:])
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
        best: The best utility that can be reached. If given, draw log10 of the regret instead.
        x: The `n` positions. The default counts evaluations from 1.
        **style: Passed on to matplotlib's `plot`.
    """
    runs = torch.atleast_2d(_host("values", values, "seeds x n", (1, 2), allow_nan=True)).numpy()
    positions = np.arange(1, runs.shape[1] + 1) if x is None else _host("x", x, "n", 1).numpy()
    if len(positions) != runs.shape[1]:
        raise ValueError(
            f"x must have {runs.shape[1]} entries, as values has, got {len(positions)}"
        )
    if best is not None:
        regret = _checks.number("best", best, low=-np.inf) - runs
        runs = np.log10(np.maximum(regret, regret[regret > 0].min(initial=1.0)))
    ax = plt.figure(layout="constrained").add_subplot() if ax is None else ax
    mean = runs.mean(0)
    (line,) = ax.plot(positions, mean, label=label, **style)
    if len(runs) > 1:
        band = 2 * runs.std(0, ddof=1)
        ax.fill_between(
            positions, mean - band, mean + band, color=line.get_color(), alpha=0.15, linewidth=0
        )
    ax.set(xlabel="evaluations", ylabel="utility" if best is None else "log10 regret")
    if label is not None:
        ax.legend()
    return ax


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
    if isinstance(utility, SampledUtility):
        utility = replace(utility, num_samples=max(utility._num_parameters(values), 1024))
    utility._check_widths(2)
    scalarization = utility._scalarization(values)
    envelope = scalarization(utility._normalize(values)).amax(0)
    rows = torch.stack(torch.meshgrid(*sides, indexing="xy"), -1)
    gain = torch.stack(
        [(scalarization(utility._normalize(row)) - envelope).relu().mean(-1) for row in rows]
    )
    gain = gain.numpy() * np.exp(utility._log_unit())
    ax = plt.figure(layout="constrained").add_subplot() if ax is None else ax
    levels = MaxNLocator(12).tick_values(0.0, gain.max() or 1.0)
    filled = ax.contourf(*sides, np.ma.masked_less_equal(gain, 0), levels=levels, cmap="viridis")
    ax.figure.colorbar(filled, ax=ax, label="improvement")
    ax.scatter(values[:, 0], values[:, 1], color="tab:red", s=20, zorder=3)
    if hasattr(utility, "targets"):
        x, y = utility.get_buffer("targets").cpu().mT
        ax.scatter(
            x,
            y,
            color="white",
            edgecolors="k",
            s=12,
            linewidths=0.4,
        )
    ax.set(
        xlabel="objective 1",
        ylabel="objective 2",
        xlim=corners[:, 0].tolist(),
        ylim=corners[:, 1].tolist(),
    )
    return ax
