"""Models that users write are read as exact GPs, unless their posterior could differ from that."""

import logging

import pytest
import torch
from botorch.models import KroneckerMultiTaskGP, ModelListGP, MultiTaskGP, SingleTaskGP
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.transforms import input as inputs
from botorch.models.transforms import outcome as outcomes
from botorch.posteriors import TransformedPosterior
from gpytorch import kernels, means
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import MultitaskGaussianLikelihood
from gpytorch.models import ExactGP
from torch import nn

import r2bo
from benchmarks import custom
from r2bo._engine.posterior import StationaryPrior
from tests.helpers import (
    CLASSES,
    EUI,
    REF,
    brute_force_improvement,
    data,
    general,
    rand,
    sampler,
    tensor,
    value_and_gradient,
)

pytestmark = pytest.mark.filterwarnings("ignore:Data .* is not")


def each(build):
    return lambda X, Y: ModelListGP(build(X, Y[:, :1]), build(X, Y[:, 1:]))


class Given(custom.CustomGP):
    """Its prior is `function(self, X)`."""

    def __init__(self, function, X, Y):
        super().__init__(X, Y)
        self.function = function
        self.other = kernels.PeriodicKernel(active_dims=[1])
        self.slope = means.LinearMean(2)
        self.net = nn.Sequential(nn.Linear(2, 23), nn.Tanh(), nn.Linear(23, 2))
        self.to(X)

    def forward(self, X):
        return MultivariateNormal(*self.function(self, X))


def prior(function):
    return each(lambda X, Y: Given(function, X, Y))


def features(function):
    return prior(lambda gp, X: (gp.level(X), gp.kernel(function(X))))


class Transform(custom.Sine):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def transform(self, X):
        return self.function(X)


def transformed(function):
    return lambda X, Y: SingleTaskGP(X, Y, input_transform=Transform(function))


class Trend(outcomes.OutcomeTransform):
    """Takes a function of the inputs off the outcomes."""

    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, Y, Yvar=None, X=None):
        return Y - self.function(X), Yvar

    def untransform(self, Y, Yvar=None, X=None):
        return (Y if X is None else Y + self.function(X)), Yvar

    def untransform_posterior(self, posterior, X=None):
        return TransformedPosterior(posterior, lambda samples: samples + self.function(X))


def detrended(function):
    return each(lambda X, Y: SingleTaskGP(X, Y, outcome_transform=Trend(function)))


class Tasks(ExactGP, GPyTorchModel):
    _num_outputs = 2

    def __init__(self, X, Y, function=lambda X: X):
        super().__init__(X, Y, MultitaskGaussianLikelihood(2))
        self.function = function
        self.levels = means.MultitaskMean(means.ConstantMean(), 2)
        self.levels.base_means[1].constant = -0.4
        self.kernel = kernels.MultitaskKernel(kernels.RBFKernel(), 2)
        self.to(X)

    def forward(self, X):
        return MultitaskMultivariateNormal(self.levels(X), self.kernel(self.function(X)))


class BatchedFeatures(SingleTaskGP):
    def forward(self, X):
        return MultivariateNormal(self.mean_module(X) + X[..., 0], self.covar_module(X.square()))


def subclass(parent, **members):
    return type("Mine", (parent,), {"__module__": __name__, **members})


def with_kernel(make):
    return each(lambda X, Y: SingleTaskGP(X, Y, covar_module=make()))


class WrongDiagonal(kernels.RBFKernel):
    def forward(self, x1, x2, diag=False, **options):
        return super().forward(x1, x2, diag=diag, **options) * (3 if diag else 1)


def doubled_in_place(X):
    X.mul_(torch.where(X > 1e4, 2.0, 1.0))
    return X


