"""Formulas, ranges, and results that pass or fail."""

import numpy as np
import pandas
import pytest

from r2bo import Campaign
from r2bo._lab.campaign import predictor_of
from r2bo.plots import plot_front, plot_leave_one_out
from r2bo.spaces import Choice, Real, Space
from tests.campaign.helpers import advanced, line, measured, trade_off

SQUARE = Space({"x": Real(0, 1), "y": Real(0, 1)})


def test_a_formula_is_neither_told_nor_modelled(tmp_path):
    space = Space({"x": Real(0, 1), "y": Real(0.1, 1, log=True), "kind": Choice(["u", "v"])})
    formulas = {"cost": "x + 9 * abs(y - 0.37) + 2 * (kind == 'u')", "ratio": "x / y"}
    one = Campaign(space, {"gloss": "max", "cost": "min"}, formulas=formulas, seed=0)
    one.ask(8)
    one.write_sheet(tmp_path / "sheet.csv")
    assert list(pandas.read_csv(tmp_path / "sheet.csv"))[-2:] == ["kind", "gloss"]
    results = one.run(lambda x: {"gloss": x["x"]}, 14, progress=False)
    for rows in (results, one.predict(results), one.predicted_front(4)):
        expected = rows.x + 9 * abs(rows.y - 0.37) + 2 * (rows.kind == "u")
        assert (
            rows.cost.to_numpy() == pytest.approx(expected)
            and (rows.ratio == rows.x / rows.y).all()
        )
    assert (rows.cost_sd == 0).all() and (rows.kind == "v").all()
    assert results.y[8:].median() == pytest.approx(0.37, abs=0.005)
    one.tell(results)
    with pytest.warns(UserWarning, match="its formula says otherwise"):
        one.tell(results[:1].assign(cost=99))
    assert one.results.cost[0] == results.cost[0] and one.results["cost (told)"][0] == 99
    assert (
        len(plot_leave_one_out(one)) == 1 and plot_front(one, predicted=True).get_ylabel() == "cost"
    )


@pytest.mark.parametrize("name", ["x", "time"])
def test_an_input_can_be_an_objective(name):
    one = Campaign(SQUARE, {"a": "max", name: "min"}, formulas={name: "x"}, seed=0)
    advanced(one, 4, 4, lambda x: {"a": x["x"] ** 0.5 - (x["y"] - 0.5) ** 2})
    assert len(one.front) >= 8 and (one.front[name] == one.front.x).all()
    assert (one.results.y[-4:] - 0.5).abs().max() < 0.1 and name in one.shortlist(2)


def test_a_limit_on_a_formula_is_kept():
    one = Campaign(SQUARE, {"a": "max"}, {"cost": (None, 1)}, formulas={"cost": "x + y"}, seed=0)
    results = advanced(one, 12, 1, lambda x: {"a": x["x"] * x["y"]}).results
    assert one.front.a[0] == pytest.approx(0.25, abs=0.005) and results.cost[6:].max() < 1.001


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formulas": {"b": "log(x)"}}, "finite all over the space, got -inf at x = 0"),
        ({"formulas": {"b": "a * 2"}}, "unknown name 'a'"),
        ({"formulas": {"a": "x", "b": "x"}}, "must hold a measured result"),
        ({"formulas": {"x": "2 * x"}}, "names of inputs and results"),
        ({"limits": {"a": True}}, "no objectives"),
        ({"ranges": {"a": (1, 0)}}, "lower at most upper"),
        ({"ranges": {"z": (0, 1)}}, r"ranges must name measured numbers, of \['a', 'b'\]"),
    ],
)
def test_bad_declarations_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        line(**options)


@pytest.mark.parametrize(("aim", "sign"), [("max", 1), ("min", -1)])
def test_no_prediction_and_no_gain_lies_outside_a_range(aim, sign):
    x = np.linspace(0, 0.6, 8)
    ranges = {"a": tuple(sorted([0, sign * 100]))}
    one = Campaign(Space({"x": Real(0, 1)}), {"a": aim, "b": "min"}, ranges=ranges, seed=0)
    one.tell({"x": x, "a": sign * 150 * x, "b": x})
    predicted = one.predict({"x": np.linspace(0, 1, 21)})
    assert (sign * predicted.a).between(0, 100).all() and sign * predicted.a[18] > 99
    assert predicted.a[6] == pytest.approx(sign * 45, abs=0.1)
    assert one.ask(4).x.max() < 0.69 and one.predicted_front(8).x.max() < 0.72
    with pytest.warns(UserWarning, match="outside its range"):
        one.tell({"x": 0.7, "a": sign * 101, "b": 0.7})


def test_all_ways_to_say_pass_and_fail(tmp_path):
    one = line(limits={"sticks": True})
    cells = [True, False, "Yes", " no", "PASS", "fail", 1, 0, "TRUE", "passed", "failed", None]
    one.tell([{"x": k / 12, "a": 1, "b": 1, "sticks": cell} for k, cell in enumerate(cells)])
    assert one.results.sticks.tolist() == [True, False] * 4 + [True, True, False, pandas.NA]
    one.results.to_csv(tmp_path / "sheet.csv")
    one.tell(tmp_path / "sheet.csv")
    assert len(one.results) == 12 and "failed" not in repr(one) and one.front.sticks.all()
    for cell in ("maybe", 0.5):
        with pytest.raises(ValueError, match="True or False, yes or no, pass or fail"):
            one.tell({"x": 0.5, "a": 1, "b": 1, "sticks": cell})


