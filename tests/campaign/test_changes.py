"""The model spans everything that was told, and only runs that would be valid now are achieved."""

import itertools
import pickle
import warnings

import moocore
import numpy as np
import pandas
import pytest
import torch
from pandas.testing import assert_frame_equal

import r2bo
from r2bo import Campaign
from r2bo.spaces import Choice, Condition, Context, Levels, Linear, Pool, Real, Space
from tests.campaign.helpers import advanced, coat, coating, line, measured, trade_off

AIMS = {"a": "max", "b": "min"}
UNIT = Real(0, 1)


def f(x):
    return {"a": x["x"] + x["T"] / 10, "b": x["x"] ** 2}


def thirty():
    rows = {"x": np.random.default_rng(0).random(30), "T": [60, 80, 100] * 10}
    return measured(pandas.DataFrame(rows), f)


def after(way, T=None, objectives=AIMS, constraints=()):
    """Return a campaign with those results, which was either changed or built anew."""
    old = Space({"x": UNIT, "T": Levels([60, 80, 100])})
    new = Space({**old.inputs, "T": T or old.inputs["T"]}, constraints)
    one = Campaign(*((old, AIMS) if way == "changed" else (new, objectives)), seed=0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*far outside")
        one.tell(thirty().assign(c=np.nan) if way == "empty column" else thirty())
    if way == "changed":
        one.change(new, objectives)
    return one


WAYS = ["changed", "rebuilt"]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("T", "rules"), [(Levels([60, 80]), []), (Real(60, 80), []), (None, [Condition("T <= 80")])]
)
def test_runs_that_are_ruled_out_do_not_hide_the_front_that_is_allowed(way, T, rules):
    one = after(way, T, constraints=rules)
    assert "10 outside the space" in repr(one) and len(one.results) == 30
    for rows in (one.front, one.shortlist(5), one.predicted_front(8), one.ask(6)):
        assert rows["T"].max() <= 80 and (rows["T"] < 79.9).sum() <= 1 and len(rows) >= 5
        assert np.ptp(rows.x) > 0.5
    assert np.diff(np.sort(rows.x)).min() > 0.02


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("T", [100, Real(99.99, 100), Real(99.99, 100, log=True), 90])
def test_the_model_still_knows_an_input_that_is_fixed(way, T):
    one = after(way, T)
    predicted = one.predict({"x": 0.5, "T": [100, 60]}).a
    assert predicted.tolist() == pytest.approx([10.5, 6.5], abs=0.02)
    batch = one.ask(4)
    assert batch["T"].between(*(2 * [T] if T in (90, 100) else (99.99, 100))).all()
    assert np.diff(np.sort(batch.x)).min() > 0.02 and one.front.empty == (T == 90)


def test_an_optimizer_with_narrower_bounds_fills_the_front_within_them():
    one, rows = r2bo.Optimizer([[0, 60], [1, 80]], 2, maximize=[True, False], seed=0), thirty()
    with pytest.warns(UserWarning, match="do not count as achieved"):
        one.tell(rows[["x", "T"]], rows[["a", "b"]])
    X = one.ask(6)
    assert (X[:, 1] > 79.9).all() and X[:, 0].sort()[0].diff().min() > 0.005


def test_a_typing_error_in_an_input_leaves_the_scale_of_the_model():
    one = advanced(line(), 1, 10, lambda x: {"a": np.sin(9 * x["x"]), "b": x["x"]})
    with pytest.warns(UserWarning, match="far outside"):
        one.tell({"x": 5000, "a": 0.3, "b": 0.5})
    assert one.predict({"x": 0.5}).a[0] == pytest.approx(np.sin(4.5), abs=0.1)


@pytest.mark.parametrize("way", [*WAYS, "empty column"])
def test_an_objective_that_earlier_runs_lack_is_not_a_failure(way):
    one = after(way, objectives=AIMS | {"c": "max"})
    assert one.predict({"x": 0.5, "T": 100}).c.isna().all() and len(one.shortlist(3)) == 3
    assert "failed" not in repr(one)
    advanced(one, 4, 4, lambda x: f(x) | {"c": np.sin(3 * x["x"])})
    assert (one.results["T"][30:34] == 100).all() and (one.results["T"][30:] == 100).mean() > 0.8
    assert one.predict({"x": 0.5, "T": 100}).c[0] == pytest.approx(np.sin(1.5), abs=0.05)


def test_an_optimizer_takes_an_empty_column_for_a_new_objective_also_after_loading(tmp_path):
    one = r2bo.Optimizer([[0, 60], [1, 100]], 3, maximize=[True, False, True], seed=0)
    one.tell(thirty()[["x", "T"]], thirty()[["a", "b"]].assign(c=np.nan))
    one.save(tmp_path / "run.json")
    assert torch.equal(X := one.ask(4), r2bo.Optimizer.load(tmp_path / "run.json").ask(4))
    assert (X[:, 1] > 99).all()


