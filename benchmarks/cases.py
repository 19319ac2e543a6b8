"""The models and batches that the speed benchmark times, each beside qLogNParEGO."""

import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import botorch.optim
import torch
from botorch.acquisition.multi_objective import IdentityMCMultiOutputObjective
from botorch.acquisition.multi_objective.logei import qLogExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.parego import qLogNParEGO
from botorch.fit import fit_gpytorch_mll
from botorch.models import (
    GenericDeterministicModel,
    KroneckerMultiTaskGP,
    MixedSingleTaskGP,
    ModelList,
    ModelListGP,
    MultiTaskGP,
    SingleTaskGP,
)
from botorch.models.transforms.input import NumericToCategoricalEncoding
from botorch.models.transforms.outcome import (
    ChainedOutcomeTransform,
    Log,
    Standardize,
    StratifiedStandardize,
)
from botorch.sampling import ListSampler, SobolQMCNormalSampler
from botorch.sampling.index_sampler import IndexSampler
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor
from torch.nn.functional import one_hot

import r2bo
from benchmarks import custom
from benchmarks.capped import fastest
from benchmarks.problems import observations, unit_cube

SEARCH = {"maxiter": 200, "init_batch_limit": 128}
LABELS = [0.0, 1.0, 2.0]


class Case(NamedTuple):
    """DTLZ2 with D = M + 3, and what differs from the plain case."""

    label: str
    model: str = "plain"
    M: int = 3
    n: int = 60
    q: int = 1
    sequential: bool = False
    search: str = "box"
    choices: int = 0
    utility: str = "hypervolume"
    peer: str = "qLogNParEGO"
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
    "subclass": Case("a subclass of `SingleTaskGP` with a `forward`", "subclass"),
    "exact": Case("a list of a custom `ExactGP` class", "exact"),
    "features": Case("the same, with features inside `forward`", "features"),
    "kernels": Case("sums and products of kernels", "kernels"),
    "fingerprints": Case(
        "a Tanimoto kernel: 4 of 2,000 fingerprints", "fingerprints", q=4, choices=2_000, slow=True
    ),
    "stratified": Case(
        "`StratifiedStandardize`, mixed search", "stratified", search="mixed", slow=True
    ),
    "encoded": Case(
        "`NumericToCategoricalEncoding`, mixed search", "encoded", search="mixed", slow=True
    ),
    "transform": Case("a custom input transform", "transform"),
    "ensemble": Case("an ensemble of 16 networks", "ensemble"),
    "scalarization": Case("a `Scalarization` with its own `forward`", utility="custom"),
    "mixed": Case("`optimize_acqf_mixed`, `MixedSingleTaskGP`", "mixed", search="mixed", slow=True),
    "alternating": Case(
        "`optimize_acqf_mixed_alternating`, the same", "mixed", search="alternating", slow=True
    ),
    "local": Case("`optimize_acqf_discrete_local_search`, 11 levels", search="local"),
    "pool": Case("`optimize_acqf_discrete`: 4 of 10,000", q=4, choices=10_000, slow=True),
    "discrete": Case("`optimize_acqf_discrete`: 1 of 50,000", choices=50_000, slow=True),
    "observed": Case("an observed front, against qLogEHVI", peer="qLogEHVI", slow=True),
    "torch": Case("the torch back end, `fused=False`", fused=False),
    "step": Case("a whole step: `fit_model` against `fit_gpytorch_mll`", refit=True),
}
METHODS = "r2bo's search", "r2bo", "peer"  # the last two use BoTorch's search


class Setup(NamedTuple):
    model: Any
    X: Tensor
    ref_point: list[float]
    keywords: dict[str, Any]  # for both classes
    Y: Tensor | None = None


def fitted(model: Any) -> Any:
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model.eval()


def _cost(X: Tensor) -> Tensor:
    return -X.mean(-1, keepdim=True)


def output_at(column: int, samples: Tensor) -> Tensor:
    return samples[..., column]


def _with_labels(X: Tensor, Y: Tensor) -> tuple[Tensor, Tensor]:
    """Turn the last input into one of three labels, each of which lowers one objective."""
    labels = torch.arange(len(X)) % len(LABELS)
    X = torch.column_stack([X[:, :-1], labels.to(X)])
    return X, Y - 0.1 * one_hot(labels, Y.shape[1])


def fingerprints(count: int, seed: int) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return (torch.rand(count, 512, generator=generator) < 0.1).double()


