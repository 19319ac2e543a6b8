import pytest
import torch

from r2bo._kernels.envelope import Envelope
from tests.helpers import rand, utilities, value_and_gradient

H = 10


def envelopes(utility, M, feasible=None):
    baseline, extremes = (
        -0.2 - rand(H, 7, M),
        torch.stack([-torch.ones(M), torch.zeros(M)]).double(),
    )
    arguments = utility._scalarization(baseline, H), *utility._frame(baseline), H, extremes
    fused, plain = (
        Envelope(*arguments, fused).raised(baseline, feasible) for fused in (True, False)
    )
    assert fused.fused and not plain.fused
    return fused, plain


@pytest.mark.parametrize("name", utilities())
@pytest.mark.parametrize(("M", "q"), [(1, 1), (2, 3), (3, 1), (7, 2)])
def test_kernel_and_torch_forms_agree_in_value_and_gradient(name, M, q):
    feasible = rand(H, 7) < 0.6
    feasible[0] = False
    fused, plain = envelopes(utilities(M)[name], M, feasible)
    torch.testing.assert_close(fused.levels, plain.levels)
    Y, weights = -0.8 * rand(H, 5, q, M), rand(H, 5, q)
    for smooth in (False, True):
        for call, point in (
            (lambda e, y, smooth=smooth: e(y, smooth=smooth), Y),
            (lambda e, y, smooth=smooth: e(y, weights, smooth=smooth), Y),
            (lambda e, w, smooth=smooth: e(Y, w, smooth=smooth), weights),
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
        value_and_gradient(lambda y, e=e: e(y, smooth=True).log(), Y) for e in (fused, plain)
    )
    torch.testing.assert_close(ours, theirs)
    assert (fused(Y) == 0).all() and (ours[1].sum((0, 2, 3)) > 0).all()


def test_threads_do_not_change_the_result():
    fused, _ = envelopes(utilities(3)["hypervolume"], 3)
    Y, before = -rand(H, 3000, 1, 3), torch.get_num_threads()
    results = []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        results.append(value_and_gradient(lambda y: fused(y, smooth=True), Y))
    torch.set_num_threads(before)
    torch.testing.assert_close(*results, rtol=0, atol=0)
