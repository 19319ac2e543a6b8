"""Every kind of model gives the values of samples from its own `posterior`."""

import math

import pytest
import torch
from botorch import models
from botorch.acquisition.multi_objective import (
    IdentityMCMultiOutputObjective,
    WeightedMCMultiOutputObjective,
)
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.multi_output_risk_measures import MultiOutputExpectation
from botorch.acquisition.multi_objective.objective import GenericMCMultiOutputObjective
from botorch.models import ModelList, ModelListGP, SingleTaskGP
from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
from botorch.models.map_saas import AdditiveMapSaasSingleTaskGP, EnsembleMapSaasSingleTaskGP
from botorch.models.transforms import input as inputs
from botorch.models.transforms import outcome as outcomes
from botorch.posteriors import TorchPosterior, TransformedPosterior
from botorch.sampling import ListSampler
from botorch.sampling.index_sampler import IndexSampler
from gpytorch import kernels, means
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.variational import UnwhitenedVariationalStrategy
from torch.nn.functional import pad

import r2bo
from tests.helpers import (
    CLASSES,
    EUI,
    REF,
    UNIT_SQUARE,
    LogEUI,
    brute_force_improvement,
    data,
    each_path,
    general,
    gp,
    hypervolume,
    rand,
    sampler,
    tensor,
    value_and_gradient,
)

# Several of these models do not standardize their outcomes, on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:Data .outcome observations. is not standardized")
PAIR = torch.Size([2])


def each(build):
    return lambda X, Y: ModelListGP(build(X, Y[:, :1]), build(X, Y[:, 1:]))


def single(**options):
    return lambda X, Y: SingleTaskGP(X, Y, **{name: make() for name, make in options.items()})


def with_tasks(X, Y, labels=(0, 1), column=2, noise=None, **options):
    """The second task lacks the first two points."""
    tasks = X.new_tensor(labels).repeat_interleave(len(X))[:, None]
    before, after = X.repeat(len(labels), 1).tensor_split([column], -1)
    inputs = torch.cat([before, tasks, after], -1)
    targets = torch.cat([*Y.mT, Y.sum(-1)])[: len(inputs), None]
    kept = [row for row in range(len(inputs)) if row not in (len(X), len(X) + 1)]
    variances = None if noise is None else torch.full_like(targets[kept], noise)
    return models.MultiTaskGP(inputs[kept], targets[kept], column, variances, **options)


def logged(*more):
    """Outputs are positive after this shift, and the chain ends with `more`."""
    names = dict(zip("abc", (Shift(3.0), outcomes.Log(), *more), strict=False))
    return outcomes.ChainedOutcomeTransform(**names)


class Shift(outcomes.OutcomeTransform):
    """A user's own pointwise transform."""

    def __init__(self, amount):
        super().__init__()
        self.amount = amount

    def forward(self, Y, Yvar=None, X=None):
        return Y + self.amount, Yvar

    def untransform(self, Y, Yvar=None, X=None):
        return Y - self.amount, Yvar

    def untransform_posterior(self, posterior, X=None):
        return TransformedPosterior(posterior, lambda samples: samples - self.amount)


class Inconsistent(Shift):
    def untransform(self, Y, Yvar=None, X=None):
        return Y, Yvar


def noisily_conditioned(X, Y):
    model = gp(X[:-2], Y[:-2])
    model.posterior(X)
    return model.condition_on_observations(X[-2:], Y[-2:], noise=torch.ones_like(Y[-2:]))


def cost(x):
    return -x[..., :1]


def fully_bayesian(X, Y, **options):
    model = SaasFullyBayesianSingleTaskGP(X, Y, **options)
    draws = {
        "lengthscale": 0.3 + rand(3, 1, 2),
        "outputscale": 0.5 + rand(3),
        "mean": rand(3),
        "noise": 0.05 * rand(3, 1),
    }
    model.load_mcmc_samples(draws | {"c0": 0.5 + rand(3, 2), "c1": 0.5 + rand(3, 2)})
    return model.eval()


