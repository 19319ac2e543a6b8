"""`expected_gain` against the real gain, and `stop_below`, on the suite with thrice its budget."""

import argparse

import numpy as np

import r2bo
from benchmarks import report
from benchmarks.runner import Result, Run, add_options, complete
from benchmarks.suite.problems import REPORTING, TUNING, get_problem
from benchmarks.suite.regret import observe, reference, volume
from r2bo.spaces import Real, Space

THRESHOLD, AHEAD = 0.001, 10


def long_run(name: str, seed: int, budget: int) -> Result:
    """Run the default campaign until it stops, and then on to its budget.

    Return the suite's hypervolumes, the number of runs at the stop, and the gains that were
    expected of the next ten, after every ten runs within the suite's own budget.
    """
    (truth, D, M, C), rng, known = get_problem(name), np.random.default_rng(seed), reference(name)
    inputs, outputs = [f"x{d}" for d in range(D)], [f"y{k}" for k in range(M + C)]
    aims, limits = dict.fromkeys(outputs[:M], "min"), dict.fromkeys(outputs[M:], (None, 0))
    space, expected = Space(dict.fromkeys(inputs, Real(0, 1))), []

    def f(x: dict[str, float]) -> dict[str, float]:
        return dict(zip(outputs, observe(name, np.array([[*x.values()]]), rng)[0], strict=True))

    campaign = r2bo.Campaign(space, aims, limits, seed=seed)
    stop = len(campaign.run(f, budget, progress=False, stop_below=THRESHOLD))
    results = campaign.run(f, budget, progress=False)
    for count in range(2 * AHEAD, max(budget // 3, 2 * AHEAD) + 1, AHEAD):
        (earlier := r2bo.Campaign(space, aims, limits, seed=seed)).tell(results[:count])
        expected.append([count, earlier.expected_gain(AHEAD)])
    Y = truth(results[inputs].to_numpy())
    Y = np.where((Y[:, M:] <= 0).all(1)[:, None], Y[:, :M], np.inf)
    counts = {stop, budget, *(count + more for count, _ in expected for more in (0, AHEAD))}
    volumes = {str(n): volume(Y[:n], known["ideal"], known["nadir"]) for n in counts}
    return {"volumes": volumes, "stop": stop, "budget": budget, "expected": expected}


def figures(results: list[Result]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the expected gains over the real ones, the shares of runs saved, and those lost."""
    ratios, saved, lost = [], [], []
    for one in results:
        after = {int(count): max(value, 1e-12) for count, value in one["volumes"].items()}
        ratios += [gain / max(after[n + AHEAD] / after[n] - 1, 1e-9) for n, gain in one["expected"]]
        saved.append(1 - one["stop"] / one["budget"])
        lost.append(1 - after[one["stop"]] / after[one["budget"]])
    return np.array(ratios), np.array(saved), np.array(lost)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_options(parser, "stopping")
    parser.add_argument("--half", choices=["reporting", "tuning"], default="reporting")
    options = parser.parse_args(arguments)
    names = ["tnk"] if options.tiny else list(REPORTING if options.half == "reporting" else TUNING)
    runs = {
        name: [
            Run(long_run, name, seed, 30 if options.tiny else 3 * get_problem(name).budget)
            for seed in range(options.seeds)
        ]
        for name in names
    }
    every = sorted(sum(runs.values(), []), key=lambda run: (run.seed, -run.iterations))
    results, rows = complete(every, options.runs, options.workers, options.scheduler), []
    for name, group in runs.items():
        ratios, saved, lost = figures([results[run] for run in group])
        median = np.median(ratios)  # which is huge where most checks are followed by no gain
        ratio = "over 100" if median > 100 else f"{median:.2f}"
        rows.append([name, group[0].iterations, ratio, f"{saved.mean():.0%}", f"{lost.max():.1%}"])
    ratios, saved, lost = figures(list(results.values()))
    sections = [
        f"The gain expected of the next {AHEAD} runs is **{np.median(ratios):.2f}** times the real "
        f"one in the median. Of the {len(ratios)} single predictions, "
        f"{np.mean((ratios > 0.5) & (ratios < 2)):.0%} are within a factor of two.",
        f"With `stop_below={THRESHOLD}`, a campaign saves **{saved.mean():.0%}** of its runs on "
        f"average. **{(lost < 0.02).sum()} of {len(lost)}** campaigns lose under 2% of the "
        "hypervolume.",
        report.table(["problem", "budget", "expected over real", "runs saved", "most lost"], rows),
    ]
    report.write_page(
        options.out,
        name="stopping",
        title=f"When to stop: the suite's {options.half} half",
        command=f"stopping --seeds {options.seeds} --half {options.half}",
        sections=sections,
    )


if __name__ == "__main__":
    main()
