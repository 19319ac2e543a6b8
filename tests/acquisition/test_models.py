"""Every kind of model gives the values of samples from its own `posterior`."""

import pytest
import torch
from botorch import models
from botorch.acquisition.multi_objective import WeightedMCMultiOutputObjective
from botorch.acquisition.multi_objective.multi_output_risk_measures import MultiOutputExpectation
from botorch.acquisition.multi_objective.objective import GenericMCMultiOutputObjective
from botorch.models import ModelList, ModelListGP, SingleTaskGP
from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
from botorch.models.map_saas import AdditiveMapSaasSingleTaskGP, EnsembleMapSaasSingleTaskGP
from botorch.models.transforms import input as inputs
from botorch.models.transforms import outcome as outcomes
from botorch.posteriors import TorchPosterior
from gpytorch import kernels, means
from gpytorch.distributions import MultivariateNormal

from tests.helpers import (
    CLASSES,
    EUI,
    REF,
    brute_force_improvement,
    data,
    gp,
    rand,
    sampler,
    tensor,
    value_and_gradient,
)

PAIR = torch.Size([2])


def each(build):
    return lambda X, Y: ModelListGP(build(X, Y[:, :1]), build(X, Y[:, 1:]))


def single(**options):
    return lambda X, Y: SingleTaskGP(X, Y, **{name: make() for name, make in options.items()})


def with_tasks(X, Y):
    tasks = torch.cat([X.new_zeros(len(X), 1), X.new_ones(len(X), 1)])
    return models.MultiTaskGP(
        torch.cat([X.repeat(2, 1), tasks], -1), Y.mT.reshape(-1, 1), task_feature=-1
    )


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


class Opaque(SingleTaskGP):
    """Its posterior is of a type that r2bo cannot take apart."""

    def posterior(self, X, **options):
        mean = super().posterior(X).mean
        return TorchPosterior(torch.distributions.Normal(mean, 0.05))


def conditioned(X, Y):
    model = gp(X[:-2], Y[:-2], input_transform=inputs.Normalize(2))
    model.posterior(X)
    return model.condition_on_observations(X[-2:], Y[-2:])


TUNED = {
    "default": single(),
    "known noise": lambda X, Y: SingleTaskGP(X, Y, 0.01 * rand(*Y.shape)),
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
}
GENERAL = {
    "bilog": single(outcome_transform=outcomes.Bilog),
    "chained outcomes": each(
        single(
            outcome_transform=lambda: outcomes.ChainedOutcomeTransform(
                a=outcomes.Bilog(), b=outcomes.Standardize(1)
            )
        )
    ),
    "subclass": each(Shifted),
    "kronecker": models.KroneckerMultiTaskGP,
    "multi-task": with_tasks,
    "variational": lambda X, Y: ModelList(
        *(models.SingleTaskVariationalGP(X, y[:, None]) for y in Y.mT)
    ),
    "variational, two outputs": lambda X, Y: models.SingleTaskVariationalGP(X, Y),
    "gp and cost": lambda X, Y: ModelList(
        gp(X, Y[:, :1]), models.GenericDeterministicModel(lambda x: -x[..., :1])
    ),
    "opaque": Opaque,
}


@pytest.mark.parametrize("name", TUNED | GENERAL)
def test_values_match_samples_from_the_posterior(name, device):
    X, Y = data(20 if name == "different points" else 7, device=device)
    model, points = (
        (TUNED | GENERAL)[name](X, Y).to(device).eval(),
        0.2 + 0.6 * rand(2, 2, device=device),
    )
    acqf = EUI(model, X, ref_point=REF, sampler=sampler(2048))
    assert acqf.path == ("tuned" if name in TUNED else "general")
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
        "X_pending": rand(1, 2),
        "weight": 0.1,
    }
    tuned, general = (CLASSES[1](model, X, cache_root=root, **options) for root in (None, False))
    for points in (rand(4, 1, 2), rand(4, 2, 2)):
        torch.testing.assert_close(
            value_and_gradient(tuned, points),
            value_and_gradient(general, points),
            rtol=2e-3,
            atol=2e-4,
        )


def test_a_patched_model_is_not_read():
    X, Y = data()
    model = gp(X, Y)
    model.covar_module.register_forward_hook(lambda module, arguments, output: output)
    assert EUI(model, X).path == "general"


@pytest.mark.parametrize("cache_root", [None, False])
def test_objectives_and_constraints(cache_root):
    X, Y = data(8, M=3)
    model, points = gp(X, Y), tensor([[0.6, 0.6], [0.4, 0.42]])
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
            cache_root=cache_root,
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
