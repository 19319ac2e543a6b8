"""Drawing the groups of points in a picture of a front, each in its own style."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

Layers = dict[str, np.ndarray]  # `n x M` points, by their name in the legend

MARKERS: dict[str, dict[str, Any]] = {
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


def draw_points(ax: Any, layers: Layers, labels: list[str]) -> None:
    """Scatter two or three objectives. On flat axes, the third is the colour."""
    num_axes = 3 if ax.name == "3d" else 2
    coloured = []
    if len(labels) == 3 and num_axes == 2:
        coloured = [name for name in layers if name in _COLOURED]
    scale = ScalarMappable(Normalize(), "viridis")
    if coloured:
        thirds = np.concatenate([layers[name][:, 2] for name in coloured])
        scale.norm.autoscale(np.ma.masked_invalid(thirds))
        ax.figure.colorbar(scale, ax=ax, label=labels[2])
    for name, layer in layers.items():
        style = MARKERS[name]
        if name in coloured:
            style = _COLOURED[name] | {"c": layer[:, 2], "norm": scale.norm, "cmap": scale.cmap}
        ax.scatter(*layer.T[:num_axes], label=name, **style)
    ax.set(xlabel=labels[0], ylabel=labels[1])
    if ax.name == "3d":
        ax.set_zlabel(labels[2])
        ax.set_box_aspect(None, zoom=0.88)
    if layers:
        ax.legend(fontsize="small")


def annotate(ax: Any, table: Any, names: list[str], color: str) -> None:
    """Add the error bars of predictions, and their run numbers if they have any."""
    means = table[names].to_numpy()
    if len(table) and len(names) == 2:
        xerr, yerr = (2 * table[f"{name}_sd"].to_numpy() for name in names)
        ax.errorbar(
            *means.T, xerr=xerr, yerr=yerr, fmt="none", color=color, linewidth=0.8, alpha=0.45
        )
    taken: list[np.ndarray] = []  # the places of the labels so far, as shares of the axes
    for run, point in zip(table.get("run", ()), means, strict=False):
        if ax.name == "3d":
            ax.text(*point, f"   run {run}", color=color, fontsize="small", va="top")
            continue
        taken.append(_place_of_next_label(ax, means, taken))
        ax.annotate(
            f"run {run}",
            xy=point[:2],
            xytext=taken[-1],
            textcoords="axes fraction",
            arrowprops={"arrowstyle": "-", "color": color, "linewidth": 0.6, "shrinkB": 6},
            bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1},
            color=color,
            fontsize="small",
            ha="center",
            va="center",
        )


def _place_of_next_label(ax: Axes, points: np.ndarray, taken: list[np.ndarray]) -> np.ndarray:
    """Return a place near the first point without a label, clear of all points and labels.

    It is the first clear one on three rings around that point, or else the least crowded.
    """
    left, right = ax.get_xlim()
    bottom, top = ax.get_ylim()
    places = (points[:, :2] - [left, bottom]) / [right - left, top - bottom]
    angles = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    ring = np.column_stack([1.4 * np.cos(angles), np.sin(angles)])
    offsets = np.vstack([radius * ring for radius in (0.08, 0.14, 0.2)])
    options = (places[len(taken)] + offsets).clip(0.07, 0.93)
    gaps = np.abs(options[:, None] - np.vstack([places, *taken])) / [0.11, 0.06]  # a label's size
    clearance = gaps.max(2).min(1).clip(0, 1)
    return options[clearance.argmax()]


def draw_parallel_coordinates(ax: Axes, layers: Layers, labels: list[str]) -> None:
    everything = np.concatenate(list(layers.values()))
    low = np.nanmin(everything, 0)
    high = np.nanmax(everything, 0)
    span = np.where(high > low, high - low, 1.0)
    for name, layer in layers.items():
        lines = ax.plot(((layer - low) / span).T, **_LINES[name])
        lines[0].set_label(name)
    for m in range(len(labels)):
        ax.plot([m, m], [0, 1], color="0.3", linewidth=0.8)
        ax.text(m, 1.02, f"{high[m]:.4g}", ha="center", va="bottom", fontsize="small")
        ax.text(m, -0.02, f"{low[m]:.4g}", ha="center", va="top", fontsize="small")
    ax.set_xticks(range(len(labels)), labels, rotation=30 if len(labels) > 5 else 0)
    top = 1.2 if len(layers) <= 3 else 1.27  # leaves room for the legend
    ax.set(yticks=[], ylim=(-0.09, top), xlim=(-0.4, len(labels) - 0.6))
    ax.legend(ncols=min(3, len(layers)), loc="upper center", fontsize="small", frameon=False)