CLOSED_FORM = {
    "empty subclass": subclass(SingleTaskGP),
    "subclass with a forward": custom.SubclassGP,
    "subclass with a new method": subclass(SingleTaskGP, describe=lambda self: "mine"),
    "exact gp": each(custom.CustomGP),
    "subclass of a list": lambda X, Y: subclass(ModelListGP)(*each(custom.CustomGP)(X, Y).models),
    "subclass of kronecker": subclass(KroneckerMultiTaskGP),
    "a constant of its own": prior(lambda gp, X: (X.new_full(X.shape[:-1], 0.7), gp.kernel(X))),
    "active dims": with_kernel(lambda: kernels.ScaleKernel(kernels.RBFKernel(active_dims=[1]))),
    "tasks": Tasks,
}
CACHED = {
    "features": each(custom.FeatureGP),
    "features of several outputs": BatchedFeatures,
    "features of tasks": lambda X, Y: Tasks(X, Y, torch.sin),
    "network": prior(lambda gp, X: (gp.slope(X), gp.kernel(3 * gp.net(X)))),
    "sum in forward": prior(lambda gp, X: (gp.level(X), gp.kernel(X.tanh()) + gp.other(X))),
    "scaled in forward": prior(lambda gp, X: (gp.level(X), 2 * gp.kernel(X) + gp.other(X))),
    "sum and product": with_kernel(
        lambda: (
            kernels.ScaleKernel(kernels.RBFKernel(active_dims=[0]) * kernels.RQKernel())
            + kernels.MaternKernel(1.5, active_dims=[1])
        )
    ),
    "a wrong diagonal": with_kernel(WrongDiagonal),
    "input transform": transformed(torch.sin),
    "outcome transform of the inputs": detrended(lambda X: 0.3 * X[..., :1]),
    # These are plain near the data. Each is pointwise, so it is called for every candidate.
    "a mean that rises far off": prior(lambda gp, X: ((X[..., 0] - 1e4).relu(), gp.kernel(X))),
    "features that are clamped": features(lambda X: X.clamp(-1e4, 1e4)),
    "features that change in place": features(doubled_in_place),
    "a trend far off": detrended(lambda X: (X[..., :1] - 1e4).relu()),
}


def shrunk(X):
    """It changes nothing until any one point is very far off."""
    return X / (X.abs().max() / 1e4).clamp_min(1)


def switched(gp, X):
    return gp.level(X), gp.other(X) if (X > 1e4).any() else gp.kernel(X)


def far_bonus(self, X, **options):
    posterior = SingleTaskGP.posterior(self, X, **options)
    return TransformedPosterior(posterior, lambda samples: samples + (X - 1e4).relu())


def far_call(self, X):
    return SingleTaskGP.__call__(self, X.clamp_max(1e4))


class Shrinking(kernels.RBFKernel):
    def forward(self, x1, x2, **options):
        size = (x1.abs().max() / 5).clamp_min(1)
        return super().forward(x1 / size, x2 / size, **options)


class Mixin:
    posterior = far_bonus


GENERAL = {
    "a branch": (prior(switched), "calls 'any'"),
    "features of all points": (features(shrunk), "calls 'max'"),
    "a transform of all points": (transformed(shrunk), "calls 'max'"),
    "a trend of all points": (detrended(lambda X: shrunk(X)[..., :1]), "calls 'max'"),
    "a mean of all points": (prior(lambda gp, X: (shrunk(X)[..., 0], gp.kernel(X))), "'max'"),
    "a running sum": (features(lambda X: X + (X - 5).relu().cumsum(-2)), "with the others"),
    "the number of points": (features(lambda X: X * X.shape[-2] / 8), "with the others"),
    "a kernel of all points": (with_kernel(Shrinking), "far from its data"),
    "posterior": (subclass(SingleTaskGP, posterior=far_bonus), "replaces posterior"),
    "a mixin": (type("Mine", (Mixin, SingleTaskGP), {}), "replaces posterior"),
    "call": (subclass(SingleTaskGP, __call__=far_call), "replaces __call__"),
}


def assert_same_as_general(model, X, points, **options):
    options |= {"ref_point": REF, "seed": 0, "prune_baseline": False, "weight": 0.1}
    tuned, other = (CLASSES[1](one, X, **options) for one in (model, general(model)))
    assert (tuned.path, other.path) == ("tuned", "general"), tuned.path_reason
    for batch in points:
        expected = value_and_gradient(other, batch)
        torch.testing.assert_close(value_and_gradient(tuned, batch), expected, rtol=3e-3, atol=3e-4)
    return tuned


@pytest.mark.parametrize("name", CLOSED_FORM | CACHED)
def test_a_custom_gp_is_cached_and_has_its_own_posterior_near_and_far(name):
    X, Y = data(7)
    model = (CLOSED_FORM | CACHED)[name](X, Y).eval()
    far = tensor([[[1.0001e4, 0.3]], [[0.2, 3e4]]])
    points = 0.95 * rand(4, 1, 2), 0.95 * rand(3, 2, 2), far
    acqf = assert_same_as_general(model, X, points, X_pending=tensor([[1.0, 1.0]]))
    is_closed = [isinstance(gp.prior, StationaryPrior) for gp in acqf._state.posterior.plain.gps]
    assert all(is_closed) == (name in CLOSED_FORM or "trend" in name or "outcome" in name)


