"""What one call with its gradient asks of an accelerator, counted on a simulated one."""

import argparse
from collections import Counter
from pathlib import Path

import torch
from botorch.models import SingleTaskGP
from torch import Tensor

from benchmarks import cases, report
from benchmarks.problems import observations


def count(method: str, dtype: torch.dtype) -> Counter[str]:
    """Count events, and the bytes of all arguments and results, for 20 points and 40 results."""
    from tests import simulated_device as sim

    X, Y = (part.to(sim.DEVICE, dtype) for part in observations(3, 0, 40))
    acqf = cases.build(method, cases.Setup(SingleTaskGP(X, Y).eval(), X, [-1.1] * 3, {}))
    points = torch.rand(20, 1, X.shape[1]).to(X).requires_grad_()
    acqf(points)
    counts: Counter[str] = Counter()

    def observe(kind: str, name: str, tensors: list[Tensor]) -> None:
        counts.update({kind: 1, "bytes": sum(one.nbytes for one in tensors)})

    sim.observers.append(observe)
    torch.autograd.grad(acqf(points).sum(), points)
    sim.observers.remove(observe)
    return counts


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/traffic"))
    rows = []
    for method in ("r2bo", "qLogNParEGO"):
        for dtype in (torch.float64, torch.float32):
            counts = count(method, dtype)
            precision = str(dtype).removeprefix("torch.")
            megabytes = counts["bytes"] // 10**6
            rows.append([method, precision, counts["launch"], counts["read"], megabytes])
    sections = [
        "The value and gradient of 20 points, with three objectives and 40 results. MB adds up "
        "the sizes of each operation's arguments and results. These are counts, and not times.",
        report.table(["function", "model", "operations", "values read back", "MB"], rows),
    ]
    report.write_page(
        parser.parse_args(arguments).out,
        name="traffic",
        title="One call on a simulated accelerator",
        command="traffic",
        sections=sections,
    )


if __name__ == "__main__":
    main()
