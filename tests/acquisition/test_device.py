"""The torch back end on an accelerator, and in float32."""

import pytest
import torch
from botorch.acquisition.multi_objective.objective import GenericMCMultiOutputObjective

import r2bo
from benchmarks import traffic
from tests.helpers import CLASSES, EUI, LogEUI, data, gp, rand, utilities, value_and_gradient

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


def test_the_search_stays_on_the_device(device):
    X, Y = data(8, device=device)
    acqf, bounds = LogEUI(gp(X, Y), X), X.new_tensor([[0, 0], [1, 1]])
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


@pytest.mark.simulated
@pytest.mark.filterwarnings("ignore:.*double precision")
def test_a_device_without_float64_is_refused_by_name(monkeypatch):
    from tests import simulated_device

    def refuse(kind, name, tensors):
        if any(one.dtype == torch.double and not one.is_cpu for one in tensors):
            raise TypeError("no such type")

    X = torch.rand(8, 2).to(simulated_device.DEVICE)
    model = gp(X, X.sin())
    monkeypatch.setattr(simulated_device, "observers", [refuse])
    for use in (
        lambda: r2bo.fit_model(X, X.sin(), [[0, 0], [1, 1]]),
        lambda: r2bo.qLogExpectedUtilityImprovement(model, X),
        lambda: r2bo.predicted_front(model, [[0, 0], [1, 1]]),
        lambda: r2bo.Optimizer(X[:2].sort(0).values, 2),
    ):
        with pytest.raises(ValueError, match="must be on a device with float64"):
            use()
