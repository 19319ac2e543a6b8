import pytest
import torch
from botorch.acquisition.multi_objective import IdentityMCMultiOutputObjective
from botorch.models import GenericDeterministicModel, SingleTaskGP

import r2bo
from tests.helpers import (
    CLASSES,
    EUI,
    LOG,
    REF,
    UNIT_SQUARE,
    LogEUI,
    best_point,
    bowls,
    data,
    each_path,
    gp,
    rand,
    tensor,
    utilities,
    value_and_gradient,
)

each_class = pytest.mark.parametrize("kind", CLASSES)


@each_class
@pytest.mark.parametrize("scale", [(1e-6, 1e-3), (1e-3, 1e9)])
@pytest.mark.parametrize("given", [True, False])
def test_the_pick_does_not_depend_on_units(kind, scale, given):
    X, Y = data()
    grid, picks = rand(300, 1, 2), []
    for factor in (tensor([1.0, 1.0]), tensor(scale)):
        acqf = kind(gp(X, Y * factor), X, ref_point=tensor(REF) * factor if given else None, seed=0)
        torch.manual_seed(1)
        picks.append(best_point(acqf) if kind in LOG else grid[acqf(grid).argmax()])
    torch.testing.assert_close(*picks, atol=5e-3, rtol=0)


@pytest.mark.parametrize("kind", LOG)
@pytest.mark.parametrize("M", [2, 6])
def test_below_the_reference_point_the_gradient_leads_toward_it(kind, M):
    X = rand(20, 2)
    model = gp(X, X[:, :1] + 0.01 * rand(20, M), lengthscale=2.0)
    acqf = kind(model, X, ref_point=[50.0] * M, **({"weight": 0} if kind is not LogEUI else {}))
    value, gradient = value_and_gradient(acqf, 0.1 + 0.8 * rand(20, 1, 2))
    assert value.isfinite().all() and (gradient[..., 0] > 0).all()
    assert best_point(acqf)[0, 0] > 0.95


@each_class
@each_path
@pytest.mark.parametrize("name", ["hypervolume", "standard", "igd+"])
def test_with_no_feasible_observation_the_pick_is_feasible(kind, path, name):
    X = rand(15, 2) * tensor([0.7, 1.0])
    model = gp(
        X,
        torch.cat([bowls(X), 0.8 - X[:, :1]], -1),
        tensor([[[0.8, 0.8]], [[0.8, 0.8]], [[2.0, 20.0]]]),
        train_Yvar=X.new_full((15, 3), 1e-6),
    )
    acqf = kind(
        path(model),
        X,
        utilities()[name],
        objective=IdentityMCMultiOutputObjective([0, 1]),
        constraints=[lambda Z: Z[..., 2]],
    )
    assert best_point(acqf)[0, 0] > 0.8


@each_class
@each_path
def test_a_pending_point_is_not_suggested_again_and_can_be_cleared(kind, path):
    X, Y = data(6)
    acqf, points = kind(path(gp(X, Y)), X, seed=0), rand(5, 1, 2)
    before, first = acqf(points), best_point(acqf)
    acqf.set_X_pending(first)
    assert torch.equal(acqf.X_pending, first) and (best_point(acqf) - first).norm() > 0.02
    both = torch.cat([first, points[0]])
    acqf.X_pending = both
    at_once = kind(acqf.model, X, seed=0, X_pending=both)
    torch.testing.assert_close(acqf(points[1:]), at_once(points[1:]))
    acqf.set_X_pending(None)
    assert acqf.X_pending is None and torch.equal(acqf(points), before)


@each_class
@each_path
@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
@pytest.mark.parametrize("case", ["one observation", "constant", "float32", "copies"])
def test_awkward_data_gives_a_new_point(kind, path, case):
    X, Y = data(1 if case == "one observation" else 12)
    if case == "constant":
        Y[:, 0] = 3.0
    if case == "float32":
        X, Y = X.float(), Y.float()
    if case == "copies":
        X, Y = X.repeat(3, 1), Y.repeat(3, 1)
    acqf = kind(path(gp(X, Y)), X)
    picks = best_point(acqf, 2, UNIT_SQUARE.to(X), sequential=True)
    value, gradient = value_and_gradient(acqf, torch.cat([picks, picks, X[:1]]))
    assert value.dtype == X.dtype and value.isfinite().all() and gradient.isfinite().all()
    assert torch.cdist(picks, X).min() > 1e-3


