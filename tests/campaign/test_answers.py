"""Importance, effects and the expected gain, against closed forms."""

import itertools

import moocore
import numpy as np
import pandas
import pytest
from matplotlib import pyplot as plt
from pandas.testing import assert_frame_equal

import r2bo
from r2bo import Campaign
from r2bo.plots import plot_effects
from r2bo.spaces import AtMost, Choice, Condition, Linear, Pool, Real, Space
from tests.campaign.helpers import advanced, coat, coating, line, measured, trade_off

UNIT = Real(0, 1)


def designed(space, f, count, **options):
    one = Campaign(space, dict.fromkeys(options.pop("outputs", "a"), "max"), seed=0, **options)
    return advanced(one, 1, count, f)


@pytest.mark.parametrize("batches", [(80,), (10,) * 8])
def test_importance_is_the_total_index_also_of_a_pure_interaction(batches):
    def f(x):
        return {"a": 3 * x["p"] + x["q"], "b": 8 * (x["r"] - 0.5) * (x["s"] - 0.5)}

    one = Campaign(Space(dict.fromkeys("pqrstu", UNIT)), {"a": "max", "b": "max"}, seed=0)
    for q in batches:
        advanced(one, 1, q, f)
    expected = pandas.DataFrame(
        {"a": [0.9, 0.1, 0, 0, 0, 0], "b": [0, 0, 1, 1, 0, 0.0]}, [*"pqrstu"]
    )
    assert_frame_equal(one.importance(), expected, atol=0.03)


def test_importance_of_labels_in_a_space_and_a_pool():
    def f(x):
        return {"a": x["x"] + 0.5 * (x["kind"] == "u")}

    inputs = {"x": UNIT, "kind": Choice([*"uvw"]), "day": Choice([*"ab"]), "salt": 2}
    table = pandas.DataFrame(
        itertools.product(np.arange(0.025, 1, 0.05), "uvw", "ab", [2]), columns=[*inputs]
    )
    for space in (Space(inputs), Pool(table)):  # the variances are 1/12 and 1/18
        one = designed(space, f, 30)
        assert one.importance().a.tolist() == pytest.approx([0.6, 0.4, 0, 0], abs=0.04)
        assert one.importance(where={"kind": "u"}).a.tolist() == pytest.approx(
            [1, 0, 0, 0], abs=0.04
        )


def test_importance_under_linear_constraints():
    inputs, shares = dict.fromkeys("pqrst", UNIT), dict.fromkeys("pqrs", 1)
    mixture = (
        designed(Space(inputs, [Linear(shares, 1, 1)]), lambda x: {"a": x["p"]}, 30).importance().a
    )
    assert mixture.p == pytest.approx(1, abs=0.06) and mixture.t < 0.01
    assert mixture[[*"qrs"]].between(0.05, 0.25).all()  # each dilutes p
    slack = (
        designed(Space(inputs, [Linear(shares, upper=2)]), lambda x: {"a": x["p"]}, 30)
        .importance()
        .a
    )
    assert slack.p > 0.9 and slack[1:].max() < 0.01


def test_effects_are_the_averages_with_a_band_that_holds_them():
    rng = np.random.default_rng(0)

    def f(x):
        return {"a": x["x"] ** 2 + x["y"] + (x["kind"] == "v") + rng.normal(0, 0.05), "b": -x["y"]}

    space = Space({"x": UNIT, "y": UNIT, "kind": Choice([*"uv"])})
    one = advanced(Campaign(space, {"a": "max", "b": "min"}, seed=0), 1, 40, f)
    axes = plot_effects(one)
    assert [ax.get_xlabel() for ax in axes[1]] == [*space.inputs] and axes[1, 0].get_ylabel() == "b"
    x, mean = axes[0, 0].lines[0].get_data()
    assert mean == pytest.approx(x**2 + 1, abs=0.06)
    runs, band = axes[0, 0].collections
    assert np.array_equal(runs.get_offsets(), one.results[["x", "a"]])
    assert np.mean(band.get_paths()[0].contains_points(np.c_[x, x**2 + 1][1:-1])) > 0.7
    assert axes[0, 2].lines[0].get_ydata().tolist() == pytest.approx([5 / 6, 11 / 6], abs=0.05)
    assert axes[1, 1].lines[0].get_ydata() == pytest.approx(-x, abs=0.01)
    with pytest.raises(ValueError, match=r"inputs must be some of .* got \['z'\]"):
        plot_effects(one, inputs=["z"])
    plt.close("all")


