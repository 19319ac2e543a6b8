"""Small models and independent reference values, shared by the tests."""

import copy

import moocore
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler

import r2bo

PLAIN = [r2bo.qExpectedUtilityImprovement, r2bo.qAdjustedExpectedUtilityImprovement]
LOG = [r2bo.qLogExpectedUtilityImprovement, r2bo.qLogAdjustedExpectedUtilityImprovement]
CLASSES = PLAIN + LOG
EUI, LogEUI = PLAIN[0], LOG[0]
REF = [-1.5, -1.5]
UNIT_SQUARE = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.double)


def rand(*shape, device="cpu"):
    return torch.rand(*shape, dtype=torch.double).to(device)


def tensor(values):
    return torch.tensor(values, dtype=torch.double)


def sampler(size, seed=0):
    return SobolQMCNormalSampler(torch.Size([size]), seed=seed)


def bowls(X, M=2):
    """M objectives, each the negated squared distance from a point on the cube's diagonal."""
    centers = torch.linspace(0.2, 0.8, M, dtype=X.dtype, device=X.device)
    return -(X.unsqueeze(-2) - centers[:, None]).square().sum(-1)


def data(n=10, D=2, M=2, device="cpu"):
    X = rand(n, D, device=device)
    return X, bowls(X, M)


def gp(X, Y, lengthscale=0.5, **options):
    model = SingleTaskGP(X, Y, **options)
    model.covar_module.lengthscale = lengthscale
    return model.eval()


def best_point(acqf, q=1, bounds=UNIT_SQUARE, **options):
    options = {"options": {"maxiter": 40}, "retry_on_optimization_warning": False} | options
    return optimize_acqf(acqf, bounds, q, num_restarts=3, raw_samples=64, **options)[0]


def hypervolume(Y, ref):
    return moocore.hypervolume(Y.cpu().numpy(), ref=ref, maximise=True)


@torch.no_grad()
def brute_force_improvement(model, baseline, X, ref, transform=None, feasible=None, size=3000):
    """Return the mean and standard error of the exact hypervolume gain over posterior samples."""
    samples = model.posterior(torch.cat([baseline, X])).rsample(torch.Size([size]))
    samples = samples.reshape(-1, *samples.shape[-2:])[:size]
    Y = samples if transform is None else transform(samples)
    if feasible is not None:
        Y = torch.where(feasible(samples).unsqueeze(-1), Y, Y.new_tensor(ref) - 1)
    gains = tensor([hypervolume(y, ref) - hypervolume(y[: len(baseline)], ref) for y in Y])
    return gains.mean().item(), gains.std().item() / size**0.5


def value_and_gradient(function, X):
    X = X.clone().requires_grad_()
    value = function(X)
    return value.detach(), torch.autograd.grad(value.sum(), X)[0]


def utilities(M=2):
    """One of each built-in kind, for objectives between about -1 and 0."""
    generator = torch.Generator().manual_seed(1)
    targets = -0.3 * torch.rand(21, M, dtype=torch.double, generator=generator)
    ideal, box = [0.1] * M, [[-1.0] * M, [0.5] * M]
    return {
        "hypervolume": r2bo.HypervolumeUtility([-1.5] * M, seed=0),
        "bounded hypervolume": r2bo.HypervolumeUtility(
            [-1.5] * M, bounds=box, num_samples=300, seed=0
        ),
        "standard": r2bo.StandardR2Utility(ideal, seed=0),
        "augmented": r2bo.StandardR2Utility(ideal, gamma=0.1, bounds=box, seed=0),
        "ranked": r2bo.StandardR2Utility(
            ideal, weights=r2bo.weights.RankedWeights(range(M)), seed=0
        ),
        "igd": r2bo.IGDUtility(targets),
        "igd p3 q2": r2bo.IGDUtility(targets, p=3, q=2),
        "igd+": r2bo.IGDPlusUtility(targets, bounds=box),
        "igd+ p1": r2bo.IGDPlusUtility(targets, p=1),
        "d1": r2bo.D1Utility(targets),
    }


def general(model):
    """Return a copy that takes the general path, since a hook may compute anything."""
    model = copy.deepcopy(model)
    for part in getattr(model, "models", [model]):
        part.register_forward_hook(no_change)
    return model


def no_change(module, arguments, output):
    return None


each_path = pytest.mark.parametrize(
    "path", [lambda model: model, general], ids=["tuned", "general"]
)
