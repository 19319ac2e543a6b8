"""`r2bo.reference` against independent values, and every back end against it."""

import copy
import pickle

import pytest
import torch
from botorch.acquisition.multi_objective import (
    WeightedMCMultiOutputObjective,
    qNoisyExpectedHypervolumeImprovement,
)
from botorch.exceptions import NumericsWarning
from botorch.models import (
    KroneckerMultiTaskGP,
    ModelListGP,
    MultiTaskGP,
    SingleTaskGP,
    SingleTaskVariationalGP,
)
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.transforms import Normalize
from botorch.sampling import MCSampler
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from torch import nn
from torch.nn.functional import pad

import r2bo
from r2bo import reference, scalarizations
from r2bo._engine.posterior.differentiable import differentiable_posterior
from tests.helpers import (
    CLASSES,
    EUI,
    REF,
    LogEUI,
    best_point,
    brute_force_improvement,
    data,
    general,
    gp,
    rand,
    sampler,
    tensor,
    utilities,
    value_and_gradient,
)

KINDS = [reference.qExpectedUtilityImprovement, reference.qAdjustedExpectedUtilityImprovement]
PlainEUI, PlainAEUI = KINDS
WEIGHTS = [[0.2, 0.8], [0.5, 0.5], [0.9, 0.1]]


def every_utility():
    forms = {
        "linear": scalarizations.LinearScalarization(WEIGHTS),
        "lp": scalarizations.LpScalarization(WEIGHTS, [0.1, 0.1], p=3),
        "pbi": scalarizations.PBIScalarization(r2bo.weights.UniformSimplex(), [0.1, 0.1]),
        "function": lambda Y: -(Y @ Y.new_tensor(WEIGHTS).mT).square(),
    }
    inferred = {"inferred": r2bo.HypervolumeUtility(), "inferred r2": r2bo.StandardR2Utility()}
    return utilities() | inferred | {name: r2bo.R2Utility(one) for name, one in forms.items()}


class SameDraws(MCSampler):
    """Samples with a fast function's normal draws, through a plain Cholesky factor."""

    def __init__(self, fast):
        self.normals = fast._state.posterior.normals
        super().__init__(self.normals.table.shape[:1])

    def forward(self, posterior):
        mean = posterior.mean
        n, M = mean.shape[-2:]
        covariance = posterior.distribution.covariance_matrix
        if not posterior.distribution._interleaved:
            order = torch.arange(n * M).view(M, n).mT.flatten()
            covariance = covariance[..., order, :][..., order]
        z = self.normals.take(0, n).flatten(1)
        deviations = (torch.linalg.cholesky(covariance) @ z.mT).movedim(-1, 0)
        return mean + deviations.unflatten(-1, (n, M))


BACKENDS = {
    "numba": lambda model: (model, True),
    "torch": lambda model: (model, False),
    "general path": lambda model: (general(model), True),
}


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", every_utility())
def test_each_back_end_has_the_references_value_and_gradient(name, backend):
    X, Y = data(6)
    model, fused = BACKENDS[backend](gp(X, Y, 0.3))
    pending = rand(1, 2)
    options = {"shared_parameters": True, "prune_baseline": False, "seed": 0, "fused": fused}
    fast = EUI(model, X, every_utility()[name], X_pending=pending, **options)
    plain = PlainEUI(model, X, fast.utility, SameDraws(fast), X_pending=pending)
    plain.utility = fast.utility  # with the very same parameters
    for q in (1, 3):
        points = rand(5, q, 2)
        found = value_and_gradient(fast, points)
        expected = value_and_gradient(plain, points)
        assert expected[0].max() > 0
        torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-5 * expected[0].max().item())


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize("name", ["hypervolume", "bounded hypervolume", "standard", "igd+"])
def test_the_log_and_adjusted_classes_estimate_the_references_value(name, fused):
    X, Y = data(6)
    model = gp(X, Y, 0.3)
    utility = utilities()[name]
    points = rand(4, 2, 2)
    shared = {"sampler": sampler(1024), "X_pending": rand(1, 2)}
    plain = PlainEUI(model, X, utility, **shared)(points)
    found = LogEUI(model, X, utility, seed=0, fused=fused, **shared)(points).exp()
    torch.testing.assert_close(found, plain, rtol=0.05, atol=0.03 * plain.max().item())
    bonus = PlainAEUI(model, X, utility, weight=2.0, **shared)(points) - plain
    fast = r2bo.qAdjustedExpectedUtilityImprovement(model, X, utility, fused=fused, **shared)
    fast.weight = 2.0
    adjusted = fast(points)
    fast.weight = 0.0
    torch.testing.assert_close(adjusted - fast(points), bonus, rtol=0.03, atol=0)


