"""Check and time every route on an accelerator. `python -m benchmarks.speed --device` runs it."""

import argparse
import copy
import functools
import math
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import botorch.optim
import torch
from botorch.models import SingleTaskGP
from torch import Tensor

import r2bo
from benchmarks import report
from benchmarks.capped import clock
from benchmarks.loops import peer
from benchmarks.problems import observations, unit_cube
from r2bo._optim import routes

M = 3
ROUTES = {"numba": "host route", "torch": "torch back end", "triton": "Triton kernel"}
PEERS = ["qLogNParEGO", "qLogNEHVI"]
_SLOW = 8.0  # seconds, after which a method is not tried at a larger size
_BUDGET = 480.0  # seconds, after which nothing more is started
_PEER_ROWS = 2**14  # a peer scores at most so many candidates, and is not timed on more


class Size(NamedTuple):
    """With no `candidates`, it is the search of a box, from 20 starts."""

    results: int
    candidates: int = 0

    def __str__(self) -> str:
        search = f"{self.candidates:,} candidates" if self.candidates else "a box"
        return f"{self.results:,} results, {search}"


SERIES = [
    [Size(results) for results in (50, 200, 1000, 2000, 4000)],
    [Size(200, count) for count in (20, 1000, 10**4, 10**5, 10**6)],
]
TINY = [[Size(8)], [Size(8, 20)]]


@functools.lru_cache(1)
def model_of(results: int, device: str) -> tuple[Any, Tensor]:
    """Its hyperparameters are set, since a fit to thousands of results would take the time."""
    X, Y = (one.to(device) for one in observations(M, 0, results))
    model = SingleTaskGP(X, Y)
    model.covar_module.lengthscale = 0.8
    return model.eval(), X


def built(method: str, model: Any, X: Tensor) -> Any:
    ref_point = X.new_full((M,), -1.1)
    if method in PEERS:
        return peer(method, model, X, ref_point)
    return r2bo.qLogExpectedUtilityImprovement(
        model, X, ref_point=ref_point, seed=0, backend=method
    )


def check_values(device: str, results: int) -> None:
    """Raise unless each route gives the CPU's values and gradients, and the kernel is trusted."""
    model, X = model_of(results, device)
    points = torch.rand(16, 1, X.shape[1], dtype=torch.double)

    def values(acqf: Any, where: str) -> list[Tensor]:
        given = points.to(where, copy=True).requires_grad_()
        value = acqf(given)
        return [value.detach().cpu(), torch.autograd.grad(value.sum(), given)[0].cpu()]

    expected = values(built("numba", copy.deepcopy(model).to("cpu"), X.cpu()), "cpu")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "r2bo computes in torch")
        for method in ROUTES:
            acqf = routes.routed(built(method, model, X), len(points))
            torch.testing.assert_close(values(acqf, device), expected, rtol=1e-4, atol=1e-4)


def search_of(method: str, size: Size, X: Tensor, is_tiny: bool) -> Callable[[Any], Any]:
    library = botorch.optim if method in PEERS else r2bo
    if size.candidates:
        choices = torch.rand(size.candidates, X.shape[1], dtype=X.dtype).to(X)
        most = 64 if method == "qLogNEHVI" else 2048 if method in PEERS else 2**15
        return lambda acqf: library.optimize_acqf_discrete(acqf, 1, choices, most)
    sizes = (2, 8, {"maxiter": 2}) if is_tiny else (20, 1024, {"init_batch_limit": 32})
    return lambda acqf: library.optimize_acqf(acqf, unit_cube(X.shape[1]).to(X), 1, *sizes)


def timed(method: str, size: Size, device: str, is_tiny: bool) -> tuple[float, float, int]:
    """Return the seconds of the build and of the search, and the size that decides r2bo's route."""
    model, X = model_of(size.results, device)
    search = search_of(method, size, X, is_tiny)
    start = clock(device)
    acqf = built(method, model, X)
    middle = clock(device)
    search(acqf)
    end = clock(device)
    work = 0 if method in PEERS else routes.size_of(acqf, size.candidates or 1024)
    return middle - start, end - middle, work


def measure(device: str, is_tiny: bool) -> tuple[list[list[str]], dict[int, dict[str, float]]]:
    """Return the table's rows, and for each size of a search, the seconds of r2bo's routes."""
    methods = [*ROUTES, *PEERS]
    deadline = time.monotonic() + _BUDGET
    for method in methods:  # to warm up
        timed(method, TINY[0][0], device, is_tiny=True)
    rows = []
    searches: dict[int, dict[str, float]] = {}
    for series in reversed(TINY if is_tiny else SERIES):
        given_up: set[str] = set()
        for size in series:
            rows.append([str(size)])
            for method in methods:
                is_too_many = method in PEERS and size.candidates > _PEER_ROWS
                if method in given_up or is_too_many or time.monotonic() > deadline:
                    rows[-1].append("not tried")
                    continue
                try:
                    build, search, work = timed(method, size, device, is_tiny)
                except torch.cuda.OutOfMemoryError:
                    build, search, work = math.inf, math.inf, 0
                rows[-1].append(f"{build:.2f} + {search:.2f}" if search < math.inf else "no memory")
                if build + search > _SLOW:
                    given_up.add(method)
                if work:
                    searches.setdefault(work, {})[method] = search
            print(*rows[-1], sep=" | ", flush=True)
    return rows, searches


def crossing(searches: dict[int, dict[str, float]]) -> str:
    """Say from which size on the torch back end's search is faster than the host route's."""
    both = {work: one for work, one in searches.items() if "torch" in one}
    on_host = [work for work, one in both.items() if one.get("numba", math.inf) <= one["torch"]]
    beyond = [work for work in both if work > max(on_host, default=0)]
    default = f"r2bo divides the routes at {routes.MOST_ON_HOST:.1e}."
    if not beyond:
        return f"The routes do not cross: the host is faster at {max(both):.1e}. {default}"
    if not on_host:
        return f"The routes do not cross: the device is faster from {min(both):.1e} on. {default}"
    return f"The routes cross between {max(on_host):.1e} and {min(beyond):.1e}. {default}"


def run(options: argparse.Namespace) -> None:
    device = options.device
    remark = "A simulated device checks the code. Its times mean nothing."
    if device == "sim":
        import tests.simulated_device  # noqa: F401
    else:
        remark = "Each figure is one run."
    check_values(device, 8 if options.tiny else 50)
    with warnings.catch_warnings(action="ignore"):
        rows, searches = measure(device, options.tiny)
    sections = [
        "Every route gave the values and gradients of the CPU. These are seconds to build a "
        f"function and to search it for one point, with {M} objectives. {remark}",
        report.table(["", *ROUTES.values(), *PEERS], rows),
        "The size of a search is the points of one pass times the entries of the cached matrices. "
        + crossing(searches),
    ]
    report.write_page(
        options.out,
        name="device",
        title="The routes on an accelerator",
        command=f"speed --device {device}",
        device=device,
        sections=sections,
    )
