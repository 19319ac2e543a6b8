"""BoTorch's optimizers, and the loops of its tutorials with only the class swapped."""

import pytest
import torch
from botorch import optim
from botorch.acquisition import FixedFeatureAcquisitionFunction
from botorch.acquisition.multi_objective import IdentityMCMultiOutputObjective
from botorch.acquisition.prior_guided import PriorGuidedAcquisitionFunction
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.optim.optimize import optimize_acqf_list
from botorch.optim.optimize_mixed import optimize_acqf_mixed_alternating
from botorch.sampling import SobolQMCNormalSampler
from botorch.test_functions.multi_objective import C2DTLZ2, BraninCurrin
from botorch.utils.sampling import draw_sobol_samples
from gpytorch.mlls import SumMarginalLogLikelihood

import r2bo
from tests.helpers import (
    CLASSES,
    UNIT_SQUARE,
    LogEUI,
    best_point,
    data,
    gp,
    hypervolume,
    rand,
    sampler,
    tensor,
)

SEARCH = {"num_restarts": 3, "raw_samples": 32, "options": {"maxiter": 20}}


@pytest.fixture(params=CLASSES)
def acqf(request):
    X, Y = data(8)
    return request.param(gp(X, Y), X)


def assert_good_and_distinct(acqf, X, rivals=None):
    acqf.set_X_pending(None)
    rivals = rand(50, *X.shape) if rivals is None else rivals
    assert acqf(X) >= acqf(rivals).quantile(0.8)
    assert len(X) == 1 or torch.pdist(X).min() > 1e-3


@pytest.mark.parametrize("sequential", [False, True])
def test_batches(acqf, sequential):
    assert_good_and_distinct(acqf, best_point(acqf, 3, sequential=sequential))


def test_sampling_around_the_best(acqf):
    assert_good_and_distinct(
        acqf, best_point(acqf, options={"sample_around_best": True, "maxiter": 20})
    )


@pytest.mark.filterwarnings("ignore:Unknown solver options")  # BoTorch passes on n_thinning
def test_linear_constraints_and_fixed_features(acqf):
    at_most_half = (torch.tensor([0, 1]), tensor([-1.0, -1.0]), -0.5)
    options = {"maxiter": 20, "n_burnin": 20, "n_thinning": 2}
    assert (
        best_point(acqf, inequality_constraints=[at_most_half], options=options).sum() <= 0.5 + 1e-6
    )
    line = torch.stack([torch.linspace(0, 1, 50).double(), torch.full((50,), 0.25)], -1)[:, None]
    fixed = best_point(acqf, fixed_features={1: 0.25})
    assert fixed[0, 1] == 0.25
    assert_good_and_distinct(acqf, fixed, line)


def test_the_fixed_feature_wrapper(acqf):
    wrapped = FixedFeatureAcquisitionFunction(acqf, 2, [1], [0.25])
    first = best_point(wrapped, bounds=UNIT_SQUARE[:, :1])
    wrapped.X_pending = first
    assert (best_point(wrapped, bounds=UNIT_SQUARE[:, :1]) - first).abs() > 1e-3


def test_discrete_choices(acqf):
    choices = rand(200, 2)
    X, _ = optim.optimize_acqf_discrete(acqf, 3, choices)
    assert torch.equal(X[0], choices[acqf(choices[:, None]).argmax()])
    assert_good_and_distinct(acqf, X)


def test_mixed_spaces(acqf):
    X, _ = optim.optimize_acqf_mixed(
        acqf, UNIT_SQUARE, 2, fixed_features_list=[{0: 0.2}, {0: 0.7}], **SEARCH
    )
    assert set(X[:, 0].tolist()) <= {0.2, 0.7} and torch.pdist(X) > 1e-3
    options = {"maxiter_alternating": 2, "maxiter_continuous": 10}
    X, _ = optimize_acqf_mixed_alternating(
        acqf,
        UNIT_SQUARE,
        {0: [0.0, 0.5, 1.0]},
        options=options,
        q=2,
        raw_samples=32,
        num_restarts=2,
    )
    assert set(X[:, 0].tolist()) <= {0.0, 0.5, 1.0} and torch.pdist(X) > 1e-3