def test_the_hypervolume_form_agrees_with_moocore_and_with_qnehvi():
    X, Y = data(6)
    model = gp(X, Y, 0.3)
    utility = r2bo.HypervolumeUtility(REF, num_samples=1024, seed=0)
    acqf = PlainEUI(model, X, utility, sampler(2048))
    points = rand(2, 2)
    mean, error = brute_force_improvement(model, X, points, REF)
    assert acqf(points).item() == pytest.approx(mean, abs=4 * error)
    with pytest.warns(NumericsWarning):
        peer = qNoisyExpectedHypervolumeImprovement(model, REF, X, sampler(512))
    assert acqf(points).item() == pytest.approx(peer(points).item(), rel=0.05)


def test_the_adjustment_is_the_papers_and_a_copy_earns_no_second_one():
    X, Y = data(6)
    model = gp(X, Y, 0.3)
    arguments = model, X, r2bo.StandardR2Utility([0.1, 0.1], seed=0), sampler(2048)
    point = rand(1, 1, 2)
    bonus = PlainAEUI(*arguments)(point) - PlainEUI(*arguments)(point)
    expected = model.posterior(point).variance.sum().sqrt() / 2
    assert bonus.item() == pytest.approx(expected.item(), rel=0.01)
    assert PlainAEUI(*arguments, X_pending=point[0])(point + 1e-4) < 0.02 * bonus


def assert_has_true_gradient(function, value):
    """Compare with central differences, which see whatever autograd has been cut off from."""
    (gradient,) = torch.autograd.grad(function(), value)
    assert gradient.abs().max() > 0
    entries = value.detach().view(-1)
    differences = []
    for index in range(len(entries)):
        ends = []
        for step in (1e-6, -1e-6):
            entries[index] += step
            ends.append(function().item())
            entries[index] -= step
        differences.append((ends[0] - ends[1]) / 2e-6)
    torch.testing.assert_close(gradient.flatten(), tensor(differences), rtol=1e-3, atol=1e-6)


MODELS = {
    "batched outputs": lambda X, Y: gp(X, Y, 0.3),
    "list": lambda X, Y: ModelListGP(*(gp(X, y, 0.3) for y in Y.split(1, -1))),
    "warped": lambda X, Y: r2bo.fit_model(
        X, (5 * Y).exp() - 1 + 0.05 * rand(6, 2), [[0, 0], [1, 1]]
    ),
    "matern": lambda X, Y: gp(X, Y, 0.3, covar_module=MaternKernel()),
    "kronecker": lambda X, Y: KroneckerMultiTaskGP(X, Y, input_transform=Normalize(2)).eval(),
    "multi-task": lambda X, Y: MultiTaskGP(
        torch.cat([pad(X, (0, 1), value=task) for task in (0, 1)]), Y.mT.reshape(-1, 1), -1
    ).eval(),
    "sum of kernels": lambda X, Y: SingleTaskGP(
        X, Y, covar_module=ScaleKernel(RBFKernel()) + LinearKernel() * MaternKernel()
    ).eval(),
    "variational": lambda X, Y: variational(X, (Y - Y.mean(0)) / Y.std(0)),
}


def variational(X, Y):
    model = SingleTaskVariationalGP(X, Y, num_outputs=2, inducing_points=X[:4].clone())
    model.posterior(X)  # which initializes it
    values = model.model.variational_strategy.base_variational_strategy._variational_distribution
    values.variational_mean.data.normal_()
    values.chol_variational_covar.data.mul_(0.5)
    return model.train().eval()


