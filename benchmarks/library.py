"""Plates from a library of molecules, with three Tanimoto GPs: their speed and their quality.

`--library` names a CSV file with SMILES and a docking score, lower being better, in its first two
columns. RDKit adds QED and logP. Without that file, a library of random bits is made up.
"""

import argparse
import functools
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import botorch.optim
import moocore
import numpy as np
import pandas as pd
import psutil
import torch
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.kernels import ScaleKernel
from torch import Tensor

import r2bo
from benchmarks import custom, report, runner
from benchmarks.capped import run_capped
from benchmarks.cases import fitted

Array = np.ndarray
BITS = 1024
METHODS = {
    "greedy": "r2bo's greedy picks",
    "greedy_1024": "the same, with 1,024 posterior samples",
    "top": "the best single scores",
    "random": "random picks",
}


def from_smiles(path: Path) -> tuple[Array, Array]:
    """Return Morgan bits of radius 2, and three objectives to maximize."""
    from rdkit import Chem
    from rdkit.Chem import QED, Crippen, rdFingerprintGenerator

    table = pd.read_csv(path)
    generator = rdFingerprintGenerator.GetMorganGenerator(radius=2, fpSize=BITS)
    bits = []
    values = []
    for smiles, score in table.iloc[:, :2].itertuples(index=False):
        molecule = Chem.MolFromSmiles(smiles)
        bits.append(generator.GetFingerprintAsNumPy(molecule))
        values.append([-score, QED.qed(molecule), -Crippen.MolLogP(molecule)])
    return np.array(bits, np.uint8), np.array(values)


def made_up(count: int) -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    bits = rng.random((count, BITS)) < 0.4 / (1 + np.arange(BITS) / 40)
    return bits.astype(np.uint8), bits @ rng.standard_normal((BITS, 3))


def prepared(options: argparse.Namespace) -> str:
    """Save the library's arrays beside the runs, once. Return that file's path."""
    count = 400 if options.tiny else 50_000
    name = f"made_up_{count}" if options.library is None else options.library.name.split(".")[0]
    path = options.runs / f"{name}.npz"
    if not path.exists():
        bits, values = made_up(count) if options.library is None else from_smiles(options.library)
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez_compressed(path, bits=bits, values=values)
    return str(path)


@functools.cache
def loaded(path: str) -> tuple[Array, Array]:
    with np.load(path) as arrays:
        return arrays["bits"], arrays["values"]


def function_of(path: str, known: Array, **options: Any) -> Any:
    """Fit the GPs to the `known` rows. The reference point is the library's medians."""
    bits, values = loaded(path)
    X = torch.from_numpy(bits[known]).double()
    kernel = ScaleKernel(custom.TanimotoKernel(), batch_shape=torch.Size([3]))
    model = fitted(custom.SubclassGP(X, torch.from_numpy(values[known]), covar_module=kernel))
    ref_point = np.median(values, 0)
    return r2bo.qLogExpectedUtilityImprovement(model, X, ref_point=ref_point, **options)


def _plate(path: str, known: Array, method: str, size: int, rng: np.random.Generator) -> Array:
    bits, _ = loaded(path)
    left = np.setdiff1d(np.arange(len(bits)), known)
    if method == "random":
        return rng.choice(left, size, replace=False)
    sampler = SobolQMCNormalSampler(torch.Size([1024])) if method == "greedy_1024" else None
    acqf = function_of(path, known, sampler=sampler)
    if method == "top":
        return left[_best_single_scores(acqf, size, bits[left])]
    _, _, places = r2bo.optimize_acqf_discrete(acqf, size, bits[left], return_indices=True)
    return left[places]


@torch.no_grad()
def _best_single_scores(acqf: Any, size: int, rows: Array) -> Tensor:
    chunks = torch.from_numpy(rows).split(512)
    scores = torch.cat([acqf(chunk.double()[:, None]) for chunk in chunks])
    return scores.topk(size).indices


def screen(path: str, seed: int, plates: int, method: str, size: int) -> runner.Result:
    """The first plate is random. Return the shares of the hypervolume and of the true front."""
    bits, values = loaded(path)
    rng = np.random.default_rng(seed)
    known = rng.choice(len(bits), size, replace=False)
    for _ in range(plates - 1):
        known = np.concatenate([known, _plate(path, known, method, size, rng)])
    ref_point = np.median(values, 0)
    is_on_front = moocore.is_nondominated(values, maximise=True) & (values > ref_point).all(1)
    found, whole = (
        moocore.hypervolume(one, ref=ref_point, maximise=True) for one in (values[known], values)
    )
    return {"hypervolume": found / whole, "front": is_on_front[known].sum() / is_on_front.sum()}


def _timed(search: Any, *arguments: Any) -> tuple[Tensor, float]:
    start = time.perf_counter()
    rows = search(*arguments)[0]
    return rows, time.perf_counter() - start


