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
# # Screening a library of molecules
#
# We pick plates from the 5,000 molecules that ship with RDKit, with a Tanimoto GP of our own. The
# two objectives stand in for assays: a high QED, which measures how drug-like a molecule is, and a
# low logP. RDKit computes both, so we can compare with the true front at the end.

# %%
from pathlib import Path

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from matplotlib import pyplot as plt
from rdkit import Chem, RDConfig, rdBase
from rdkit.Chem import QED, Crippen, rdFingerprintGenerator

import r2bo

torch.manual_seed(0)
lines = (Path(RDConfig.RDDataDir) / "NCI" / "first_5K.smi").read_text().splitlines()
with rdBase.BlockLogs():  # a few entries do not parse
    parsed = [Chem.MolFromSmiles(line.split()[0]) for line in lines]
molecules = [molecule for molecule in parsed if molecule is not None]

generator = rdFingerprintGenerator.GetMorganGenerator(radius=2, fpSize=1024)
bits = np.array([generator.GetFingerprintAsNumPy(molecule) for molecule in molecules], np.uint8)
values = torch.tensor([[QED.qed(one), -Crippen.MolLogP(one)] for one in molecules]).double()
bits.shape

# %% [markdown]
# ## The model
#
# It is an ordinary BoTorch GP with a kernel for fingerprints. r2bo caches it like any exact GP.


# %%
class Tanimoto(Kernel):
    def forward(self, x1, x2, diag=False, **_):
        if diag:
            return x1.new_ones(x1.shape[:-1])
        common = x1 @ x2.mT
        either = x1.sum(-1, keepdim=True) + x2.sum(-1).unsqueeze(-2) - common
        return common / either.clamp_min(1)


def fitted(X, Y):
    kernel = ScaleKernel(Tanimoto(), batch_shape=torch.Size([2]))
    model = SingleTaskGP(X, Y, covar_module=kernel)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


# %% [markdown]
# ## Four plates
#
# The first plate is random. `optimize_acqf_discrete` takes the bytes as they are, and would take a
# memory map or a Dask array too. It scores every molecule once, and after each pick only those that
# could still win. `return_indices` tells us which molecules to order.
#
# A GP of fingerprints is almost equally unsure of most molecules, so many have nearly the same
# gain. We take 1,024 posterior samples to tell those apart, where the default is 128.

# %%
PLATE = 48
ref_point = values.median(0).values
at_random = torch.randperm(len(bits))[: 4 * PLATE]
tested = at_random[:PLATE]

for _ in range(3):
    X = torch.from_numpy(bits[tested]).double()
    model = fitted(X, values[tested])
    sampler = SobolQMCNormalSampler(torch.Size([1024]))
    acqf = r2bo.qLogExpectedUtilityImprovement(model, X, ref_point=ref_point, sampler=sampler)
    _, _, places = r2bo.optimize_acqf_discrete(acqf, PLATE, bits, X_avoid=X, return_indices=True)
    tested = torch.cat([tested, places])

hypervolume = r2bo.HypervolumeUtility(ref_point).exact
for name, rows in [("r2bo", tested), ("random", at_random)]:
    print(f"{name}: {hypervolume(values[rows]) / hypervolume(values):.0%} of the hypervolume")

# %% [markdown]
# This is one run. `benchmarks/library.py` has several seeds and a larger library.

# %%
_, ax = plt.subplots(figsize=(6, 4), layout="constrained")
ax.scatter(*values.T, s=3, color="0.8", label="the library")
ax.scatter(*values[tested[:PLATE]].T, s=12, label="the random plate")
ax.scatter(*values[tested[PLATE:]].T, s=12, label="r2bo's plates")
ax.set(xlabel="QED", ylabel="minus logP", ylim=(-10, None))
ax.legend()
plt.show()