@pytest.mark.parametrize("wanted", [True, False])
def test_a_test_is_predicted_as_a_probability_and_kept_to(wanted):
    def f(x):
        return trade_off(x) | {"ok": (x["x"] < 0.6) == wanted}

    one = advanced(line(limits={"ok": wanted}), 6, 4, f)
    chances = one.predict({"x": [0.2, 0.9]}).ok
    assert chances.tolist() == pytest.approx([1.0 * wanted, 1.0 - wanted], abs=0.1)
    assert (one.results.x[-12:] < 0.6).sum() >= 10 and one.front.x.max() > 0.5
    assert one.shortlist(30).x.max() < 0.6 and one.predicted_front(8).x.max() < 0.68


def test_a_known_cost_under_a_test_is_all_that_a_campaign_needs():
    one = Campaign(SQUARE, {"cost": "min"}, {"ok": True}, formulas={"cost": "x + y"}, seed=0)
    advanced(one, 30, 1, lambda x: {"ok": x["x"] > 0.4})
    assert 0.4 < one.front.cost[0] < 0.55


def test_a_region_that_passes_is_sought_while_all_runs_fail():
    one = Campaign(SQUARE, {"a": "max", "b": "min"}, {"ok": True}, seed=0)
    rows = pandas.DataFrame(np.random.default_rng(0).random((10, 2)) / 2, columns=["x", "y"])
    one.tell(measured(rows, trade_off).assign(ok=False))
    batch = one.ask(4)[["x", "y"]]
    assert (
        one.front.empty
        and (batch.max(axis=1) > 0.7).all()
        and not batch.round(2).duplicated().any()
    )


@pytest.mark.parametrize("others", [{}, {"a": None}])
def test_a_later_failed_is_said_of_the_test(others):
    one = line(limits={"ok": True})
    one.tell(measured(one.ask(2), trade_off).assign(ok="pending"))
    one.tell([{"run": 1, "ok": "passed"} | others, {"run": 2, "ok": "failed"} | others])
    assert one.results.ok.tolist() == [True, False] and one.results.a.notna().all()


def test_change_reads_the_words_of_a_result_as_tell_does():
    one = line()
    words = {"ok": ["passed", "failed", "pending"], "c": [0.5, "failed", "pending"]}
    one.tell(measured(one.ask(3), trade_off).assign(**words))
    one.change(limits={"ok": True, "c": (0, 1)})
    assert one.results.ok[:2].tolist() == [True, False] and one.results.ok.isna()[2]
    assert one.results.c.isna().tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("cell", "empty", "has_failed"),
    [
        ({"b": "pending"}, None, False),
        ({"b": None}, "pending", False),
        ({}, None, False),
        ({"b": None}, None, True),
        ({"b": "failed"}, "pending", True),
    ],
)
def test_a_result_that_is_still_awaited_is_no_failure(cell, empty, has_failed):
    one = advanced(line(), 1, 6, trade_off)
    one.tell(one.ask(2).assign(a=0.5, **cell), empty=empty)
    assert predictor_of(one).model.screened.failed.tolist() == [False] * 6 + [has_failed] * 2
    one.tell({"run": 8, "b": "failed"})
    assert predictor_of(one).model.screened.failed[6:].tolist() == [has_failed, True]


@pytest.mark.parametrize("formula", ["sqrt(x - 0.5)", "(x - 0.5) / (x >= 0.5)"])
def test_a_formula_that_is_undefined_in_ruled_out_runs_makes_no_failures(formula):
    one = advanced(line(), 1, 12, trade_off)
    one.change(Space({"x": Real(0.5, 1)}), {"a": "max", "p": "min"}, formulas={"p": formula})
    assert not predictor_of(one).model.screened.failed.any() and one.outliers.empty
    assert one.ask(6).x.min() < 0.505


@pytest.mark.parametrize("ties", [2, 4])
def test_a_chance_tie_does_not_freeze_an_objective(ties):
    def f(x):
        gaps = np.array([x[name] for name in "abcd"]) - [0.9, 0.8, 0.7, 0.3]
        return {"gain": round(100 * np.exp(-1.5 * gaps @ gaps)), "cost": x["a"] + x["b"]}

    one = Campaign(Space(dict.fromkeys("abcd", Real(0, 1))), {"gain": "max", "cost": "min"}, seed=0)
    first = measured(one.ask(10), f)
    one.tell(first.assign(gain=first.gain.clip(upper=first.gain.nlargest(ties).min())))
    assert advanced(one, 5, 4, f).results.gain.max() > 90


@pytest.mark.parametrize(("ranges", "cap"), [({}, 0.4), ({"a": (0, 1)}, None)])
def test_a_value_that_searches_cannot_pass_is_a_cap_unless_a_range_says_otherwise(ranges, cap):
    one = line(ranges=ranges)
    advanced(one, 1, 4, trade_off)
    one.tell(one.results.assign(a=one.results.a.clip(upper=0.4)), replace=True)
    one.tell(one.ask(4).assign(a=0.4, b=1.0))
    model, log = predictor_of(one).model, predictor_of(one).log
    caps = log.strategy.round(model, log.spanned, *log.open_points(), 1).goals.caps
    assert caps == ((cap, np.inf) if cap else ())
