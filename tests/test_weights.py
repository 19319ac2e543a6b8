import pytest
import torch
from scipy import stats

from r2bo import weights as w
from tests.helpers import tensor


@pytest.mark.parametrize("M", [2, 3, 6])
def test_uniform_weights_have_the_right_marginals(M):
    simplex, sphere = (
        kind().sample(4096, M, seed=0) for kind in (w.UniformSimplex, w.UniformSphere)
    )
    assert torch.allclose(simplex.sum(-1), tensor(1.0))
    assert torch.allclose(sphere.norm(dim=-1), tensor(1.0))
    for m in range(M):
        assert stats.kstest(simplex[:, m], stats.beta(1, M - 1).cdf).statistic < 0.02
        assert stats.kstest(sphere[:, m] ** 2, stats.beta(0.5, (M - 1) / 2).cdf).statistic < 0.02


def test_importance_weights_are_dirichlet():
    draws = w.ImportanceWeights([6, 3, 1], concentration=10).sample(4096, 3, seed=0)
    for m, share in enumerate([6, 3, 1]):
        assert stats.kstest(draws[:, m], stats.beta(share, 10 - share).cdf).statistic < 0.02


def test_ranked_weights_are_in_order_and_uniform():
    draws = w.RankedWeights([2, 0, 1]).sample(4096, 3, seed=0)
    assert ((draws[:, 2] >= draws[:, 0]) & (draws[:, 0] >= draws[:, 1])).all()
    assert torch.allclose(draws.mean(0), tensor([5, 2, 11]) / 18, atol=2e-3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: w.ImportanceWeights([1, -1]), "importances must be positive"),
        (lambda: w.ImportanceWeights([1, 1], concentration=0), "concentration"),
        (lambda: w.RankedWeights([0, 0]), "order must hold"),
        (lambda: w.RankedWeights([0, 1]).sample(4, 3), "order must rank 3"),
        (lambda: w.RegionWeights([0, 1], [1, 0, 0]), "end must have 2"),
        (lambda: w.UniformSimplex().sample(0, 2), "num_samples"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