@each_class
@each_path
@pytest.mark.parametrize("options", [{}, {"fused": False}])
def test_no_tensor_is_made_on_the_default_device(kind, path, options):
    X, Y = data(M=3)
    model, points, every = path(gp(X, Y)), rand(3, 2, 2), [None, *utilities().values()]
    options = options | {
        "objective": IdentityMCMultiOutputObjective([0, 1]),
        "constraints": [lambda Z: Z[..., 2]],
        "seed": 0,
    }
    for utility in every[:: 1 if options.get("fused") is False else 4]:
        expected = kind(model, X, utility, X_pending=points[0], **options)(points)
        with torch.device("meta"):
            value, _ = value_and_gradient(
                kind(model, X, utility, X_pending=points[0], **options), points
            )
        torch.testing.assert_close(value, expected)


@each_class
@pytest.mark.parametrize("q", [1, 3])
def test_to_moves_everything_and_forward_reads_nothing_back(kind, q):
    """A meta tensor has no values, so reading one back, or a tensor left behind, would raise."""
    X, Y = data()
    model = SingleTaskGP(X, Y)
    for utility in (None, r2bo.IGDPlusUtility(Y)):
        acqf = kind(model, X, utility, X_pending=X[:1] / 2, constraints=[lambda Z: Z[..., 0]])
        acqf.model = SingleTaskGP(X, Y)  # keeps the shared model on the CPU
        value, gradient = value_and_gradient(acqf.to("meta"), rand(4, q, 2, device="meta"))
        assert value.is_meta and value.shape == (4,) and gradient.is_meta


def test_moving_to_a_device_or_to_single_precision_keeps_the_values(device):
    X, Y = data()
    acqf, points = LogEUI(gp(X, Y), X), rand(4, 1, 2)
    expected = acqf(points)
    moved = acqf.to(device, torch.float32)(points.to(device, torch.float32))
    torch.testing.assert_close(moved.cpu(), expected.float(), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    "hopeless", [{"ref_point": [50.0, 50.0]}, {"constraints": [lambda Z: 50 - Z[..., 0]]}]
)
@pytest.mark.parametrize("sequential", [False, True])
@pytest.mark.parametrize("fused", [False, True])
def test_a_batch_has_no_copies_where_nothing_can_improve(hopeless, sequential, fused):
    X = rand(20, 2)
    acqf = LogEUI(gp(X, X, lengthscale=2.0), X, fused=fused, **hopeless)
    picks = best_point(acqf, 3, sequential=sequential)
    assert torch.pdist(picks).min() > 0.02
    assert (picks[:, 0] > 0.7).all() if sequential else picks[:, 0].max() > 0.9


@pytest.mark.parametrize("kind", LOG)
@pytest.mark.parametrize("fat", [False, True])
@pytest.mark.parametrize("q", [1, 2])
def test_with_nothing_feasible_the_log_forms_slope_toward_feasibility(kind, fat, q):
    X = rand(20, 2)
    options = {"constraints": [lambda Z: 5 - Z[..., 0]], "fat": fat}
    adjusted = [{}, {"weight": 0.5}, {"adjustment": r2bo.VarianceAdjustment(a=1.0)}]
    for extra in adjusted[: 1 if kind is LogEUI else 3] if not fat else adjusted[:1]:
        acqf = kind(gp(X, X, lengthscale=2.0), X, **options, **extra)
        value, gradient = value_and_gradient(acqf, 0.1 + 0.8 * rand(20, q, 2))
        assert len(value.unique()) == 20 and gradient.isfinite().all()
        assert fat or (gradient[..., 0].amax(-1) > 0).all()


def test_with_no_feasible_point_any_feasible_one_gains_toward_a_target():
    """The worst corner of the box is farther from the target than its lowest and highest."""
    model = GenericDeterministicModel(lambda x: torch.cat([x, x[..., 1:] - 0.5], -1), 3)
    acqf = EUI(
        model,
        tensor([[0.0, 0.6], [1.0, 1.0]]),
        r2bo.IGDUtility([[0.0, 3.0]]),
        objective=IdentityMCMultiOutputObjective([0, 1]),
        constraints=[lambda Z: Z[..., 2] - 0.09],
    )
    assert acqf(tensor([[0.9, 0.57]])) > 0
