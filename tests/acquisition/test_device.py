"""The torch back end on an accelerator, and in float32."""

import pytest
import torch
from botorch.acquisition.multi_objective.objective import (
    GenericMCMultiOutputObjective,
    WeightedMCMultiOutputObjective,
)

import r2bo
from benchmarks import traffic
from r2bo._search.batch import BatchSearch
from tests.helpers import (
    CLASSES,
    EUI,
    LogEUI,
    data,
    gp,
    rand,
    sampler,
    utilities,
    value_and_gradient,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*double precision")


@pytest.mark.parametrize("kind", CLASSES[:3])
@pytest.mark.parametrize("name", utilities())
def test_a_device_gives_the_fused_values_and_gradients(kind, name, device):
    (X, Y), points, results = data(8), rand(4, 2, 2), []
    for where, fused in (("cpu", True), (device, False)):
        model, utility = gp(X, Y).to(where), utilities()[name].to(where)
        acqf = kind(model, X.to(where), utility, seed=0, fused=fused)
        results.append([one.cpu() for one in value_and_gradient(acqf, points.to(where))])
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("kind", [EUI, LogEUI])
@pytest.mark.parametrize(("M", "offset"), [(2, 0), (3, 1000), (10, 0), (20, 0)])
@pytest.mark.parametrize("utility", [r2bo.HypervolumeUtility, r2bo.StandardR2Utility])
def test_float32_is_within_a_percent_of_the_largest_value(kind, M, offset, utility, device):
    (X, Y), points, results = data(12, 3, M), rand(20, 1, 3).float(), []
    for where, fused in (("cpu", True), (device, False)):
        model = gp(X.float(), (Y + offset).float()).to(where)
        acqf = kind(model, X.float().to(where), utility(seed=0), seed=0, fused=fused)
        plain = (lambda x, f=acqf: f(x).exp()) if kind is LogEUI else acqf
        results.append([one.cpu() for one in value_and_gradient(plain, points.to(where))])
    for expected, found in zip(*results, strict=True):
        torch.testing.assert_close(found, expected, rtol=0, atol=0.01 * expected.abs().max().item())


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_the_search_returns_tensors_on_the_device(backend, device):
    X, Y = data(8, device=device)
    acqf, bounds = LogEUI(gp(X, Y), X, backend=backend), X.new_tensor([[0, 0], [1, 1]])
    points, value = r2bo.optimize_acqf(acqf, bounds, 2, 2, 32, {"maxiter": 5})
    assert points.device == value.device == X.device
    assert value > acqf(rand(10, 2, 2, device=device)).max()


@pytest.mark.simulated
def test_a_call_reads_nothing_back_and_float32_halves_its_memory_traffic(tmp_path):
    double, single = (traffic.count("r2bo", dtype) for dtype in (torch.double, torch.float))
    assert double["read"] == single["read"] == 0
    assert single["bytes"] < 0.6 * double["bytes"]
    traffic.main(["--out", str(tmp_path)])
    assert "qLogNParEGO" in (tmp_path / "traffic.md").read_text()


@pytest.mark.parametrize("kind", [EUI, LogEUI])
def test_an_objective_that_ties_with_the_baseline_keeps_the_gradient(kind, device):
    (X, Y), points, results = data(8), rand(6, 1, 2), []
    cap = Y[:, 0].median().item()
    objective = GenericMCMultiOutputObjective(
        lambda Y, X=None: torch.stack([Y[..., 0].clamp_max(cap), Y[..., 1]], -1)
    )
    for where, fused in (("cpu", True), (device, False)):
        acqf = kind(gp(X, Y).to(where), X.to(where), objective=objective, seed=0, fused=fused)
        results.append([one.cpu() for one in value_and_gradient(acqf, points.to(where))])
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-6)


def searched(device, objective, q=4, dtype=torch.double, **options):
    """Return a function of a model with a constraint, and a call of its search."""
    torch.manual_seed(0)
    X, Y = (one.to(dtype).to(device) for one in data(10, M=3))
    signs = X.new_tensor([1.0, 0.5])
    objectives = {
        "affine": WeightedMCMultiOutputObjective(signs, [0, 2]),
        "curved": GenericMCMultiOutputObjective(lambda Z, X=None: (Z[..., ::2] * signs).exp()),
    }
    options |= {"objective": objectives[objective], "constraints": [lambda Z: -Z[..., 1] - 0.3]}
    acqf = LogEUI(gp(X, Y), X, X_pending=X[:1] / 2, seed=0, **options)
    bounds = X.new_tensor([[0, 0], [1, 1]])
    return acqf, lambda: r2bo.optimize_acqf(acqf, bounds, q, 4, 64, {"seed": 0, "maxiter": 30})


