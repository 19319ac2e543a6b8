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
# # Say what you care about
#
# A utility scores a set of results, and r2bo picks the point that is expected to raise that score
# most. So the utility decides which part of the front gets your evaluations.

# %%
import math
import os

import torch
from botorch.test_functions.multi_objective import DTLZ2
from matplotlib import pyplot as plt

import r2bo
from r2bo.plots import plot_front, plot_improvement
from r2bo.scalarizations import Scalarization
from r2bo.weights import ImportanceWeights, RankedWeights, RegionWeights, UniformSimplex

ROUNDS = 1 if os.environ.get("R2BO_SMOKE_TEST") else 30
problem = DTLZ2(dim=4, num_objectives=2, negate=True)


def arc(start, end, count):
    """Points on the true front, which is a quarter circle."""
    angle = torch.linspace(start, end, count, dtype=torch.double) * math.pi / 2
    return -torch.stack([angle.cos(), angle.sin()], -1)


# %% [markdown]
# ## What one more point is worth
#
# With three results in hand (red), each utility values a fourth differently. Hypervolume and
# standard R2 care about the whole front. IGD+ and D1 care about getting close to targets.

# %%
utilities = {
    "hypervolume": r2bo.HypervolumeUtility(ref_point=[-1.2, -1.2]),
    "standard R2": r2bo.StandardR2Utility(ideal_point=[0.05, 0.05]),
    "IGD+": r2bo.IGDPlusUtility(arc(0, 0.5, 15)),
    "D1": r2bo.D1Utility(arc(0.5, 1, 15)),
}
_, axes = plt.subplots(2, 2, figsize=(9, 7), layout="constrained")
for ax, (name, utility) in zip(axes.flat, utilities.items(), strict=True):
    plot_improvement(utility, 1.1 * arc(0.15, 0.85, 3), limits=[[-1.3, -1.3], [0.05, 0.05]], ax=ax)
    ax.set_title(name)
plt.show()

# %% [markdown]
# ## Targets and preferences
#
# If you can name results that you want, give them as targets. If you only know what matters more,
# give standard R2 a distribution of weights.

# %%
ideal = [0.05, 0.05]
wishes = {
    "the whole front": None,
    "IGD+ to targets": utilities["IGD+"],
    "D1 to targets": utilities["D1"],
    "the first matters 3 times more": r2bo.StandardR2Utility(
        ideal, weights=ImportanceWeights([3, 1])
    ),
    "the second ranks above the first": r2bo.StandardR2Utility(
        ideal, weights=RankedWeights([1, 0])
    ),
    "between two points": r2bo.StandardR2Utility(ideal, weights=RegionWeights(*arc(0.3, 0.55, 2))),
}


def show(utility, ax):
    result = r2bo.optimize(problem, problem.bounds, ROUNDS, utility=utility, seed=0, progress=False)
    plot_front(result.Y, targets=getattr(utility, "targets", None), ax=ax)
    ax.set(xlim=(-1.6, 0.1), ylim=(-1.6, 0.1), xticks=[-1.5, -1, -0.5, 0])


_, axes = plt.subplots(2, 3, figsize=(11, 7), layout="constrained")
for ax, (name, utility) in zip(axes.flat, wishes.items(), strict=True):
    show(utility, ax)
    ax.set_title(name)
plt.show()

# %% [markdown]
# ## Your own scalarization
#
# A scalarization maps `... x M` objective values to `... x J` scores, one for each of J people you
# might have to please. Here each has a weighted exponential dislike of bad values, so all of them
# favor compromises. It runs in plain torch, which is slower than the built-in kernel.


# %%
class RiskAverse(Scalarization):
    def forward(self, Y):
        return -((-3 * Y).exp() @ self.weights.mT).log()


risk_averse = r2bo.R2Utility(RiskAverse(weights=0.2 + UniformSimplex().sample(16, 2, seed=0)))
show(risk_averse, plt.subplots(figsize=(4.5, 4), layout="constrained")[1])
plt.show()
