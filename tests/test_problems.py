import torch

from benchmarks.problems import get_problem
from r2bo.problems import BulkCarrier, RocketInjector
from tests.helpers import tensor


def test_rocket_injector_matches_the_re_suite():
    X = tensor([[0.1, 0.9, 0.3, 0.7], [0.9, 0.1, 0.95, 0.4]])
    expected = tensor([[0.1193646, 0.65379, 0.908259], [0.82246855, 0.3109475, 0.37278225]])
    assert torch.allclose(RocketInjector()(X), expected)
    assert torch.allclose(RocketInjector(negate=True)(X), -expected)


def test_bulk_carrier_matches_the_re_suite():
    X = tensor([[212.16, 26.155, 19, 10.855, 16, 0.69], [261.888, 21.231, 24.4, 10.684, 18, 0.63]])
    expected = tensor(
        [
            [-569.16666, 9869.90083, 9182.95835, 0.54491018],
            [-485.24097, 12562.3242, 12072.3156, 5.70545145],
        ]
    )
    assert torch.allclose(BulkCarrier()(X), expected)
    assert torch.allclose(BulkCarrier(stability=True)(X)[:, 3], tensor([2.32856229, 11.7649079]))


def test_reference_points_are_the_papers():
    for name in ("rocket", "bulk"):
        problem = get_problem(name)
        assert torch.allclose(problem.function.ref_point, problem.point(-0.1))
