"""The time of a plate for a coating, beside that in a plain box of as many inputs."""

import time
from collections.abc import Iterator

import numpy as np

import r2bo
from benchmarks.changes.problems import PROBLEMS, Formulation
from r2bo.spaces import AtMost, Choice, Condition, Context, Levels, Linear, Real, Space


def space_of(problem: Formulation, **more: Context) -> Space:
    names, amount = problem.ingredients, Levels(problem.levels) if problem.levels else Real(0, 1)
    rules = [
        AtMost(problem.most, names),
        Condition(f"not (label == '{problem.labels[-1]}' and heat > {problem.hottest})"),
        *[Linear(dict.fromkeys(names, 1), 1, 1)] * problem.is_mixture,
    ]
    process = {"label": Choice(problem.labels), "heat": Levels(problem.heats)}
    return Space(dict.fromkeys(names, amount) | process | more, rules)


def plates(seeds: int, q: int = 24) -> Iterator[list[float]]:
    """Yield the seconds of the coating's plate and of the box's, at 100 results with the fit.

    The box has the same results, with the label as a number and the test as a limit on a number.
    """
    problem, aims = PROBLEMS["coating"], {"haze": "min", "cost": "min"}
    for seed in range(-1, seeds):  # the first loads the compiled code
        rng, rows = np.random.default_rng(seed + 1), problem.measure(problem.random(100, seed + 1))
        rows["humidity"] = rng.uniform(20, 80, len(rows))
        rows["haze"] += rows.humidity / 400 + rng.normal(0, 0.02, len(rows))
        grip = 0.4 - rows.x0 - rows.x1 + (rows.heat - 90) / 100
        space = space_of(problem, humidity=Context(Real(20, 80)))
        coating = r2bo.Campaign(
            space, aims, {"sticks": True}, seed=0, formulas={"cost": problem.cost}
        )
        coating.tell(rows.assign(sticks=grip > 0))
        inputs = dict.fromkeys([*problem.ingredients, "label"], Real(0, 1))
        space = Space(inputs | {"heat": Real(60, 120), "humidity": Real(20, 80)})
        box = r2bo.Campaign(space, aims, {"sticks": (0, None)}, seed=0)
        box.tell(rows.assign(sticks=grip, label=1.0 * (rows.label == "MEK")))
        start = time.perf_counter()
        coating.ask(q, where={"humidity": 45}, shared=["heat"])
        middle = time.perf_counter()
        box.ask(q)
        if seed >= 0:
            yield [middle - start, time.perf_counter() - middle]
