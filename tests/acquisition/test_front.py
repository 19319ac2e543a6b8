import pytest
import torch
from botorch.acquisition.multi_objective import IdentityMCMultiOutputObjective
from botorch.models import GenericDeterministicModel

import r2bo
from tests.helpers import REF, UNIT_SQUARE, bowls, data, each_path, gp, hypervolume, rand, tensor


@each_path
def test_it_reaches_the_front_of_the_mean_on_a_dense_grid(path, device):
    model = path(gp(*data(12, device=device)))
    X, Y = r2bo.predicted_front(model, UNIT_SQUARE, size=64, seed=0)
    grid = torch.cartesian_prod(*[torch.linspace(0, 1, 60).to(X)] * 2)
    with torch.no_grad():
        torch.testing.assert_close(Y, model.posterior(X).mean)
        dense = model.posterior(grid[:, None]).mean[:, 0]
    assert hypervolume(Y, REF) > 0.998 * hypervolume(dense, REF)
    assert 48 <= len(X) <= 64 and r2bo.pareto.is_pareto_optimal(Y).all()


def test_in_many_inputs_it_finds_the_known_pareto_set_within_a_constraint():
    model = GenericDeterministicModel(lambda X: torch.cat([bowls(X), X[..., :1] - 0.9], -1), 3)
    options = {"objective": IdentityMCMultiOutputObjective([0, 1]), "size": 32, "seed": 0}
    box = tensor([[0] * 12, [1] * 12])
    X, _ = r2bo.predicted_front(model, box, **options)
    assert X.std(1).max() < 0.02 and X.mean(1).min() < 0.3 and X.mean(1).max() > 0.7
    limited = r2bo.predicted_front(model, box, constraints=[lambda y: y[..., 2] + 0.6], **options)[
        0
    ]
    assert 0.29 < limited[:, 0].max() <= 0.3 and limited[:, 1:].mean(1).max() > 0.7
    none = r2bo.predicted_front(model, box, constraints=[lambda y: y[..., 2] + 1], **options)
    assert none[0].shape == (0, 12) and none[1].shape == (0, 2)


def test_a_utility_says_which_part_is_wanted():
    targets = bowls(tensor([[0.3, 0.3], [0.6, 0.6]]))
    model = GenericDeterministicModel(bowls, 2)
    _, Y = r2bo.predicted_front(model, UNIT_SQUARE, r2bo.IGDUtility(targets), size=2, seed=0)
    torch.testing.assert_close(Y, targets, atol=3e-3, rtol=0)
    with pytest.raises(ValueError, match="bounds must have 2 entries"):
        r2bo.predicted_front(gp(*data()), rand(2, 3).sort(0).values)


def test_equal_bounds_fix_an_input():
    model, box = GenericDeterministicModel(bowls, 2), tensor([[0.0, 0.4], [1.0, 0.4]])
    X, _ = r2bo.predicted_front(model, box, size=16, seed=0)
    assert (X[:, 1] == 0.4).all() and 0.19 < X[:, 0].min() < 0.3 < 0.7 < X[:, 0].max() < 0.81
    assert (r2bo.qUtilityKnowledgeGradient(gp(*data()), bounds=box).choices[:, 1] == 0.4).all()
    with pytest.raises(ValueError, match="bounds must leave an input to design"):
        r2bo.predicted_front(model, box[[0, 0]])
    with pytest.raises(ValueError, match="at or below its upper bound"):
        r2bo.predicted_front(model, box.flip(0))


def test_a_users_scalarization_is_called_in_the_precision_of_the_bounds():
    custom = r2bo.R2Utility(lambda Y: Y @ torch.eye(2))
    X, _ = r2bo.predicted_front(
        GenericDeterministicModel(bowls, 2), UNIT_SQUARE.float(), custom, size=2
    )
    torch.testing.assert_close(X, torch.tensor([[0.2, 0.2], [0.8, 0.8]]), atol=0.01, rtol=0)


def test_it_is_the_same_in_inference_mode():
    model = gp(*data())
    expected = r2bo.predicted_front(model, UNIT_SQUARE, size=4, seed=0)
    with torch.inference_mode():
        torch.testing.assert_close(
            r2bo.predicted_front(model, UNIT_SQUARE, size=4, seed=0), expected
        )
