"""`Y_baseline` and `partitioning`, against BoTorch's qEHVI and exact utilities."""

import pytest
import torch
from botorch.acquisition.multi_objective import IdentityMCMultiOutputObjective
from botorch.acquisition.multi_objective.logei import qLogExpectedHypervolumeImprovement
from botorch.optim import optimize_acqf
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning

import r2bo
from benchmarks.custom import NeuralEnsemble
from tests.acquisition.test_models import Opaque, with_tasks
from tests.helpers import (
    CLASSES,
    EUI,
    REF,
    UNIT_SQUARE,
    LogEUI,
    data,
    each_path,
    gp,
    rand,
    sampler,
    tensor,
    utilities,
)


@each_path
@pytest.mark.parametrize("situation", ["plain", "constraints", "pending", "empty"])
def test_the_value_is_that_of_qlogehvi(path, situation):
    X, Y = data(7, M=3)
    model = path(gp(X, Y))
    options = {"objective": IdentityMCMultiOutputObjective([0, 2]), "eta": 1e-4}
    observed = Y[:, [0, 2]]
    if situation == "constraints":
        options["constraints"] = [lambda Z: Z[..., 1] - Y[:, 1].median()]
        observed = observed[Y[:, 1] <= Y[:, 1].median()]
    if situation == "pending":
        options["X_pending"] = tensor([[0.3, 0.3], [0.7, 0.6]])
    boxes = FastNondominatedPartitioning(tensor(REF), observed[: 0 if situation == "empty" else 7])
    arguments = {"model": model, "ref_point": REF, "partitioning": boxes, **options}
    peer = qLogExpectedHypervolumeImprovement(sampler=sampler(2048), tau_max=1e-4, **arguments)
    ours = LogEUI(sampler=sampler(2048), **arguments)
    for points in (rand(12, 1, 2), rand(6, 2, 2)):
        expected = peer(points).detach().exp()
        tolerance = 0.01 * expected.max().item()
        torch.testing.assert_close(ours(points).exp(), expected, rtol=0.03, atol=tolerance)


def expected_gain(model, utility, Y, points):
    with torch.no_grad():
        samples = model.posterior(points).rsample(torch.Size([1500]))
    utility = utility.redraw(0, 2048)
    gains = utility(torch.cat([Y.expand(len(samples), -1, -1), samples], 1)) - utility(Y)
    return gains.mean().item(), gains.std().item() / len(gains) ** 0.5


@pytest.mark.parametrize("name", ["hypervolume", "standard", "igd", "igd+", "d1"])
def test_every_utility_improves_on_observed_values(name, device):
    X, Y = data(4, device=device)
    model, utility = gp(X, Y), utilities()[name]
    points = tensor([[0.3, 0.3], [0.6, 0.6]]).to(device)
    acqf = EUI(model, utility=utility, Y_baseline=Y, sampler=sampler(1024))
    expected, error = expected_gain(model, utility, Y, points)
    assert expected > 0
    assert acqf(points).item() == pytest.approx(expected, abs=5 * error)


MODELS = {
    "no training points": lambda X, Y: NeuralEnsemble(2, 2, members=4).double(),
    "tasks": with_tasks,
    "unknown posterior": Opaque,
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings("ignore:Data .* is not")
def test_models_that_show_no_width_or_keep_no_samples(name):
    X, Y = data(5)
    model = MODELS[name](X, Y).eval()
    utility = r2bo.HypervolumeUtility([-3, -3])
    points = tensor([[0.3, 0.3], [0.6, 0.6]])
    expected, error = expected_gain(model, utility, Y, points)
    for pending in (0, 1):
        acqf = EUI(model, utility=utility, Y_baseline=Y, sampler=sampler(1024)).to(X)
        assert acqf.X_pending is None
        if pending:
            acqf.set_X_pending(points[:1])
        assert acqf(points[pending:]).item() == pytest.approx(expected, abs=5 * error, rel=0.02)


@pytest.mark.parametrize("kind", CLASSES)
@pytest.mark.parametrize("search", [optimize_acqf, r2bo.optimize_acqf])
def test_each_class_is_searched_and_has_the_reference_point(kind, search):
    X, Y = data()
    before = Y.clone()
    acqf = kind(gp(X, Y), ref_point=REF, Y_baseline=Y)
    options = {"sample_around_best": True, "maxiter": 20}
    points, _ = search(acqf, UNIT_SQUARE, 2, 4, 64, options, sequential=True)
    assert acqf(points[:1]) >= acqf(rand(50, 1, 2)).median()
    assert torch.equal(acqf.ref_point, tensor(REF)) and torch.equal(Y, before)


def test_an_inferred_reference_point_is_shown_and_a_utility_may_have_none():
    X, Y = data()
    assert (LogEUI(gp(X, Y), X).ref_point < Y.amax(0)).all()
    assert LogEUI(gp(X, Y), X, utilities()["igd"]).ref_point is None


def test_the_baseline_must_be_one_thing_that_fits():
    X, Y = data()
    boxes = FastNondominatedPartitioning(tensor(REF), Y)
    for options, message in [
        ({}, "exactly one of .* got none"),
        ({"X_baseline": X, "Y_baseline": Y}, "got X_baseline and Y_baseline"),
        ({"Y_baseline": Y[:, :1]}, "Y_baseline must have 2 entries"),
        ({"Y_baseline": Y / 0}, "Y_baseline must be finite"),
        ({"partitioning": Y}, "partitioning must be a BoTorch box"),
        ({"partitioning": boxes, "ref_point": [0, 0]}, "ref_point must be that of partitioning"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            LogEUI(gp(X, Y), **options)