def _data(kind: str, M: int, n: int, seed: int) -> tuple[Tensor, Tensor]:
    if kind == "fingerprints":
        X = fingerprints(n, 1000 + seed)
        return X, X @ torch.randn(X.shape[1], M).to(X) / 30 - 0.5
    X, Y = observations(M, seed, n)
    return _with_labels(X, Y) if kind in ("stratified", "encoded", "mixed") else (X, Y)


def _model(kind: str, X: Tensor, Y: Tensor) -> Any:
    D = X.shape[1]
    batch = torch.Size([Y.shape[1]])
    columns = Y.split(1, 1)
    match kind:
        case "log":
            chain = ChainedOutcomeTransform(log=Log(), standardize=Standardize(Y.shape[1]))
            return fitted(SingleTaskGP(X, Y + 3, outcome_transform=chain))
        case "list":
            parts = (fitted(SingleTaskGP(X, y)) for y in columns[:-1])
            return ModelList(*parts, GenericDeterministicModel(_cost))
        case "kronecker":
            return fitted(KroneckerMultiTaskGP(X, Y, outcome_transform=Standardize(Y.shape[1])))
        case "subclass":
            return fitted(custom.SubclassGP(X, Y))
        case "exact":
            return ModelListGP(*(fitted(custom.CustomGP(X, y)) for y in columns))
        case "features":
            return ModelListGP(*(fitted(custom.FeatureGP(X, y)) for y in columns))
        case "kernels":
            return fitted(SingleTaskGP(X, Y, covar_module=_sum_of_products(D, batch)))
        case "fingerprints":
            kernel = ScaleKernel(custom.TanimotoKernel(), batch_shape=batch)
            return fitted(custom.SubclassGP(X, Y, covar_module=kernel))
        case "stratified":
            transforms = [StratifiedStandardize(D - 1, X[:, -1].long()) for _ in columns]
            pairs = zip(columns, transforms, strict=True)
            parts = (MultiTaskGP(X, y, D - 1, outcome_transform=one) for y, one in pairs)
            return ModelListGP(*map(fitted, parts))
        case "encoded":
            encoders = {D - 1: functools.partial(one_hot, num_classes=len(LABELS))}
            encoding = NumericToCategoricalEncoding(D, {D - 1: len(LABELS)}, encoders)
            return fitted(SingleTaskGP(X, Y, input_transform=encoding))
        case "transform":
            return fitted(SingleTaskGP(X, Y, input_transform=custom.Sine()))
        case "ensemble":
            return custom.NeuralEnsemble(D, Y.shape[1]).fitted(X, Y)
        case "mixed":
            return fitted(MixedSingleTaskGP(X, Y, cat_dims=[D - 1]))
    return fitted(SingleTaskGP(X, Y))


def _sum_of_products(D: int, batch: torch.Size) -> Any:
    first = MaternKernel(ard_num_dims=2, active_dims=[0, 1], batch_shape=batch)
    others = RBFKernel(ard_num_dims=D - 2, active_dims=range(2, D), batch_shape=batch)
    return ScaleKernel(first * others, batch_shape=batch) + LinearKernel(batch_shape=batch)


def set_up(kind: str, M: int, n: int, seed: int) -> Setup:
    """Fit the case's model with BoTorch's defaults."""
    torch.manual_seed(seed)
    X, Y = _data(kind, M, n, seed)
    keywords = {}
    if kind == "constraints":  # each rules out part of the front
        limits = [X[:, :2].square().sum(-1) - 1.1, 0.15 - X[:, 0] - 0.2 * (3 * X[:, 1]).sin()]
        Y = torch.column_stack([Y, *limits])
        keywords = {
            "objective": IdentityMCMultiOutputObjective(list(range(M))),
            "constraints": [functools.partial(output_at, M + index) for index in range(2)],
        }
    ref_point = [1.9 if kind == "log" else -1.1] * M
    return Setup(_model(kind, X, Y), X, ref_point, keywords, Y)


def _goal(case: Case, setup: Setup, **sizes: int) -> dict[str, Any]:
    """Return the arguments of r2bo's class that say what is improved, and over what."""
    utility = r2bo.HypervolumeUtility(setup.ref_point, **sizes)
    if case.utility == "custom":
        ideal = [0.1] * len(setup.ref_point)
        weights = r2bo.weights.UniformSimplex()
        utility = r2bo.R2Utility(custom.WorstShortfall(weights=weights, ideal_point=ideal, **sizes))
    if case.peer == "qLogEHVI":
        return {"utility": utility, "Y_baseline": setup.Y}
    return {"utility": utility, "X_baseline": setup.X}