def test_a_run_that_was_made_as_suggested_counts_though_it_was_rounded():
    one = Campaign(Space({"x": Real(0.04, 0.96)}), AIMS, seed=0)
    for q in (4, 4):
        one.tell(measured(one.ask(q).round(1), trade_off))
    assert one.front.x.max() == 1.0
    one.tell({"x": 0.99, "a": 1.0, "b": 0.0})
    assert 9 not in set(one.front.run)


def test_a_change_keeps_numbers_pending_runs_and_answers_and_is_saved(tmp_path):
    def g(x):
        return {"a": x["x"] + (x["base"] == "B"), "b": x["x"] ** 2}

    one = advanced(Campaign(Space({"x": UNIT, "base": Choice([*"ABC"])}), AIMS, seed=0), 2, 6, g)
    pending, results = one.ask(3), one.results
    one.prefer({"a": 2, "b": 1}, {"a": 1, "b": 0})
    space = Space({"oil": Real(0.1, 1), "base": Choice([*"DCA"]), "x": UNIT})
    one.change(space, {"c": "max", "a": "max"}, fill={"oil": 0})
    assert_frame_equal(one.results[results.columns], results)
    assert_frame_equal(one.pending[pending.columns], pending)
    assert (one.results.oil == 0).all() and "1 answered" in repr(one)
    one.tell(measured(pending, g).assign(c=[1.0, 2.0, 1.5]))
    assert one.predict({"x": 0.5, "oil": 0, "base": "B"}).a[0] == pytest.approx(1.5, abs=0.05)
    one.save(tmp_path / "c.json")
    copies = Campaign.load(tmp_path / "c.json"), pickle.loads(pickle.dumps(one)), one
    batches = [copy.ask(3) for copy in copies]
    for copy, batch in zip(copies, batches, strict=True):
        assert_frame_equal(batch, batches[0])
        assert_frame_equal(copy.results, one.results)
    assert batch.run.tolist() == [16, 17, 18] and "B" not in set(batch.base)
    (loaded := copies[0]).change(Space({"x": UNIT, "base": Choice([*"ABCD"]), "oil": UNIT}), AIMS)
    assert_frame_equal(loaded.results[results.columns][:12], results)
    assert loaded._log.answers[0][0][:2] == (2, 1) and loaded.shortlist(1).base[0] == "B"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"space": Space({"x": UNIT})}, "keep every input that has varied .* 'T'"),
        ({"space": Space({"x": UNIT, "T": 80, "z": UNIT})}, r"fill must .* \['z'\] in run 1"),
        ({"space": Space({"x": UNIT, "T": Choice(["hot", "cold"])})}, "numbers as numbers"),
        ({"fill": {"x": 0}}, "fill must name inputs that earlier runs lack"),
        ({"space": Space({"x": UNIT, "T": 80, "z": "u"}), "fill": {"z": "v"}}, "one of .'u'."),
        ({"objectives": {"b": "min", "a": "max"}}, "utility must be given"),
        (
            {
                "objectives": {"a": "max"},
                "limits": {"b": True},
                "utility": r2bo.HypervolumeUtility(),
            },
            "pass or fail",
        ),
        ({"formulas": {"b": "x + z"}}, "unknown name 'z'"),
        ({"ranges": {"z": (0, 1)}}, "ranges must name"),
    ],
)
def test_a_change_that_would_lose_a_result_is_refused_and_changes_nothing(
    change, message, tmp_path
):
    one = after("rebuilt")
    one.change(utility=r2bo.HypervolumeUtility([0, 1]))
    one.save(tmp_path / "before.json")
    with pytest.raises(ValueError, match=message):
        one.change(**change)
    one.save(tmp_path / "after.json")
    assert (tmp_path / "before.json").read_text() == (tmp_path / "after.json").read_text()


def test_further_columns_are_kept_and_can_become_inputs_and_results(tmp_path):
    one = line()
    one.ask(3)
    text = "run;a;b;Notes;lot;humidity (%);sticks\n1;1;2;cloudy;007;41,5;yes\n2;2;3;;12;50;no\n"
    (path := tmp_path / "sheet.csv").write_text(text)
    one.tell(path)
    one.tell({"run": 3, "a": 0, "b": 1, "notes ": "fine", "humidity (%)": 60})
    one.save(tmp_path / "c.json")
    results = (one := Campaign.load(tmp_path / "c.json")).results
    assert results.Notes.fillna("").tolist() == ["cloudy", "", "fine"] and results.lot[0] == "007"
    one.change(Space({"x": UNIT, "humidity": Context(Real(20, 80))}), limits={"sticks": True})
    assert one.results.humidity.tolist() == [41.5, 50, 60]
    assert one.results.sticks.tolist() == [True, False, pandas.NA]
    assert list(one.results.columns) == ["run", "x", "humidity", "a", "b", "sticks", "Notes", "lot"]