@pytest.mark.parametrize("name", ["network", "scaled in forward", "features of tasks"])
def test_a_custom_gp_gives_the_improvement_of_exact_hypervolumes(name, device):
    X, Y = data(7, device=device)
    model = CACHED[name](X, Y).to(device).eval()
    points = 0.2 + 0.6 * rand(2, 2, device=device)
    expected, error = brute_force_improvement(model, X, points, REF)
    acqf = EUI(model, X, ref_point=REF, sampler=sampler(2048))
    assert acqf.path == "tuned", acqf.path_reason
    assert acqf(points).item() == pytest.approx(expected, abs=5 * error)


@pytest.mark.parametrize("name", GENERAL)
def test_a_model_that_differs_only_far_from_its_data_takes_the_general_path(name, caplog):
    X, Y = data(7)
    build, reason = GENERAL[name]
    with caplog.at_level(logging.INFO, "r2bo"):
        acqf = EUI(build(X, Y).eval(), X, ref_point=REF, prune_baseline=False)
    assert acqf.path == "general"
    assert reason in acqf.path_reason
    assert reason in caplog.text


def test_a_kernel_of_fingerprints_is_never_given_a_fraction():
    class OfBits(custom.TanimotoKernel):
        def forward(self, x1, x2, **options):
            assert torch.equal(x1, x1.round()) and x1.max() <= 1
            return super().forward(x1, x2, **options)

    bits = (rand(30, 16) < 0.4).double()
    Y = torch.stack([bits[:, :8].mean(1), -bits[:, 4:].mean(1)], 1)
    model = custom.SubclassGP(bits[:12], Y[:12], covar_module=kernels.ScaleKernel(OfBits()))
    assert_same_as_general(model, bits[:12], [bits[12:, None]])


def with_labels(count):
    return torch.cat([rand(count, 1), (torch.arange(count)[:, None] % 3).double()], 1)


def test_categories_that_are_encoded_by_the_model():
    X = with_labels(9)
    encoders = {1: lambda labels: nn.functional.one_hot(labels, 3)}
    encoding = inputs.NumericToCategoricalEncoding(2, {1: 3}, encoders)
    chain = inputs.ChainedInputTransform(a=encoding, b=inputs.Normalize(4, indices=[0]))
    model = SingleTaskGP(X, -X.sin(), input_transform=chain)
    assert_same_as_general(model, X, [with_labels(6)[:, None], with_labels(6).view(3, 2, 2)])


@pytest.mark.parametrize("kind", [SingleTaskGP, MultiTaskGP])
def test_outcomes_that_are_standardized_by_task(kind):
    X = with_labels(12)

    def build(Y):
        transform = outcomes.StratifiedStandardize(1, X[:, 1].long())
        options = {"task_feature": 1, "output_tasks": [0]} if kind is MultiTaskGP else {}
        return kind(X, Y[:, None], outcome_transform=transform, **options)

    model = ModelListGP(build((5 * X[:, 0]).sin() * (1 + X[:, 1])), build(X[:, 1] - X[:, 0]))
    assert_same_as_general(model, X, [with_labels(6)[:, None], with_labels(6).view(3, 2, 2)])
    with pytest.raises(ValueError, match="depends on the inputs"):
        r2bo.qUtilityKnowledgeGradient(model, choices=X)


def test_custom_code_in_single_precision_stays_in_it():
    X, Y = (one.float() for one in data(7))
    matrix = torch.eye(2)
    model = features(lambda X: X @ matrix)(X, Y)
    acqf = EUI(model, X, ref_point=REF, seed=0)
    expected = EUI(each(custom.CustomGP)(X, Y), X, ref_point=REF, seed=0)
    points = torch.rand(5, 1, 2)
    assert acqf.path == "tuned", acqf.path_reason
    torch.testing.assert_close(acqf(points), expected(points), rtol=1e-3, atol=1e-5)


class Centred(custom.NeuralEnsemble):
    def forward(self, X):
        return super().forward(X - X.mean(-2, keepdim=True))


@pytest.mark.parametrize("kind", [custom.NeuralEnsemble, Centred])
def test_an_ensemble_is_called_on_the_candidates_alone_only_if_it_is_pointwise(kind):
    X, _ = data(7)
    model = kind(2, 2, members=4).double()
    acqf = EUI(model, X, ref_point=[-3, -3], sampler=sampler(1024))
    (part,) = acqf._state.posterior.plain.parts
    assert part.is_pointwise == (kind is custom.NeuralEnsemble)
    if part.is_pointwise:
        points = 3 * rand(2, 2) - 1
        expected, error = brute_force_improvement(model, X, points, [-3, -3])
        assert expected > 0
        assert acqf(points).item() == pytest.approx(expected, abs=5 * error)
