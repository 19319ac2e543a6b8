"""The models and batches that the speed benchmark times, each beside qLogNParEGO."""

import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from botorch.acquisition.multi_objective import IdentityMCMultiOutputObjective
from botorch.acquisition.multi_objective.parego import qLogNParEGO
from botorch.fit import fit_gpytorch_mll
from botorch.models import GenericDeterministicModel, KroneckerMultiTaskGP, ModelList, SingleTaskGP
from botorch.models.transforms.outcome import ChainedOutcomeTransform, Log, Standardize
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from botorch.sampling import ListSampler, SobolQMCNormalSampler
from botorch.sampling.index_sampler import IndexSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

import r2bo
from benchmarks.capped import fastest
from benchmarks.problems import observations, unit_cube

SEARCH = {"maxiter": 200, "init_batch_limit": 128}


class Case(NamedTuple):
    """DTLZ2 with D = M + 3, and what differs from the plain case."""

    label: str
    model: str = "plain"
    M: int = 3
    n: int = 60
    q: int = 1
    sequential: bool = False
    choices: int = 0
    fused: bool = True
    refit: bool = False
    slow: bool = False  # for the peer, or to fit: it gets fewer data sets and searches


CASES = {
    "plain": Case("plain"),
    "constraints": Case("two outcome constraints, with `objective=`", "constraints"),
    "log": Case("`Log` then `Standardize` on the outcomes", "log"),
    "list": Case("a `ModelList` of two GPs and a deterministic cost", "list"),
    "kronecker": Case("`KroneckerMultiTaskGP`, 30 points", "kronecker", n=30, slow=True),
    "ten": Case("10 objectives", M=10),
    "many": Case("20 objectives", M=20, slow=True),
    "joint": Case("a joint batch of 4", q=4),
    "sequential": Case("a sequential batch of 8", q=8, sequential=True, slow=True),
    "large": Case("500 points", n=500, slow=True),
    "discrete": Case("`optimize_acqf_discrete` over 50,000 choices", choices=50_000),
    "torch": Case("the torch back end, `fused=False`", fused=False),
    "step": Case("a whole step: `fit_model` against `fit_gpytorch_mll`", refit=True),
}
METHODS = "r2bo's search", "r2bo", "peer"  # the last two use BoTorch's search


class Setup(NamedTuple):
    model: Any
    X: Tensor
    ref_point: list[float]
    keywords: dict[str, Any]  # for both classes


def fitted(model: Any) -> Any:
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model.eval()


def _cost(X: Tensor) -> Tensor:
    return -X.mean(-1, keepdim=True)


def output_at(column: int, samples: Tensor) -> Tensor:
    return samples[..., column]


def set_up(kind: str, M: int, n: int, seed: int) -> Setup:
    """Fit the case's model with BoTorch's defaults."""
    torch.manual_seed(seed)
    X, Y = observations(M, seed, n)
    ref_point, keywords = [-1.1] * M, {}
    if kind == "constraints":  # each rules out part of the front
        limits = [X[:, :2].square().sum(-1) - 1.1, 0.15 - X[:, 0] - 0.2 * (3 * X[:, 1]).sin()]
        Y = torch.column_stack([Y, *limits])
        keywords = {
            "objective": IdentityMCMultiOutputObjective(list(range(M))),
            "constraints": [functools.partial(output_at, M + index) for index in range(2)],
        }
    if kind == "log":
        chain = ChainedOutcomeTransform(log=Log(), standardize=Standardize(M))
        model, ref_point = fitted(SingleTaskGP(X, Y + 3, outcome_transform=chain)), [1.9] * M
    elif kind == "list":
        parts = (fitted(SingleTaskGP(X, y[:, None])) for y in Y.mT[:-1])
        model = ModelList(*parts, GenericDeterministicModel(_cost))
    elif kind == "kronecker":
        model = fitted(KroneckerMultiTaskGP(X, Y, outcome_transform=Standardize(M)))
    else:
        model = fitted(SingleTaskGP(X, Y))
    return Setup(model, X, ref_point, keywords)


def build(method: str, setup: Setup, fused: bool = True, **options: Any) -> Any:
    model, X, ref_point, keywords = setup
    if method == "r2bo":
        return r2bo.qLogExpectedUtilityImprovement(
            model, X, ref_point=ref_point, fused=fused, **keywords, **options
        )
    shape = torch.Size([128])
    sampler = SobolQMCNormalSampler(shape)
    if isinstance(model, ModelList):
        sampler = ListSampler(sampler, SobolQMCNormalSampler(shape), IndexSampler(shape))
    return qLogNParEGO(model, X, sampler=sampler, prune_baseline=True, **keywords)


