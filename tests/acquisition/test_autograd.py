"""Derivatives are right or refused, whatever mode torch is in."""

import pytest
import torch
from botorch.models.transforms import Log
from torch.autograd import forward_ad, functional

import r2bo
from r2bo.spaces import Real, Space
from tests.helpers import CLASSES, UNIT_SQUARE, LogEUI, data, general, gp, rand

BUILDERS = {
    **{kind.__name__: kind for kind in CLASSES},
    "torch": lambda model, X: LogEUI(model, X, fused=False),
    "general": lambda model, X: LogEUI(general(model), X),
    "knowledge": lambda model, X: r2bo.qUtilityKnowledgeGradient(model, choices=X),
}


def built(name, **options):
    X, Y = data()
    return BUILDERS[name](gp(X, Y.exp(), **options), X)


@pytest.mark.parametrize("name", BUILDERS)
def test_second_and_forward_derivatives_are_refused_and_first_ones_are_kept(name):
    acqf, point = built(name), rand(1, 2)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        functional.hessian(lambda x: acqf(x).sum(), point)
    with pytest.raises(RuntimeError, match="first derivatives only"), forward_ad.dual_level():
        acqf(forward_ad.make_dual(point, torch.ones_like(point)))
    plain, with_graph = (functional.jacobian(acqf, point, flag) for flag in (False, True))
    assert torch.equal(plain, with_graph)


@pytest.mark.filterwarnings("ignore:.*not standardized")
@pytest.mark.parametrize("name", ["torch", "general", *(kind.__name__ for kind in CLASSES[1:3])])
def test_inference_mode_changes_no_pick(name):
    picks = []
    for mode in (False, True):
        torch.manual_seed(0)
        X, Y = data()
        model = gp(X, Y.exp(), outcome_transform=Log())
        hooked = general(model)  # a copy made in that mode could not be differentiated
        with torch.inference_mode(mode):
            acqf = LogEUI(hooked, X) if name == "general" else BUILDERS[name](model, X.clone())
            acqf.set_X_pending(rand(1, 2))
            picks.append(r2bo.optimize_acqf(acqf, UNIT_SQUARE.clone(), 2, 2, 16, {"maxiter": 3}))
    torch.testing.assert_close(*picks)


def test_inference_mode_changes_nothing_in_a_campaign():
    answers = []
    for mode in (False, True):
        space = Space({"x": Real(0, 1)})
        with torch.inference_mode(mode):
            one = r2bo.Campaign(space, {"a": "max", "b": 0.3}, ranges={"a": (0, 1)}, seed=0)
            one.tell(one.ask(5).eval("a = x").eval("b = x**2"))
            answers.append([one.expected_gain(), *one.predicted_front(4).x, *one.ask(2).x])
    assert answers[0] == answers[1]
