import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from r2bo import guarantees as g


def test_errors_match_the_formulas_by_hand():
    C, A = [3.0, 2.0], [0.5, 0.25]
    assert g.approximate_greedy_error(0.1, 2, 2, 50, C) == pytest.approx(
        math.sqrt(0.04 * math.log(80)) * 3.5
    )
    sampling, model = g.aeui_error(0.1, 2, 2, 200, 50, A, C)
    assert sampling == pytest.approx(math.sqrt(0.04 * math.log(240)) * 3.5)
    assert model == pytest.approx(2 * (0.5 * math.exp(-0.5) + 0.25))
    plain = 2 * (math.exp(-0.5) + 1)
    assert g.mixed_error(0.3, 0.1, 2, 2, 200, 50, 1.0, A, C) == pytest.approx(
        (sampling, 0.7 * plain + 0.3 * model)
    )


@given(epsilon=st.floats(0.01, 1), P=st.integers(1, 20), N=st.integers(1, 200), C=st.floats(0.1, 5))
def test_the_required_samples_reach_the_wanted_error(epsilon, P, N, C):
    J = g.required_samples(epsilon, 0.05, P, N, C)
    assert g.approximate_greedy_error(0.05, P, N, J, C) <= epsilon * (1 + 1e-12)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: g.approximate_greedy_error(1.0, 2, 2, 5), "delta"),
        (lambda: g.approximate_greedy_error(0.1, 2, 2, 5, [1, 1, 1]), "C"),
        (lambda: g.mixed_error(1.5, 0.1, 2, 2, 5, 5, 1, 1), "p"),
        (lambda: g.greedy_factor(3, 0), "P"),
    ],
)
def test_bad_input_is_named(call, name):
    with pytest.raises(ValueError, match=f"^{name} must"):
        call()
