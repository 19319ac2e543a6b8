# ---
# jupyter:
#   jupytext:
#     formats: ipynb,py:percent
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Stuck in one mode
#
# Each objective of the GMM problem has three peaks. Expected improvement believes its model, so it
# can polish the first peak that it finds and never see the others. The adjusted form (AEUI) adds a
# bonus for uncertainty, and a schedule says in which rounds.

# %%
import os

import torch
from botorch.test_functions.multi_objective import GMM
from matplotlib import pyplot as plt

import r2bo
from r2bo.plots import plot_progress, utility_trace

ROUNDS, SEEDS = (2, 2) if os.environ.get("R2BO_SMOKE_TEST") else (70, 3)
problem = GMM(negate=True, num_objectives=4)


def schedules(seed):
    return {
        "EUI": None,
        "AEUI": lambda n: 1.0,
        "threshold, p=0.5": r2bo.ThresholdSchedule(0.5, ROUNDS),
        "randomized, p=0.5": r2bo.RandomizedGreedySchedule(0.5, seed),
        "auto, the default": "auto",
    }


runs = {name: [] for name in schedules(0)}
for seed in range(SEEDS):
    for name, schedule in schedules(seed).items():
        runs[name].append(
            r2bo.optimize(
                problem, problem.bounds, ROUNDS, schedule=schedule, seed=seed, progress=False
            )
        )

# %% [markdown]
# Here is where the first seed's evaluations went, over the true Pareto set in red. EUI stays where
# it started. AEUI alone mostly fills the space. The mixtures do some of each.

# %%
grid = torch.cartesian_prod(*[torch.linspace(0, 1, 150, dtype=torch.double)] * 2)
optimal = grid[r2bo.pareto.is_pareto_optimal(problem(grid))]
_, axes = plt.subplots(1, 5, figsize=(14, 3), sharey=True, layout="constrained")
for ax, (name, results) in zip(axes, runs.items(), strict=True):
    ax.scatter(*optimal.mT, color="tab:red", s=4, alpha=0.3)
    ax.scatter(*results[0].X.mT, color="k", s=8)
    ax.set_title(name)
plt.show()

# %%
box = torch.tensor([[0, 0, 0, 0], [0.706, 0.706, 0.9, 0.9]], dtype=torch.double)
hypervolume = r2bo.HypervolumeUtility(-0.1 * box[1], bounds=box)
_, ax = plt.subplots(figsize=(7, 4), layout="constrained")
for name, results in runs.items():
    trace = utility_trace(torch.stack([result.Y for result in results]), hypervolume, exact=True)
    plot_progress(trace.mean(0), label=f"{name}: {trace[:, -1].mean():.2f}", ax=ax)
ax.set_ylabel(f"hypervolume, mean of {SEEDS} seeds")
plt.show()

# %% [markdown]
# In a loop of your own, pass the schedule's value as the weight in round `n`:
# `r2bo.qLogAdjustedExpectedUtilityImprovement(model, X, weight=schedule(n))`.