@pytest.mark.simulated
@pytest.mark.parametrize("objective", ["affine", "curved"])
def test_a_search_runs_on_a_host_copy_and_moves_nothing_of_the_user_s(objective):
    from tests import simulated_device as sim

    acqf, search = searched(sim.DEVICE, objective)
    before = [one.device for one in acqf.state_dict().values()]
    with sim.counting() as counts:
        points, value = search()
    assert counts["launch"] < 500 or objective == "curved"
    tensors = [points, value, acqf.X_pending, *acqf.parameters()]
    assert [one.device for one in acqf.state_dict().values()] == before
    assert {one.device for one in tensors} == {sim.DEVICE}
    torch.testing.assert_close(value, acqf(points)[0], rtol=1e-5, atol=1e-5)
    assert value.item() == pytest.approx(searched("cpu", objective)[1]()[1].item(), abs=0.02)


@pytest.mark.simulated
@pytest.mark.parametrize(("backend", "on_host"), [("auto", False), ("numba", True)])
def test_a_large_search_stays_on_the_device_unless_the_user_says_otherwise(
    backend, on_host, monkeypatch
):
    from tests import simulated_device as sim

    monkeypatch.setattr("r2bo._optim.routes.MOST_ON_HOST", 1000)
    _, search = searched(sim.DEVICE, "affine", q=1, backend=backend, sampler=sampler(8))
    with sim.counting() as counts:
        search()
    assert (counts["launch"] < 500) == on_host


@pytest.mark.simulated
def test_a_long_batch_on_the_device_takes_several_picks_from_one_search(monkeypatch):
    from tests import simulated_device as sim

    calls = []
    maxima = BatchSearch.maxima
    monkeypatch.setattr(BatchSearch, "maxima", lambda *a: calls.append(1) or maxima(*a))
    X, Y = data(6, device=sim.DEVICE)
    acqf = LogEUI(gp(X, Y), X, backend="torch", sampler=sampler(8))
    points, _ = r2bo.optimize_acqf(acqf, X.new_tensor([[0, 0], [1, 1]]), 18, 6, 64, {"maxiter": 2})
    assert len(points.unique(dim=0)) == 18 > len(calls)


@pytest.mark.simulated
def test_custom_code_that_holds_a_device_s_tensor_is_searched_on_the_device(caplog):
    from tests import simulated_device as sim
    from tests.acquisition.test_custom_models import features

    X, Y = data(6, device=sim.DEVICE)
    factors = X.new_tensor([1.0, 2.0])
    acqf = LogEUI(features(lambda X: X * factors)(X, Y), X, sampler=sampler(8))
    with caplog.at_level("INFO", "r2bo"):
        points, value = r2bo.optimize_acqf_discrete(acqf, 1, X / 2)
    assert "a copy on the host failed" in caplog.text
    torch.testing.assert_close(value, acqf(X[:, None] / 2).max())


@pytest.fixture
def without_float64(monkeypatch):
    from tests import simulated_device

    def refuse(kind, name, tensors):
        if any(one.dtype == torch.double and not one.is_cpu for one in tensors):
            raise TypeError("no such type")

    monkeypatch.setattr(simulated_device, "observers", [refuse])
    return simulated_device.DEVICE


@pytest.mark.simulated
@pytest.mark.parametrize("objective", ["affine", "curved"])
def test_a_device_without_float64_works_through_the_host(objective, without_float64):
    acqf, search = searched(without_float64, objective, q=2, dtype=torch.float)
    expected, _ = searched("cpu", objective, q=2, dtype=torch.float)
    points, value = search()
    assert {one.device for one in (points, value, *acqf.model.parameters())} == {without_float64}
    found = value_and_gradient(acqf.to(without_float64), points[:, None])
    right = value_and_gradient(expected, points.cpu()[:, None])
    torch.testing.assert_close([one.cpu() for one in found], list(right), rtol=1e-2, atol=1e-2)
    for others in (
        r2bo.optimize_acqf_discrete(acqf, 2, torch.rand(9, 2).to(points)),
        r2bo.optimize_acqf_discrete_local_search(acqf, list(torch.rand(2, 4).to(points)), 2),
    ):
        assert {one.device for one in others} == {without_float64}


@pytest.mark.simulated
def test_what_needs_float64_on_the_device_refuses_one_without_it_by_name(without_float64):
    X = torch.rand(8, 2).to(without_float64)
    model = gp(X, X.sin())
    for use in (
        lambda: r2bo.fit_model(X, X.sin(), [[0, 0], [1, 1]]),
        lambda: r2bo.qUtilityKnowledgeGradient(model, choices=X),
        lambda: r2bo.predicted_front(model, [[0, 0], [1, 1]]),
        lambda: r2bo.Optimizer(X[:2].sort(0).values, 2),
    ):
        with pytest.raises(ValueError, match="must be on a device with float64"):
            use()


def test_a_back_end_must_be_known_and_agree_with_fused():
    X, Y = data()
    for options in ({"backend": "cuda"}, {"backend": "numba", "fused": False}):
        with pytest.raises(ValueError, match="backend must be"):
            LogEUI(gp(X, Y), X, **options)
