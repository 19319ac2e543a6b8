"""`r2bo.accelerate`, on code that knows only BoTorch."""

import abc
import copy
import inspect
import pickle
import sys
import types

import botorch.optim
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.acquisition.factory import get_acquisition_function
from botorch.acquisition.multi_objective import (
    IdentityMCMultiOutputObjective,
    qLogNoisyExpectedHypervolumeImprovement,
)
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf, optimize_acqf_discrete

import r2bo
from tests.helpers import EUI, REF, UNIT_SQUARE, bowls, data, gp, hypervolume, rand, sampler

LogNEHVI = qLogNoisyExpectedHypervolumeImprovement
SCRIPT = """
from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement as Peer
from botorch.optim import optimize_acqf as search

def suggest(model, X, bounds):
    acqf = Peer(model, [-1.5, -1.5], X, prune_baseline=True)
    return search(acqf, bounds, 2, 4, 64, {"batch_limit": 5, "maxiter": 50}, sequential=True)[0]
"""


@pytest.fixture
def import_script(monkeypatch):
    def load():
        module = types.ModuleType("script")
        monkeypatch.setitem(sys.modules, "script", module)
        exec(SCRIPT, vars(module))
        return module

    return load


@pytest.mark.filterwarnings("ignore:A not p.d.")  # in BoTorch's own class
@pytest.mark.parametrize("is_imported_first", [True, False])
def test_a_plain_script_gets_r2bo_and_then_botorch_again(is_imported_first, import_script):
    original = optimize_acqf
    script = import_script() if is_imported_first else None
    X, Y = data(6)
    with r2bo.accelerate() as report:
        script = script or import_script()
        for _ in range(3):
            X = torch.cat([X, script.suggest(gp(X, bowls(X)), X, UNIT_SQUARE)])
    assert report.replaced == {LogNEHVI.__name__: 3, "optimize_acqf": 3} and not report.kept
    best = hypervolume(bowls(torch.linspace(0.2, 0.8, 100).double()[:, None].repeat(1, 2)), REF)
    assert hypervolume(bowls(X), REF) > max(0.96 * best, hypervolume(Y, REF))
    assert script.search is original and botorch.optim.optimize_acqf is original
    assert type(script.Peer(gp(X, bowls(X)), REF, X)) is LogNEHVI


@pytest.mark.parametrize("name", ["qEHVI", "qNEHVI", "qLogEHVI", "qLogNEHVI"])
@pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.NumericsWarning")
def test_each_class_gives_the_number_that_botorch_s_does(name):
    X, Y = data(6, M=3)
    options = {
        "model": gp(X, Y),
        "objective": IdentityMCMultiOutputObjective([0, 2]),
        "X_observed": X,
        "X_pending": rand(1, 2),
        "constraints": [lambda Z: -0.2 - Z[..., 1]],
        "mc_samples": 2048,
        "ref_point": REF,
        "Y": Y,
    }
    theirs = get_acquisition_function(name, **options)
    with r2bo.accelerate():
        ours = get_acquisition_function(name, **options)
    assert isinstance(ours, EUI) and isinstance(ours, type(theirs)) and not isinstance(theirs, EUI)
    points = rand(10, 1, 2)
    found, expected = (one(points).detach() for one in (ours, theirs))
    if "Log" in name:
        found, expected = found.exp(), expected.exp()
    torch.testing.assert_close(found, expected, rtol=0.03, atol=0.02 * expected.max().item())
    assert torch.equal(ours.ref_point, theirs.ref_point)


def test_all_is_restored_after_an_error_and_after_the_last_of_two_blocks():
    before = type(LogNEHVI), botorch.optim.optimize_acqf_mixed, inspect.signature(LogNEHVI)

    def now():
        return type(LogNEHVI), botorch.optim.optimize_acqf_mixed, inspect.signature(LogNEHVI)

    assert before[0] is abc.ABCMeta and not hasattr(before[1], "__wrapped__")  # as imported
    outer = r2bo.accelerate()
    with pytest.raises(KeyError), r2bo.accelerate():
        raise KeyError
    inside = now()
    outer.close()
    outer.close()
    assert inside[0] is not before[0] and inside[1] is not before[1] and inside[2] == before[2]
    assert now() == before


def test_a_search_that_was_kept_from_a_block_acts_as_botorch_s_afterwards():
    X, Y = data()
    with r2bo.accelerate() as report:
        search = botorch.optim.optimize_acqf_discrete
        acqf = LogNEHVI(gp(X, Y), REF, X)
    choices = rand(20, 2)
    for copied in (acqf, copy.deepcopy(acqf), pickle.loads(pickle.dumps(acqf))):
        assert torch.equal(
            search(copied, 1, choices)[0], optimize_acqf_discrete(acqf, 1, choices)[0]
        )
    assert list(report.replaced) == [LogNEHVI.__name__]


def test_what_r2bo_cannot_take_runs_as_before_and_is_reported():
    X, Y = data()
    points = rand(3, 1, 2)

    def results():
        class Halved(LogNEHVI):
            def forward(self, X):
                return super().forward(X) / 2

        torch.manual_seed(0)
        subclass = Halved(gp(X, Y), REF, X, sampler(16))(points)
        single = LogExpectedImprovement(gp(X, Y[:, :1]), 0.0)
        return subclass, optimize_acqf(single, UNIT_SQUARE, 1, 2, 16)

    expected = results()
    with r2bo.accelerate() as report:
        torch.testing.assert_close(results(), expected)
        batched = SingleTaskGP(X.expand(2, -1, -1), Y.expand(2, -1, -1))
        with pytest.raises(botorch.exceptions.UnsupportedError):
            LogNEHVI(batched, REF, X.expand(2, -1, -1))
    assert not report.replaced
    assert "kept Halved: 1, since it is a subclass" in str(report)
    assert "kept optimize_acqf: 1, since LogExpectedImprovement is not one" in str(report)


def test_ax_s_default_strategy():
    from ax.api.client import Client
    from ax.api.configs import RangeParameterConfig

    client = Client(random_seed=0)
    inputs = [RangeParameterConfig(name, bounds=(0, 1), parameter_type="float") for name in "xy"]
    client.configure_experiment(inputs)
    client.configure_optimization("a, b", outcome_constraints=["a >= -1.5", "b >= -1.5"])
    seen = []
    with r2bo.accelerate() as report:
        for _ in range(8):
            ((index, point),) = client.get_next_trials(1).items()
            seen.append(bowls(torch.tensor([point["x"], point["y"]], dtype=torch.double)))
            client.complete_trial(index, dict(zip("ab", seen[-1].tolist(), strict=True)))
    assert report.replaced[LogNEHVI.__name__] == report.replaced["optimize_acqf"] == 3, report
    assert not report.kept
    Y = torch.stack(seen)
    assert hypervolume(Y, REF) > hypervolume(Y[:5], REF)
