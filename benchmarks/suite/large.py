"""Problems with many inputs or objectives that do not suit the model, and runs on them.

Every optimum lies off the centre, and the inputs have unequal weights. Running this module rewrites
large_references.json.
"""

import functools
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import moocore
import numpy as np

import r2bo
from benchmarks.suite import problems
from benchmarks.suite.problems import Problem

Array = np.ndarray
REFERENCES = Path(__file__).with_name("large_references.json")


class Entry(NamedTuple):
    """`optimum` is the best value, if known, of the inputs that set the distance from the front."""

    name: Any
    D: int
    M: int
    q: int
    budget: int
    optimum: float | None = None


TUNING = {
    "zdt3_30": Entry("zdt3", 30, 2, 10, 200, 0.0),
    "sphere_rastrigin_40": Entry(7, 40, 2, 20, 300),
    "path_60": Entry("path", 60, 2, 50, 500),
    "wfg4_50_3": Entry("wfg4", 50, 3, 25, 300, 0.35),
    "dtlz2_9_6": Entry("dtlz2", 9, 6, 4, 60, 0.5),
    "wfg7_12_5": Entry("wfg7", 12, 5, 4, 80, 0.35),
}
REPORTING = {
    "zdt2_100": Entry("zdt2", 100, 2, 50, 400, 0.0),
    "rosenbrock_gallagher_40": Entry(34, 40, 2, 20, 300),
    "path_40": Entry("path", 40, 2, 25, 300),
    "dtlz2_30_3": Entry("dtlz2", 30, 3, 10, 200, 0.5),
    "dtlz2_13_10": Entry("dtlz2", 13, 10, 4, 80, 0.5),
    "wfg6_12_7": Entry("wfg6", 12, 7, 4, 80, 0.35),
}
ENTRIES = TUNING | REPORTING


def _path(D: int) -> Problem:
    """D / 2 steps from one corner of a square toward the other, after Daulton et al. (UAI 2022).

    The objectives are the cost of the way, which is high in 40 square obstacles, and how far from
    the goal it ends.
    """
    centres = np.random.default_rng(D).uniform(0.1, 0.9, (40, 2))

    def f(X: Array) -> Array:
        steps = np.repeat(X.reshape(len(X), -1, 2) * (3 / D / 12), 12, axis=1)
        places = 0.05 + steps.cumsum(1)
        is_blocked = (np.abs(places[:, :, None] - centres) < 0.035).all(-1).any(-1)
        cost = (np.linalg.norm(steps, axis=-1) * (0.05 + 20 * is_blocked)).sum(1)
        return np.column_stack([cost, np.linalg.norm(places[:, -1] - 0.95, axis=-1)])

    return Problem(f, D, 2, 0)


