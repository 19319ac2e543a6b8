"""`AtMost`, `Condition`, `when`, `where` and `shared`: whatever is suggested is valid."""

import itertools

import numpy as np
import pandas
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from r2bo import Campaign
from r2bo.spaces import (
    AtMost,
    Choice,
    Condition,
    Context,
    Integer,
    Levels,
    Linear,
    Pool,
    Real,
    Space,
)
from tests.campaign.helpers import RESINS, advanced, coat, coating, measured

AIMS = {"a": "max", "b": "min"}
UNIT = Real(0, 1)


def assert_is_coating(rows):
    amounts = rows[RESINS].to_numpy()
    assert len(rows) and ((amounts != 0).sum(1) <= 4).all() and (amounts >= 0).all()
    assert np.allclose(amounts.sum(1), 1, rtol=0, atol=1e-9)
    assert not ((rows.solvent == "MEK") & (rows.cure > 80)).any() and (rows.cure % 5 == 0).all()
    assert (rows.hours.notna() == rows.primer).all() and rows.hours.dropna().between(1, 10).all()


def test_every_design_of_the_coating_is_valid():
    one = coating()
    for humidity in (30, 45, 60):
        batch = one.ask(12, where={"humidity": humidity}, shared=["cure"])
        assert_is_coating(batch)
        assert batch.cure.nunique() == 1 and (batch.humidity == humidity).all()
        assert len(batch.drop(columns="run").drop_duplicates()) == 12
        one.tell(measured(batch, coat))
    where = {"humidity": 45, "r0": 0, "r1": (0.2, 0.3), "cure": (62, 90), "solvent": ["MEK"]}
    for rows in (one.ask(3, where=where), one.predicted_front(8, where=where)):
        assert_is_coating(rows)
        assert (rows.r0 == 0).all() and rows.r1.between(0.2, 0.3).all()
        assert rows.cure.between(65, 80).all() and (rows.solvent == "MEK").all()
    assert_is_coating(one.question())
    assert (one.ask(2, where={"humidity": 45, "hours": 3}).hours == 3).all()
    assert one.ask(3, where={"humidity": 45}, shared=["hours"]).hours.nunique(dropna=False) == 1


KINDS = [UNIT, Real(0, 1, step=0.125), Real(-1, 2), Levels([0, 0.25, 1]), Integer(0, 2)]
RULES = [
    (
        AtMost(2, ["p", "q", "r", "s"]),
        "(p != 0) * 1 + (q != 0) * 1 + (r != 0) * 1 + (s != 0) * 1 <= 2",
    ),
    (AtMost(1, ["p", "s"]), "p == 0 or s == 0"),
    (Linear(dict.fromkeys("pqrs", 1), 1, 1), "abs(p + q + r + s - 1) < 1e-9"),
    (Linear({"p": 1, "r": 2}, lower=0.7), "p + 2 * r >= 0.7 - 1e-9"),
    *((Condition(t), t) for t in ("p**2 + q**2 <= 0.6", "q == 0 or r == 0", "q * s > 0.1")),
    (Condition("not (kind == 'u' and p > 0.2)"), "not (kind == 'u' and p > 0.2)"),
]


@settings(derandomize=True, deadline=None, max_examples=30)
@given(
    st.lists(st.sampled_from(KINDS), min_size=3, max_size=3),
    st.lists(st.sampled_from(RULES), min_size=1, max_size=3, unique_by=str),
    st.sampled_from([None, "kind == 'v'", "p > 0.3"]),
)
def test_any_mix_of_constraints_gives_valid_runs_or_has_none(kinds, rules, when):
    inputs = dict(zip("pqr", kinds, strict=True)) | {"s": Real(0, 1, when=when)}

    def is_valid(row):
        applies = when is None or eval(when, dict(row))
        filled = row | {"s": row["s"] if applies else 0.0}
        return all(eval(text, dict(filled)) for _, text in rules), applies

    try:
        space = Space(inputs | {"kind": Choice(["u", "v"])}, [rule for rule, _ in rules])
    except ValueError:
        grid = itertools.product(*[[0, 1]] * 3, [0, 0.5, 1], "uv")
        assert not any(is_valid(dict(zip([*"pqrs", "kind"], row, strict=True)))[0] for row in grid)
        assume(False)
    one = Campaign(space, AIMS, seed=0)
    advanced(one, 1, 10, lambda x: {"a": x["p"] + x["q"], "b": x["p"] ** 2 + x["r"]})
    for rows in (one.results, one.ask(2), one.predicted_front(4)):
        for row in rows.to_dict("records"):
            assert is_valid(row) == (True, not np.isnan(row["s"]))


