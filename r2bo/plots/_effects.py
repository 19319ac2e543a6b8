"""How the results respond to each input."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot as plt

from r2bo._lab.campaign import Campaign, effect, predictor_of
from r2bo._support import checks
from r2bo.plots._reading import check_campaign, labels_of

_MOST_COLUMNS = 5


def plot_effects(
    campaign: Campaign,
    *,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    axes: Any = None,
) -> np.ndarray:
    """Draw each output against each input: the model's mean, its 95% band, and the runs.

    The line is the output's average over valid designs, as that one input is varied. In a mixture,
    the other ingredients make up for it. The runs scatter around the line, since their other inputs
    differ. Two inputs that only act together have flat lines, and `Campaign.importance` shows them.

    Args:
        campaign: One with enough results for a model.
        inputs: The names of the inputs to draw. The default is all that vary.
        outputs: The names of the outputs to draw. The default is all.
        where: As for `Campaign.ask`. The average is then over those designs only.
        axes: An `outputs x inputs` array of matplotlib axes. By default a new figure is made.

    Returns:
        The `outputs x inputs` array of axes.

    Raises:
        ValueError: If a name is unknown, or there are too few results for a model.

    Examples:
        >>> from r2bo.spaces import Choice, Real, Space
        >>> campaign = Campaign(Space({"x": Real(0, 1), "kind": Choice(["u", "v"])}), {"a": "max"})
        >>> campaign.tell(campaign.ask(8).eval("a = x**2"))
        >>> [ax.get_xlabel() for ax in plot_effects(campaign)[0]]
        ['x', 'kind']
    """
    predictor = predictor_of(check_campaign(campaign))
    log = predictor.log
    known = log.spanned.axes
    varied = [name for name, axis in known.items() if axis.size > 1]
    inputs = _chosen("inputs", inputs, varied, list(known))
    outputs = _chosen("outputs", outputs, predictor.plan.outputs, predictor.plan.outputs)
    grid = _grid(len(outputs), len(inputs)) if axes is None else np.atleast_2d(axes)
    if grid.size != len(outputs) * len(inputs):
        raise ValueError(f"axes must have shape {len(outputs)} x {len(inputs)}, got {grid.shape}")
    grid = grid.reshape(len(outputs), -1)
    told = log.inputs(log.numbers("told"))
    Y = predictor.model.data.Y.numpy().copy()
    Y[:, predictor.model.columns] += np.where(predictor.model.screened.outliers, np.nan, 0.0)
    for panels, name, title in zip(grid.T, inputs, labels_of(inputs), strict=True):
        values, curves = effect(predictor, name, where)
        x = told[:, log.spanned.place_of(name)]
        draw = _draw_category if getattr(known[name], "labels", None) else _draw_number
        for ax, output in zip(panels, outputs, strict=True):
            y = Y[:, predictor.plan.outputs.index(output)]
            draw(ax, known[name], x=x, y=y, values=values, curve=curves[output])
            ax.set_xlabel(title)
    for row, output, title in zip(grid, outputs, labels_of(outputs), strict=True):
        for ax in row[:: _MOST_COLUMNS if axes is None else len(row)]:
            ax.set_ylabel(f"chance of {title}" if output in predictor.plan.tests else title)
    if axes is None:
        handles = grid[0, 0].get_legend_handles_labels()
        grid[0, 0].figure.legend(*handles, loc="outside upper center", ncols=2, frameon=False)
    return grid


def _draw_category(
    ax: Any, axis: Any, *, x: np.ndarray, y: np.ndarray, values: np.ndarray, curve: np.ndarray
) -> None:
    """Draw the runs at `x` and `y`, and the `3 x n` mean and band at each label's place."""
    mean, low, high = curve
    jitter = np.random.default_rng(0).uniform(-0.15, 0.15, len(x))
    ax.scatter(x + jitter, y, color="0.6", s=9, label="runs")
    bars = np.abs([mean - low, high - mean])
    ax.errorbar(values, mean, bars, fmt="o", capsize=4, label="model, with 95% band")
    texts = [str(label) for label in axis.labels]
    tilt = {"rotation": 40, "ha": "right"} if len("".join(texts)) > 22 else {}
    ax.set_xticks(range(len(texts)), labels_of(texts), **tilt)
    ax.set_xlim(-0.5, len(texts) - 0.5)


def _draw_number(
    ax: Any, axis: Any, *, x: np.ndarray, y: np.ndarray, values: np.ndarray, curve: np.ndarray
) -> None:
    """Draw the runs at `x` and `y`, and the `3 x n` mean and band over the `values`."""
    mean, low, high = curve
    ax.scatter(x, y, color="0.6", s=9, label="runs")
    ax.plot(values, mean, marker="." if len(values) < 8 else "", label="model, with 95% band")
    ax.fill_between(values, low, high, alpha=0.25, linewidth=0)
    ax.set_xscale("log" if axis.log else "linear")


def _chosen(argument: str, given: Any, default: list[str], known: list[str]) -> list[str]:
    names = default if given is None else checks.names(argument, given)
    if not names or not set(names) <= set(known):
        raise ValueError(f"{argument} must be some of {known}, got {names}")
    return names


def _grid(outputs: int, inputs: int) -> np.ndarray:
    """Return new axes. Each output's panels share their scale, and wrap into several rows."""
    columns = min(inputs, _MOST_COLUMNS)
    rows = math.ceil(inputs / _MOST_COLUMNS)  # for each output
    width = max(4.5, 0.6 + 2.4 * columns)
    height = 0.4 + 2.2 * rows * outputs
    figure = plt.figure(figsize=(width, height), layout="constrained")
    grid = np.empty((outputs, inputs), object)
    for m, k in np.ndindex(grid.shape):
        place = m * rows * columns + k + 1
        ax = figure.add_subplot(rows * outputs, columns, place, sharey=grid[m, 0])
        ax.tick_params(labelleft=k % columns == 0)
        grid[m, k] = ax
    return grid