def test_the_coating_has_answers_for_every_kind_of_input_and_output():
    one = coating()
    one.tell(measured(one.ask(50, where={"humidity": 40}), coat))
    shares = one.importance(where={"humidity": 40})
    assert shares.gloss.idxmax() == shares.cost.idxmax() == "r0" and shares.notna().all().all()
    assert shares.cost.solvent == 0 and shares.cost.hours > 0
    axes = plot_effects(one, inputs=["hours", "solvent"])
    assert np.ptp(axes[1, 0].lines[0].get_ydata()) == pytest.approx(0.9)
    assert 0 < one.expected_gain(2) < np.inf and axes[2, 0].get_ylabel() == "chance of sticks"
    plt.close("all")


@pytest.mark.parametrize("q", [1, 5])
def test_the_expected_gain_is_the_real_one_where_the_model_is_exact(q):
    one, other = (
        advanced(line(utility=r2bo.HypervolumeUtility([0, 1])), 1, 6, trade_off) for _ in "ab"
    )
    expected, text = one.expected_gain(q), repr(one)
    volumes = [moocore.hypervolume(one.results[["a", "b"]] * [-1, 1], [0, 1])]
    assert_frame_equal(batch := one.ask(q), other.ask(q))
    assert one.expected_gain(q) < expected
    one.tell(measured(batch, trade_off))
    volumes.append(moocore.hypervolume(one.results[["a", "b"]] * [-1, 1], [0, 1]))
    assert expected == pytest.approx(volumes[1] / volumes[0] - 1, rel=0.05)
    assert q > 1 or f"one more run: {100 * expected:.2g}% of the utility" in text


def test_a_new_objective_keeps_a_finished_campaign_from_stopping():
    one = advanced(line(), 1, 12, trade_off)
    assert one.expected_gain() < 0.1
    one.change(objectives=one.objectives | {"c": "max"})
    assert one.expected_gain() == np.inf and "Expected gain" not in repr(one)


def test_the_gain_with_nothing_achieved_or_nothing_left():
    assert advanced(line(limits={"a": (5, None)}), 1, 6, trade_off).expected_gain() == np.inf
    pool = Campaign(Pool({"x": np.linspace(0, 1, 5)}), {"a": "max", "b": "min"}, seed=0)
    assert advanced(pool, 1, 5, trade_off).expected_gain(3) == 0
    with pytest.raises(ValueError, match="two values of each output"):
        line().expected_gain()


@pytest.mark.parametrize("workers", [1, 3])
def test_a_run_stops_once_little_is_left_to_gain(workers):
    one = line()
    results = one.run(trade_off, 100, workers=workers, stop_below=0.005, progress=False)
    assert 14 <= len(results) < 50 and one.pending.empty and one.expected_gain() < 0.005
    assert len(one.run(trade_off, len(results) + 2, progress=False)) == len(results) + 2
    with pytest.raises(ValueError, match="stop_below must be"):
        one.run(trade_off, 100, stop_below=-1)


def test_printing_a_campaign_fits_no_model_and_shows_no_stale_gain(monkeypatch):
    one = advanced(line(), 1, 6, trade_off)
    one.expected_gain()
    advanced(one, 1, 1, trade_off)
    monkeypatch.delattr("r2bo._lab.strategy.Surrogate.fit")
    assert "7 results" in repr(one) and "Expected gain" not in repr(one) + one._repr_html_()


SHARES = dict.fromkeys("pqrs", 1)


@pytest.mark.parametrize(
    "rules",
    [
        [Linear(SHARES, 0.99, 1.01)],
        [Linear(SHARES, 0.99, 1.01), AtMost(2, [*SHARES])],
        [Condition("0.99 <= p + q + r + s <= 1.01")],
        [AtMost(2, [*SHARES])],
    ],
)
def test_mixtures_with_a_tolerance_or_few_ingredients_have_right_shares_and_straight_lines(rules):
    one = designed(Space(dict.fromkeys("pqrst", UNIT), rules), lambda x: {"a": x["p"]}, 30)
    assert one.importance().a[["p", "t"]].tolist() == pytest.approx([1, 0], abs=0.08)
    first, second = (ax.lines[0].get_data() for ax in plot_effects(one, inputs=["p", "q"])[0])
    assert first[1] == pytest.approx(first[0], abs=0.01)
    assert np.abs(np.diff(second[1], 2)).max() < 0.01
    plt.close("all")