def test_first_points_are_even_under_a_count_and_a_curved_condition():
    names = list("pqrs")
    rules = [Linear(dict.fromkeys(names, 1), 1, 1), AtMost(2, names)]
    rows = Campaign(Space(dict.fromkeys(names, UNIT), rules), AIMS, seed=0).ask(600)[names]
    assert (rows > 0).mean().to_numpy() == pytest.approx(0.5, abs=0.07)
    assert rows.max(axis=1).quantile([0.25, 0.75]).to_numpy() == pytest.approx(
        [0.625, 0.875], abs=0.04
    )
    disc = Space({"p": UNIT, "q": UNIT}, [Condition("p**2 + q**2 <= 1")])
    squares = Campaign(disc, AIMS, seed=0).ask(600).eval("p**2 + q**2")
    assert squares.quantile([0.2, 0.9]).to_numpy() == pytest.approx([0.2, 0.9], abs=0.05)


def test_the_search_reaches_a_curved_boundary_and_never_passes_it():
    disc = Space({"p": UNIT, "q": UNIT}, [Condition("p**2 + q**2 <= 0.8")])
    one = advanced(Campaign(disc, AIMS, seed=0), 4, 4, lambda x: {"a": x["p"], "b": -x["q"]})
    squares = one.results.eval("p**2 + q**2")
    assert squares.max() <= 0.8 and squares[8:].min() > 0.79


def test_the_search_finds_the_best_few_ingredients():
    names = [f"x{k}" for k in range(9)]
    space = Space(dict.fromkeys(names, UNIT), [AtMost(2, names)])
    one = Campaign(space, {"a": "max"}, seed=0)
    advanced(one, 5, 5, lambda x: {"a": sum(k * x[name] for k, name in enumerate(names))})
    assert one.results.a.max() == pytest.approx(15, abs=1e-6)


def test_the_one_support_that_is_valid_is_found():
    names = [f"x{k}" for k in range(30)]
    rules = [Linear({f"x{k}": 1, f"x{k + 1}": 1}, lower=0.1) for k in (3, 4, 11, 12, 20, 21)]
    space = Space(dict.fromkeys(names, UNIT), [*rules, AtMost(3, names)])
    rows = Campaign(space, AIMS, seed=0).ask(5)[names]
    assert list(rows.columns[(rows != 0).any()]) == ["x4", "x12", "x21"]


def test_what_conflicts_is_named():
    inputs = {"p": UNIT, "q": UNIT, "kind": Choice(["u", "v"])}
    rules = [Condition("kind == 'u'"), AtMost(1, ["p", "q"]), Linear({"p": 1, "q": 1}, lower=1.5)]
    with pytest.raises(ValueError, match=r"got: at most 1 of p, q; 1.5 <= p \+ q$"):
        Space(inputs, rules)
    with pytest.raises(ValueError, match="got: p > q; q > p$"):
        Space(inputs, [Condition("p > q"), Condition("p < 0.9"), Condition("q > p")])
    with pytest.raises(ValueError, match="depend on itself, got . on . on ."):
        Space({"p": Real(0, 1, when="q > 0"), "q": Real(0, 1, when="p > 0")})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"where": {}}, r"each context, got none for \['humidity'\]"),
        ({"where": {"humidity": (30, 40)}}, "one value, as it is a context"),
        ({"solvent": "MEK", "r0": 0, "cure": 100}, "of: solvent='MEK'; cure=100; not \\(solvent"),
        ({"r0": 0.7, "r1": (0.5, 1)}, r"r0=0.7; r1=\(0.5, 1\); r0 \+"),
        (dict.fromkeys(RESINS[:5], 0.1), "r4=0.1; .*at most 4"),
        ({"primer": False, "hours": 2}, "of: primer=False; hours=2$"),
        ({"cure": 62}, "from 60 to 120 in steps of 5, got 62"),
        ({"cure": (61, 64)}, r"where\['cure'\] must leave a value"),
        ({"solvent": "oil"}, r"labels of \['water', 'MEK'\], got 'oil'"),
        ({"heat": 1}, r"must name inputs, .* got \['heat'\]"),
        ({"where": {"humidity": 40}, "shared": ["oven"]}, r"shared must name .* got \['oven'\]"),
    ],
)
def test_a_bad_request_is_refused_and_changes_nothing(arguments, message):
    one = coating()
    with pytest.raises(ValueError, match=message):
        one.ask(
            2, **(arguments if "where" in arguments else {"where": arguments | {"humidity": 40}})
        )
    assert one.pending.empty


