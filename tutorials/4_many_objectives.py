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
# # Many objectives, then five designs to build
#
# We design a soup for six tasters, who each want a different mix of four ingredients. The loop is
# ask and tell, as it would be in a laboratory, and it survives a restart.

# %%
import os
import tempfile
from pathlib import Path

import torch
from matplotlib import pyplot as plt

import r2bo
from r2bo.plots import plot_front

BATCHES = 4 if os.environ.get("R2BO_SMOKE_TEST") else 16
favorites = torch.rand(6, 4, dtype=torch.double, generator=torch.Generator().manual_seed(0))


def complaints(X):
    return torch.cdist(X, favorites).square()


# %%
optimizer = r2bo.Optimizer([[0.0] * 4, [1.0] * 4], num_objectives=6, maximize=False, seed=0)
with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "soup.json"
    for _ in range(BATCHES):
        X = optimizer.ask(4)
        optimizer.save(path)  # days may pass here
        optimizer = r2bo.Optimizer.load(path)
        optimizer.tell(X, complaints(X))
print(f"{len(optimizer.pareto_Y)} of {len(optimizer.Y)} designs are Pareto optimal")

# %% [markdown]
# With many objectives nearly everything is Pareto optimal, so the front alone decides nothing.
# `greedy_select` picks the few designs that together keep most of the utility. It maximizes, so we
# negate the complaints.

# %%
Y = -optimizer.Y
utility = r2bo.StandardR2Utility(ideal_point=[0.0] * 6, num_samples=4096, seed=0)
picks = r2bo.greedy_select(Y, 5, utility)
print(optimizer.X[picks].round(decimals=2))

_, (left, right) = plt.subplots(1, 2, figsize=(11, 4), width_ratios=[2, 1], layout="constrained")
names = [f"taster {m + 1}" for m in range(6)]
plot_front(optimizer.Y, picks=picks, maximize=False, names=names, ax=left)
order = r2bo.greedy_select(Y, 12, utility)
right.plot(
    range(1, 13), [r2bo.pareto.r2_metric(Y[order[:k]], Y, utility) for k in range(1, 13)], "o-"
)
right.set(xlabel="designs built", ylabel="regret against building all")
plt.show()

# %% [markdown]
# The first pick is the best compromise, and the later ones each please somebody who was left out.
# For a utility whose scores are non-negative, five greedy picks are guaranteed this share of the
# utility of the best five:

# %%
r2bo.guarantees.greedy_factor(N=5, P=5)
