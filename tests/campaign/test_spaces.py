import itertools

import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import r2bo
from r2bo.spaces import Choice, Integer, Levels, Linear, Pool, Real, Space
from tests.campaign.helpers import advanced, assert_valid, campaign, measured


def over(space, **options):
    return r2bo.Campaign(space, {"a": "max", "b": "max"}, seed=0, **options)


def test_every_suggestion_is_a_valid_recipe_and_later_ones_are_good():
    results = advanced(campaign(), 9).results
    assert_valid(results)
    late = results[-12:]
    assert (late.base == "=CsOPiv").mean() > 0.7 and abs(late.temperature.median() - 80) <= 5


def test_a_mixture_is_sampled_evenly():
    names = list("uvwxy")
    space = Space(dict.fromkeys(names, Real(0, 1)), [Linear(dict.fromkeys(names, 1), 1, 1)])
    batch = over(space).ask(500)
    assert all(stats.kstest(batch[name], stats.beta(1, 4).cdf).statistic < 0.08 for name in names)


def test_a_log_input_in_a_mixture_is_spread_over_its_decades():
    inputs = {"x": Real(0, 1), "y": Real(0, 1), "trace": Real(1e-5, 1e-1, log=True)}
    batch = over(Space(inputs, [Linear(dict.fromkeys(inputs, 1), 1, 1)])).ask(100)
    assert np.allclose(batch[list(inputs)].sum(axis=1), 1, rtol=0, atol=1e-9)
    assert np.histogram(np.log10(batch.trace), 4, (-5, -1))[0].min() > 15


KINDS = [Real(0, 6), Real(0.5, 6, log=True), Real(0, 6, step=0.5), Integer(0, 6), Levels([0, 1, 4])]


@given(
    st.lists(st.sampled_from(KINDS), min_size=2, max_size=4),
    st.lists(
        st.tuples(
            st.lists(st.integers(-3, 3), min_size=4, max_size=4), st.sampled_from([0, 0.5, 2])
        ),
        min_size=1,
        max_size=2,
    ),
)
def test_any_constraints_that_a_point_meets_give_valid_first_suggestions(kinds, rows):
    inputs, constraints = dict(zip("wxyz", kinds, strict=False)), []
    for coefficients, slack in rows:  # each is met where all inputs are one
        terms = dict(zip(inputs, coefficients, strict=False))
        constraints.append(Linear(terms, sum(terms.values()) - slack, sum(terms.values()) + slack))
    batch = over(Space(inputs, constraints)).ask(6)
    for one in constraints:
        total = batch[list(inputs)] @ list(one.coefficients.values())
        assert total.between(one.lower - 1e-8, one.upper + 1e-8).all()
    for name, kind in inputs.items():
        allowed = getattr(kind, "values", None) or np.arange(0, 6.1, kind.step or 7)
        assert batch[name].between(0, 6).all() and (
            len(allowed) == 1 or batch[name].isin(allowed).all()
        )


def test_the_search_follows_two_constraints_to_the_optimum_on_their_edge():
    inputs = dict.fromkeys("xyz", Real(0, 1))
    space = Space(
        inputs, [Linear(dict.fromkeys("xyz", 1), 1, 1), Linear({"x": 1, "y": -1}, upper=0.1)]
    )
    one = r2bo.Campaign(space, {"a": "min"}, seed=0)
    advanced(
        one, 20, 1, lambda p: {"a": (p["x"] - 0.7) ** 2 + (p["y"] - 0.1) ** 2 + (p["z"] - 0.2) ** 2}
    )
    assert one.front.iloc[0][list("xyz")].tolist() == pytest.approx([0.45, 0.35, 0.2], abs=0.01)
    assert (one.results.x - one.results.y).max() < 0.1 + 1e-9


def test_a_mixture_in_steps_sums_exactly_and_is_not_repeated():
    names = list("uvwxyz")
    space = Space(
        dict.fromkeys(names, Real(0, 1, step=0.05)), [Linear(dict.fromkeys(names, 1), 1, 1)]
    )
    rows = advanced(over(space), 5, 4, lambda p: {"a": p["u"] * p["v"], "b": p["w"]}).results[names]
    assert set(rows.to_numpy().ravel()) <= {k / 20 for k in range(21)}
    assert np.allclose(rows.sum(axis=1), 1) and not rows.duplicated().any()


