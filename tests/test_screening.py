"""Which values the model leaves out, seen through a campaign."""

import numpy as np
import pandas
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import r2bo
from r2bo.spaces import Real, Space
from tests.helpers import bowls, rand, tensor


def told(X, Y):
    X, Y = pandas.DataFrame(np.array(X)).add_prefix("x"), pandas.DataFrame(np.array(Y))
    Y = Y.add_prefix("y")
    one = r2bo.Campaign(Space(dict.fromkeys(X, Real(0, 1))), dict.fromkeys(Y, "max"), seed=0)
    one.tell(X.join(Y))
    return one


def left_out(X, Y):
    return [(run - 1, name) for run, name, _ in told(X.numpy(), Y.numpy()).outliers.to_numpy()]


def test_a_lone_peak_and_values_tied_near_zero_are_no_outliers():
    X = torch.cat([0.4 * rand(12, 2), tensor([[0.9, 0.9]]), rand(20, 2)])
    peak = torch.cat([0.01 * rand(12), tensor([5.0] + [torch.nan] * 20)])
    ties = torch.cat([-0.5 - rand(13), -1e-17 * rand(20)])
    assert left_out(X, torch.stack([peak, ties], -1)) == []


def test_the_largest_of_values_that_span_many_decades_are_no_outliers():
    X = rand(14, 6)
    y = -tensor([1e-7, 3, 2e-3, 1e-5, 0.02, 4e-6, 1e-4, 3e-7, 1.5, 0.01, 1e-6, 5e-4, 2e-5, 8e-3])
    assert left_out(X, torch.stack([y, y.where(y > -2, -1e30)], -1)) == [(1, "y1")]


def test_a_long_tail_is_not_cut_off_once_the_search_crowds_at_its_best_end():
    X = rand(16, 10)
    X[10:, :2] = 1.0  # where the products vanish
    Y = -(X * torch.pi / 2).cos().cumprod(-1)[:, 5:]
    Y[:10, 0] = -tensor([4e-6, 3e-5, 2e-4, 1e-3, 3e-3, 7e-3, 0.02, 0.03, 0.04, 0.05])
    assert left_out(X, Y) == []


def test_the_first_values_of_a_search_that_has_converged_are_no_outliers():
    X = torch.cat([rand(8, 2), 0.3 + 1e-3 * torch.randn(30, 2, dtype=torch.double)])
    assert left_out(X, -(X - 0.3).square().sum(-1, True)) == []


@pytest.mark.parametrize("unit", [1.0, 1e-19])
def test_diverged_runs_are_outliers_however_many_decades_they_span(unit):
    X = rand(20, 2)
    Y = bowls(X)
    Y[[1, 4, 6, 12], 0] = -tensor([300, 1e5, 1e9, 1e40])
    assert left_out(X, unit * Y) == [(row, "y0") for row in (1, 4, 6, 12)]


@settings(max_examples=10)
@given(st.permutations(range(60)))
def test_the_order_of_the_rows_changes_nothing(order):
    x = np.linspace(0, 1, 60)[:, None]
    y, points = np.where(x <= 0.16, -1e6, np.sin(6 * x)), pandas.DataFrame({"x0": [0.3, 0.55, 0.9]})
    first, second = told(x, y), told(x[order], y[order])
    assert first.predict(points).y0.tolist() == pytest.approx(np.sin(6 * points.x0), abs=1e-3)
    assert_frame_equal(first.predict(points), second.predict(points))
    assert sorted(np.array(order)[second.outliers.run - 1]) == list(range(10))
    assert_frame_equal(first.ask(), second.ask(), check_exact=True)
    means = [
        r2bo.fit_model(x[rows], y[rows], [[0], [1]]).posterior(tensor(points.to_numpy())).mean
        for rows in (slice(None), order)
    ]
    torch.testing.assert_close(*means)


def with_hit(seed):
    rng = np.random.default_rng(seed)
    X, y = rng.random((25, 3)), np.append(rng.uniform(2, 12, 24), 85)
    return told(X, y[:, None]), dict(zip(["x0", "x1", "x2"], X[-1], strict=True))


@pytest.mark.parametrize("seed", range(4))
def test_a_far_good_value_stays_and_is_repeated_once(seed):
    one, hit = with_hit(seed)
    assert one.outliers.empty and one.shortlist(1).run[0] == 25 and one.predict(hit).y0[0] > 70
    batch = pandas.concat([one.ask(2), one.ask(2)]).set_index("run")
    assert np.isclose(batch, list(hit.values())).all(1).tolist() == [True, False, False, False]
    one.tell({"run": 26, "y0": 83})
    assert one.outliers.empty and one.predict(hit).y0[0] == pytest.approx(84, abs=6)
    assert not np.isclose(one.ask(2).drop(columns="run"), list(hit.values())).all(1).any()


@pytest.mark.parametrize("seed", range(4))
def test_only_a_repeat_that_contradicts_it_takes_it_out(seed):
    one, hit = with_hit(seed)
    one.tell(hit | {"x0": hit["x0"] + 0.03, "y0": 7})
    assert one.outliers.empty
    one.tell(one.ask().assign(y0=6.0))
    assert one.outliers.to_numpy().tolist() == [[25, "y0", 85.0]] and one.predict(hit).y0[0] < 12