def test_discarded_runs_leave_the_model_and_stay_in_the_file(tmp_path):
    one = line()
    sheet = measured(one.ask(8), trade_off)
    sheet.loc[2:3, "a"] += 0.4
    one.tell(sheet)
    for rows, message in (([3, 99], "a told run, got 99"), ({"x": 0.123}, "other inputs")):
        with pytest.raises(ValueError, match=message):
            one.discard(rows)
    one.discard([3])
    one.discard(sheet[3:4].drop(columns="run"))
    for again in (sheet, sheet.drop(columns="run")):
        one.tell(again)
    one.save(tmp_path / "c.json")
    one = Campaign.load(tmp_path / "c.json")
    assert_frame_equal(one.discarded, sheet[2:4].reset_index(drop=True))
    assert one.results.run.tolist() == [1, 2, 5, 6, 7, 8] and one.ask().run[0] == 9
    assert one.predict(sheet[2:3]).a[2] == pytest.approx(sheet.x[2], abs=0.01)
    one.tell(sheet, replace=True)
    assert_frame_equal(one.results, sheet)


def test_a_discarded_row_of_a_pool_is_offered_again_and_a_pool_can_change():
    table = pandas.DataFrame(itertools.product([0, 0.5, 1], [60, 80, 100]), columns=["x", "T"])
    one = advanced(Campaign(Pool(table), AIMS, seed=0), 1, 9, f)
    one.change(Pool(table[table["T"] <= 80]))
    assert (one.front["T"] == 80).all() and len(one.front) == 3
    one.discard(gone := one.front[1:2])
    assert one.ask()[["x", "T"]].to_numpy().tolist() == gone[["x", "T"]].to_numpy().tolist()


def test_a_run_in_another_context_informs_the_model_and_is_not_achieved():
    def g(x):
        miss = (x["y"] - 0.3) ** 2
        return {"a": x["x"] - 4 * miss + (x["product"] == "old"), "b": x["x"] ** 2 + miss}

    space = Space({"x": UNIT, "y": UNIT, "product": Context(Choice(["old", "new"]))})
    one = Campaign(space, AIMS, seed=0)
    for product, q in (("old", 10), ("old", 10), ("new", 3), ("new", 5)):
        one.tell(measured(one.ask(q, where={"product": product}), g))
    last = one.results[-5:]
    assert (last.y - 0.3).abs().median() < 0.05 and np.ptp(last.x) > 0.5
    assert set(one.front["product"]) == {"old", "new"}
    for where, product in ((None, "new"), ({"product": "old"}, "old")):
        for rows in (one.shortlist(3, where=where), one.predicted_front(3, where=where)):
            assert rows["product"].tolist() == [product] * 3


def test_where_does_not_change_what_is_achieved():
    one = line()
    one.tell(measured(pandas.DataFrame({"x": [0, 0.1, 0.2, 0.3, 0.45, 0.5, 0.8, 1]}), trade_off))
    assert one.ask(where={"x": (0.46, 0.79)}).x[0] == pytest.approx(0.65, abs=0.04)
    assert set(one.shortlist(5, where={"x": (0.25, 0.6)}).x) == {0.3, 0.45, 0.5}


def test_the_coating_resumes_exactly(tmp_path):
    one = coating()
    one.run(coat, 12, progress=False, where={"humidity": 40}, save_to=tmp_path / "c.json")
    other = Campaign.load(tmp_path / "c.json")
    assert_frame_equal(one.results, other.results)
    assert_frame_equal(*(c.ask(3, where={"humidity": 50}, shared=["cure"]) for c in (one, other)))


@pytest.mark.parametrize("kind", [r2bo.HypervolumeUtility, r2bo.StandardR2Utility])
@pytest.mark.parametrize("aim", ["min", 0.5])
def test_turning_an_objective_round_needs_a_new_point(kind, aim):
    one = line(utility=kind([0.0, np.nan]))
    with pytest.raises(ValueError, match="utility must be given for the new aim of 'a'"):
        one.change(objectives={"a": aim, "b": "min"})
    one.change(objectives={"a": "max", "b": aim})
    one.change(objectives={"a": aim, "b": "min"}, utility=kind([1.0, 1.0]))
    assert one.objectives == {"a": aim, "b": "min"}