class Shifted(SingleTaskGP):
    def forward(self, X):
        prior = super().forward(X)
        return MultivariateNormal(prior.mean + 3 * X[..., 0], 2 * prior.lazy_covariance_matrix)


class Squared(SingleTaskGP):
    def transform_inputs(self, X, input_transform=None):
        return X.square()


class Opaque(SingleTaskGP):
    """Its posterior is of a type that r2bo cannot take apart."""

    def posterior(self, X, **options):
        mean = super().posterior(X).mean
        return TorchPosterior(torch.distributions.Normal(mean, 0.05))


def conditioned(X, Y):
    model = gp(X[:-2], Y[:-2], input_transform=inputs.Normalize(2))
    model.posterior(X)
    return model.condition_on_observations(X[-2:], Y[-2:])


def variational(X, Y):
    model = models.SingleTaskVariationalGP(X, Y, inducing_points=X[:5].clone())
    strategy = model.model.variational_strategy
    # GPyTorch also adds this to the variance at new points, and the tuned path does not.
    getattr(strategy, "base_variational_strategy", strategy).jitter_val = 1e-10
    model(X)
    for name, value in model.named_parameters():
        if name.endswith("variational_mean"):
            value.data = 0.3 * torch.randn_like(value)
        elif name.endswith("chol_variational_covar"):
            value.data = 0.3 * value.data + 0.2 * torch.rand_like(value).tril()
    return model.train().eval()


TUNED = {
    "default": single(),
    "known noise": lambda X, Y: SingleTaskGP(X, Y, 0.01 * rand(*Y.shape).to(Y)),
    "no outcome transform": single(outcome_transform=lambda: None),
    "normalize": single(input_transform=lambda: inputs.Normalize(2)),
    "normalize one input": single(input_transform=lambda: inputs.Normalize(2, indices=[1])),
    "warp": single(input_transform=lambda: inputs.Warp(2, [0, 1], bounds=tensor([[0, 0], [1, 1]]))),
    "matern 5/2": single(
        covar_module=lambda: kernels.ScaleKernel(
            kernels.MaternKernel(batch_shape=PAIR), batch_shape=PAIR
        )
    ),
    "matern 3/2, shared": single(covar_module=lambda: kernels.MaternKernel(1.5, ard_num_dims=2)),
    "matern 1/2": single(covar_module=lambda: kernels.MaternKernel(0.5, batch_shape=PAIR)),
    "active dims": each(single(covar_module=lambda: kernels.MaternKernel(1.5, active_dims=[0]))),
    "sum of kernels": each(
        single(covar_module=lambda: kernels.PeriodicKernel() + kernels.LinearKernel())
    ),
    "linear mean": each(single(mean_module=lambda: means.LinearMean(2))),
    "different points": lambda X, Y: ModelListGP(gp(X[:14], Y[:14, :1]), gp(X[4:], Y[4:, 1:])),
    "mixed": lambda X, Y: models.MixedSingleTaskGP(X, Y, cat_dims=[1]),
    "additive saas": each(AdditiveMapSaasSingleTaskGP),
    "saas ensemble": each(EnsembleMapSaasSingleTaskGP),
    "saas ensemble and gp": lambda X, Y: ModelList(
        EnsembleMapSaasSingleTaskGP(X, Y[:, :1]), gp(X, Y[:, 1:])
    ),
    "fully bayesian": each(fully_bayesian),
    "fully bayesian, warped": each(lambda X, Y: fully_bayesian(X, Y, use_input_warping=True)),
    "conditioned": conditioned,
    "bilog": single(outcome_transform=outcomes.Bilog),
    "log": single(outcome_transform=logged),
    "log, standardized": single(outcome_transform=lambda: logged(outcomes.Standardize(2))),
    "power": single(
        outcome_transform=lambda: outcomes.ChainedOutcomeTransform(
            a=Shift(3.0), b=outcomes.Power(0.5), c=outcomes.Standardize(2)
        )
    ),
    "standardized, then bilog": each(
        single(
            outcome_transform=lambda: outcomes.ChainedOutcomeTransform(
                a=outcomes.Standardize(1), b=outcomes.Bilog()
            )
        )
    ),
    "one output transformed": lambda X, Y: ModelListGP(
        gp(X, Y[:, :1]), gp(X, Y[:, 1:], outcome_transform=logged(outcomes.Standardize(1)))
    ),
    "kronecker": models.KroneckerMultiTaskGP,
    "kronecker, transformed": lambda X, Y: models.KroneckerMultiTaskGP(
        X,
        Y,
        outcome_transform=outcomes.Standardize(2),
        input_transform=inputs.Normalize(2),
        likelihood_rank=1,
    ),
    "kronecker, periodic": lambda X, Y: models.KroneckerMultiTaskGP(
        X, Y, data_covar_module=kernels.PeriodicKernel(), outcome_transform=outcomes.Standardize(2)
    ),
    "multi-task": with_tasks,
    "multi-task, two of three": lambda X, Y: with_tasks(
        X,
        Y,
        labels=(1, 3, 4),
        column=0,
        noise=0.01,
        output_tasks=[4, 1],
        input_transform=inputs.Normalize(3, indices=[1, 2]),
    ),
    "multi-task, warped": lambda X, Y: with_tasks(
        X, Y, input_transform=inputs.Warp(3, [0, 1], bounds=tensor([[0, 0], [1, 1]]))
    ),
    "variational": lambda X, Y: ModelList(*(variational(X, y[:, None]) for y in Y.mT)),
    "variational, two outputs": variational,
    "custom forward": each(Shifted),
    "gp and cost": lambda X, Y: ModelList(gp(X, Y[:, :1]), models.GenericDeterministicModel(cost)),
}