def test_a_list_of_functions(acqf):
    other = type(acqf)(acqf.model, acqf.X_baseline)
    assert_good_and_distinct(acqf, optimize_acqf_list([acqf, other], UNIT_SQUARE, **SEARCH)[0])


def tutorial_loop(problem, observe, variance, rounds, **keywords):
    X = draw_sobol_samples(problem.bounds, 2 * problem.dim + 2, 1, seed=0)[:, 0]
    Y = observe(X)
    for _ in range(rounds):
        noise = [
            None if variance is None else torch.full_like(Y[:, :1], variance[m])
            for m in range(Y.shape[1])
        ]
        model = ModelListGP(
            *(SingleTaskGP(X, y[:, None], v) for y, v in zip(Y.mT, noise, strict=True))
        )
        fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model))
        acqf = LogEUI(
            model=model,
            ref_point=problem.ref_point.tolist(),
            X_baseline=X,
            prune_baseline=True,
            sampler=sampler(128, len(X)),
            **keywords,
        )
        new, _ = optim.optimize_acqf(
            acqf, problem.bounds, 4, 5, 256, {"batch_limit": 5, "maxiter": 50}, sequential=True
        )
        X, Y = torch.cat([X, new]), torch.cat([Y, observe(new)])
    return X, draw_sobol_samples(problem.bounds, len(X), 1, seed=0)[:, 0]


def test_the_noisy_branin_currin_loop_beats_sobol():
    problem, noise = BraninCurrin(negate=True), tensor([15.19, 0.63])
    runs = tutorial_loop(
        problem, lambda X: problem(X) + noise * torch.randn_like(X), noise.square().tolist(), 7
    )
    ours, sobol = (hypervolume(problem(X), problem.ref_point.tolist()) for X in runs)
    assert ours > max(40, sobol)


def test_the_constrained_c2dtlz2_loop_beats_sobol():
    problem = C2DTLZ2(dim=4, num_objectives=2, negate=True)
    keywords = {
        "objective": IdentityMCMultiOutputObjective([0, 1]),
        "constraints": [lambda Z: Z[..., -1]],
    }
    runs = tutorial_loop(
        problem,
        lambda X: torch.cat([problem(X), -problem.evaluate_slack(X)], -1),
        None,
        6,
        **keywords,
    )
    ours, sobol = (
        hypervolume(problem(X)[problem.is_feasible(X)], problem.ref_point.tolist()) for X in runs
    )
    assert ours > 1.1 * sobol


class Prior(torch.nn.Module):
    def __init__(self, log):
        super().__init__()
        self.log = log

    def forward(self, X):
        logs = -(X - 0.5).square().sum(-1)
        return logs if self.log else logs.exp()


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("is_ensemble", [False, True])
def test_prior_guidance_weights_what_a_point_adds_to_the_pending_ones(log, is_ensemble):
    X, Y = data(6)
    model = gp(X, Y)
    if is_ensemble:
        model = ModelListGP(*(EnsembleMapSaasSingleTaskGP(X, y[:, None]) for y in Y.mT))
    kind = r2bo.qLogExpectedUtilityImprovement if log else r2bo.qExpectedUtilityImprovement
    acqf = kind(model, X, ref_point=[-1.5, -1.5], sampler=SobolQMCNormalSampler(torch.Size([2048])))
    pending, points = X.new_tensor([[0.3, 0.3]]), X.new_tensor([[[0.6, 0.6]], [[0.35, 0.3]]])
    found = PriorGuidedAcquisitionFunction(acqf, Prior(log), log, X_pending=pending)(points)
    plain = torch.exp if log else torch.clone
    alone = plain(acqf(pending)) * Prior(False)(pending)
    acqf.set_X_pending(pending)
    expected = alone + plain(acqf(points)) * Prior(False)(points[:, 0])
    torch.testing.assert_close(plain(found), expected, rtol=0.03, atol=0)