def test_a_result_that_becomes_an_input_keeps_its_values_before_fill():
    one = line(limits={"t": (None, 90)})
    one.tell(measured(one.ask(3), trade_off).assign(t=[20, None, 70]))
    one.change(Space({"x": UNIT, "t": Context(Real(0, 100))}), limits={}, fill={"t": 25})
    assert one.results.t.tolist() == [20, 25, 70] and list(one.results) == ["run", *"xtab"]


@pytest.mark.parametrize("corrected", [0.123, np.nan])
def test_an_old_sheet_cannot_undo_a_correction_while_its_result_is_dropped(corrected, tmp_path):
    one = advanced(line(), 1, 3, trade_off)
    old = one.results
    one.tell({"run": 1, "b": corrected}, replace=True)
    one.change(objectives={"a": "max"})
    one.save(tmp_path / "c.json")
    one = Campaign.load(tmp_path / "c.json")
    one.tell(old[1:])
    for objectives in (AIMS, AIMS):  # while it is dropped, and once it is back
        with pytest.raises(ValueError, match="row 0, column 'b' .* unless replace=True"):
            one.tell(old)
        one.change(objectives=objectives)
    np.testing.assert_equal(one.results.b.to_numpy(), [corrected, *old.b[1:]])


@pytest.mark.parametrize("seed", range(3))
def test_shared_batches_repeat_no_grid_point_while_a_whole_value_is_untried(seed):
    space = Space({"T": Levels([60, 80, 100, 120]), "x": Real(0, 1, step=0.2)})
    one = Campaign(space, AIMS, seed=seed)
    for _ in range(4):
        one.tell(measured(one.ask(4, shared=["T"]), f))
    assert not one.results.duplicated(["T", "x"]).any()


def product(table):
    x, is_new = table[list("xyz")].to_numpy(), (table.p == "new").to_numpy()
    gaps = x - np.where(is_new[:, None], [0.8, 0.2, 0.7], [0.3, 0.6, 0.4])
    a = 2 * (gaps**2).sum(1) + 0.1 * np.sin(9 * x[:, 0]) + is_new
    return table.assign(a=a, b=2 * ((gaps + 0.15) ** 2).sum(1) + is_new)


def test_a_few_runs_of_a_new_product_do_as_well_beside_many_old_ones():
    inputs = dict.fromkeys("xyz", UNIT) | {"p": Context(Choice(["old", "new"]))}
    gains = []
    for old in (0, 1500):
        one = Campaign(Space(inputs), {"a": "min", "b": "min"}, seed=0)
        table = pandas.DataFrame(np.random.default_rng(1).random((30 + old, 3)), columns=[*"xyz"])
        one.tell(told := product(table.assign(p=["new"] * 30 + ["old"] * old)))
        assert (one.predict(told[:30]).a - told.a[:30]).abs().max() < 0.02
        new = product(one.ask(6, where={"p": "new"}))
        before, after = (
            moocore.hypervolume(rows[["a", "b"]], [1.5, 1.5])
            for rows in (told[:30], pandas.concat([told[:30], new]))
        )
        gains.append(after - before)
    assert gains[1] > 0.9 * gains[0]


def square(low, high, **options):
    return Space(dict.fromkeys("xy", Real(low, high, **options)))


def bowls(run):
    x, y = run["x"] - 500, run["y"] - 500
    return {"a": -(x**2) - (y - 0.2) ** 2, "b": (x - 0.3) ** 2 + y**2}


def test_tolerances_follow_the_present_range():
    one = advanced(Campaign(square(0, 1000), AIMS, seed=0), 1, 12, bowls)
    one.change(Space(square(500, 502).inputs, [Linear({"x": 1, "y": -1}, 0, 0)]))
    one.tell({"x": 500.5, "y": 500.5, "a": 1.0, "b": None})
    one.tell({"x": 501.0, "y": 501.0, "a": None, "b": 3.0})
    one.tell({"x": 501.0, "y": 501.3, "a": 9.0, "b": 0.0})
    assert len(one.results) == 15 and "13 outside the space" in repr(one)
    asked = one.ask()
    one.tell(asked.drop(columns="run").eval("x = x + 0.1").assign(a=0, b=0))
    assert len(one.pending) == 1


def test_remote_runs_are_left_out_of_the_search_and_are_still_predicted():
    one = advanced(Campaign(square(0, 1000), AIMS, seed=0), 1, 12, bowls)
    one.change(square(499, 501))
    old, new = np.split(advanced(one, 6, 2, bowls).results.index, [12])
    errors = (one.predict(one.results).a - one.results.a).abs()
    assert errors[new].max() < 0.01 and errors[old].max() < 0.01 * one.results.a.std()
    assert one.outliers.empty and "failed" not in repr(one)
    # The whole front has 0.247. A model that keeps the remote runs reaches about 0.2.
    assert moocore.hypervolume(one.front[["a", "b"]] * [-1, 1], ref=[0.5, 0.5]) > 0.22