def with_one_fixed_noise(X, Y):
    return SingleTaskGP(X, Y, likelihood=FixedNoiseGaussianLikelihood(X.new_full((2, 1), 0.5)))


def with_another_distance(X, Y):
    model = SingleTaskGP(X, Y)
    distance = model.covar_module.covar_dist
    model.covar_module.covar_dist = lambda a, b, **k: distance(a[..., :1], b[..., :1], **k)
    return model


GENERAL = {
    "one fixed noise": with_one_fixed_noise,
    "replaced distance": with_another_distance,
    "subclass": each(Squared),
    "gp and subclass": lambda X, Y: ModelListGP(gp(X, Y[:, :1]), Squared(X, Y[:, 1:])),
    "gp and opaque": lambda X, Y: ModelList(gp(X, Y[:, :1]), Opaque(X, Y[:, 1:])),
    "inconsistent transform": single(outcome_transform=lambda: Inconsistent(1.0)),
    "conditioned with other noise": noisily_conditioned,
    "variational, not whitened": lambda X, Y: models.SingleTaskVariationalGP(
        X, Y, variational_strategy=UnwhitenedVariationalStrategy
    ),
    "opaque": Opaque,
}


@pytest.mark.parametrize("name", TUNED | GENERAL)
@pytest.mark.filterwarnings("ignore:A not p.d.")  # in BoTorch's own joint samples
@pytest.mark.filterwarnings("ignore:You have passed data through a FixedNoise")
def test_values_match_samples_from_the_posterior(name, device):
    X, Y = data(20 if name == "different points" else 7, device=device)
    model, points = (
        (TUNED | GENERAL)[name](X, Y).to(device).eval(),
        0.2 + 0.6 * rand(2, 2, device=device),
    )
    acqf = EUI(model, X, ref_point=REF, sampler=sampler(2048))
    assert acqf.path == ("tuned" if name in TUNED else "general"), acqf.path_reason
    assert (acqf.path_reason is None) == (name in TUNED)
    for batch in (points[:1], points):
        expected, error = brute_force_improvement(model, X, batch, REF)
        assert acqf(batch).item() == pytest.approx(expected, abs=5 * error + 1e-5, rel=0.01)
    for kind in CLASSES[1:]:
        acqf = kind(model, X, X_pending=points[:1], sampler=sampler(8))
        for q in (1, 2):
            value, gradient = value_and_gradient(acqf, rand(3, q, 2, device=device))
            assert value.shape == (3,) and value.isfinite().all() and gradient.isfinite().all()


