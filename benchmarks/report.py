"""Tables, plots and the description of the machine."""

import os
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib import pyplot as plt
from torch import Tensor

import r2bo
from benchmarks.problems import dtlz2_front, get_problem, utility_of


def hardware(device: str = "cpu") -> str:
    name, info = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if info.exists():
        names = [
            line.split(":")[1].strip()
            for line in info.read_text().splitlines()
            if "model name" in line
        ]
        name = names[0] if names else name
    gpu = f", {torch.cuda.get_device_name(device)}" if device.startswith("cuda") else ""
    versions = ", ".join(
        f"{package} {version(package)}" for package in ("torch", "botorch", "numba")
    )
    return f"{name}, {os.cpu_count()} cores{gpu}; {versions}"


def table(header: list[str], rows: list[list[Any]]) -> str:
    return "\n".join(
        "| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows]
    )


def write_page(
    folder: Path, *, name: str, title: str, command: str, sections: list[str], device: str = "cpu"
) -> None:
    """Save and print a page. `command` is the module, with the options that set its seeds."""
    origin = (
        f"Written by `python -m benchmarks.{command}` on {hardware(device)}. "
        "[Results](../results.md) gives the method and its limits."
    )
    text = "\n\n".join([f"# {title}", origin, *sections]) + "\n"
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{name}.md").write_text(text, encoding="utf-8")
    print(text)


def spread(values: Any, digits: int = 3) -> str:
    """Return the mean and the standard deviation."""
    deviation = np.std(values, ddof=1) if len(values) > 1 else 0.0
    return f"{np.mean(values):.{digits}f} ± {deviation:.{digits}f}"


def ratio(ratios: Any) -> str:
    """Return the median and the range."""
    if len(ratios) == 0:
        return ""
    return f"**{np.median(ratios):.1f}** ({min(ratios):.1f} to {max(ratios):.1f})"


def standard_error(values: Any) -> float:
    """Return that of the mean, or zero for one value."""
    return float(np.std(values, ddof=min(1, len(values) - 1)) / len(values) ** 0.5)


def lead(ours: Any, theirs: Any) -> str:
    """Return the difference of two means, in standard errors. Under two is a tie."""
    error = np.hypot(standard_error(ours), standard_error(theirs))
    return verdict((np.mean(ours) - np.mean(theirs)) / (error or np.inf))


def wider_error(deviation: float, seeds: int, metric_error: float) -> float:
    """Return the standard error of a lead over the paper's mean of 100 estimated hypervolumes."""
    return float(np.hypot(metric_error, deviation * (1 / seeds + 1 / 100) ** 0.5))


def timing_cells(times: list[list[float]], peak: float, failure: str | None) -> list[str]:
    """Return r2bo's median seconds, any peer's and its ratio, and if r2bo ran alone its memory."""
    if failure:
        return [failure, "", "", ""]
    ours, *peer = np.transpose(times)
    if not peer:
        return [f"{np.median(ours):.2f}", "", "", f"{peak:.2f}"]
    return [
        *(f"{np.median(one):.2f}" for one in (ours, peer[0])),
        f"{np.median(peer[0] / ours):.1f}",
        "",
    ]


def verdict(z: float) -> str:
    return f"{'tie' if abs(z) < 2 else 'ahead' if z > 0 else 'behind'} ({z:+.1f})"


def trace(name: str, metric: str, Y: Any) -> np.ndarray:
    """Return a metric after each evaluation: exact, or past six objectives from 2^15 directions."""
    values, utility = torch.as_tensor(Y, dtype=torch.double), utility_of(name, metric)
    if metric == "hypervolume" and values.shape[1] <= 6:
        return np.array([utility.exact(values[:n]).item() for n in range(1, len(values) + 1)])
    return running_utility(utility.redraw(0, 2**15), values)


def _scores(utility: r2bo.R2Utility, Y: Tensor) -> Tensor:
    draw = utility.draw(Y)
    return torch.stack([draw(y) for y in Y])


def running_utility(utility: r2bo.R2Utility, Y: Tensor) -> np.ndarray:
    return _scores(utility, Y).cummax(0).values.mean(-1).numpy()


def estimate_error(name: str, Y: Any, directions: int) -> float:
    """Return the standard error of a hypervolume estimated from independent directions."""
    utility = utility_of(name, "hypervolume").redraw(0, 2**13)
    best = _scores(utility, torch.as_tensor(Y, dtype=torch.double)).amax(0)
    return best.std().item() / directions**0.5


def best_known(name: str, metric: str, results: list[Any]) -> float:
    """Return the utility of all that any run found, or of the true front where it is known."""
    Y = torch.cat([torch.tensor(one, dtype=torch.double) for one in results])
    if name.startswith("dtlz2") and get_problem(name).M == 2:
        Y = dtlz2_front(0, 1, 2001)
    utility, front = utility_of(name, metric), Y[r2bo.pareto.is_pareto_optimal(Y)]
    if metric == "hypervolume":
        return utility.exact(front).item()
    return utility.redraw(0, 2**15)(front).item()


def panels(rows: int, columns: int) -> np.ndarray:
    return plt.subplots(
        rows, columns, figsize=(3.9 * columns, 3.1 * rows), squeeze=False, layout="constrained"
    )[1]


def save(axes: np.ndarray, path: Path) -> None:
    figure = axes.flat[0].figure
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)
    plt.close(figure)