def _placing(entry: Entry) -> int:
    """Return the number of first inputs that place a point on the front."""
    return -(-4 // (entry.M - 1)) * (entry.M - 1) if "wfg" in entry.name else entry.M - 1


def _centres(entry: Entry) -> Array:
    rng = np.random.default_rng([entry.D, entry.M])
    return 0.5 + rng.choice([-1, 1], entry.D) * rng.uniform(0.1, 0.35, entry.D)


@functools.cache
def get_problem(name: str) -> Problem:
    entry = ENTRIES[name]
    weights = np.exp(np.random.default_rng(entry.D).uniform(-1.5, 1.5, entry.D))
    if entry.name == "path":
        return _path(entry.D)
    if entry.optimum is None:  # COCO's optima lie off the centre, and a weight keeps them inside
        inner = problems.from_coco(entry.name, entry.D)
        return inner._replace(
            f=lambda X: inner.f(0.5 + (X - 0.5) * (weights / weights.min()) ** 0.3)
        )
    k = _placing(entry)
    sizes = (entry.D,) if "zdt" in entry.name else (entry.D, entry.M, *[k] * ("wfg" in entry.name))
    inner = problems.from_pymoo(entry.name, *sizes)

    def f(X: Array) -> Array:
        moved = np.abs(entry.optimum + (X - _centres(entry)) * weights / 2).clip(0, 1)
        return inner.f(np.hstack([X[:, :k], moved[:, k:]]))

    return inner._replace(f=f)


@functools.cache
def reference(name: str) -> dict[str, Any]:
    return json.loads(REFERENCES.read_text())[name]


def _volume(Y: Array, ideal: Any, point: Any) -> float:
    """Return the hypervolume in the unit box. Past six objectives it is from 2^17 random points."""
    scaled = (Y - ideal) / np.subtract(point, ideal)
    scaled = scaled[(scaled < 1).all(1)]
    if len(scaled) == 0 or Y.shape[1] <= 6:
        return moocore.hypervolume(scaled, ref=1.0) if len(scaled) else 0.0
    drawn = np.random.default_rng(0).random((2**17, Y.shape[1]))
    return float(np.any([(y <= drawn).all(1) for y in scaled], 0).mean())


def _result(name: str, X: Array, start: float) -> dict[str, float]:
    known = reference(name)
    share = _volume(get_problem(name).f(X), known["ideal"], known["point"]) / known["hypervolume"]
    return {"regret": max(1e-3, 1 - share), "seconds": time.process_time() - start}


def default_loop(name: str, seed: int, budget: int, told: bool = False) -> dict[str, float]:
    """`r2bo.Optimizer`, which is told the reference point only if `told`."""
    (f, D, M, _), q, start = get_problem(name), ENTRIES[name].q, time.process_time()
    utility = r2bo.HypervolumeUtility(reference(name)["point"]) if told else None
    optimizer = r2bo.Optimizer(
        [[0.0] * D, [1.0] * D], M, utility=utility, maximize=False, seed=seed
    )
    for done in range(0, budget, q):
        X = optimizer.ask(min(q, budget - done))
        optimizer.tell(X, f(X.numpy()))
    return _result(name, optimizer.X.numpy(), start)


def _evolved(f: Callable[[Array], Array], D: int, M: int, q: int, count: int, seed: int) -> Array:
    """Return all points that pymoo's NSGA-II evaluates, q in a generation."""
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem as Base
    from pymoo.optimize import minimize

    seen = []

    class Wrapped(Base):
        def _evaluate(self, X: Array, out: dict[str, Array], *_: Any, **__: Any) -> None:
            seen.append(X)
            out["F"] = f(X)

    algorithm = NSGA2(max(q, 20), n_offsprings=q)
    minimize(Wrapped(n_var=D, n_obj=M, xl=0.0, xu=1.0), algorithm, ("n_eval", count), seed=seed)
    return np.vstack(seen)[:count]


def nsga2(name: str, seed: int, budget: int) -> dict[str, float]:
    start = time.process_time()
    return _result(name, _evolved(*get_problem(name)[:3], ENTRIES[name].q, budget, seed), start)


def _reference(name: str) -> dict[str, Any]:
    """The point is 10% beyond the front's nadir, or with many inputs at least a random median."""
    entry, (f, D, M, _), rng = ENTRIES[name], get_problem(name), np.random.default_rng(0)
    if entry.optimum is None:
        X = _evolved(f, D, M, 100, 40_000, 0)
    else:
        X, k = np.tile(_centres(entry), (4096, 1)), _placing(entry)
        X[:, :k] = rng.uniform(-0.1, 1.1, (4096, k)).clip(0, 1)
    Y = np.vstack([f(part) for part in np.array_split(X, 40)])
    front = Y[moocore.is_nondominated(Y)]
    ideal, point = front.min(0), front.max(0) + 0.1 * np.ptp(front, axis=0)
    if D >= 30:  # or else no method would reach the box in so few evaluations
        point = np.maximum(point, np.median(f(rng.random((1024, D))), 0))
    utility = r2bo.HypervolumeUtility([-1.0] * M, num_samples=2**13, seed=0)
    picks = r2bo.greedy_select(
        (ideal - front) / (point - ideal), min(entry.budget, len(front)), utility
    )
    volume = _volume(front[picks], ideal, point)
    return {"ideal": ideal.tolist(), "point": point.tolist(), "hypervolume": volume}


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(_reference(name))}" for name in ENTRIES]
    REFERENCES.write_text("{\n" + ",\n".join(lines) + "\n}\n")
