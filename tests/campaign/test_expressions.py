"""The language of expressions, against Python's own reading of the same text."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from r2bo._lab.spaces import Expression, Source, domain_of, expressions
from r2bo._lab.spaces.parser import MAX_DEPTH, MAX_LENGTH
from r2bo._search.constraints import conflict
from r2bo.spaces import Choice, Condition, Real, Space

LABELS = ["water", "MEK", None]
INPUTS = {
    "x": Real(-2, 2),
    "yield": Real(-2, 2),
    "cure time": Real(-2, 2),
    "solvent": Choice(LABELS),
    "primer": Choice([True, False]),
    "wells": Choice([24, 6]),
}
AXES = domain_of(Space(INPUTS)).axes
RNG = np.random.default_rng(0)
VALUES = np.column_stack([RNG.uniform(-2, 2, (12, 3)), RNG.integers([3, 2, 2], size=(12, 3))])
seeded = settings(derandomize=True, deadline=None, max_examples=200)


def built(text, is_test=False):
    return Expression(Source("formula", text), AXES, is_test)


def in_python(text, row):
    names = dict(zip(["x", "y", "t"], row[:3].tolist(), strict=True))
    names |= {"solvent": LABELS[int(row[3])], "primer": not row[4], "wells": [24, 6][int(row[5])]}
    names |= {"sqrt": math.sqrt, "exp": math.exp, "log": math.log}
    return eval(text.replace("`cure time`", "t").replace("yield", "y"), names)


def joined(*parts):
    return st.tuples(*(st.just(p) if isinstance(p, str) else p for p in parts)).map(" ".join)


NUMBERS = st.recursive(
    st.sampled_from(["x", "yield", "`cure time`", "wells", "primer", "2", ".5", "3e-1", "1."]),
    lambda part: (
        joined(part, st.sampled_from("+-*"), part)
        | joined("-", part)
        | joined("(", part, ")")
        | joined(part, "/ ( 1 + abs (", part, ") )")
        | joined("- (", part, ") ** 2")
        | joined("2 ** - sqrt ( abs (", part, ") )")
        | joined(st.sampled_from(["min (", "max ("]), part, ",", part, ")")
    ),
    max_leaves=7,
)
ORDERS = st.sampled_from(["<", "<=", ">", ">="])
TESTS = st.recursive(
    joined(NUMBERS, ORDERS, NUMBERS)
    | joined(NUMBERS, ORDERS, NUMBERS, ORDERS, NUMBERS)
    | st.sampled_from(
        ["primer", "True", "solvent == 'MEK'", "None != solvent", "wells in [6, 96]"]
        + ['solvent not in ("water", None)', "primer == False", "solvent in ('MEK',)"]
    ),
    lambda part: (
        joined(part, st.sampled_from(["and", "or"]), part)
        | joined("not", part)
        | joined("(", part, ")")
    ),
    max_leaves=5,
)


@seeded
@given(NUMBERS)
def test_a_number_is_what_python_computes(text):
    expected = [float(in_python(text, row)) for row in VALUES]
    assert 1.0 * built(text)(VALUES) == pytest.approx(expected, rel=1e-9, abs=1e-12)


@seeded
@given(TESTS)
def test_a_test_is_what_python_computes_and_its_margin_has_that_sign(text):
    one, expected = built(text, True), np.array([in_python(text, row) for row in VALUES])
    assert np.array_equal(one(VALUES), expected)
    assert (np.where(expected, 1, -1) * one.margins(VALUES) <= 0).all()


PIECES = [*"x()[],.+-*/<>=!'\"`\\\n\0 1e_:{}@#%µ", "not", "and", "in", "min", "solvent", "primer"]


@settings(seeded, max_examples=1500)
@given(st.lists(st.sampled_from(PIECES), max_size=9).map("".join) | st.text(max_size=12))
def test_any_text_gives_a_value_for_each_row_or_is_refused_with_its_place(text):
    try:
        one = built(text)
    except ValueError as error:
        assert "at character" in str(error)
    else:
        assert one(VALUES).shape == (len(VALUES),)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x + z > 1", "character 5 .* unknown name 'z'"),
        ("x.real > 1", "character 2 .* an attribute"),
        ("__import__('os') > 1", "character 1 .* a call of '__import__'"),
        ("solvent == 'mek'", r"labels \['water', 'MEK', None\] at character 12"),
        ("solvent > 1", "a number or a test at character 1"),
        ("solvent == x", "a label to compare a label with at character 12"),
        ("x + 1", "true or false"),
        ("x ^ 2 < 1", r"a power is written \*\*"),
        ("x[0] < 1", "character 2"),
        ("sqrt(x, x) < 1", "one argument of sqrt"),
        ("x < 1e999", "a finite number"),
        ("", "got its end"),
        ("(" * 1000 + "primer" + ")" * 1000, f"at most {MAX_DEPTH} levels"),
        ("-" * 1000 + "x < 1", f"at most {MAX_DEPTH} levels"),
        ("x**" * 1000 + "x < 1", f"at most {MAX_DEPTH} levels"),
        ("x+" * MAX_LENGTH, "at most 4,000 characters"),
    ],
    ids=lambda text: text[:12],
)
def test_a_refusal_says_what_and_where(text, message):
    with pytest.raises(ValueError, match=message):
        Space(INPUTS, [Condition(text)])


def test_the_longest_sum_and_the_deepest_nesting_are_computed():
    assert built("+".join("x" * 2000))(VALUES) == pytest.approx(2000 * VALUES[:, 0])
    deep = "abs(" * MAX_DEPTH + "x" + ")" * MAX_DEPTH
    assert np.array_equal(built(deep)(VALUES), np.abs(VALUES[:, 0]))


@given(st.integers(0, 30), st.integers(0, 30), st.integers(-1, 1))
def test_every_comparison_of_decimals_is_as_in_exact_arithmetic(first, second, excess):
    values = np.array([[first / 10, second / 10, 0, 0, 0, 0]])
    limit = (first + second - excess) / 10
    for symbol in ("<", "<=", ">", ">=", "==", "!="):
        expected = eval(f"{excess} {symbol} 0")
        assert built(f"x + yield {symbol} {limit}", True)(values) == expected
        assert built(f"x + yield - {limit} {symbol} 0", True)(values) == expected


@pytest.mark.parametrize("pattern", ["0 <= ({}) <= 1", "({}) in [0, 1, 2]"])
def test_the_work_grows_with_the_length_however_deep_the_nesting(pattern, monkeypatch):
    text, calls, equal = "x", [], expressions._equal
    for _ in range(MAX_DEPTH - 1):
        text = pattern.format(text)
    monkeypatch.setitem(expressions._OPERATIONS, "==", lambda *a: calls.append(1) or equal(*a))
    monkeypatch.setattr(expressions, "_equal", expressions._OPERATIONS["=="])
    assert built(text, True)(VALUES).all() and 0 < len(calls) < len(text)


def test_a_negative_number_among_text_labels_is_a_label():
    axes = domain_of(Space({"c": Choice([-1, "off", 1])})).axes
    test = Expression(Source("Condition", "c == -1 or c in [-1, 'off']"), axes, True)
    assert test(np.arange(3.0)[:, None]).tolist() == [True, True, False]


@given(st.sets(st.integers(0, 63), min_size=1, max_size=3))
def test_a_conflict_among_many_parts_is_found_in_few_tests(clash):
    tests = []
    found = conflict(range(64), lambda some: tests.append(1) or clash <= set(some))
    assert found == sorted(clash) and len(tests) <= 1 + 12 * len(clash)
