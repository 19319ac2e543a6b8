import pytest
import torch

import r2bo
from r2bo import scalarizations as s
from r2bo._engine.backends.choice import choose_backend
from r2bo._engine.envelope import Envelope, Sums
from tests.helpers import rand, tensor, utilities, value_and_gradient

H = 10


def every(M):
    generator = torch.Generator().manual_seed(0)
    w, points = torch.rand(2, 300, M, generator=generator, dtype=torch.double)
    return utilities(M) | {
        name: r2bo.R2Utility(scalarization, bounds=[[-1.0] * M, [0.5] * M])
        for name, scalarization in {
            "linear": s.LinearScalarization(w),
            "lp": s.LpScalarization(w, [0.1] * M),
            "lp 1.5, own points": s.LpScalarization(w, -0.3 * points, p=1.5),
            "chebyshev, own points": s.ChebyshevScalarization(w, points),
            "augmented, one weight": s.AugmentedChebyshevScalarization(w[0], points),
            "volume, own points": s.HypervolumeScalarization(w + 0.1, -1 - points),
        }.items()
    }


def envelopes(utility, M, feasible=None):
    baseline, extremes = -0.2 - rand(H, 7, M), tensor([[-1.0] * M, [0.0] * M])
    draw = utility.draw(baseline, H)
    fused, plain = (
        Envelope.empty(draw, H, extremes, choose_backend("numba" if one else "torch"))
        .cleared()
        .raised(baseline, feasible)
        for one in (True, False)
    )
    assert [type(one.gains).__name__ for one in (fused, plain)] == ["NumbaGains", "TorchGains"]
    return fused, plain


@pytest.mark.parametrize("name", every(2))
@pytest.mark.parametrize(("M", "q"), [(1, 1), (2, 3), (3, 1), (7, 2)])
def test_kernel_and_torch_forms_agree_in_value_and_gradient(name, M, q):
    feasible = rand(H, 7) < 0.6
    feasible[0] = False
    fused, plain = envelopes(every(M)[name], M, feasible)
    torch.testing.assert_close(fused.levels.sort().values, plain.levels.sort().values)
    Y, weights = -0.8 * rand(H, 5, q, M), rand(H, 5, q)
    for sums in (plain.sums(False), plain.sums(True), Sums(H, screened=False)):
        for call, point in (
            (lambda e, y, sums=sums: e(y, None, sums), Y),
            (lambda e, y, sums=sums: e(y, weights, sums), Y),
            (lambda e, w, sums=sums: e(Y, w, sums), weights),
        ):
            ours, theirs = (
                value_and_gradient(lambda x, e=e, f=call: f(e, x), point) for e in (fused, plain)
            )
            torch.testing.assert_close(ours, theirs, rtol=1e-8, atol=1e-12)
            assert ours[0].max() > 0


@pytest.mark.parametrize("name", ["hypervolume", "augmented", "igd+", "d1"])
def test_the_tails_agree_where_nothing_improves(name):
    fused, plain = envelopes(utilities(3)[name], 3)
    Y = -2 - rand(H, 4, 2, 3)
    ours, theirs = (
        value_and_gradient(lambda y, e=e: e(y, None, e.sums(True)).log(), Y) for e in (fused, plain)
    )
    torch.testing.assert_close(ours, theirs)
    assert (fused(Y) == 0).all() and (ours[1].sum((0, 2, 3)) > 0).all()


@pytest.mark.parametrize("name", every(2))
def test_the_gain_is_the_difference_of_utilities(name):
    utility, baseline, Y = every(3)[name], -0.2 - rand(7, 3), -0.8 * rand(5, 2, 3)
    extremes = tensor([[-1.0] * 3, [0.0] * 3])
    envelope = Envelope.of(utility.draw(Y), baseline[None], extremes, choose_backend())
    expected = value_and_gradient(
        lambda y: utility(torch.cat([baseline.expand(5, -1, -1), y], 1)) - utility(baseline), Y
    )
    torch.testing.assert_close(value_and_gradient(lambda y: envelope(y[None]), Y), expected)


@pytest.mark.parametrize("M", [2, 3, 6, 10, 20])
def test_rays_through_the_box_give_the_exact_hypervolume(M):
    front = 0.5 + 0.5 * rand(8, M) ** 0.2
    utility = r2bo.HypervolumeUtility([0.0] * M, bounds=[[-1.0] * M, [2.0] + [1.0] * (M - 1)])
    scores = utility.resolve(front).draw(front, 128)(front.expand(128, -1, -1))
    assert scores.amax(1).mean().item() == pytest.approx(utility.exact(front).item(), rel=0.01)


@pytest.mark.parametrize("M", [2, 3, 6, 10, 20])
def test_the_soft_minimum_lowers_the_gain_by_less_than_a_hundredth(M):
    fused, _ = envelopes(utilities(M)["hypervolume"], M)
    Y = -0.5 * rand(H, 5, 1, M)
    ratios = fused(Y, None, fused.sums(True)) / fused(Y)
    assert ((ratios > 0.99) & (ratios <= 1)).all()
