"""Campaigns: three published tables of experiments, a mixed space, and a million-row pool."""

import argparse
import itertools
import statistics
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import moocore
import numpy as np
import pandas

import r2bo
from benchmarks import report
from benchmarks.capped import run_capped
from benchmarks.runner import Result, Run, add_options, complete
from r2bo.spaces import Choice, Integer, Levels, Linear, Pool, Real, Space

# Each table's objectives. Then BayBE 0.15's mean share, its standard error and its median seconds,
# over eight seeds with its defaults and a `ParetoObjective`, measured apart on one busy core.
TABLES = {
    "arylation": ({"yield": "max", "cost": "min"}, (0.88, 0.04, 52)),
    "suzuki": ({"conversion": "max", "selectivity": "max"}, (0.976, 0.001, 21)),
    "redoxmers": (
        dict.fromkeys(["wavelength_gap", "reduction_potential", "solvation_energy"], "min"),
        (0.82, 0.05, 217),
    ),
}


def made_up_table(seed: int) -> tuple[pandas.DataFrame, dict[str, str]]:
    """Return a full grid with main effects and interactions. The default was tuned on these."""
    rng = np.random.default_rng(seed)
    sizes = [(10, 5, 4, 3, 3), (12, 6, 5), (3, 7, 7, 9), (6, 6, 4, 4)][seed % 4]
    codes, outputs = np.array(list(itertools.product(*map(range, sizes)))), {}
    shared = [rng.standard_t(4, size) for size in sizes]
    for m in range(2 + (seed % 3 == 0)):
        y = sum(
            (0.6 * effects + rng.standard_t(4, len(effects)))[c] * rng.lognormal(0, 0.7)
            for effects, c in zip(shared, codes.T, strict=True)
        )
        y = y / y.std()
        for i, j in itertools.combinations(range(len(sizes)), 2):
            y = (
                y
                + 0.15
                * rng.lognormal(0, 0.7)
                * rng.normal(size=(sizes[i], sizes[j]))[codes[:, i], codes[:, j]]
            )
        y = y + 0.1 * rng.normal(size=len(y))
        outputs[f"y{m}"] = [y, 1 / (1 + np.exp(2 - 2 * y)), -np.exp(0.7 * y)][(seed + m) % 3]
    inputs = {f"x{k}": [f"label {c}" for c in column] for k, column in enumerate(codes.T)}
    return pandas.DataFrame(inputs | outputs), dict.fromkeys(outputs, "max")


def on_table(name: str, seed: int, count: int, folder: str) -> Result:
    """Six random rows, then batches of three. The score is a share of the table's hypervolume."""
    if name in TABLES:
        table = pandas.read_csv(Path(folder) / f"{name}.csv", keep_default_na=False)
        objectives = TABLES[name][0]
    else:
        table, objectives = made_up_table(int(name.split("_")[-1]))
    inputs = [column for column in table if column not in objectives]
    first = table.sample(6, random_state=seed)
    for size in (9, count):  # the first run loads the kernels
        start = time.process_time()
        campaign = r2bo.Campaign(Pool(table[inputs]), objectives, seed=seed, num_initial=6)
        campaign.tell(first)
        for _ in range(6, size, 3):
            campaign.tell(campaign.ask(3).merge(table, on=inputs))
    seconds, signs = (
        time.process_time() - start,
        [1 if aim == "min" else -1 for aim in objectives.values()],
    )
    every, found = (part[list(objectives)].to_numpy() * signs for part in (table, campaign.results))
    front = every[moocore.is_nondominated(every)]
    ref = front.max(0) + 0.1 * np.ptp(front, axis=0)
    return {
        "share": moocore.hypervolume(found, ref) / moocore.hypervolume(front, ref),
        "seconds": seconds,
    }


def mixed_batches(seeds: int) -> Iterator[list[float]]:
    """Time a batch of 4 at 60 results: in continuous inputs, mixed ones, and with a mixture."""
    mixed = {
        **dict.fromkeys("stuv", Real(0, 1)),
        "w": Real(0, 1, step=0.05),
        "x": Integer(0, 1),
        "y": Levels([0.1, 0.3, 1.0]),
        "z": Choice(["z" * size for size in range(1, 6)]),
    }
    mixture = Linear(dict.fromkeys("stu", 1), 1, 1)
    spaces = Space(dict.fromkeys(mixed, Real(0, 1))), Space(mixed), Space(mixed, [mixture])
    for seed in range(seeds):
        seconds = []
        for space in spaces:
            campaign = r2bo.Campaign(space, {"a": "min", "b": "min"}, seed=seed)
            for q in (52, 4, 4, 4):
                start, batch = time.perf_counter(), campaign.ask(q)
                took = time.perf_counter() - start
                campaign.tell(_two_bowls(batch, list(mixed)))
            seconds.append(took)
        yield seconds


