import functools
import os
import sys
from pathlib import Path

import matplotlib
import pytest
import torch
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")
# BoTorch's own hypervolume kernel looks for ninja on PATH.
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"  # for subprocesses, whose threads would wait on busy cores


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture
def set_threads():
    """Return `torch.set_num_threads`, whose effect ends with the test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def local_cluster(tmp_path):
    """Return a function that starts two Dask workers. Every port is a free one on the loopback.

    With no dashboard address, even `None`, Dask takes port 8787, and clusters of tests that run
    at the same time clash.
    """
    from distributed import LocalCluster

    return functools.partial(
        LocalCluster,
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        local_directory=tmp_path / "dask",
    )


def pytest_addoption(parser):
    parser.addoption("--simulated", action="store_true", help="run the simulated device's tests")


def pytest_collection_modifyitems(config, items):
    """The simulated device patches torch, so its tests run in a process without the others."""
    wanted = config.getoption("--simulated")
    items[:] = [one for one in items if (one.get_closest_marker("simulated") is not None) == wanted]


@pytest.fixture(params=["cpu", "cuda", pytest.param("sim", marks=pytest.mark.simulated)])
def device(request):
    if request.param == "sim":
        from tests.simulated_device import DEVICE

        return DEVICE
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    return torch.device(request.param)
