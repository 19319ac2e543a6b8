"""The reference fronts, and a run's regret. Running this module rewrites references.json."""

import functools
import json
from pathlib import Path
from typing import Any

import moocore
import numpy as np
from scipy.stats import qmc

import r2bo
from benchmarks.suite.problems import ENTRIES, Problem, get_problem

Array = np.ndarray
REFERENCES = Path(__file__).with_name("references.json")
LEAST = 1e-3  # the references are no more exact than this, so no regret counts as smaller


@functools.cache
def reference(name: str) -> dict[str, Any]:
    return json.loads(REFERENCES.read_text())[name]


def volume(Y: Array, ideal: Any, nadir: Any) -> float:
    scaled = (Y - ideal) / np.subtract(nadir, ideal)
    scaled = scaled[(scaled < 1.1).all(1)]
    return moocore.hypervolume(scaled, ref=1.1) if len(scaled) else 0.0


def regret(name: str, X: Array) -> float:
    """Return one less the hypervolume of the feasible true values, as a share of greedy picks'."""
    problem, known = get_problem(name), reference(name)
    Y = problem.f(X)
    Y = Y[(Y[:, problem.M :] <= 0).all(1), : problem.M]
    return max(LEAST, 1 - volume(Y, known["ideal"], known["nadir"]) / known["hypervolume"])


def observe(name: str, X: Array, rng: np.random.Generator) -> Array:
    """Return the results that a method gets to see."""
    problem, known = get_problem(name), reference(name)
    Y, scale = problem.f(X), ENTRIES[name].noise * np.subtract(known["nadir"], known["ideal"])
    Y[:, : problem.M] += scale * rng.standard_normal((len(X), problem.M))
    return Y


def _evolved(problem: Problem) -> Array:
    """Return the last populations of two runs of NSGA-II, of 300 members and 250 generations."""
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem as Base
    from pymoo.optimize import minimize

    class Wrapped(Base):
        def _evaluate(self, X: Array, out: dict[str, Array], *_: Any, **__: Any) -> None:
            out["F"], out["G"] = np.hsplit(problem.f(X), [problem.M])

    wrapped = Wrapped(n_var=problem.D, n_obj=problem.M, n_ieq_constr=problem.C, xl=0.0, xu=1.0)
    algorithm = NSGA2(300, eliminate_duplicates=False)
    return np.vstack([minimize(wrapped, algorithm, ("n_gen", 250), seed=s).X for s in range(2)])


def _reference(name: str) -> dict[str, Any]:
    problem, optimum = get_problem(name), ENTRIES[name].optimum
    if optimum is None:
        X = _evolved(problem)
    else:
        X = np.full((4096, problem.D), optimum[1])
        X[:, : optimum[0]] = (1.2 * qmc.Sobol(optimum[0], rng=0).random(4096) - 0.1).clip(0, 1)
    Y = problem.f(X)[:, : problem.M]
    front = Y[moocore.is_nondominated(Y)]
    ideal, nadir = front.min(0), front.max(0)
    utility = r2bo.HypervolumeUtility([-1.1] * problem.M, num_samples=2**15, seed=0)
    scaled = (ideal - front) / (nadir - ideal)
    picks = r2bo.greedy_select(scaled, min(problem.budget, len(front)), utility)
    best = volume(front[picks], ideal, nadir)
    return {"ideal": ideal.tolist(), "nadir": nadir.tolist(), "hypervolume": best}


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(_reference(name))}" for name in ENTRIES]
    REFERENCES.write_text("{\n" + ",\n".join(lines) + "\n}\n")
