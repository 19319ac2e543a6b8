"""Results and their front."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from torch import Tensor

from r2bo._fitting.goals import Goals
from r2bo._lab.campaign import Campaign, log_of
from r2bo._support import checks
from r2bo._support.checks import ArrayLike
from r2bo.plots._reading import host, labels_of, new_axes

_MARKERS: dict[str, dict[str, Any]] = {
    "outside the limits": {"color": "0.6", "s": 16, "marker": "x", "linewidths": 0.7},
    "ruled out": {"color": "0.6", "s": 16, "marker": "+", "linewidths": 0.7},
    "dominated": {"color": "0.72", "s": 14},
    "targets": {"color": "tab:green", "s": 26, "marker": "x", "linewidths": 0.8},
    "front": {"color": "tab:blue", "s": 20},
    "picks": {"color": "tab:red", "s": 130, "marker": "*"},
    "predicted front": {"color": "tab:orange", "s": 12},
    "shortlist": {"color": "tab:red", "s": 130, "marker": "*", "zorder": 3},
}
# These take the place of those where the colour shows a third objective.
_COLOURED: dict[str, dict[str, Any]] = {
    "targets": {"s": 60, "marker": "X", "edgecolors": "k", "linewidths": 0.5},
    "front": {"s": 55, "edgecolors": "k", "linewidths": 0.4},
    "predicted front": {"s": 16, "marker": "D"},
    **dict.fromkeys(["picks", "shortlist"], {"s": 240, "marker": "*", "edgecolors": "tab:red"}),
}
_LINES: dict[str, dict[str, Any]] = {
    "outside the limits": {"color": "0.82", "linewidth": 0.6, "linestyle": ":"},
    "ruled out": {"color": "0.82", "linewidth": 0.6, "linestyle": "--"},
    "dominated": {"color": "0.82", "linewidth": 0.6},
    "targets": {"color": "tab:green", "linewidth": 1.0, "linestyle": "--"},
    "front": {"color": "tab:blue", "linewidth": 0.9, "alpha": 0.5},
    "predicted front": {"color": "tab:orange", "linewidth": 0.7, "alpha": 0.4},
    **dict.fromkeys(["picks", "shortlist"], {"color": "tab:red", "linewidth": 2.2}),
}


def plot_front(
    Y: ArrayLike | Campaign,
    *,
    picks: ArrayLike | None = None,
    targets: ArrayLike | None = None,
    maximize: bool | Sequence[bool] = True,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
    predicted: bool = False,
    shortlist: int = 0,
    parallel: bool | None = None,
) -> Axes:
    """Draw results and their front.

    Two objectives are the two axes, and a third is the colour of the points on the front. More are
    drawn in parallel coordinates, with a line for each result.

    Args:
        Y: `n x M` results, or a `Campaign`, which knows their names and directions. Rows with NaN
            or an infinite value are left out.
        picks: Rows to mark: indices, as from `greedy_select`, or a mask of n bools.
        targets: `J x M` points to mark.
        maximize: One bool, or one for each objective.
        names: The objectives' names.
        ax: The matplotlib axes to draw on. By default a new figure with flat axes is made. To see
            three objectives in 3D, pass `plt.figure().add_subplot(projection="3d")`.
        predicted: Add a campaign's predicted front. With two objectives, it has bars of two
            standard deviations.
        shortlist: Mark that many runs of a campaign's shortlist, at their predicted values.
        parallel: Whether to use parallel coordinates. By default they are used for more than three
            objectives, and for three on flat axes that are given.

    Returns:
        The axes.

    Raises:
        ValueError: If an argument does not fit the number of objectives or of rows.

    Examples:
        >>> plot_front([[1, 3], [2, 2], [1, 1]], names=["speed", "range"]).get_ylabel()
        'range'
    """
    if isinstance(Y, Campaign):
        data, goals = log_of(Y).data(), log_of(Y).strategy.goals
        values, valid = data.Y, data.valid
        front = torch.from_numpy(np.isin(log_of(Y).numbers("told"), Y.front.run))
        names = labels_of(Y.objectives) if names is None else names
    elif predicted or shortlist:
        raise ValueError(f"Y must be a Campaign for a prediction, got a {type(Y).__name__}")
    else:
        values = checks.results("Y", Y, "n x M", 2).double().cpu()
        goals = Goals.plain(checks.directions(maximize, values.shape[1]))
        front, valid = goals.best_rows(values), torch.tensor(True, device="cpu")
    M, feasible = goals.M, (goals.margins(values) <= 0).all(-1) & valid
    labels = [f"objective {m + 1}" for m in range(M)] if names is None else list(names)
    if len(labels) != M:
        raise ValueError(f"names must have one entry for each of {M} objectives, got {names!r}")
    values = values[:, :M]
    complete = values.isfinite().all(-1)
    layers = {"outside the limits": values[complete & valid & ~feasible]}
    layers["ruled out"] = values[complete & ~valid]
    layers |= {"dominated": values[complete & feasible & ~front], "targets": values[:0]}
    layers["front"] = values[front]
    if targets is not None:
        layers["targets"] = torch.atleast_2d(host("targets", targets, "J x M", (1, 2)))
        checks.width("targets", layers["targets"], M)
    if picks is not None:
        layers["picks"] = values[_indices(picks, len(values))]
    drawn = {name: layer.numpy() for name, layer in layers.items() if len(layer)}
    tables: dict[str, Any] = {}
    if isinstance(Y, Campaign):
        tables |= {"predicted front": Y.predicted_front(32)} if predicted else {}
        tables |= {"shortlist": Y.shortlist(shortlist)} if shortlist else {}
        drawn |= {
            k: table[list(Y.objectives)].to_numpy() for k, table in tables.items() if len(table)
        }
    if parallel is None:
        parallel = M not in (2, 3) or (M == 3 and ax is not None and ax.name != "3d")
    ax = ax or new_axes()
    if (M not in (2, 3) and not parallel) or (ax.name == "3d" and (M != 3 or parallel)):
        raise ValueError(
            f"ax must be flat axes, and parallel on, for {M} objectives in parallel coordinates, "
            f"got {ax.name} axes and parallel={parallel}"
        )
    if parallel and drawn:
        _parallel_coordinates(ax, drawn, labels)
    elif not parallel:
        _points(ax, drawn, labels)
        for name, table in tables.items():
            _annotate(ax, table, list(getattr(Y, "objectives", ())), _MARKERS[name]["color"])
    if not drawn:
        _say_why_empty(ax, values, labels)
    if not ax.get_title():
        ax.set_title(_aims(goals, labels), size="medium", color="0.3", wrap=True)
    return ax


def _say_why_empty(ax: Any, values: Tensor, labels: list[str]) -> None:
    is_lacking = ~values.isfinite().any(0)
    lacking = [label for label, flag in zip(labels, is_lacking, strict=True) if flag]
    what = ", ".join(lacking) if lacking else "every objective"
    write = ax.text2D if ax.name == "3d" else ax.text
    write(0.5, 0.5, f"No run has a value for {what} yet", ha="center", transform=ax.transAxes)


def _aims(goals: Goals, labels: list[str]) -> str:
    aims: dict[str, list[str]] = {}
    for label, sign, target in zip(labels, goals.signs, goals.targets, strict=True):
        aim = f"near {target:g}" if target == target else "higher" if sign > 0 else "lower"
        aims.setdefault(aim, []).append(label)
    if len(aims) == 1:
        return f"{next(iter(aims)).capitalize()} is better"
    return "Better: " + "; ".join(f"{aim} {', '.join(names)}" for aim, names in aims.items())


def _points(ax: Any, layers: dict[str, np.ndarray], labels: list[str]) -> None:
    is_coloured, width = len(labels) == 3 and ax.name != "3d", 3 if ax.name == "3d" else 2
    thirds = [layer[:, 2] for name, layer in layers.items() if is_coloured and name in _COLOURED]
    scale = ScalarMappable(Normalize(), "viridis")
    if thirds:
        scale.norm.autoscale(np.ma.masked_invalid(np.concatenate(thirds)))
        ax.figure.colorbar(scale, ax=ax, label=labels[2])
    for name, layer in layers.items():
        style = _MARKERS[name]
        if is_coloured and name in _COLOURED:
            style = _COLOURED[name] | {"c": layer[:, 2], "norm": scale.norm, "cmap": scale.cmap}
        ax.scatter(*layer.T[:width], label=name, **style)
    ax.set(**dict(zip(("xlabel", "ylabel", "zlabel"), labels[:width], strict=False)))
    if ax.name == "3d":
        ax.set_box_aspect(None, zoom=0.88)
    if layers:
        ax.legend(fontsize="small")


def _annotate(ax: Any, table: Any, names: list[str], color: str) -> None:
    """Add the error bars of predictions, and their run numbers if they have any."""
    means = table[names].to_numpy()
    if len(table) and len(names) == 2:
        bars = (2 * table[f"{name}_sd"].to_numpy() for name in reversed(names))
        ax.errorbar(*means.T, *bars, fmt="none", color=color, linewidth=0.8, alpha=0.45)
    taken: list[np.ndarray] = []  # the places of the labels so far, as shares of the axes
    for run, point in zip(table.get("run", ()), means, strict=False):
        if ax.name == "3d":
            ax.text(*point, f"   run {run}", color=color, fontsize="small", va="top")
            continue
        (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
        places = (means[:, :2] - [left, bottom]) / [right - left, top - bottom]
        turns = np.linspace(0, 2 * np.pi, 12, endpoint=False)
        ring = np.column_stack([1.4 * np.cos(turns), np.sin(turns)])
        options = (places[len(taken)] + np.vstack([r * ring for r in (0.08, 0.14, 0.2)])).clip(
            0.07, 0.93
        )
        gaps = np.abs(options[:, None] - np.vstack([places, *taken])) / [0.11, 0.06]
        taken.append(options[gaps.max(2).min(1).clip(0, 1).argmax()])
        ax.annotate(
            f"run {run}",
            point[:2],
            taken[-1],
            textcoords="axes fraction",
            arrowprops={"arrowstyle": "-", "color": color, "linewidth": 0.6, "shrinkB": 6},
            bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1},
            **{"color": color, "fontsize": "small", "ha": "center", "va": "center"},
        )


def _indices(picks: Any, n: int) -> Tensor:
    rows = host("picks", picks, "k", 1, allow_empty=True)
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
        ax.text(m, 1.02, f"{high[m]:.4g}", ha="center", va="bottom", fontsize="small")
        ax.text(m, -0.02, f"{low[m]:.4g}", ha="center", va="top", fontsize="small")
    ax.set_xticks(range(len(labels)), labels, rotation=30 if len(labels) > 5 else 0)
    ax.set(
        yticks=[], ylim=(-0.09, 1.2 if len(layers) <= 3 else 1.27), xlim=(-0.4, len(labels) - 0.6)
    )
    ax.legend(ncols=min(3, len(layers)), loc="upper center", fontsize="small", frameon=False)
