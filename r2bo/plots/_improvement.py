"""What one more result would add to a utility."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from r2bo._fitting.goals import Goals
from r2bo._lab.campaign import Campaign, log_of
from r2bo._support import checks
from r2bo._support.checks import ArrayLike
from r2bo._utilities.base import R2Utility, check_utility
from r2bo.plots._reading import host, labels_of, new_axes


@torch.no_grad()
def plot_improvement(
    utility: R2Utility,
    Y: ArrayLike | Campaign,
    *,
    limits: ArrayLike | None = None,
    resolution: int = 80,
    ax: Axes | None = None,
) -> Axes:
    """Draw the contours of U(Y + y) - U(Y) over one more point y, for two maximized objectives.

    Args:
        utility: A fully given utility.
        Y: `n x 2` results so far, or a `Campaign`, whose units and directions the utility then has.
        limits: `2 x 2` lower and upper corners of the picture. The default surrounds `Y`.
        resolution: The number of grid points along each side.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If there are not two objectives.

    Examples:
        >>> from r2bo import HypervolumeUtility
        >>> plot_improvement(HypervolumeUtility([0, 0]), [[1, 2], [2, 1]]).get_xlabel()
        'objective 1'
    """
    if isinstance(Y, Campaign):
        goals = log_of(Y).strategy.goals
        labels = labels_of(Y.objectives)
        values = host("the campaign's front", Y.front[list(Y.objectives)], "n x 2", 2)
    else:
        goals = Goals.plain([True, True])
        labels = ["objective 1", "objective 2"]
        values = host("Y", Y, "n x 2", 2)
    checks.width("Y", values, 2)
    corners = _corners(limits, values)
    steps = checks.integer("resolution", resolution, 2, 1000)
    sides = [torch.from_numpy(np.linspace(low, high, steps)) for low, high in corners.mT.tolist()]
    check_utility(utility)
    utility.check(2)
    gain = _gains(utility, goals, values=values, corners=corners, sides=sides)

    ax = ax or new_axes()
    levels = MaxNLocator(12).tick_values(0.0, gain.max() or 1.0)
    filled = ax.contourf(*sides, np.ma.masked_less_equal(gain, 0), levels=levels, cmap="viridis")
    ax.figure.colorbar(filled, ax=ax, label="improvement")
    ax.scatter(values[:, 0], values[:, 1], color="tab:red", s=20, zorder=3)
    if hasattr(utility, "targets"):
        x, y = utility.get_buffer("targets").cpu().mT
        ax.scatter(x, y, color="white", edgecolors="k", s=12, linewidths=0.4)
    ax.set(
        xlabel=labels[0], ylabel=labels[1], xlim=corners[:, 0].tolist(), ylim=corners[:, 1].tolist()
    )
    return ax


def _corners(limits: ArrayLike | None, values: Tensor) -> Tensor:
    """Return the `2 x 2` lower and upper corners of the picture."""
    if limits is None:
        span = values.amax(0) - values.amin(0)
        margin = 0.3 * torch.where(span > 0, span, 1.0)
        return torch.stack([values.amin(0) - margin, values.amax(0) + margin])
    corners = checks.box("limits", limits, "2").double().cpu()
    checks.width("limits", corners, 2)
    return corners


def _gains(
    utility: R2Utility, goals: Goals, *, values: Tensor, corners: Tensor, sides: list[Tensor]
) -> np.ndarray:
    """Return what each point of the grid with these `sides` would add to the `n x 2` values."""
    utility = goals.adapted(utility, 0, values)
    utility = utility.spread_over(goals.objectives(torch.cat([values, corners])), 1)
    num_samples = max(utility.count_parameters(values), 1024)
    draw = utility.redraw(num_samples=num_samples).draw(values)
    envelope = draw(goals.objectives(values)).amax(0)
    rows = goals.objectives(torch.stack(torch.meshgrid(*sides, indexing="xy"), -1))
    gain = torch.stack([(draw(row) - envelope).relu().mean(-1) for row in rows])
    return gain.numpy() * np.exp(draw.log_unit)
