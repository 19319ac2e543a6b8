import math

import pytest
import torch

import r2bo
from r2bo import scalarizations as s
from tests.helpers import rand, tensor

W, IDEAL, Y = [[0.25, 0.75]], [4.0, 6.0], [1.0, 2.0]
CASES = [
    (s.LinearScalarization(W), 1.75),
    (s.LpScalarization(W, IDEAL, p=2), -math.hypot(0.75, 3)),
    (s.LpScalarization(W, IDEAL, p=math.inf), -3.0),
    (s.ChebyshevScalarization(W, IDEAL), -3.0),
    (s.AugmentedChebyshevScalarization(W, IDEAL, gamma=0.1), -3 + 0.175),
    (s.HypervolumeScalarization([[0.6, 0.8]], [0.0, 0.0]), math.pi / 4 / 0.36),
    (s.IGDScalarization([[4.0, -2.0]], q=2), -25.0),
    (s.IGDPlusScalarization([[4.0, -2.0]]), -3.0),
    (s.PBIScalarization([[1.0, 0.0]], IDEAL, penalty=5), -(3 + 5 * 4)),
]


@pytest.mark.parametrize(("scalarization", "expected"), CASES)
def test_value_matches_the_formula_and_the_gradient_is_right(scalarization, expected, device):
    assert scalarization(tensor(Y).to(device)).item() == pytest.approx(expected)
    assert scalarization(torch.rand(3, 4, 2)).shape == (3, 4, 1)
    assert torch.autograd.gradcheck(scalarization, rand(3, 2).requires_grad_())


def test_gradient_is_finite_on_a_target():
    y = tensor(IDEAL).requires_grad_()
    s.IGDScalarization([IDEAL])(y).sum().backward()
    assert y.grad.tolist() == [0, 0]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: s.LinearScalarization([-1.0, 2.0]), "weights must be non-negative"),
        (lambda: s.ChebyshevScalarization(W, [1.0, 2.0, 3.0]), "agree on J and M"),
        (lambda: s.LpScalarization(W, IDEAL, p=0.5), "p must be"),
        (lambda: s.HypervolumeScalarization([0.0, 1.0], IDEAL), "directions must be positive"),
        (lambda: s.LinearScalarization(W)(torch.ones(3)), "Y must have 2 entries"),
    ],
)
def test_bad_parameters_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


class SoftWorst(r2bo.scalarizations.Scalarization):
    def forward(self, Y):
        return -((-Y).exp() @ self.weights.mT).log()


@pytest.mark.parametrize("M", [2, 4])
def test_a_custom_scalarization_draws_from_a_weight_distribution(M):
    Y, weights = torch.rand(5, M, dtype=torch.double), r2bo.weights.UniformSimplex()
    custom, fixed = (
        SoftWorst(weights=weights, num_samples=32, seed=3),
        weights.sample(32, M, seed=3),
    )
    torch.testing.assert_close(custom(Y), SoftWorst(weights=fixed)(Y))
    torch.testing.assert_close(
        r2bo.R2Utility(custom)(Y), r2bo.R2Utility(SoftWorst(weights=fixed))(Y)
    )


def test_a_distribution_in_a_scalarization_is_as_in_the_standard_utility(tmp_path):
    region, bounds = r2bo.weights.RegionWeights([8, 0.7], [6, 0.4]), [[0, 0], [10, 1]]
    custom = r2bo.R2Utility(
        r2bo.scalarizations.ChebyshevScalarization(region, [11, -0.1]), bounds=bounds
    )
    standard = r2bo.StandardR2Utility([11, -0.1], weights=region, bounds=bounds, seed=0)
    signs, Y = torch.tensor([1.0, -1.0]), torch.rand(6, 2, dtype=torch.double)
    torch.testing.assert_close(custom.rescale(signs)(Y * signs), standard.rescale(signs)(Y * signs))
    one = r2bo.Optimizer([[0], [1]], 2, utility=custom, maximize=[True, False], seed=0)
    one.tell(X := one.ask(4), torch.cat([10 * X, X**2], -1))
    one.save(tmp_path / "run.json")
    assert torch.equal(one.ask(), r2bo.Optimizer.load(tmp_path / "run.json").ask())
    with pytest.raises(ValueError, match="order must rank 3 objectives"):
        r2bo.R2Utility(SoftWorst(weights=r2bo.weights.RankedWeights([1, 0]))).check(3)