def on_device(setup: Setup, device: str) -> Setup:
    """Return a copy whose model has cached nothing."""
    return setup._replace(model=copy.deepcopy(setup.model).to(device), X=setup.X.to(device))


def search(
    case: Case, X: Tensor, seed: int, small: bool = False, with_r2bo: bool = False
) -> Callable[[Any], Tensor]:
    """Return the case's call of BoTorch's search or r2bo's, or a `small` one to warm up."""
    if case.choices:
        generator = torch.Generator().manual_seed(seed)
        choices = torch.rand(64 if small else case.choices, X.shape[1], generator=generator).to(X)
        return lambda acqf: optimize_acqf_discrete(acqf, case.q, choices)[0]
    sizes = (2, 32, {"maxiter": 3}) if small else (20, 1024, SEARCH)
    bounds = unit_cube(X.shape[1]).to(X)
    optimize = r2bo.optimize_acqf if with_r2bo else optimize_acqf
    return lambda acqf: optimize(acqf, bounds, case.q, *sizes, sequential=case.sequential)[0]


@torch.no_grad()
def pick_values(setup: Setup, picks: list[Tensor]) -> list[float]:
    """Return expected hypervolume improvements from 1,024 samples with 1,024 directions each."""
    utility = r2bo.HypervolumeUtility(setup.ref_point, num_samples=1024)
    sampler = SobolQMCNormalSampler(torch.Size([1024]), seed=1)
    acqf = r2bo.qExpectedUtilityImprovement(
        setup.model, setup.X, utility, sampler=sampler, seed=1, **setup.keywords
    )
    return acqf(torch.stack(picks).to(setup.X)).tolist()


def check_device(case: Case, setup: Setup, device: str) -> None:
    """Raise unless the torch back end on the device gives the Numba one's values and gradients."""
    results, points = [], torch.rand(8, case.q, setup.X.shape[1], dtype=torch.double)
    for where, fused in (("cpu", True), (device, False)):
        X = points.to(where, copy=True).requires_grad_()
        value = build("r2bo", on_device(setup, where), fused, seed=0)(X)
        results.append([value.detach().cpu(), torch.autograd.grad(value.sum(), X)[0].cpu()])
    torch.testing.assert_close(results[1], results[0], rtol=1e-4, atol=1e-4)


def _refitted(setup: Setup, Y: Tensor, method: str) -> Setup:
    X = setup.X
    if method == "peer":
        return setup._replace(model=fitted(SingleTaskGP(X, Y)))
    return setup._replace(model=r2bo.fit_model(X, Y, unit_cube(X.shape[1])))


def _suggest(
    case: Case, method: str, Y: Tensor, optimize: Callable[[Any], Tensor], setup: Setup
) -> Tensor:
    if case.refit:
        setup = _refitted(setup, Y, method)
    kind = "peer" if method == "peer" else "r2bo"
    return optimize(build(kind, setup, case.fused))


def side_by_side(name: str, seeds: int, repeats: int, device: str) -> Iterator[Any]:
    """Time the `METHODS` by turns. For each data set, yield their times and their picks' values."""
    case = CASES[name]
    for seed in range(seeds):
        setup = set_up(case.model, case.M, case.n, seed)
        yield None
        if seed == 0:
            check_device(case, setup, device)
        times: dict[str, list[float]] = {method: [] for method in METHODS}
        picks = []
        X = setup.X.to(device)
        Y = observations(case.M, seed, case.n)[1].to(device)
        first_repeat = -1 if seed == 0 else 0  # a negative one warms up
        for repeat in range(first_repeat, repeats):
            for method, seconds in times.items():
                optimize = search(case, X, seed, small=repeat < 0, with_r2bo=method == METHODS[0])
                least, pick = yield from fastest(
                    functools.partial(_suggest, case, method, Y, optimize),
                    is_peer=method == "peer",
                    seed=100 * seed + repeat + 1,
                    prepare=lambda setup=setup: (on_device(setup, device),),
                    device=device,
                )
                if repeat >= 0:
                    seconds.append(least)
                    picks.append(pick)
        judge = _refitted(setup, Y.cpu(), "r2bo") if case.refit else on_device(setup, "cpu")
        values = torch.tensor(pick_values(judge, picks)).view(-1, len(METHODS))
        yield {"seconds": times, "shares": (values / values.max()).mean(0).tolist()}
