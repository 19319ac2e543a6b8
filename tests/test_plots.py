import numpy as np
import pandas
import pytest
import torch
from matplotlib import pyplot as plt

import r2bo
from r2bo import plots
from tests.helpers import rand, tensor


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_the_front_picks_and_targets_are_marked_on_the_given_axes():
    Y, ax = tensor([[1, 3], [2, 2], [3, 3], [np.nan, 0]]), plt.subplots()[1]
    assert plots.plot_front(Y, picks=[1], targets=[0, 0], maximize=False, ax=ax) is ax
    drawn = {layer.get_label(): layer.get_offsets().tolist() for layer in ax.collections}
    assert drawn == {
        "dominated": [[3, 3]],
        "targets": [[0, 0]],
        "front": [[1, 3], [2, 2]],
        "picks": [[2, 2]],
    }


def test_three_objectives_are_points_and_more_are_lines():
    assert plots.plot_front(rand(9, 3)).name == "3d"
    ax = plots.plot_front(rand(9, 5), picks=torch.tensor([0, 1]), names="abcde")
    assert len(ax.lines) == 9 + 2 + 5 and ax.get_xticklabels()[4].get_text() == "e"


def test_progress_is_the_mean_log_regret_in_a_band():
    Y = tensor([[[1, 1], [np.nan, 9], [3, 3]], [[3, 3], [1, 1], [1, 1]]])
    trace = plots.utility_trace(Y, r2bo.HypervolumeUtility([0, 0]), exact=True)
    assert trace.tolist() == [[1, 1, 9], [9, 9, 9]]
    ax = plots.plot_progress(trace, best=10)
    assert ax.lines[0].get_ydata() == pytest.approx([np.log10(3), np.log10(3), 0])
    assert len(ax.collections) == 1


def test_improvement_contours_reach_the_exact_gain():
    ax = plots.plot_improvement(r2bo.HypervolumeUtility([0, 0]), [[1, 1]], limits=[[0, 0], [2, 2]])
    assert ax.collections[0].zmax == pytest.approx(3, rel=0.01)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="picks must be indices"):
        plots.plot_front(rand(3, 2), picks=[3])
    with pytest.raises(ValueError, match="Y must have 2 entries"):
        plots.plot_improvement(r2bo.HypervolumeUtility([0] * 3), rand(3, 3))


@pytest.mark.parametrize("form", [torch.tensor, np.array, list, pandas.Series])
def test_a_mask_marks_the_same_rows_as_indices(form):
    Y = tensor([[0, 0], [1, 1], [3, 2], [2, 3]])
    ax = plots.plot_front(Y, picks=form([False, False, True, True]))
    assert ax.collections[-1].get_offsets().tolist() == [[3, 2], [2, 3]]
    with pytest.raises(ValueError, match="as a mask, have the 4 rows"):
        plots.plot_front(Y, picks=form([True, False]))


def test_improvement_contours_and_traces_do_not_depend_on_scales():
    utility, Y = r2bo.HypervolumeUtility([0, 0]), tensor([[1, 1000]])
    ax = plots.plot_improvement(utility, Y, limits=[[0, 0], [2, 2000]])
    assert ax.collections[0].zmax == pytest.approx(3000, rel=0.01)
    assert plots.utility_trace(Y, utility).item() == pytest.approx(1000, rel=0.01)


def test_reaching_the_best_is_drawn_below_every_regret_of_every_curve():
    ax = plots.plot_progress([0, 0.5, 0.9, 1, 1], best=1)
    heights = ax.lines[0].get_ydata()
    assert heights[3] == heights[4] <= heights[2] - 1 and ax.texts[0].get_text() == "reached"
    plots.plot_progress([0, 0.5, 0.9, 0.999, 0.99999], best=1, ax=ax)
    first, second, level = (line.get_ydata() for line in ax.lines)
    assert first[-1] == level[0] < second[-1] and len(ax.texts) == 1
    assert ax.get_ylim()[0] < first[-1]