def build(method: str, setup: Setup, case: Case = CASES["plain"], **options: Any) -> Any:
    model, X, ref_point, keywords, Y = setup
    if method == "r2bo":
        options = {"fused": case.fused, **_goal(case, setup), **keywords, **options}
        return r2bo.qLogExpectedUtilityImprovement(model, **options)
    shape = torch.Size([128])
    sampler = SobolQMCNormalSampler(shape)
    if type(model) is ModelList:
        sampler = ListSampler(sampler, SobolQMCNormalSampler(shape), IndexSampler(shape))
    elif isinstance(model, custom.NeuralEnsemble):
        sampler = IndexSampler(shape)
    if case.peer == "qLogEHVI":
        boxes = FastNondominatedPartitioning(X.new_tensor(ref_point), Y.to(X))
        return qLogExpectedHypervolumeImprovement(model, ref_point, boxes, sampler, **keywords)
    return qLogNParEGO(model, X, sampler=sampler, prune_baseline=True, **keywords)


def on_device(setup: Setup, device: str) -> Setup:
    """Return a copy whose model has cached nothing."""
    return setup._replace(model=copy.deepcopy(setup.model).to(device), X=setup.X.to(device))


def search(
    case: Case, X: Tensor, seed: int, small: bool = False, with_r2bo: bool = False
) -> Callable[[Any], Tensor]:
    """Return the case's call of BoTorch's search or r2bo's, or a `small` one to warm up."""
    library = r2bo if with_r2bo else botorch.optim
    D = X.shape[1]
    if case.choices:
        choices = _choices(case, 64 if small else case.choices, D, seed).to(X)
        return lambda acqf: library.optimize_acqf_discrete(acqf, case.q, choices)[0]
    sizes = {"num_restarts": 2 if small else 20, "raw_samples": 32 if small else 1024}
    options = {"maxiter": 3} if small else SEARCH
    bounds = unit_cube(D).to(X)
    if case.search in ("mixed", "alternating"):
        bounds[1, -1] = LABELS[-1]
    match case.search:
        case "mixed":
            optimize = library.optimize_acqf_mixed
            fixed = [{D - 1: label} for label in LABELS]
            arguments = {"bounds": bounds, "fixed_features_list": fixed, "options": options}
        case "alternating":
            optimize = library.optimize_acqf_mixed_alternating
            arguments = {"bounds": bounds, "cat_dims": {D - 1: LABELS}}
        case "local":
            optimize = library.optimize_acqf_discrete_local_search
            arguments = {"discrete_choices": [torch.linspace(0, 1, 11).to(X)] * D}
            sizes["raw_samples"] *= 4  # its default
        case _:
            optimize = library.optimize_acqf
            arguments = {"bounds": bounds, "options": options, "sequential": case.sequential}
    return lambda acqf: optimize(acqf, q=case.q, **sizes, **arguments)[0]


def _choices(case: Case, count: int, D: int, seed: int) -> Tensor:
    if case.model == "fingerprints":
        return fingerprints(count, seed)
    return torch.rand(count, D, generator=torch.Generator().manual_seed(seed))


@torch.no_grad()
def pick_values(setup: Setup, picks: list[Tensor], case: Case = CASES["plain"]) -> list[float]:
    """Return expected improvements from 1,024 samples with 1,024 parameters each."""
    sampler = SobolQMCNormalSampler(torch.Size([1024]), seed=1)
    goal = _goal(case, setup, num_samples=1024)
    acqf = r2bo.qExpectedUtilityImprovement(
        setup.model, sampler=sampler, seed=1, **goal, **setup.keywords
    )
    return acqf(torch.stack(picks).to(setup.X)).tolist()


def check_device(case: Case, setup: Setup, device: str) -> None:
    """Raise unless the torch back end on the device gives the Numba one's values and gradients."""
    results = []
    X = setup.X[torch.arange(8 * case.q) % len(setup.X)].view(8, case.q, -1)
    points = X.where(X.round() == X, torch.rand_like(X))  # labels and bits stay valid
    if case.model == "fingerprints":
        points = fingerprints(8, 0)[:, None]
    for where, fused in (("cpu", True), (device, False)):
        X = points.to(where, copy=True).requires_grad_()
        value = build("r2bo", on_device(setup, where), case, fused=fused, seed=0)(X)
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
    return optimize(build(kind, setup, case))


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
        values = torch.tensor(pick_values(judge, picks, case)).view(-1, len(METHODS))
        yield {"seconds": times, "shares": (values / values.max()).mean(0).tolist()}
