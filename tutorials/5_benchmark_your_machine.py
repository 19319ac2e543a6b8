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
# # Benchmark on your own CPU or GPU
#
# The speed benchmark is one command. It warms up, runs each method in a subprocess under caps on
# time and memory, and writes a table and a plot. This notebook runs a small version, on a GPU if
# there is one. The saved output is from a CPU: r2bo's authors have not run it on CUDA.

# %%
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
from IPython.display import Image, Markdown, display

device = "cuda" if torch.cuda.is_available() else "cpu"
if os.environ.get("R2BO_SMOKE_TEST"):
    size = "--objectives 2 --methods r2bo qLogNParEGO --repeats 1"
else:
    size = "--objectives 2 --methods r2bo qLogNEHVI qLogNParEGO Optimizer GPSampler --repeats 3"

with tempfile.TemporaryDirectory() as folder:
    options = f"--device {device} {size} --seeds 1 --no-kernel".split()
    command = [sys.executable, "-m", "benchmarks.speed", *options, "--out", folder]
    subprocess.run(
        command, cwd="..", check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    display(Image((Path(folder) / "speed.png").read_bytes()))
    page = (Path(folder) / "speed.md").read_text().splitlines()
    text = "\n".join(line for line in page if not line.startswith("!["))
    display(Markdown(re.sub(r"\[(.*?)\]\(.*?\)", r"\1", text)))  # its links work only in docs/

# %% [markdown]
# ## Reading it
#
# - Compare ratios within one run, on a quiet machine. Times from different runs say little.
# - The pick table shows whether speed was bought with quality.
# - On a CPU, r2bo uses compiled code. With a model on a GPU, BoTorch's search calls r2bo's torch
#   code there, and r2bo's own search of a small model runs on the host.
#
# For the full tables, run this from the repository's root. With `--device cuda`, it compares the
# routes on a GPU instead.
#
#     python -m benchmarks.speed