@pytest.mark.parametrize("oven", [Levels([0, 1]), Choice([0, 1])])
def test_a_shared_value_is_chosen_for_the_whole_batch(oven):
    """One oven has the best single point, a square of 0.36. The other has a front worth 0.5."""

    def f(x):
        return {"a": x["x"], "b": x["x"] - 1} if x["oven"] else {"a": 0.6, "b": -0.6}

    limits = {"a": (0, None), "b": (None, 0)}
    old = pandas.DataFrame(
        itertools.product([0, 0.3, 0.7, 1], [0, 1], [0, 2]), columns=["x", "oven", "day"]
    )
    space = Space({"x": UNIT, "oven": oven, "day": Context(Integer(0, 2))})
    for q, expected in ((2, 0), (12, 1)):
        one = Campaign(space, AIMS, limits, seed=0)
        one.tell(measured(old, f))
        assert (one.ask(q, where={"day": 1}, shared=["oven"]).oven == expected).all()


def test_a_continuous_shared_value_lies_near_its_optimum():
    def f(x):
        return {"a": x["x"] - 3 * (x["heat"] - 0.63) ** 2, "b": x["x"] ** 2}

    one = advanced(Campaign(Space({"x": UNIT, "heat": UNIT}), AIMS, seed=0), 1, 16, f)
    batch = one.ask(6, shared=["heat"])
    assert batch.heat.nunique() == 1 and batch.heat[0] == pytest.approx(0.63, abs=0.04)


def pool():
    rows = itertools.product([0, 1, 2], [0, 1, 2], [60, 80, 100], [True, False], [1, 5])
    table = pandas.DataFrame(rows, columns=["p", "q", "heat", "primer", "hours"])
    rules = [AtMost(1, ["p", "q"]), Condition("heat < 100 or p == 0")]
    table = table.assign(hours=table.hours.where(table.primer))
    return Pool(table, constraints=rules, when={"hours": "primer"})


def test_a_pool_takes_constraints_where_and_shared(tmp_path):
    one = Campaign(pool(), AIMS, seed=0)
    assert len(one.space) == (5 + 5 + 3) * 3
    for q in (10, 6):
        batch = one.ask(q, shared=["heat"])
        assert batch.heat.nunique() == 1
        one.tell(
            measured(batch, lambda x: {"a": x["p"] + x["heat"] / 50, "b": x["p"] ** 2 + x["q"]})
        )
    one.save(tmp_path / "pool.json")
    with pytest.raises(ValueError, match="rows left in the pool at one value of"):
        one.ask(16, shared=["heat"])
    with pytest.raises(ValueError, match="conflict of: p=1; q=2$"):
        one.ask(where={"p": 1, "q": 2, "heat": 60})
    assert_frame_equal(Campaign.load(tmp_path / "pool.json").ask(2), one.ask(2))
    assert (one.ask(2, where={"primer": False}).hours.isna()).all()
    one.ask(19)
    rows = pandas.concat([one.results, one.pending])[list(one.space.inputs)]
    assert len(rows.drop_duplicates()) == 39 and (rows.hours.notna() == rows.primer).all()
    assert rows.eval("p * q == 0 and (heat < 100 or p == 0)").all()


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_inputs_that_do_not_apply_are_empty_in_sheets_and_come_back(suffix, tmp_path):
    inputs = {"primer": Choice([True, False]), "coats": Integer(1, 3, when="primer")}
    inputs["brand"] = Choice(["None", "B"], when="coats > 1")
    one = Campaign(Space(inputs | {"x": UNIT}), AIMS, seed=0)
    batch = one.ask(12)
    assert (batch.brand.notna() == (batch.coats > 1)).all() and batch.brand.nunique() == 2
    one.write_sheet(path := tmp_path / f"sheet{suffix}")
    sheet = (pandas.read_csv if suffix == ".csv" else pandas.read_excel)(path).assign(a=1, b=2)
    one.tell(sheet.drop(columns="run"))
    one.tell(sheet)
    assert_frame_equal(one.results[batch.columns], batch)
    with pytest.raises(ValueError, match="column 'coats' must hold a value of that input"):
        one.tell({"primer": True, "x": 0.5, "a": 1, "b": 2})
    with pytest.warns(UserWarning, match="runs 13 .* 'coats', though it does not apply"):
        one.tell({"primer": False, "coats": 2, "x": 0.5, "a": 7, "b": 2})
    assert np.isnan(one.results.coats[12]) and one.results["coats (told)"][12] == 2


def test_a_mixture_with_a_process_input_repeats_no_run():
    inputs = dict.fromkeys("xyz", Real(0, 1)) | {"heat": Real(60, 120)}
    space = Space(inputs, [Linear(dict.fromkeys("xyz", 1), 1, 1)])
    one = Campaign(space, {"a": "max", "b": "max"}, seed=2)
    for q in (10, 5, 5, 5, 5):
        batch = one.ask(q)
        one.tell(batch.eval("a = x**0.5 + heat / 60").eval("b = y**0.5 + heat / 60"))
    assert not one.results.round(3).duplicated(list(inputs)).any()
