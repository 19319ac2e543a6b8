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
# # A scalarization, an adjustment and an acquisition function of your own
#
# AEUI has three parts that you can replace. Each takes a few lines of torch. We try them on two
# objectives of one input, so that every function can be drawn.

# %%
import torch
from botorch.optim import optimize_acqf
from botorch.utils.transforms import t_batch_mode_transform
from matplotlib import pyplot as plt

import r2bo
from r2bo import reference

torch.manual_seed(0)
bounds = torch.tensor([[0.0], [1.0]], dtype=torch.double)
X = torch.tensor([[0.0], [0.1], [0.2], [0.35], [0.5], [1.0]], dtype=torch.double)
Y = torch.cat([(7 * X).sin(), (5 * X).cos()], -1)
model = r2bo.fit_model(X, Y, bounds)
grid = torch.linspace(0, 1, 101, dtype=torch.double).view(-1, 1, 1)


@torch.no_grad()
def show(functions):
    _, axes = plt.subplots(figsize=(6, 2.8), layout="constrained")
    for (label, acqf), style in zip(functions.items(), ["-", "--"], strict=True):
        axes.plot(grid.flatten(), acqf(grid), style, label=label)
    axes.plot(X.flatten(), torch.zeros(len(X)), "k|", markersize=12, label="evaluated")
    axes.set(xlabel="x", ylabel="acquisition value")
    axes.legend()
    plt.show()


# %% [markdown]
# ## A scalarization
#
# It maps `... x M` objectives to `... x J` scores. This one is a soft version of the Chebyshev
# score. Given a distribution, `Scalarization` draws the J weights. `R2Utility` makes a utility of
# it, which the fast classes and those of `r2bo.reference` both take.


# %%
class SoftChebyshev(r2bo.scalarizations.Scalarization):
    def forward(self, Y):
        shortfalls = self.weights * (self.ideal_point - Y.unsqueeze(-2))  # ... x J x M
        return -(10 * shortfalls).logsumexp(-1) / 10


scalarization = SoftChebyshev(
    weights=r2bo.weights.UniformSimplex(), ideal_point=[1.1, 1.1], num_samples=64
)
utility = r2bo.R2Utility(scalarization)
plain = reference.qExpectedUtilityImprovement(model, X, utility)
show({"reference": plain, "fast": r2bo.qExpectedUtilityImprovement(model, X, utility)})

# %% [markdown]
# The two curves differ only by their posterior samples.
#
# ## An adjustment
#
# It maps `b x q x D` points and the `b x q x M` variances of their objectives to `b` bonuses. The
# paper's takes the root of the sum of the variances. This one follows the least certain objective.


# %%
def least_certain(X, variance):
    return variance.amax(-1).clamp_min(1e-12).sqrt().sum(-1)


adjusted = r2bo.qAdjustedExpectedUtilityImprovement(
    model, X, utility, adjustment=least_certain, weight=0.05
)
show({"EUI": plain, "AEUI": adjusted})

# %% [markdown]
# ## An acquisition function
#
# Subclass `r2bo.reference`. Its `sample_objectives` draws joint samples at the baseline and the
# candidates, and `sample_improvements` gives the gain in utility in each. EUI is the mean of those
# gains. An optimist takes the mean of only the best quarter.


# %%
class qOptimisticUtilityImprovement(reference.qExpectedUtilityImprovement):
    @t_batch_mode_transform()
    def forward(self, X):
        gains = self.sample_improvements(self.sample_objectives(X), q=X.shape[-2])  # H x b
        return gains.topk(len(gains) // 4, dim=0).values.mean(0)


optimistic = qOptimisticUtilityImprovement(model, X, utility)
show({"EUI": plain, "optimistic": optimistic})
point, _ = optimize_acqf(optimistic, bounds, q=1, num_restarts=4, raw_samples=64)
print(f"The optimist picks x = {point.item():.2f}")

# %% [markdown]
# ## Other gradients
#
# The classes of `r2bo.reference` cache nothing, so autograd also reaches a reference point, weights
# and the model's hyperparameters. At x = 0.15 the objectives are (0.87, 0.73). Above the reference
# point (0.7, 0.6), that result adds a rectangle of 0.17 by 0.13. So the slopes of the improvement
# in the reference point should be about -0.13 and -0.17.

# %%
ref_point = torch.tensor([0.7, 0.6], dtype=torch.double, requires_grad=True)
acqf = reference.qExpectedUtilityImprovement(model, X, r2bo.HypervolumeUtility(ref_point))
acqf(X.new_tensor([[0.15]])).backward()
print(ref_point.grad)
