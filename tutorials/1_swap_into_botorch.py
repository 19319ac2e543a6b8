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
# # Swap r2bo into a BoTorch loop
#
# This is an ordinary BoTorch loop with batches of four, noisy observations and an outcome
# constraint. Only one line is r2bo's: the class that would have been
# `qLogNoisyExpectedHypervolumeImprovement`.

# %%
import os
import time
import warnings

import torch
from botorch.acquisition.multi_objective import IdentityMCMultiOutputObjective
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.test_functions.multi_objective import ConstrainedBraninCurrin
from botorch.utils.sampling import draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood
from matplotlib import pyplot as plt

import r2bo
from r2bo.plots import plot_front, plot_progress, utility_trace

warnings.showwarning = lambda *_: None  # BoTorch warns whenever it retries an optimization
BATCHES = 1 if os.environ.get("R2BO_SMOKE_TEST") else 8
_ = torch.manual_seed(0)

# %% [markdown]
# The experiment gives three numbers: two objectives to maximize, and a constraint that is met
# where it is negative. We know the noise of each.

# %%
problem = ConstrainedBraninCurrin(negate=True)
noise = torch.tensor([2.0, 0.1, 0.5], dtype=torch.double)


def truth(X):
    return torch.cat([problem(X), -problem.evaluate_slack(X)], -1)


def observe(X):
    return truth(X) + noise * torch.randn(len(X), 3, dtype=X.dtype)


# %%
X = draw_sobol_samples(problem.bounds, 6, 1, seed=0)[:, 0]
Y = observe(X)
for batch in range(BATCHES):
    model = SingleTaskGP(X, Y, noise.square().expand_as(Y))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))

    start = time.perf_counter()
    acqf = r2bo.qLogExpectedUtilityImprovement(  # the one change
        model=model,
        ref_point=problem.ref_point,
        X_baseline=X,
        prune_baseline=True,
        objective=IdentityMCMultiOutputObjective(outcomes=[0, 1]),
        constraints=[lambda samples: samples[..., 2]],
    )
    new, _ = optimize_acqf(acqf, problem.bounds, 4, 10, 512, sequential=True)
    print(f"batch {batch + 1}: {time.perf_counter() - start:.1f} s on the {acqf.path} path")
    X, Y = torch.cat([X, new]), torch.cat([Y, observe(new)])

# %% [markdown]
# `acqf.path` is `"tuned"` when the model's posterior could be cached. Other models work too, more
# slowly. Now compare the true, feasible values with those of as many Sobol points.


# %%
def feasible_values(X):
    values = truth(X)
    return values[:, :2].where(values[:, 2:] <= 0, torch.nan)


hypervolume = r2bo.HypervolumeUtility(problem.ref_point)
sobol = draw_sobol_samples(problem.bounds, len(X), 1, seed=0)[:, 0]
_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
plot_front(feasible_values(X), names=["Branin, negated", "Currin, negated"], ax=left)
for label, points in (("r2bo", X), ("Sobol", sobol)):
    trace = utility_trace(feasible_values(points), hypervolume, exact=True)
    plot_progress(trace, label=label, ax=right)
plt.show()
