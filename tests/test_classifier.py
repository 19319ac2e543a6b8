"""The GP classifier, against sampling from its exact posterior and against known chances."""

import numpy as np
import pytest
import torch
from scipy import special

from r2bo._fitting import Classifier, Features


def fitted(X, passed):
    return Classifier.fit(Features.of(torch.tensor(X)), 1.0 * passed)


def test_chances_are_those_of_the_exact_posterior():
    X, points = np.linspace(0, 1, 7)[:, None], np.array([[0.1], [0.45], [0.6], [0.95]])
    one, signs = fitted(X, passed := np.array([1, 1, 1, 0, 1, 0, 0])), 2 * passed - 1
    prior = one.latent.prior
    U = prior.inputs(torch.tensor(np.vstack([X, points])))
    covariance, mean = (prior.tasks * prior.kernel(U, U))[0].numpy(), prior.constant.item()
    f = np.random.default_rng(0).multivariate_normal(np.full(11, mean), covariance, 400_000)
    weights, chances = special.ndtr(signs * f[:, :7]).prod(1), special.ndtr(f[:, 7:])
    expected = np.average(chances, 0, weights)
    assert one.moments(points)[0] == pytest.approx(expected, abs=0.03)
    spread = np.average((chances - expected) ** 2, 0, weights) ** 0.5
    assert one.moments(points)[1] ** 0.5 == pytest.approx(spread, abs=0.06)


@pytest.mark.parametrize("n", [150, 900])
def test_a_gradual_chance_is_recovered_whatever_the_order_of_the_rows(n):
    rng = np.random.default_rng(0)
    X, points = rng.random((n, 3)), rng.random((200, 3))
    passed = rng.random(n) < special.expit(6 * (X[:, 0] - 0.5))
    found = fitted(X, passed).moments(points)[0]
    assert np.abs(found - special.expit(6 * (points[:, 0] - 0.5))).mean() < 0.1
    assert np.array_equal(found, fitted(X[::-1].copy(), passed[::-1]).moments(points)[0])


def test_slopes_are_those_of_finite_differences():
    rng = np.random.default_rng(0)
    one, points = fitted(X := rng.random((40, 2)), X.sum(1) < 1), rng.random((5, 2))
    ups, downs = ([one.log_chances(points + s * e)[0] for e in np.eye(2)] for s in (1e-5, -1e-5))
    expected = np.subtract(ups, downs).T / 2e-5
    assert one.log_chances(points, True)[1] == pytest.approx(expected, rel=1e-3, abs=1e-6)