def against_botorch(path: str, results: int, size: int) -> Iterator[Any]:
    """Yield the seconds of r2bo's search and of BoTorch's, and the ratio of their picks' values."""
    bits, _ = loaded(path)
    acqf = function_of(path, np.random.default_rng(0).choice(len(bits), results, replace=False))
    r2bo.optimize_acqf_discrete(acqf, 2, bits[:64])
    ours, our_seconds = _timed(r2bo.optimize_acqf_discrete, acqf, size, bits)
    _, one_pass = _timed(r2bo.optimize_acqf_discrete, acqf, 1, bits)
    yield None
    choices = torch.from_numpy(bits).double()
    # To keep picks unique, it would hold a copy of the library for each. A repeat gains nothing.
    peer = functools.partial(botorch.optim.optimize_acqf_discrete, unique=False)
    theirs, their_seconds = _timed(peer, acqf, size, choices)
    sampler = SobolQMCNormalSampler(torch.Size([2048]), seed=1)
    judge = r2bo.qExpectedUtilityImprovement(
        acqf.model, acqf.X_baseline, ref_point=acqf.ref_point, sampler=sampler, seed=1
    )
    yield our_seconds, one_pass, their_seconds, (judge(ours) / judge(theirs)).item()


def from_a_memory_map(path: str, results: int, size: int, count: int) -> Iterator[Any]:
    """Yield the seconds for the library and for `count` rows, and the GB that the latter add.

    Those rows are the library's, again and again, each with two bits flipped.
    """
    bits, _ = loaded(path)
    rng = np.random.default_rng(0)
    acqf = function_of(path, rng.choice(len(bits), results, replace=False))
    r2bo.optimize_acqf_discrete(acqf, 2, bits[:64])
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "rows"
        with file.open("wb") as stream:
            for start in range(0, count, len(bits)):
                block = bits[: count - start].copy()
                for _ in range(2):
                    block[np.arange(len(block)), rng.integers(BITS, size=len(block))] ^= 1
                stream.write(block.tobytes())
        _, small = _timed(r2bo.optimize_acqf_discrete, acqf, size, bits)
        before = psutil.Process().memory_info().rss
        yield None
        _, large = _timed(
            r2bo.optimize_acqf_discrete,
            acqf,
            size,
            np.memmap(file, np.uint8, "r", shape=(count, BITS)),
        )
    yield small, large, (before + count * BITS) / 1e9


def _capped(job: Any, *arguments: Any) -> Any:
    outcome = run_capped(job, *arguments, seconds=3600, gigabytes=12)
    if outcome.failure:
        raise RuntimeError(f"{job.__name__} {outcome.failure}")
    return outcome


def speed_sections(path: str, options: argparse.Namespace, size: int) -> list[str]:
    results, count = (30, 2000) if options.tiny else (300, 10**6)
    compared = _capped(against_botorch, path, results, size)
    mapped = _capped(from_a_memory_map, path, results, size, count)
    ((ours, one_pass, theirs, share),) = compared.results
    ((small, large, expected_gb),) = mapped.results
    rows = [
        [
            f"{size} rows, r2bo's search",
            f"{ours:.1f} s, of which the first pass takes {one_pass:.1f}",
        ],
        [
            "the same, BoTorch's search on r2bo's class",
            f"{theirs:.0f} s (**{theirs / ours:.0f}x**)",
        ],
        ["the value of r2bo's picks, as a share of those", f"{share:.1%}"],
        [
            f"{size} of {count:,} rows in a memory map",
            f"{large:.0f} s ({large / small:.1f} times as long)",
        ],
        [
            "its peak memory, beyond the file and the built function",
            f"{max(0, mapped.peak_gb - expected_gb):.2f} GB",
        ],
    ]
    return [f"## Speed\n\nOne model, of {results} random results.", report.table(["", ""], rows)]


def quality_sections(path: str, options: argparse.Namespace, size: int) -> list[str]:
    plates = 2 if options.tiny else 5
    runs = {
        method: [
            runner.Run(screen, path, seed, plates, (("method", method), ("size", size)))
            for seed in range(options.seeds)
        ]
        for method in METHODS
    }
    done = runner.complete(sum(runs.values(), []), options.runs, options.workers, options.scheduler)
    rows = []
    for method, label in METHODS.items():
        rows.append([label])
        for metric in ("hypervolume", "front"):
            ours, theirs = ([done[run][metric] for run in runs[one]] for one in ("greedy", method))
            rows[-1] += [
                report.spread(theirs),
                "" if method == "greedy" else report.lead(ours, theirs),
            ]
    header = ["picks", "hypervolume", "the first row is", "front", "the first row is"]
    return [
        "## Quality",
        f"Shares of the library's hypervolume and of its front after {plates} plates of {size}, "
        f"the first of them random. Means and standard deviations over {options.seeds} seeds.",
        report.table(header, rows),
    ]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    runner.add_options(parser, "library")
    parser.set_defaults(seeds=8)
    parser.add_argument("--library", type=Path)
    parser.add_argument(
        "--parts", nargs="+", choices=["speed", "quality"], default=["speed", "quality"]
    )
    options = parser.parse_args(arguments)
    path = prepared(options)
    size = 6 if options.tiny else 96
    source = "made-up rows" if options.library is None else f"molecules of `{options.library.name}`"
    sections = [f"The library has {len(loaded(path)[0]):,} {source}, each as {BITS:,} bits."]
    if "speed" in options.parts:
        sections += speed_sections(path, options, size)
    if "quality" in options.parts:
        sections += quality_sections(path, options, size)
    report.write_page(
        options.out,
        name="library",
        title="Plates from a library",
        command=f"library --seeds {options.seeds}" + (" --library FILE" if options.library else ""),
        sections=sections,
    )


if __name__ == "__main__":
    main()