def test_fixed_inputs_are_shown_and_count_in_constraints():
    inputs = {"x": Real(0, 1), "y": Real(0, 1), "salt": 0.25, "lab": "north", "z": Real(2, 2)}
    one = over(Space(inputs, [Linear({"x": 1, "y": 1, "salt": 1}, 1, 1)]))
    results = advanced(one, 3, 3, lambda p: {"a": p["x"], "b": p["y"]}).results
    assert np.allclose(results.x + results.y, 0.75)
    assert set(zip(results.salt, results.lab, results.z, strict=True)) == {(0.25, "north", 2)}


def test_descriptors_carry_results_over_to_untried_labels():
    sizes = dict(zip("abcdefghijkl", np.linspace(0, 1, 12), strict=True))
    table = pandas.DataFrame({"size": sizes})[::-1]
    one = r2bo.Campaign(Space({"ligand": Choice(list(sizes), table)}), {"y": "max"}, seed=0)
    one.tell([{"ligand": k, "y": -((sizes[k] - 0.55) ** 2)} for k in "aceil"])
    assert one.ask().ligand[0] == "g"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Real(1, 0), "high must be"),
        (lambda: Real(0, 1, log=True), "low must be positive"),
        (lambda: Real(0, 1, step=0), "step must be"),
        (lambda: Integer(0, 1.5), "high must be an integer"),
        (lambda: Levels([]), "values must be a non-empty"),
        (lambda: Choice("ab"), "labels must be a list"),
        (lambda: Choice([1, "1"]), "look different"),
        (lambda: Choice(["a", "b"], {"a": [1]}), r"none for \['b'\]"),
        (lambda: Choice(["a", "b"], [[1], [1]]), "tell the labels apart"),
        (lambda: Linear({"x": 1}), "must have a limit"),
        (lambda: Space({"x": (0, 1)}), r"inputs\['x'\] must be a Real"),
        (lambda: Space({"x": 1}), "one that can vary"),
        (lambda: Space({"c": Choice(["a", "b"])}, [Linear({"c": 1}, 0)]), "numeric inputs"),
        (lambda: Pool({"x": [1, np.nan]}), "row 1 of 'x'"),
        (lambda: over(Space({"A ": Real(0, 1)})), "more than case"),
        (lambda: r2bo.Campaign(Space({"x": Real(0, 1)}), {"a": "most"}), "a number to match"),
        (lambda: over(Space({"x": Real(0, 1)}), limits={"a": (2, 1)}), "lower at most upper"),
        (lambda: over({"x": Real(0, 1)}), "space must be a Space"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_an_empty_space_is_refused_naming_only_the_constraints_at_fault():
    inputs = {"x": Integer(0, 9), "y": Levels([2, 4]), "z": Real(0, 1)}
    with pytest.raises(ValueError, match=r"got: 2 x \+ y = 7$"):
        Space(inputs, [Linear({"z": 1}, upper=0.5), Linear({"x": 2, "y": 1}, 7, 7)])
    with pytest.raises(ValueError, match=r"got: z <= 0.2; 0.3 <= z$"):
        Space(inputs, [Linear({"z": 1}, upper=0.2), Linear({"x": 1}, 1), Linear({"z": 1}, 0.3)])


def test_a_pool_gives_each_row_once_and_says_when_it_runs_out():
    rows = list(itertools.product(["None", "KOH", "TEA"], [0.057, 0.1, 0.153], [90, 120]))[:-1]
    one = over(Pool(pandas.DataFrame(rows + rows[:3], columns=["base", "amount", "heat"])))
    one.tell({"base": "KOH", "amount": 0.06, "heat": 90, "a": 0, "b": 0})
    one.abandon(first := one.ask(2))
    advanced(one, 4, 3, lambda p: {"a": p["amount"] * len(p["base"]), "b": p["heat"]})
    with pytest.raises(ValueError, match="at most the 2 rows left"):
        one.ask(3)
    asked = pandas.concat([first, one.results[1:], one.ask(2)])[["base", "amount", "heat"]]
    assert sorted(map(tuple, asked.to_numpy())) == sorted(set(rows) - {("KOH", 0.057, 90)})
    with pytest.raises(ValueError, match="pool has run out"):
        one.ask()


def test_a_large_pool_is_searched_to_its_best_row():
    table = pandas.DataFrame(np.random.default_rng(0).random((40_000, 3)), columns=list("xyz"))

    def f(p):
        return {"a": (p["x"] - 0.3) ** 2 + (p["y"] - 0.6) ** 2 + (p["z"] - 0.5) ** 2}

    one = r2bo.Campaign(Pool(table), {"a": "min"}, seed=0)
    one.tell(measured(table[:20], f))
    assert advanced(one, 3, 1, f).results.a.min() == f(table)["a"].min()


def test_levels_that_differ_by_float_error_give_each_row_once_as_it_is_in_the_table(tmp_path):
    rows = [(a / 10, b / 10, 1 - a / 10 - b / 10) for a in range(11) for b in range(11 - a)]
    over(Pool(pandas.DataFrame(rows, columns=list("xyz")))).save(tmp_path / "c.json")
    one = r2bo.Campaign.load(tmp_path / "c.json")
    advanced(one, 6, 11, lambda p: {"a": p["x"], "b": p["z"] - p["y"]})
    assert sorted(map(tuple, one.results[list("xyz")].to_numpy())) == sorted(rows)


def test_a_told_row_that_is_not_in_the_pool_uses_none_up():
    one = over(Pool({"heat": [90, 120]}))
    one.tell({"heat": 100, "a": 0, "b": 0})
    assert sorted(one.ask(2).heat) == [90, 120]


def test_rounded_rows_of_a_continuous_pool_settle_their_runs():
    one = over(
        Pool(pandas.DataFrame(np.random.default_rng(0).random((5000, 2)), columns=["x", "y"]))
    )
    one.tell(one.ask(8).round(3).drop(columns="run").assign(a=1.0, b=2.0))
    assert one.pending.empty and len(one.results) == 8


def test_a_fixed_input_that_is_told_otherwise_gives_a_warning():
    with pytest.warns(UserWarning, match="80 in input heat"):
        over(Space({"x": Real(0, 1), "heat": 25})).tell({"x": 0.5, "heat": 80, "a": 0, "b": 0})


def test_log_inputs_fill_their_space_as_rejection_sampling_does():
    inputs = dict.fromkeys("xyz", Real(1e-19, 1e-6, log=True))
    rules = [Linear({"x": 1, "y": 1}, upper=1e-9), Linear({"z": 1, "x": -1}, upper=0)]
    batch = over(Space(inputs, rules)).ask(256)
    assert (batch.x + batch.y <= 1e-9).all() and (batch.z < 0.999 * batch.x).mean() > 0.99
    a, b, c = drawn = 10 ** np.random.default_rng(0).uniform(-19, -6, (3, 20_000))
    for name, expected in zip("xyz", drawn[:, (a + b <= 1e-9) & (c <= a)], strict=True):
        assert stats.ks_2samp(batch[name], expected).statistic < 0.1


@given(
    st.lists(st.integers(-15, 15), min_size=3, max_size=3),
    st.integers(-15, 15),
    st.booleans(),
    st.sampled_from([1e-3, 1e-9]),
)
def test_the_units_of_inputs_and_constraints_make_no_difference(powers, power, log, small):
    units = dict(zip("xyz", 10.0 ** np.array(powers), strict=True))
    inputs = {name: Real(1e-12 * unit * log, unit, log) for name, unit in units.items()}
    x, y, z = (10.0**power / unit for unit in units.values())
    rules = [
        Linear({"x": x, "y": y}, 10.0**power * small, 10.0**power * small),
        Linear({"z": z, "x": -x}, upper=0),
    ]
    batch = over(Space(inputs, rules)).ask(16)[list(units)] / list(units.values()) / small
    assert np.allclose(batch.x + batch.y, 1, rtol=1e-6 + 1e-10 / small * (not log))
    assert (batch.z <= batch.x + 1e-6).all() and batch.x.nunique() > 12 and batch.z.nunique() > 12
    with pytest.raises(ValueError, match="must leave some point"):
        Space(inputs, [*rules, Linear({"z": z}, lower=2 * 10.0**power * small)])


def test_a_descriptor_table_may_have_columns_of_text():
    table = pandas.DataFrame({"name": ["b", "a"], "size": [2, 1], "smiles": ["CC", "C"]})
    with pytest.warns(UserWarning, match="'smiles' is text"):
        assert Choice(["a", "b"], table).descriptors == ((1.0,), (2.0,))
    with pytest.raises(ValueError, match="column 'size', got 'n.d.'. Fill it in"):
        Choice(["a", "b"], table[["name"]].assign(size=[2, "n.d."]))


def test_the_label_none_is_shown_as_none():
    one, seen = over(Space({"base": Choice(["KOH", None]), "x": Real(0, 1)})), []
    one.run(lambda p: seen.append(p["base"]) or {"a": p["x"], "b": -p["x"]}, 7, progress=False)
    for table in (one.ask(4), one.results, one.front, one.shortlist(7), one.predict(one.results)):
        assert {*table.base} <= {"KOH", None}
    assert {*seen} == {*one.results.base} == {"KOH", None}
