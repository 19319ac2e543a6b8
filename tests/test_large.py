"""Repeated settings and thousands of results, against GPs of all the single values."""

import moocore
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import r2bo
from r2bo._engine.posterior import MOST_POINTS
from r2bo._fitting import Features, FittedGP, likelihood, screen
from r2bo._fitting.data import Data
from r2bo._fitting.goals import Goals
from r2bo._search.points import settings
from tests.helpers import EUI, UNIT_SQUARE, bowls, rand, sampler, tensor

THETA = np.log([0.4, 0.5, 1.5, 0.01, 1.0])  # two lengthscales, amplitude, noise, and no warp
CUBE = tensor([[0, 0, 0], [1, 1, 1]])


def waves(n, repeats=1, seed=0):
    rng = np.random.default_rng(seed)
    X = np.tile(rng.random((n, 2)), (repeats, 1))
    y = np.sin(5 * X[:, 0]) * X[:, 1] + 0.05 * rng.standard_normal(len(X))
    return Data(X, y, np.where(rng.random(len(X)) < 0.3, 0.004, np.nan))


def fitted(data):
    return FittedGP(likelihood.Fit(np.inf, THETA, 0.1, 0.0), data, rand(0, 2))


def by_the_textbook(gp, points):
    """Return the means and variances at points, and each value's given the others."""

    def kernel(A, B):
        return 1.5 * np.exp(-0.5 * (((A[:, None] - B) / [0.4, 0.5]) ** 2).sum(-1))

    (z, _, shift, scale), k = gp.targets, kernel(points.numpy(), gp.data.X)
    inverse = np.linalg.inv(kernel(gp.data.X, gp.data.X) + np.diag(gp.noise))
    alpha, diagonal = inverse @ (z - 0.1), inverse.diagonal()
    moments = shift + scale * (0.1 + k @ alpha), scale**2 * (1.5 - (k @ inverse * k).sum(1))
    return *moments, z - alpha / diagonal, 1 / diagonal


def by_r2bo(gp, points):
    return [
        one.flatten().numpy()
        for one in (*gp.exact.moments(points[:, None])[:2], *gp.leave_one_out())
    ]


@given(st.integers(0, 1000), st.booleans())
def test_pooling_repeats_changes_no_likelihood_or_gradient(seed, warped):
    data, theta = waves(6, 3, seed).rows(slice(2, None)), np.append(THETA[:-1], 0.7)
    (first, places), counts = settings(data.X), np.ones(16)
    pooled = likelihood.loss(theta, 2.5, data._replace(X=data.X[first]), counts, warped, places)
    single = likelihood.loss(theta, 2.5, data, counts, warped)
    np.testing.assert_allclose(np.hstack(pooled), np.hstack(single), 1e-7, 1e-8)


def test_pooling_repeats_changes_no_posterior():
    gp, points = fitted(waves(40, 15)), rand(9, 2)
    assert gp.exact.points.shape[1] == 40
    for ours, expected in zip(by_r2bo(gp, points), by_the_textbook(gp, points), strict=True):
        np.testing.assert_allclose(ours, expected, 1e-4, 1e-6)


def test_a_large_gp_learns_from_the_results_that_it_is_not_built_on():
    gp, points = fitted(waves(2000)), rand(200, 2)
    ours, (mean, variance, left_out, spread) = by_r2bo(gp, points), by_the_textbook(gp, points)
    assert gp.exact.points.shape[1] == MOST_POINTS
    kept = by_the_textbook(fitted(gp.data.rows(gp.data.support())), points)[0]
    assert np.linalg.norm(ours[0] - mean) < np.linalg.norm(kept - mean) / 3
    assert np.median(ours[1] / variance) == pytest.approx(1, abs=0.1)
    np.testing.assert_allclose(ours[2], left_out, atol=0.05)
    assert np.median(ours[3] / spread) == pytest.approx(1, abs=0.02)


def test_the_front_is_kept_whatever_the_order_of_the_rows():
    Y, kept = bowls(X := rand(1500, 3)), []
    for order in (torch.arange(1500), torch.randperm(1500)):
        features = Features.of(X[order]).toward_front(Y[order].numpy(), Goals.plain([True] * 2))
        rows = features.data(Y[order, 0].numpy(), np.zeros(1500)).support()
        kept.append(set(order[rows].tolist()))
    assert kept[0] == kept[1]
    assert kept[0] > set(np.flatnonzero(moocore.is_nondominated(Y, maximise=True)))


