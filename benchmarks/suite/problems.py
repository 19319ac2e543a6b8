"""Thirty problems from pymoo, COCO's bbob-biobj and BoTorch, on the unit cube and minimized."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.test_functions import multi_objective

Array = np.ndarray


class Entry(NamedTuple):
    """A library's problem.

    Attributes:
        noise: Its standard deviation, as a share of the front's range.
        optimum: If known, how many first inputs place a point on the front, and the best value of
            all others.
    """

    library: str
    name: Any
    arguments: tuple[Any, ...] = ()
    noise: float = 0.0
    optimum: tuple[int, float] | None = None


def _wfg(name: str, D: int, M: int) -> Entry:
    k = -(-4 // (M - 1)) * (M - 1)  # the least that WFG allows
    return Entry("pymoo", name, (D, M, k), optimum=(k, 0.35))


TUNING = {
    "kursawe": Entry("pymoo", "kursawe"),
    "rosenbrocks_5": Entry("coco", 28, (5,)),
    "welded_beam": Entry("pymoo", "welded_beam"),
    "branin_currin_noisy": Entry("botorch", "BraninCurrin", noise=0.05),
    "zdt3_6": Entry("pymoo", "zdt3", (6,), optimum=(1, 0.0)),
    "zdt1_20": Entry("pymoo", "zdt1", (20,), optimum=(1, 0.0)),
    "sphere_ellipsoid_10": Entry("coco", 2, (10,)),
    "sphere_gallagher_2": Entry("coco", 10, (2,)),
    "sector_ridge_3": Entry("coco", 22, (3,)),
    "osy": Entry("pymoo", "osy"),
    "vehicle": Entry("botorch", "VehicleSafety"),
    "car": Entry("botorch", "CarSideImpact"),
    "dtlz2_8_4": Entry("pymoo", "dtlz2", (8, 4), optimum=(3, 0.5)),
    "wfg4_6_3": _wfg("wfg4", 6, 3),
    "wfg7_10_5": _wfg("wfg7", 10, 5),
}
REPORTING = {
    "truss": Entry("pymoo", "truss2d"),
    "tnk": Entry("pymoo", "tnk"),
    "disc_brake": Entry("botorch", "DiscBrake"),
    "spheres_3_noisy": Entry("coco", 1, (3,), noise=0.05),
    "zdt6_4": Entry("pymoo", "zdt6", (4,), optimum=(1, 0.0)),
    "zdt2_30": Entry("pymoo", "zdt2", (30,), optimum=(1, 0.0)),
    "sphere_rosenbrock_10": Entry("coco", 4, (10,)),
    "ellipsoid_powers_3": Entry("coco", 15, (3,)),
    "ridge_powers_5": Entry("coco", 36, (5,)),
    "sphere_rastrigin_2": Entry("coco", 7, (2,)),
    "wfg2_6_2": _wfg("wfg2", 6, 2),
    "dtlz7_5_3": Entry("pymoo", "dtlz7", (5, 3), optimum=(2, 0.0)),
    "wfg5_8_4": _wfg("wfg5", 8, 4),
    "convex_dtlz2_10_5": Entry("pymoo", "convex_dtlz2", (10, 5), optimum=(4, 0.5)),
    "wfg6_9_8": _wfg("wfg6", 9, 8),
}
ENTRIES = TUNING | REPORTING


class Problem(NamedTuple):
    """`f` maps `n x D` points of the unit cube to M objectives and C constraints, met if <= 0."""

    f: Callable[[Array], Array]
    D: int
    M: int
    C: int

    @property
    def budget(self) -> int:
        return 50 if self.D < 10 else 100

    @property
    def is_large(self) -> bool:
        return self.D >= 10 or self.M >= 4


def from_pymoo(name: str, *arguments: Any) -> Problem:
    from pymoo.problems import get_problem

    source = get_problem(name, *arguments)
    parts = ["F", "G"] if source.n_ieq_constr else ["F"]

    def f(X: Array) -> Array:
        with np.errstate(all="ignore"):  # the truss has infinite stress where a bar has no area
            out = source.evaluate(
                source.xl + X * (source.xu - source.xl), return_as_dictionary=True
            )
        return np.hstack([out[part] for part in parts])

    return Problem(f, source.n_var, source.n_obj, source.n_ieq_constr)


def from_coco(function: int, D: int) -> Problem:
    """Its first instance, in the box from -5 to 5 that holds both objectives' optima."""
    import cocoex

    suite = cocoex.Suite("bbob-biobj", "instances: 1", f"dimensions: {D}")
    source = suite.get_problem_by_function_dimension_instance(function, D, 1)
    return Problem(lambda X, keep=suite: np.array([source(10 * x - 5) for x in X]), D, 2, 0)


def _botorch(name: str) -> Problem:
    source = getattr(multi_objective, name)()
    C = getattr(source, "num_constraints", 0)

    def f(unit: Array) -> Array:
        X = torch.lerp(*source.bounds, torch.from_numpy(unit)).clamp(*source.bounds)
        X[:, source.discrete_inds] = X[:, source.discrete_inds].round()
        return torch.cat([source(X), *([-source.evaluate_slack(X)] if C else [])], -1).numpy()

    return Problem(f, source.dim, source.num_objectives, C)


@functools.cache
def get_problem(name: str) -> Problem:
    entry = ENTRIES[name]
    load: Any = {"pymoo": from_pymoo, "coco": from_coco, "botorch": _botorch}[entry.library]
    return load(entry.name, *entry.arguments)
