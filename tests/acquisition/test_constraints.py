"""What `constraints` and `fat` mean, against BoTorch's own weights."""

import pytest
import torch
from botorch.acquisition.multi_objective import IdentityMCMultiOutputObjective
from botorch.models import ModelList
from botorch.models.deterministic import GenericDeterministicModel
from botorch.utils.objective import compute_smoothed_feasibility_indicator

import r2bo
from tests.helpers import CLASSES, EUI, REF, UNIT_SQUARE, LogEUI, data, gp, rand

OBJECTIVE = IdentityMCMultiOutputObjective([0, 1])


def chance(X):
    return torch.sigmoid(20 * (0.5 - X[..., :1]))


def with_a_classifier():
    X, Y = data()
    return ModelList(gp(X, Y), GenericDeterministicModel(chance)), X


def third(samples):
    return samples[..., 2]


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("fat", [None, [None, True], [False, None], [True, False], [False, False]])
def test_each_constraint_weights_the_gain_as_in_botorch(fat, fused):
    model, X = with_a_classifier()
    tails = fat or [None, None]
    constraints = [third if tail is None else lambda Z: 0.5 - Z[..., 2] for tail in tails]
    X = X[X[:, 0] < 0.4]  # all feasible, so that both functions have one envelope
    options = {"ref_point": REF, "objective": OBJECTIVE, "seed": 0, "fused": fused}
    plain = EUI(model, X, **options)
    weighted = EUI(model, X, constraints=constraints, fat=fat, eta=0.2, **options)
    points = rand(50, 1, 2)
    outputs = chance(points).expand(-1, -1, 3)
    weights = compute_smoothed_feasibility_indicator(constraints, outputs, 0.2, fat=fat)
    torch.testing.assert_close(weighted(points), weights[:, 0] * plain(points))


@pytest.mark.parametrize("kind", CLASSES)
def test_picks_go_where_a_classifier_expects_success(kind):
    model, X = with_a_classifier()
    acqf = kind(model, X, objective=OBJECTIVE, constraints=[third], fat=[None])
    assert (chance(r2bo.optimize_acqf(acqf, UNIT_SQUARE, 2, 4, 128)[0]) > 0.5).all()


def test_the_knowledge_gradient_chooses_among_designs_that_are_likely_to_succeed():
    model, _ = with_a_classifier()
    options = {"objective": OBJECTIVE, "constraints": [third], "fat": None}
    acqf = r2bo.qUtilityKnowledgeGradient(model, bounds=UNIT_SQUARE, **options)
    assert (chance(acqf.choices) >= 0.5).all()


@pytest.mark.parametrize(
    "build",
    [
        *CLASSES,
        lambda model, X, **options: r2bo.qUtilityKnowledgeGradient(model, choices=X, **options),
        lambda model, X, **options: r2bo.predicted_front(model, UNIT_SQUARE, **options),
    ],
)
def test_a_constraint_that_is_true_or_false_is_refused_with_the_remedy(build):
    with pytest.raises(TypeError, match="constraints must give numbers.*y - 4"):
        build(*with_a_classifier(), objective=OBJECTIVE, constraints=[lambda Z: third(Z) <= 0.5])


def test_a_test_that_was_turned_into_numbers_draws_a_warning():
    constraints = [lambda Z: (third(Z) <= 0.5).double()]
    with pytest.warns(UserWarning, match="only 0 and 1"):
        LogEUI(*with_a_classifier(), objective=OBJECTIVE, constraints=constraints)


@pytest.mark.parametrize(
    ("fat", "message"), [([True, None], "fat must be"), ("yes", "fat must be"), (None, "0 to 1")]
)
def test_a_fat_that_does_not_fit_the_constraints_is_refused(fat, message):
    with pytest.raises(ValueError, match=message):
        LogEUI(
            *with_a_classifier(), objective=OBJECTIVE, constraints=[lambda Z: -third(Z)], fat=fat
        )
