import numpy as np
import pytest
import torch
from botorch.test_functions.multi_objective import DTLZ2

import r2bo
from r2bo._spaces import Cube
from r2bo._strategy import RULES, boundary, fit
from r2bo._strategy.model import fit_surrogate
from r2bo._strategy.round import Round, Rule
from tests.helpers import rand, tensor


def gp(X, y):
    theta = np.log([0.6] * X.shape[1] + [1.0, 0.01])
    return fit.to_model(fit.Fit(2.5, theta, 0.0, 0.0), X, y, y.mean().item(), 1.0)


def covariance(model):
    X = model.train_inputs[0]
    return (model.covar_module(X).to_dense() + model.likelihood.noise * torch.eye(len(X))).detach()


def means(models):
    return tensor([model.mean_module.constant.item() for model in models])


@torch.no_grad()
def apply_rules(models, M=None, discrete=()):
    """Lower the means in place, and return the penalty for one input at a time on a face."""
    X = models[0].train_inputs[0]
    space = Cube(X.shape[1])
    space.discrete = list(discrete)
    now = Round(1, 0, space, X, X, M or len(models), X[:, 0].isnan(), None, False, models=models)
    for name in ("pessimistic mean", "boundary penalty"):
        RULES[name].after_fit(now)
    faces = 0.5 + torch.eye(X.shape[1]).double()[:, None] / 2
    if now.penalties:  # near the middle it is almost nothing
        (penalty,) = now.penalties
        torch.testing.assert_close(penalty(0.75 - faces / 2), penalty(faces) / 16)
    return 2 * sum((penalty(faces) for penalty in now.penalties), X.new_zeros(X.shape[1]))


def ridges(X):
    """Two objectives that trade off along the first input, and peak off-centre in the others."""
    loss = (X[:, 1:] - 0.4).square().sum(-1)
    return torch.stack([X[:, 0] - loss, -X[:, 0] - loss], -1)


def test_the_scores_are_those_of_generalized_least_squares():
    X = rand(25, 5)
    model = gp(X, rand(25))
    precision, squares = covariance(model).inverse(), (2 * X - 1) ** 2
    for score, trend in zip(
        boundary.trend_scores(model), [*squares.T, squares.sum(-1)], strict=True
    ):
        design = torch.stack([torch.ones_like(trend), trend], -1)
        spread = (design.T @ precision @ design).inverse()
        slope = (spread @ design.T @ precision @ model.train_targets)[1]
        assert score.item() == pytest.approx(-slope.item() / spread[1, 1].item() ** 0.5, rel=1e-6)


def test_the_scores_are_standard_normal_on_draws_from_the_model():
    X = rand(25, 5)
    draws = torch.linalg.cholesky(covariance(gp(X, rand(25)))) @ torch.randn(25, 200).double()
    scores = torch.stack([boundary.trend_scores(gp(X, y + 7)) for y in draws.T]).detach()
    assert scores.mean(0).abs().max() < 0.25
    assert (scores.std(0) - 1).abs().max() < 0.2


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_faces_are_avoided_only_where_the_objectives_fall_toward_them(scale):
    X = rand(30, 7)
    Y = scale * ridges(X)
    falling, rising = (fit_surrogate(X, sign * Y, {}, 1)[0].models for sign in (1, -1))
    assert apply_rules(falling)[1:].min() > 0.9
    assert (means(falling) <= Y.amin(0)).all()
    assert not apply_rules(rising).any()


def test_only_a_long_tail_of_bad_values_lowers_the_mean():
    X = rand(20, 5).round()  # switches, which show no trend toward the faces
    y = tensor([0.0] * 19 + [-20.0])
    models = [gp(X, y), gp(X, -y), gp(X, 0 * y)]
    assert apply_rules(models).tolist() == [0] * 5
    assert means(models).tolist() == pytest.approx([-19, 1, 0])


def test_a_small_space_is_left_alone():
    X = rand(30, 4)
    models = fit_surrogate(X, ridges(X), {}, 1)[0].models
    before = means(models)
    assert not apply_rules(models).any()
    assert torch.equal(means(models), before)


def test_constraints_and_discrete_inputs_are_spared():
    X = rand(30, 7)
    Y = torch.cat([ridges(X), ridges(X)[:, :1] - 2], -1)
    Y[:3, 1] = torch.nan
    models = fit_surrogate(X, Y, {}, 1)[0].models
    before, weights = means(models), apply_rules(models, 2, [6])
    assert weights[6] == 0 < weights[1:6].min()
    assert means(models)[2] == before[2]


def test_the_loop_gets_closer_to_a_front_that_lies_inside_the_cube(monkeypatch):
    problem = DTLZ2(dim=9, num_objectives=6, negate=True)

    def distance():
        result = r2bo.optimize(problem, problem.bounds, 15, seed=0, progress=False)
        return (result.Y[-15:].norm(dim=-1) - 1).mean()

    with_rules = distance()
    for name in ("pessimistic mean", "boundary penalty"):
        monkeypatch.setitem(RULES, name, Rule())
    assert with_rules < 0.75 * distance()
