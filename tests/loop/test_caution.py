import numpy as np
import pytest
import torch
from botorch.test_functions.multi_objective import DTLZ2

import r2bo
from r2bo._loop import caution, fit, suggest
from r2bo._loop.search import Grid
from r2bo._loop.surrogate import fit_surrogate
from tests.helpers import rand, tensor


def gp(X, y):
    theta = np.log([0.6] * X.shape[1] + [1.0, 0.01])
    return fit.to_model(fit.Fit(2.5, theta, 0.0, 0.0), X, y, y.mean().item(), 1.0)


def covariance(model):
    X = model.train_inputs[0]
    return (model.covar_module(X).to_dense() + model.likelihood.noise * torch.eye(len(X))).detach()


def means(models):
    return tensor([model.mean_module.constant.item() for model in models])


def bowls(X):
    """Two objectives that trade off along the first input, and peak off-centre in the others."""
    loss = (X[:, 1:] - 0.4).square().sum(-1)
    return torch.stack([X[:, 0] - loss, -X[:, 0] - loss], -1)


def test_the_scores_are_those_of_generalized_least_squares():
    X = rand(25, 5)
    model = gp(X, rand(25))
    precision, squares = covariance(model).inverse(), (2 * X - 1) ** 2
    for score, trend in zip(caution._falloff(model), [*squares.T, squares.sum(-1)], strict=True):
        design = torch.stack([torch.ones_like(trend), trend], -1)
        spread = (design.T @ precision @ design).inverse()
        slope = (spread @ design.T @ precision @ model.train_targets)[1]
        assert score.item() == pytest.approx(-slope.item() / spread[1, 1].item() ** 0.5, rel=1e-6)


def test_the_scores_are_standard_normal_on_draws_from_the_model():
    X = rand(25, 5)
    draws = torch.linalg.cholesky(covariance(gp(X, rand(25)))) @ torch.randn(25, 200).double()
    scores = torch.stack([caution._falloff(gp(X, y + 7)) for y in draws.T]).detach()
    assert scores.mean(0).abs().max() < 0.25
    assert (scores.std(0) - 1).abs().max() < 0.2


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_faces_are_avoided_only_where_the_objectives_fall_toward_them(scale):
    X = rand(30, 7)
    Y = scale * bowls(X)
    falling, rising = (fit_surrogate(X, sign * Y, {}, 1)[0].models for sign in (1, -1))
    assert caution.temper(falling)[1:].min() > 0.9
    assert (means(falling) <= Y.amin(0)).all()
    assert not caution.temper(rising).any()


def test_only_a_long_tail_of_bad_values_lowers_the_mean():
    X = rand(20, 5).round()  # switches, which show no trend toward the faces
    y = tensor([0.0] * 19 + [-20.0])
    models = [gp(X, y), gp(X, -y), gp(X, 0 * y)]
    assert caution.temper(models).tolist() == [0] * 5
    assert means(models).tolist() == pytest.approx([-19, 1, 0])


def test_a_small_space_is_left_alone():
    X = rand(30, 4)
    models = fit_surrogate(X, bowls(X), {}, 1)[0].models
    before = means(models)
    assert not caution.temper(models).any()
    assert torch.equal(means(models), before)


def test_the_charge_is_for_the_weighted_inputs_near_their_faces():
    charged = caution.away_from_faces(lambda X: X.new_ones(len(X)), tensor([1.0, 0.0]))
    X = tensor([[0.5, 1.0], [0.0, 0.5], [1.0, 0.5], [0.75, 0.0]])[:, None]
    assert charged(X).tolist() == pytest.approx([1, 0.5, 0.5, 1 - 0.5 / 16])


def test_constraints_and_discrete_inputs_are_spared(monkeypatch):
    X, seen = rand(30, 7), {}
    Y = torch.cat([bowls(X), bowls(X)[:, :1] - 2], -1)
    Y[:3, 1] = torch.nan

    def spy(acqf, weights):
        seen.update(means=means(acqf.model.models), weights=weights)
        return acqf

    monkeypatch.setattr(suggest, "away_from_faces", spy)
    keywords = {"utility": None, "weight": 0.0, "starts": {}, "round_": 1, "seed": 0}
    suggest.suggest(X, Y, 2, X[:0], 1, grid=Grid([6], lambda points: points), **keywords)
    assert seen["weights"][6] == 0 < seen["weights"][1:6].min()
    assert seen["means"][2] == means(fit_surrogate(X, Y, {}, 1)[0].models)[2]


def test_the_loop_gets_closer_to_a_front_that_lies_inside_the_cube(monkeypatch):
    problem = DTLZ2(dim=9, num_objectives=6, negate=True)

    def distance():
        result = r2bo.optimize(problem, problem.bounds, 15, seed=0, progress=False)
        return (result.Y[-15:].norm(dim=-1) - 1).mean()

    cautious = distance()
    monkeypatch.setattr(suggest, "temper", lambda models: tensor([0.0] * 9))
    assert cautious < 0.75 * distance()