@pytest.mark.parametrize("name", TUNED)
def test_the_tuned_path_matches_the_general_one(name):
    X, Y = data(20 if name == "different points" else 7)
    model = TUNED[name](X, Y)
    options = {
        "ref_point": REF,
        "seed": 0,
        "prune_baseline": False,
        # Right beside a pending point the variance is mostly jitter, in which the paths differ.
        "X_pending": tensor([[1.0, 1.0]]),
        "weight": 0.1,
    }
    tuned, other = (CLASSES[1](one, X, **options) for one in (model, general(model)))
    assert (tuned.path, other.path) == ("tuned", "general")
    for points in (0.95 * rand(4, 1, 2), 0.95 * rand(4, 2, 2)):
        torch.testing.assert_close(
            value_and_gradient(tuned, points),
            value_and_gradient(other, points),
            rtol=2e-3,
            atol=2e-4,
        )


@pytest.mark.parametrize(
    "name", ["bilog", "gp and cost", "kronecker", "multi-task", "gp and subclass"]
)
@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.filterwarnings("ignore:A not p.d.")  # in BoTorch's own joint samples
def test_the_log_form_agrees_with_qlognehvi(name, fused):
    X, Y = data(7)
    model, points = (TUNED | GENERAL)[name](X, Y).eval(), rand(40, 2, 2)
    if name == "gp and cost":
        draws = ListSampler(sampler(2048), IndexSampler(torch.Size([2048])))
    else:
        draws = sampler(2048)
    peer = qLogNoisyExpectedHypervolumeImprovement(model, REF, X, draws, cache_root=False)
    ours = LogEUI(model, X, ref_point=REF, sampler=sampler(2048), fused=fused)
    points = points[ours(points).topk(4).indices]  # a rare improvement would need more samples
    (value, gradient), (expected, slope) = (
        value_and_gradient(lambda x, f=f: f(x).exp(), points) for f in (ours, peer)
    )
    torch.testing.assert_close(value, expected, rtol=0.05, atol=0.02 * expected.max().item())
    assert (gradient - slope).norm() < 0.15 * slope.norm()


def test_a_task_column_among_the_inputs():
    X, Y = data(7)
    parts = [with_tasks(X, sign * Y, labels=(2, 5), noise=0.01) for sign in (1, -1)]
    baseline, points = (pad(one, (0, 1), value=5) for one in (X, rand(3, 2, 2)))
    options = {"seed": 0, "prune_baseline": False}
    tuned, other = (
        EUI(
            ModelListGP(*map(path, parts)),
            baseline,
            objective=IdentityMCMultiOutputObjective([0, 1]),
            **options,
        )
        for path in (lambda model: model, general)
    )
    assert tuned.path == "tuned", tuned.path_reason
    torch.testing.assert_close(tuned(points), other(points), rtol=2e-3, atol=2e-4)


def test_the_general_path_gives_its_reason_and_cache_root_does_not_ask_for_it():
    X, Y = data()
    assert EUI(gp(X, Y), X, cache_root=False).path == "tuned"
    assert "has a hook" in EUI(general(gp(X, Y)), X).path_reason
    assert "posterior differs" in EUI(noisily_conditioned(X, Y), X).path_reason
    mixed = EUI(GENERAL["gp and subclass"](X, Y), X)
    assert mixed.path_reason.startswith("Squared: its class") and ";" not in mixed.path_reason