@pytest.mark.parametrize("name", MODELS)
def test_the_posterior_that_it_samples_is_the_models_own(name):
    X, Y = data(6)
    model = MODELS[name](X, Y)
    points = rand(2, 3, 2)
    found, expected = (
        sampler(4096)(one)
        for one in (differentiable_posterior(model, points), model.posterior(points))
    )
    for moment in (lambda one: one.mean(0), lambda one: one.flatten(1)[:, :6].mT.cov()):
        size = moment(expected).abs().max().item()
        torch.testing.assert_close(moment(found), moment(expected), rtol=0, atol=0.03 * size)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", MODELS)
def test_second_derivatives_in_the_points_are_right(kind, name):
    X, Y = data(6)
    acqf = kind(MODELS[name](X, Y), X, utilities()["hypervolume"], sampler(16))
    points = rand(2, 2).requires_grad_()
    direction = rand(2, 2)

    def slope():
        return (torch.autograd.grad(acqf(points), points, create_graph=True)[0] * direction).sum()

    assert_has_true_gradient(slope, points)


GIVEN = {
    "ref_point": (REF, lambda one: r2bo.HypervolumeUtility(one)),
    "bounds": ([[-1.0, -2.0], [0.0, 0.5]], lambda one: r2bo.HypervolumeUtility(REF, bounds=one)),
    "ideal_point": ([0.1, 0.1], lambda one: r2bo.StandardR2Utility(one)),
    "weights": (WEIGHTS, lambda one: r2bo.StandardR2Utility(weights=one)),
    "targets": ([[0.0, -0.2], [-0.3, 0.1]], lambda one: r2bo.IGDPlusUtility(one)),
    "weights of d1": ([0.3, 0.7], lambda one: r2bo.D1Utility([[0.0, 0.0]], one)),
    "weights of a form": (
        WEIGHTS,
        lambda one: r2bo.R2Utility(scalarizations.ChebyshevScalarization(one, [0.1, 0.1])),
    ),
    "weights of a forward": (
        WEIGHTS,
        lambda one: r2bo.R2Utility(scalarizations.PBIScalarization(one, [0.1, 0.1], 0.5)),
    ),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", GIVEN)
def test_gradients_reach_what_a_utility_was_given(kind, name):
    X, Y = data(6)
    values, make = GIVEN[name]
    given = tensor(values).requires_grad_()
    acqf = kind(gp(X, Y, 0.3), X, make(given), sampler(16))
    points = rand(3, 1, 2)
    assert_has_true_gradient(lambda: acqf(points).sum(), given)


@pytest.mark.parametrize("name", GIVEN)
def test_a_fast_class_warns_that_it_drops_them_and_the_utility_stays_plain(name):
    X, Y = data(6)
    values, make = GIVEN[name]
    utility = make(tensor(values).requires_grad_() * 1.0)
    for kind in CLASSES:
        with pytest.warns(UserWarning, match=f"{name.split()[0]} require a.*r2bo.reference") as got:
            acqf = kind(gp(X, Y), X, utility)
        assert [one.filename for one in got] == [__file__]
    assert not acqf.utility(Y).requires_grad
    for other in (copy.deepcopy(utility), pickle.loads(pickle.dumps(utility))):
        LogEUI(gp(X, Y), X, other)  # which is cut off from the original, and so gives no warning


def test_the_short_forms_and_the_knowledge_gradient_warn_too():
    X, Y = data(6)
    point = tensor([0.4, 0.6]).requires_grad_()
    for keyword in ("ref_point", "scalarization_weights"):
        with pytest.warns(UserWarning, match="require a gradient"):
            LogEUI(gp(X, Y), X, **{keyword: -point if keyword == "ref_point" else point})
    with pytest.warns(UserWarning, match="require a gradient"):
        r2bo.qUtilityKnowledgeGradient(gp(X, Y), ref_point=-point, choices=X)


def test_a_partly_given_point_and_a_single_precision_parameter_get_gradients():
    X, Y = data(6)
    model = gp(X, Y, 0.3)
    points = rand(3, 1, 2)
    ref_point = tensor([-1.5, torch.nan]).requires_grad_()
    PlainEUI(model, X, r2bo.HypervolumeUtility(ref_point))(points).sum().backward()
    assert ref_point.grad[0] < 0 and ref_point.grad[1] == 0
    layer = nn.Linear(2, 4)
    PlainEUI(model, X, r2bo.R2Utility(layer))(points).sum().backward()
    assert layer.weight.grad.abs().max() > 0 and layer.weight.dtype == torch.float


@pytest.mark.parametrize("name", MODELS)
def test_gradients_reach_the_hyperparameters_also_of_a_model_that_has_predicted(name):
    X, Y = data(6)
    model = MODELS[name](X, Y)
    points = rand(3, 1, 2)
    before = model.posterior(points).mean.detach()
    acqf = PlainEUI(model, X, utilities()["standard"], sampler(16))
    lengthscale = next(one for key, one in model.named_parameters() if "lengthscale" in key)
    assert_has_true_gradient(lambda: acqf(points).sum(), lengthscale)
    torch.testing.assert_close(model.posterior(points).mean, before)
    assert all(parameter.grad is None for parameter in model.parameters())


@pytest.mark.parametrize("kind", KINDS)
def test_a_fantasy_model_gives_the_value_of_each_fantasy(kind):
    X, Y = data(6)
    model = gp(X, Y, 0.3)
    new = rand(1, 2)
    fantasies = model.fantasize(new, sampler(3))
    baseline = torch.cat([X, new])
    utility = utilities()["standard"]
    points = rand(4, 1, 1, 2)
    values = kind(fantasies, baseline, utility, sampler(1024))(points)
    assert values.shape == (4, 3)
    for index, targets in enumerate(fantasies.train_targets):
        measured, _ = model.outcome_transform.untransform(targets[:, -1:].mT)
        one = model.condition_on_observations(new, measured)
        expected = kind(one, baseline, utility, sampler(1024))(points[:, 0])
        torch.testing.assert_close(values[:, index], expected)


def test_gradients_reach_the_points_that_were_fantasized():
    X, Y = data(6)
    model = gp(X, Y, 0.3)
    new = rand(1, 2).requires_grad_()
    points = rand(2, 1, 1, 2)

    def value():
        fantasies = model.fantasize(new, sampler(3))
        return PlainEUI(fantasies, X, utilities()["standard"], sampler(16))(points).sum()

    assert_has_true_gradient(value, new)


@pytest.mark.parametrize("kind", KINDS)
def test_an_ensemble_an_objective_and_botorchs_search_work(kind):
    X, Y = data(8)
    ensemble = ModelListGP(*(EnsembleMapSaasSingleTaskGP(X, y, num_taus=2) for y in Y.split(1, -1)))
    utility = utilities()["hypervolume"]
    points = rand(3, 2, 2)
    fast = getattr(r2bo, kind.__name__)(ensemble.eval(), X, utility, sampler=sampler(1024), seed=0)
    found = kind(ensemble, X, utility, sampler(1024))(points)
    torch.testing.assert_close(found, fast(points), rtol=0.1, atol=0)
    flip = WeightedMCMultiOutputObjective(tensor([-1, -1]))
    flipped = kind(gp(X, -Y), X, utility, sampler(1024), flip)
    straight = kind(gp(X, Y), X, utility, sampler(1024))
    torch.testing.assert_close(flipped(points), straight(points), rtol=0.05, atol=1e-3)
    small = kind(gp(X, Y), X, utility, sampler(16))
    assert small(best_point(small)) >= small(rand(32, 1, 2)).max()


@pytest.mark.filterwarnings("ignore:The model inputs are of type torch.float32")
@pytest.mark.parametrize("kind", KINDS)
def test_it_follows_the_device_and_the_precision(kind, device):
    X, Y = (one.float() for one in data(6, device=device))
    acqf = kind(gp(X, Y, 0.3), X, r2bo.HypervolumeUtility(REF))
    value, gradient = value_and_gradient(acqf, rand(3, 2, 2, device=device).float())
    assert value.dtype == torch.float and value.device == X.device and gradient.isfinite().all()


def test_bad_arguments_are_named():
    X, Y = data(6)
    model = gp(X, Y)
    utility = r2bo.HypervolumeUtility(REF)
    with pytest.raises(TypeError, match="utility must be an R2Utility"):
        PlainEUI(model, X, REF)
    with pytest.raises(ValueError, match="X_baseline must have 2 entries"):
        PlainEUI(model, X[:, :1], utility)
    with pytest.raises(ValueError, match="adjustment must return non-negative"):
        PlainAEUI(model, X, utility, adjustment=lambda X, variance: -variance.sum((1, 2)))(X[:1])
