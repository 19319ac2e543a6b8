"""Whether a campaign's model can be trusted."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes

from r2bo._lab.campaign import Campaign, predictor_of
from r2bo.plots._reading import check_campaign, labels_of


def plot_leave_one_out(campaign: Campaign, *, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """Draw each result against its prediction from all the others, with a panel for each output.

    A good model has its points on the diagonal, and about 95% of its bars across it. The bars are
    two standard deviations, noise included. The hyperparameters are those fitted to all results.

    Args:
        campaign: One with enough results for a model. Formulas and tests get no panel.
        axes: One matplotlib axes for each panel. By default a new figure is made.

    Returns:
        The axes, in the order of the outputs.

    Raises:
        ValueError: If there are too few results for a model.

    Examples:
        >>> from r2bo.spaces import Real, Space
        >>> campaign = Campaign(Space({"x": Real(0, 1)}), {"a": "max"})
        >>> campaign.tell(campaign.ask(8).eval("a = x**2"))
        >>> plot_leave_one_out(campaign)[0].get_xlabel()
        'a, measured'
    """
    found = predictor_of(check_campaign(campaign)).left_out()
    names = labels_of(found)
    if axes is None:
        columns = min(3, len(names))
        rows = math.ceil(len(names) / columns)
        figure = plt.figure(figsize=(3.9 * columns, 3.7 * rows), layout="constrained")
        axes = [figure.add_subplot(rows, columns, place + 1) for place in range(len(names))]
    if len(axes) != len(names):
        raise ValueError(
            f"axes must have one entry for each of {len(names)} outputs, got {len(axes)}"
        )
    for ax, name, (measured, predicted) in zip(axes, names, found.values(), strict=True):
        _draw_panel(ax, name, measured, predicted)
    return list(axes)


def _draw_panel(ax: Axes, name: str, measured: np.ndarray, predicted: np.ndarray) -> None:
    """Draw n measured values against their `3 x n` predictions: the median, and a bar's ends."""
    middle, low, high = predicted
    covered = (low <= measured) & (measured <= high)
    for part, color in ((covered, "tab:blue"), (~covered, "tab:red")):
        ax.vlines(measured[part], low[part], high[part], color=color, linewidth=0.8, alpha=0.5)
        ax.scatter(measured[part], middle[part], color=color, s=14)
    least = min(measured.min(), middle.min())
    most = max(measured.max(), middle.max())
    margin = 0.15 * (most - least) or 1.0
    ax.plot((least, most), (least, most), color="0.5", linestyle="--", linewidth=0.8, zorder=0)
    explained = 1 - np.mean((middle - measured) ** 2) / (measured.var() or np.inf)
    ax.set(xlabel=f"{name}, measured", ylabel="predicted from the other runs")
    ax.set_ylim(least - margin, most + margin)
    ax.set_title(
        f"R² = {explained:.2f}; {covered.mean():.0%} of bars reach the line", size="medium"
    )