@each_path
def test_objectives_and_constraints(path):
    X, Y = data(8, M=3)
    model, points = path(gp(X, Y)), tensor([[0.6, 0.6], [0.4, 0.42]])
    flip = WeightedMCMultiOutputObjective(tensor([1.0, -0.5]), outcomes=[2, 0])
    curve = GenericMCMultiOutputObjective(
        lambda Z, X=None: torch.stack([Z[..., 0].exp(), Z[..., 1] * 2 + Z[..., 2]], -1)
    )
    for objective in (flip, curve):
        acqf = EUI(
            model,
            X,
            ref_point=REF,
            objective=objective,
            constraints=[lambda Z: Z[..., 1] + 0.03],
            eta=1e-5,
            sampler=sampler(2048),
        )
        expected, error = brute_force_improvement(
            model, X, points, REF, objective, lambda Z: Z[..., 1] <= -0.03
        )
        assert expected > 0 and acqf(points).item() == pytest.approx(expected, abs=5 * error)


def test_a_risk_measure_over_perturbed_inputs():
    X, Y = data(6)
    model = gp(X, Y, input_transform=inputs.InputPerturbation(0.05 * rand(3, 2)).eval())
    risk, points = MultiOutputExpectation(3), rand(2, 2)
    expected, error = brute_force_improvement(model, X, points, REF, risk)
    acqf = EUI(model, X, ref_point=REF, objective=risk, sampler=sampler(2048))
    assert acqf(points).item() == pytest.approx(expected, abs=5 * error)
    assert CLASSES[3](model, X, objective=risk, X_pending=points)(rand(3, 1, 2)).isfinite().all()


def test_a_batch_of_models_is_refused():
    with pytest.raises(ValueError, match="no batch dimensions"):
        EUI(SingleTaskGP(rand(3, 5, 2), rand(3, 5, 2)), rand(5, 2))


def test_a_stock_model_is_checked_and_keeps_no_cache_from_that(monkeypatch):
    X, Y = data()
    model = gp(X, Y)
    assert EUI(model, X).path == "tuned" and model.prediction_strategy is None
    forward = kernels.RBFKernel.forward
    monkeypatch.setattr(kernels.RBFKernel, "forward", lambda *a, **k: forward(*a, **k) ** 9)
    assert "posterior differs" in EUI(model, X).path_reason


@pytest.mark.parametrize("shape", [(2,), (2, 2)])
@pytest.mark.filterwarnings("ignore:A not p.d.")
def test_a_higher_order_gp(shape):
    X, Y = data(8, M=math.prod(shape))
    model, point = models.HigherOrderGP(X, Y.view(-1, *shape)).eval(), tensor([[0.5, 0.5]])
    rows = GenericMCMultiOutputObjective(lambda Z, X=None: Z.mean(-1)) if len(shape) > 1 else None
    acqf = EUI(model, X, ref_point=REF, objective=rows, sampler=sampler(1024))
    with torch.no_grad():
        draws = model.posterior(torch.cat([X, point])).rsample(torch.Size([2000]))
    draws = draws if rows is None else draws.mean(-1)
    gains = tensor([hypervolume(y, REF) - hypervolume(y[:-1], REF) for y in draws])
    assert acqf(point).item() == pytest.approx(gains.mean().item(), rel=0.15)
    small = EUI(model, X, ref_point=REF, objective=rows, sampler=sampler(16))
    assert r2bo.optimize_acqf(small, UNIT_SQUARE, 1, 1, 4, {"maxiter": 1})[1] > 0


@pytest.mark.parametrize("kind", [LogEUI, r2bo.qUtilityKnowledgeGradient])
def test_a_model_can_be_moved_after_its_fit(kind, device):
    X, Y = data(8, D=3)
    model, points = r2bo.fit_model(X, Y, [[0] * 3, [1] * 3]), rand(4, 1, 3)
    name = "X_baseline" if kind is LogEUI else "choices"
    expected = kind(model, **{name: X}, seed=0)(points)
    found = kind(model.to(device), **{name: X.to(device)}, seed=0)(points.to(device))
    torch.testing.assert_close(found.cpu(), expected, rtol=1e-4, atol=1e-6)


def test_a_model_can_change_its_precision_after_its_fit():
    X, Y = data(8)
    model = gp(X, Y, input_transform=inputs.Normalize(2)).to(torch.float)
    assert LogEUI(model, X.float()).X_baseline.dtype == torch.float
