import numpy as np
import pandas
import pytest
import torch
from matplotlib import pyplot as plt

import r2bo
from r2bo import plots
from tests.campaign.helpers import advanced, line, trade_off
from tests.helpers import hypervolume, rand, tensor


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


def test_a_third_objective_is_the_colour_of_the_front():
    Y = tensor([[1, 3, 5], [2, 2, 7], [0, 0, 0]])
    ax = plots.plot_front(Y, names="abc", maximize=[True, True, True])
    assert ax.collections[1].get_offsets().tolist() == [[1, 3], [2, 2]]
    assert ax.collections[1].get_array().tolist() == [5, 7] and ax.get_title() == "Higher is better"
    assert ax.figure.axes[1].get_ylabel() == "c"
    assert plots.plot_front(Y, ax=plt.figure().add_subplot(projection="3d")).get_zlabel()
    assert len(plots.plot_front(Y, ax=plt.subplots()[1]).lines) == 3 + 3


def test_the_labels_of_a_crowded_shortlist_do_not_overlap():
    one = line()
    one.tell([{"x": x, "a": x, "b": x**2} for x in (0, 0.5, 0.505, 0.51, 0.515, 1)])
    ax = plots.plot_front(one, shortlist=6)
    ax.figure.canvas.draw()
    boxes = [text.get_bbox_patch().get_window_extent() for text in ax.texts]
    assert len(boxes) == 6 and all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_more_objectives_are_lines():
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


def test_a_campaign_is_drawn_by_name_in_its_own_directions():
    one = advanced(line(limits={"b": (None, 0.5)}), 2, 4, trade_off)
    ax = plots.plot_front(one, predicted=True, shortlist=2)
    drawn = {layer.get_label(): layer.get_offsets().tolist() for layer in ax.collections}
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")
    assert drawn["front"] == one.front[["a", "b"]].to_numpy().tolist()
    assert drawn["shortlist"] == one.shortlist(2)[["a", "b"]].to_numpy().tolist()
    assert len(drawn["outside the limits"]) == (one.results.b > 0.5).sum() > 0
    utility = r2bo.HypervolumeUtility([0, 0.5])
    expected = hypervolume(tensor(drawn["front"]) * tensor([1, -1]), [0, -0.5])
    assert plots.utility_trace(one, utility, exact=True)[-1].item() == pytest.approx(expected)
    assert plots.plot_progress(one).get_ylabel().startswith("hypervolume of the front")
    assert plots.plot_progress(one).get_ylabel().endswith("b = 0.5")
    ax = plots.plot_improvement(utility, one, limits=[[0, 0], [1, 0.5]])
    assert ax.get_xlabel() == "a" and ax.collections[0].zmax == pytest.approx(
        0.5 - expected, rel=0.02
    )


def test_four_objectives_of_a_campaign_are_parallel_coordinates():
    names = ["$ per $", "b", "c", "d"]
    one = r2bo.Campaign(line().space, dict.fromkeys(names, "max"), seed=0)
    advanced(one, 1, 6, lambda p: {name: (k - 1.5) * p["x"] for k, name in enumerate(names)})
    ax = plots.plot_front(one, shortlist=2)
    assert [label.get_text() for label in ax.get_xticklabels()] == [r"\$ per \$", *names[1:]]
    assert sum(one.get_color() == "tab:red" for one in ax.lines) == 2


def test_leaving_one_out_tells_a_signal_from_noise():
    one, rng = line(), np.random.default_rng(0)
    one.tell([{"x": x, "a": rng.normal(), "b": np.exp(6 * x)} for x in np.linspace(0, 1, 20)])
    noise, signal = plots.plot_leave_one_out(one)
    assert signal.get_xlabel() == "b, measured" and "R² = 1.00" in signal.get_title()
    assert float(noise.get_title().split()[2].rstrip(";")) < 0.3


def test_the_front_says_why_it_is_empty_after_an_objective_is_added():
    one = advanced(line(), 1, 4, trade_off)
    one.change(objectives=one.objectives | {"h": "max"})
    assert [text.get_text() for text in plots.plot_front(one).texts] == [
        "No run has a value for h yet"
    ]
