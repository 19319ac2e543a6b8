"""The paper's two worked examples: greedy picks on a hypersphere, and a toy in one dimension."""

import math
from pathlib import Path

import torch
from botorch.sampling import SobolQMCNormalSampler
from torch import Tensor

import r2bo
from benchmarks import report
from benchmarks.paper_loop import paper_model
from benchmarks.runner import Result


def hypersphere(name: str, seed: int, iterations: int, J: int, size: int = 100_000) -> Result:
    """Pick from `size` points of the sphere named `sphere_M`, with J new weights in each round."""
    M = int(name.split("_")[1])
    Y = r2bo.weights.UniformSphere().sample(size, M, seed=seed)
    picks = r2bo.greedy_select(
        Y, iterations, r2bo.StandardR2Utility([1.0] * M, num_samples=J), resample=True, seed=seed
    )
    measure = r2bo.StandardR2Utility([1.0] * M, num_samples=size, seed=0)
    best = _best_scores(measure.draw(Y).form.weights.mT).mean().item()
    return {"regret": (best - report.running_utility(measure, Y[picks])).tolist()}


def _best_scores(weights: Tensor) -> Tensor:
    """Bisect for the Chebyshev contour whose corner, max(0, 1 - t / w), lies on the sphere."""
    low, high = weights.new_zeros(len(weights), 1), weights.new_ones(len(weights), 1)
    for _ in range(50):
        middle = (low + high) / 2
        outside = (1 - middle / weights).relu().norm(dim=-1, keepdim=True) > 1
        low, high = middle.where(outside, low), high.where(outside, middle)
    return -high


@torch.no_grad()
def draw_toy(path: Path, repeats: int) -> None:
    """The paper does not give its toy function, so this is one of the same kind."""
    torch.manual_seed(0)
    X = torch.tensor([[0.05], [0.25], [0.4], [0.62], [0.95]], dtype=torch.double)
    model = paper_model(X, torch.cat([(6 * X).sin(), (5 * X + 2).cos()], -1))
    grid = torch.linspace(0, 1, 200, dtype=torch.double)
    points, ref_point = grid[:, None, None], [-1.5, -1.5]
    axes = report.panels(1, 3)
    left, middle, right = axes[0]

    posterior = model.posterior(points)
    for mean, deviation in zip(
        posterior.mean[:, 0].mT, posterior.variance[:, 0].sqrt().mT, strict=True
    ):
        left.plot(grid, mean)
        left.fill_between(grid, mean - 2.576 * deviation, mean + 2.576 * deviation, alpha=0.2)
    left.set(title="posterior, 99% interval", xlabel="x")

    angles = torch.linspace(0.02, 0.98, 4 * repeats, dtype=torch.double) * math.pi / 2
    rows = []
    for direction in torch.stack([angles.cos(), angles.sin()], -1):
        one = r2bo.R2Utility(r2bo.scalarizations.HypervolumeScalarization(direction, ref_point))
        rows.append(r2bo.qExpectedUtilityImprovement(model, X, one, seed=0)(points))
    gains = torch.stack(rows)
    middle.contourf(grid, angles, gains, 12)
    middle.scatter(grid[gains.argmax(1)], angles, color="lime", s=6)
    middle.axvline(grid[gains.mean(0).argmax()], color="w", linestyle=":")
    middle.set(title="expected scalarized improvement", xlabel="x", ylabel="angle of the direction")

    for size, color in ((4, "tab:orange"), (32, "tab:green"), (256, "tab:blue")):
        for repeat in range(repeats):
            utility, sampler = (
                r2bo.HypervolumeUtility(ref_point, num_samples=size),
                SobolQMCNormalSampler(torch.Size([size])),
            )
            acqf = r2bo.qExpectedUtilityImprovement(
                model, X, utility, sampler=sampler, shared_parameters=True
            )
            right.plot(
                grid,
                acqf(points),
                color=color,
                alpha=0.5,
                linewidth=0.7,
                label=None if repeat else f"J = H = {size}",
            )
    right.set(title="estimates of EUI", xlabel="x")
    right.legend()
    report.save(axes, path)
