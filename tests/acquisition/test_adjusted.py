import pytest
import torch
from botorch.acquisition.multi_objective import WeightedMCMultiOutputObjective
from botorch.acquisition.multi_objective.objective import GenericMCMultiOutputObjective

import r2bo
from tests.helpers import EUI, REF, LogEUI, best_point, data, each_path, gp, rand, sampler, tensor

AEUI = r2bo.qAdjustedExpectedUtilityImprovement
BOX = tensor([[-1.0, -2.0], [1.0, 2.0]])
UTILITY = r2bo.HypervolumeUtility(REF, bounds=BOX)


def bonus(model, X, points, adjusted=None, **options):
    return AEUI(model, X, UTILITY, seed=0, **options, **(adjusted or {}))(points) - EUI(
        model, X, UTILITY, seed=0, **options
    )(points)


@each_path
@pytest.mark.parametrize(
    ("objective", "factors"),
    [
        (None, [1.0, 1.0]),
        (WeightedMCMultiOutputObjective(tensor([-2.0, 0.5])), [2.0, 0.5]),
        (GenericMCMultiOutputObjective(lambda Z, X=None: 3 * Z + 1), [3.0, 3.0]),
    ],
)
def test_the_bonus_is_the_weighted_adjustment_from_the_posterior(path, objective, factors, device):
    X, Y = data(device=device)
    model, points = path(gp(X, Y)), rand(5, 1, 2, device=device)
    scale = (tensor(factors) / (BOX[1] - BOX[0])).to(device)
    root = (model.posterior(points).variance * scale.square()).sum((1, 2)).sqrt()
    options = {"objective": objective}
    torch.testing.assert_close(bonus(model, X, points, **options), root / 2)
    chosen = {"adjustment": r2bo.VarianceAdjustment(a=0.1, b=3), "weight": 0.5}
    torch.testing.assert_close(bonus(model, X, points, chosen, **options), 0.5 * (0.1 + 3 * root))


@each_path
def test_copies_and_pending_points_earn_no_second_bonus(path):
    X, Y = data()
    model, point = path(gp(X, Y)), rand(1, 2)
    once = bonus(model, X, point)
    torch.testing.assert_close(bonus(model, X, point.repeat(4, 1)), once, rtol=1e-3, atol=0)
    assert bonus(model, X, point, X_pending=point) < 1e-3 * once


def test_a_users_adjustment_and_the_log_form():
    X, Y = data()
    model, points, custom = (
        gp(X, Y),
        rand(4, 2, 2),
        {"adjustment": lambda X, variance: X[..., 0].sum(-1)},
    )
    torch.testing.assert_close(bonus(model, X, points, custom), points[..., 0].sum(-1))
    log = r2bo.qLogAdjustedExpectedUtilityImprovement(model, X, ref_point=REF, seed=0)
    torch.testing.assert_close(
        log(points).exp(), AEUI(model, X, ref_point=REF, seed=0)(points), rtol=1e-3, atol=0
    )
    with pytest.raises(ValueError, match="adjustment must return one value per batch"):
        AEUI(model, X, adjustment=lambda X, variance: variance)(points)
    with pytest.raises(ValueError, match="weight must be"):
        AEUI(model, X, weight=-1)


def test_the_threshold_schedule_explores_exactly_its_share():
    for percent in range(101):
        schedule = r2bo.ThresholdSchedule(percent / 100, 100)
        assert [schedule(n) for n in range(1, 101)] == [1] * percent + [0] * (100 - percent)


def test_the_randomized_schedule_is_bernoulli_and_repeats():
    schedule = r2bo.RandomizedGreedySchedule(0.3)
    weights = [schedule(n) for n in range(1, 2001)]
    assert sum(weights) == pytest.approx(600, abs=70)
    assert [schedule(n) for n in range(50, 0, -1)] == weights[49::-1]


def test_schedules_refuse_bad_arguments():
    for call in (
        lambda: r2bo.ThresholdSchedule(1.1, 10),
        lambda: r2bo.RandomizedGreedySchedule(-0.1),
    ):
        with pytest.raises(ValueError, match=r"p must be a finite number in \[0, 1\]"):
            call()
    with pytest.raises(ValueError, match="n must be at least 1"):
        r2bo.ThresholdSchedule(0.5, 10)(0)


def test_thompson_sampling_follows_one_sample():
    X, Y = data(5)
    model, point = gp(X, Y), tensor([[0.5, 0.5]])
    draws = torch.cat(
        [EUI(model, X, ref_point=REF, sampler=sampler(1, seed))(point) for seed in range(300)]
    )
    mean = EUI(model, X, ref_point=REF, sampler=sampler(2048))(point).item()
    assert draws.std() > 0.2 * mean and draws.mean().item() == pytest.approx(
        mean, abs=4 * draws.std().item() / 300**0.5
    )


def test_the_upper_confidence_bound_improves_on_the_optimistic_values():
    X, Y = data()
    model, point = gp(X, Y), tensor([[0.5, 0.5]])
    posterior = model.posterior(torch.cat([X, point]))
    upper, exact = (
        posterior.mean + 2 * posterior.variance.sqrt(),
        r2bo.HypervolumeUtility(REF).exact,
    )
    acqf = EUI(r2bo.UpperConfidenceBoundModel(model, beta=2), X, ref_point=REF)
    assert acqf(point).item() == pytest.approx((exact(upper) - exact(upper[:-1])).item(), rel=0.01)


@pytest.mark.parametrize("gamma", [0.0, 0.05])
def test_random_scalarization_and_parego_use_one_new_weight_each_time(gamma):
    X, Y = data(20)
    model, utility = gp(X, Y), r2bo.StandardR2Utility(num_samples=1, gamma=gamma)
    functions = [LogEUI(model, X, utility, shared_parameters=True) for _ in range(8)]
    weights = torch.cat([acqf.utility.draw(Y).form.weights.mT for acqf in functions])
    picks = torch.cat([best_point(acqf) for acqf in functions])
    assert weights.shape == (8, 2)
    assert torch.corrcoef(torch.stack([weights[:, 1], picks.sum(-1)]))[0, 1] > 0.7


@each_path
def test_the_variance_is_that_given_pending_and_earlier_points(path):
    X, Y = data(6)
    model, pending, points, seen = gp(X, Y), rand(40, 2)[:3], rand(1, 2, 2), []
    acqf = AEUI(
        path(model),
        X,
        r2bo.HypervolumeUtility(REF, bounds=[[0, 0], [1, 1]]),
        objective=GenericMCMultiOutputObjective(lambda Z, X=None: Z.clamp_max(1e3)),
        adjustment=lambda X, variance: seen.append(variance) or variance.sum((1, 2)),
        X_pending=pending[:1],
    )
    acqf(points)
    acqf.set_X_pending(pending)
    acqf(points)
    joint = model.posterior(torch.cat([pending, points[0]])).distribution.covariance_matrix
    expected = torch.linalg.cholesky(joint).diagonal().square().view(2, 5).mT[3:]
    torch.testing.assert_close(seen[-1][0], expected, rtol=1e-4, atol=1e-9)


def test_the_cost_of_the_bonus_does_not_grow_with_the_pending_points():
    X, Y = data(8)
    shapes = []
    objective = GenericMCMultiOutputObjective(lambda Z, X=None: shapes.append(Z.shape) or Z.exp())
    acqf = AEUI(gp(X, Y), X, objective=objective, X_pending=rand(100, 2))
    shapes.clear()
    acqf(rand(5, 1, 2))
    assert shapes and all(shape[0] <= 128 and shape[1:] == (5, 1, 2) for shape in shapes)