def test_penalties_and_a_stray_reading_are_found_among_thousands():
    Y = bowls(X := rand(3000, 2)).numpy()
    Y[X[:, 0] > 0.9, 0], Y[7, 1] = -1e6, -500.0
    found = screen(Features.of(X), Y, None, Goals.plain([True] * 2))
    assert np.array_equal(found.outliers, Y < -100)


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("D", [2, 3])
def test_a_pooled_model_keeps_the_noise_of_one_run(outputs, D):
    X, points = rand(30, D).repeat(20, 1), rand(5, D)
    Y = bowls(X)[:, :outputs] + 0.05 * torch.randn(600, outputs)
    model = r2bo.fit_model(X, Y, CUBE[:, :D], warp=False)
    plain, noisy = (model.posterior(points, observation_noise=on).variance for on in (False, True))
    torch.testing.assert_close(noisy - plain, torch.full_like(plain, 0.05**2), rtol=0.2, atol=0)
    after = model.condition_on_observations(points[:1], bowls(points[:1])[:, :outputs])
    expected = 1 / (1 / plain[0] + 1 / (noisy - plain)[0])
    torch.testing.assert_close(after.posterior(points).variance[0], expected, rtol=1e-3, atol=0)
    assert model.fantasize(points, sampler(4)).posterior(points).mean.shape == (4, 5, outputs)
    assert EUI(model, X).path == "tuned"


def test_a_large_baseline_gives_the_value_of_a_jointly_sampled_one(monkeypatch):
    X = 0.3 + 0.4 * rand(700, 2)
    model = r2bo.fit_model(X, bowls(X) + 0.02 * torch.randn(700, 2), UNIT_SQUARE)
    options = {"ref_point": [-1, -1], "sampler": sampler(256), "seed": 0}
    large, points = EUI(model, X, **options), rand(50, 1, 2)
    monkeypatch.setattr("r2bo._engine.posterior.posterior.MOST_POINTS", 700)
    joint = EUI(model, X, **options)
    assert [len(one._state.posterior.X) for one in (large, joint)] == [MOST_POINTS, 700]
    top = joint(points).max().item()
    torch.testing.assert_close(large(points), joint(points), rtol=0, atol=0.05 * top)
    assert large(X[:, None]).max() < 1e-3 * top


def test_the_loop_extends_the_front_of_thousands_of_results_with_failures(monkeypatch, capsys):
    X, optimizer = rand(2500, 3), r2bo.Optimizer(CUBE, 2, seed=0)
    Y = bowls(X).where(X[:, 2:] < 0.75, torch.nan)
    optimizer.tell(X, Y)
    monkeypatch.setattr("r2bo._support.progress._DELAY", 0.0)
    new, old = optimizer.ask(6, progress=True), Y[X[:, 2] < 0.75]
    assert (new[:, 2] < 0.76).all()
    assert moocore.is_nondominated(torch.cat([bowls(new), old]), maximise=True)[:6].all()
    assert "2/2" in capsys.readouterr().err


def test_with_many_inputs_a_batch_gains_by_small_and_by_large_changes():
    X = rand(40, 30)
    optimizer = r2bo.Optimizer([[0] * 30, [1] * 30], 2, seed=0)
    optimizer.tell(X, Y := bowls(X))
    picks, worst = optimizer.ask(6), Y.amin(0).numpy()
    changes = ((picks[:, None] - X).abs() > 1e-9).sum(-1).amin(1)
    volumes = [
        moocore.hypervolume(torch.cat([Y, bowls(rows)]), worst, maximise=True)
        for rows in (picks[:0], picks[changes < 15], picks[changes >= 15])
    ]
    assert volumes[1] > 1.02 * volumes[0] and volumes[2] > 1.02 * volumes[0]


def test_a_few_poor_runs_at_a_rare_value_are_among_those_that_the_gp_is_built_on():
    X = rand(3000, 3)
    X[:, 2] = (torch.arange(3000) < 30).double()
    Y = (6 * X[:, :2] + 3 * X[:, 2:]).sin() - 3 * X[:, 2:]
    model = r2bo.fit_model(X, Y, [[0] * 3, [1] * 3])
    assert (model.posterior(X[:30]).mean - Y[:30]).abs().max() < 0.02