def _two_bowls(rows: pandas.DataFrame, names: list[str]) -> pandas.DataFrame:
    columns = [rows[n] if rows[n].dtype.kind in "if" else rows[n].str.len() / 5 for n in names]
    X = np.column_stack(columns)
    return rows.assign(a=np.square(X - 0.25).sum(1), b=np.square(X - 0.7).sum(1))


def large_pool(rows: int) -> Iterator[list[float]]:
    """Time building a pool of five numeric and three categorical columns, and a batch of 4."""
    rng = np.random.default_rng(0)
    table = pandas.DataFrame(rng.random((rows, 5)).round(4), columns=list("stuvw"))
    table[list("xyz")] = np.array(["z" * size for size in range(1, 6)])[
        rng.integers(5, size=(rows, 3))
    ]
    start = time.perf_counter()
    campaign = r2bo.Campaign(Pool(table), {"a": "min", "b": "min"}, seed=0)
    built = time.perf_counter() - start
    for q in (40, 1, 4):
        start, batch = time.perf_counter(), campaign.ask(q)
        took = time.perf_counter() - start
        campaign.tell(_two_bowls(batch, list(table)))
    yield [built, took]


def table_sections(options: argparse.Namespace) -> list[str]:
    names = (
        list(TABLES)
        if options.tables
        else [f"made_up_{k}" for k in range(1 if options.tiny else 12)]
    )
    settings = (("folder", str(options.tables)),)
    runs = {
        name: [
            Run(on_table, name, s, 9 if options.tiny else 45, settings)
            for s in range(options.seeds)
        ]
        for name in names
    }
    results = complete(sum(runs.values(), []), options.runs, options.workers, options.scheduler)
    rows: list[list[Any]] = []
    for name, group in runs.items():
        shares, seconds = ([results[run][key] for run in group] for key in ("share", "seconds"))
        mean, error, took = np.mean(shares), report.standard_error(shares), np.median(seconds)
        rows.append([name, f"{mean:.3f} ± {error:.3f}", f"{took:.1f}"])
        if name in TABLES:
            peer, spread, slow = TABLES[name][1]
            lead = report.verdict((mean - peer) / np.hypot(error, spread))
            rows[-1] += (
                f"{peer} ± {spread}",
                slow,
                f"{(1 - mean) / (1 - peer):.2f}",
                lead,
                f"{slow / took:.0f}",
            )
    header = [
        "table",
        "r2bo",
        "seconds",
        "BayBE",
        "its seconds",
        "regret ratio",
        "lead",
        "times faster",
    ]
    ratios = [float(row[5]) for row in rows if len(row) > 3]
    return [
        "## Tables of experiments",
        "The hypervolume of 45 rows as a share of the table's: mean ± standard error over "
        f"{options.seeds} seeds. Seconds are the median of a whole run on one core."
        + (
            f" The regret ratios' geometric mean is **{statistics.geometric_mean(ratios):.2f}**."
            if ratios and min(ratios)
            else ""
        ),
        report.table(header[: len(rows[0])], rows),
    ]


def speed_sections(tiny: bool) -> list[str]:
    caps, rows = {"seconds": 300, "gigabytes": 8}, 40_000 if tiny else 1_000_000
    times = np.array(run_capped(mixed_batches, 1 if tiny else 5, **caps)[0])
    labels = [
        "continuous",
        "four continuous, three discrete and a category",
        "the same, with a mixture",
    ]
    ((built, took),), peak, _ = run_capped(large_pool, rows, **caps)
    return [
        "## Speed",
        f"A batch of 4 in eight inputs at 60 results, with the fit: medians over {len(times)} "
        "seeds.",
        report.table(
            ["inputs", "seconds", "over the continuous case"],
            [
                [label, f"{np.median(seconds):.2f}", f"{np.median(seconds / times[:, 0]):.1f}"]
                for label, seconds in zip(labels, times.T, strict=True)
            ],
        ),
        f"A pool of {rows:,} rows and eight columns is built in {built:.1f} s, and a batch of 4 "
        f"takes {took:.1f} s. The whole process peaks at {peak:.2f} GB.",
    ]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_options(parser, "campaigns")
    parser.add_argument("--tables", type=Path, help="the folder of the three CSV files")
    parser.add_argument("--no-speed", action="store_true")
    options = parser.parse_args(arguments)
    sections = table_sections(options) + ([] if options.no_speed else speed_sections(options.tiny))
    command = f"campaigns --seeds {options.seeds}"
    if options.tables:
        command += " --tables FOLDER"
    report.write_page(
        options.out, name="campaigns", title="Campaigns", command=command, sections=sections
    )


if __name__ == "__main__":
    main()
