import numpy as np
import pytest
import torch

import r2bo
from benchmarks import messy
from tests.helpers import UNIT_SQUARE, bowls, rand, tensor
from tests.loop.test_optimizer import run


@pytest.mark.parametrize(
    ("case", "front_end"),
    [
        ("10 where x0 > 0.85", "optimize"),
        ("1e300 where x0 > 0.85", "optimize"),
        ("one stray reading of 1000", "optimize"),
        ("one stray reading of -1000", "optimize"),
        ("1e6 where x0 > 0.85", "Optuna"),
        ("infinity where x0 > 0.85", "fit_model"),
        ("one stray reading of 1000", "fit_model"),
    ],
)
def test_far_values_cost_little_of_the_front(case, front_end):
    assert messy.messy(case, 0, 28, front_end)["value"] > 0.95


def test_a_region_where_one_objective_is_missing_is_left():
    assert messy.messy("NaN where x0 > 0.55", 0, 28, "optimize")["value"] <= 8


@pytest.mark.parametrize("value", [1e9, np.inf])
def test_a_constraint_that_is_violated_only_by_a_penalty_is_kept(value, tmp_path):
    def f(X):
        return torch.cat([bowls(X), (X[:, 1:] - 2).where(X[:, :1] < 0.6, value)], -1)

    optimizer = run(r2bo.Optimizer(UNIT_SQUARE, 2, num_constraints=1, seed=0), f, 26)
    assert (optimizer.X[-12:, 0] > 0.62).sum() <= 3 and optimizer.pareto_X[:, 0].max() < 0.6
    optimizer.save(tmp_path / "run.json")
    assert torch.equal(r2bo.Optimizer.load(tmp_path / "run.json").Y, f(optimizer.X))


def test_a_utility_keeps_its_meaning_when_outputs_are_warped():
    def f(X):
        return (-12 * bowls(X)).exp()

    target = f(tensor([[0.4, 0.4]]))
    utility = r2bo.IGDUtility(target, bounds=torch.cat([0 * target, target]))
    optimizer = run(r2bo.Optimizer(UNIT_SQUARE, 2, utility=utility, maximize=False, seed=0), f, 22)
    assert (optimizer.Y / target - 1).abs().amax(-1).min() < 0.05


def test_values_at_the_limits_of_floating_point_never_crash():
    optimizer, X = r2bo.Optimizer(UNIT_SQUARE, 2, seed=0), rand(10, 2)
    Y = bowls(X)
    Y[:5, 0], Y[4:, 1] = tensor([1e308, -1e308, np.inf, -np.inf, 1e99]), -1e90
    optimizer.tell(X, Y)
    assert optimizer.ask(2).isfinite().all() and optimizer.pareto_Y.isfinite().all()


def test_a_hard_limit_is_not_chased_and_weak_inputs_stay_off_their_faces():
    def f(X):
        return (1 + (X[:, 1:] - 0.4).square().sum(-1, True)) * torch.cat(
            [X[:, :1], 1 - X[:, :1]], 1
        )

    X = run(r2bo.Optimizer([[0] * 8, [1] * 8], 2, maximize=False, seed=0), f, 30).X
    assert ((X[-10:, 1:] - 0.5).abs() > 0.49).double().mean() < 0.15


def test_objectives_that_blow_up_toward_a_corner_cost_little_of_the_front():
    def f(X):
        return (
            messy.bowls(X.numpy()) * (30 * (X[:, :1] - X[:, 1:2] - 0.3).relu() / 0.7).exp().numpy()
        )

    X = r2bo.optimize(f, [[0] * 3, [1] * 3], 20, maximize=False, seed=0, progress=False).X
    assert messy.share(X.numpy()) > 0.95
