"""Results and their front."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from r2bo._fitting.goals import Goals
from r2bo._lab.campaign import Campaign, log_of
from r2bo._support import checks
from r2bo._support.checks import ArrayLike
from r2bo.plots._layers import MARKERS, Layers, annotate, draw_parallel_coordinates, draw_points
from r2bo.plots._reading import host, labels_of, new_axes


class _Results(NamedTuple):
    """`n x outputs` values, which rows are valid in the space, and which are on the front."""

    goals: Goals
    values: Tensor
    valid: Tensor
    front: Tensor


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
        results = _of_campaign(Y)
        names = labels_of(Y.objectives) if names is None else names
    elif predicted or shortlist:
        raise ValueError(f"Y must be a Campaign for a prediction, got a {type(Y).__name__}")
    else:
        results = _of_array(Y, maximize)
    M = results.goals.M
    labels = [f"objective {m + 1}" for m in range(M)] if names is None else list(names)
    if len(labels) != M:
        raise ValueError(f"names must have one entry for each of {M} objectives, got {names!r}")

    layers = _layers(results, targets=targets, picks=picks)
    predictions = {}
    objectives = []
    if isinstance(Y, Campaign):
        objectives = list(Y.objectives)
        if predicted:
            predictions["predicted front"] = Y.predicted_front(32)
        if shortlist:
            predictions["shortlist"] = Y.shortlist(shortlist)
    for name, table in predictions.items():
        if len(table):
            layers[name] = table[objectives].to_numpy()

    ax, parallel = _axes_for(M, ax, parallel)
    if not parallel:
        draw_points(ax, layers, labels)
        for name, table in predictions.items():
            annotate(ax, table, objectives, color=MARKERS[name]["color"])
    elif layers:
        draw_parallel_coordinates(ax, layers, labels)
    if not layers:
        _say_why_empty(ax, results.values[:, :M], labels)
    if not ax.get_title():
        ax.set_title(_aims(results.goals, labels), size="medium", color="0.3", wrap=True)
    return ax


def _of_campaign(campaign: Campaign) -> _Results:
    log = log_of(campaign)
    data = log.data()
    front = torch.from_numpy(np.isin(log.numbers("told"), campaign.front.run))
    return _Results(goals=log.strategy.goals, values=data.Y, valid=data.valid, front=front)


def _of_array(Y: ArrayLike, maximize: bool | Sequence[bool]) -> _Results:
    values = checks.results("Y", Y, "n x M", 2).double().cpu()
    goals = Goals.plain(checks.directions(maximize, values.shape[1]))
    valid = torch.tensor(True, device="cpu")
    return _Results(goals=goals, values=values, valid=valid, front=goals.best_rows(values))


def _layers(results: _Results, *, targets: ArrayLike | None, picks: ArrayLike | None) -> Layers:
    """Return the groups of points that are not empty, in the order in which they are drawn."""
    M = results.goals.M
    feasible = (results.goals.margins(results.values) <= 0).all(-1) & results.valid
    values = results.values[:, :M]
    complete = values.isfinite().all(-1)
    layers = {
        "outside the limits": values[complete & results.valid & ~feasible],
        "ruled out": values[complete & ~results.valid],
        "dominated": values[complete & feasible & ~results.front],
    }
    if targets is not None:
        layers["targets"] = torch.atleast_2d(host("targets", targets, "J x M", (1, 2)))
        checks.width("targets", layers["targets"], M)
    layers["front"] = values[results.front]
    if picks is not None:
        layers["picks"] = values[_indices(picks, len(values))]
    return {name: layer.numpy() for name, layer in layers.items() if len(layer)}


def _axes_for(M: int, ax: Axes | None, parallel: bool | None) -> tuple[Axes, bool]:
    """Return the axes to draw M objectives on, and whether to use parallel coordinates."""
    if parallel is None:
        parallel = M not in (2, 3) or (M == 3 and ax is not None and ax.name != "3d")
    ax = ax or new_axes()
    if (M not in (2, 3) and not parallel) or (ax.name == "3d" and (M != 3 or parallel)):
        raise ValueError(
            f"ax must be flat axes, and parallel on, for {M} objectives in parallel coordinates, "
            f"got {ax.name} axes and parallel={parallel}"
        )
    return ax, parallel


def _say_why_empty(ax: Any, values: Tensor, labels: list[str]) -> None:
    is_lacking = ~values.isfinite().any(0)
    lacking = [label for label, flag in zip(labels, is_lacking, strict=True) if flag]
    what = ", ".join(lacking) if lacking else "every objective"
    write = ax.text2D if ax.name == "3d" else ax.text
    write(0.5, 0.5, f"No run has a value for {what} yet", ha="center", transform=ax.transAxes)


def _aims(goals: Goals, labels: list[str]) -> str:
    aims: dict[str, list[str]] = {}
    for label, sign, target in zip(labels, goals.signs, goals.targets, strict=True):
        direction = "higher" if sign > 0 else "lower"
        aim = direction if math.isnan(target) else f"near {target:g}"
        aims.setdefault(aim, []).append(label)
    if len(aims) == 1:
        return f"{next(iter(aims)).capitalize()} is better"
    return "Better: " + "; ".join(f"{aim} {', '.join(names)}" for aim, names in aims.items())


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
