"""The Triton kernel: its values in Triton's interpreter, and its compiled code for three GPUs."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import r2bo
from tests.acquisition.test_reference import PlainEUI, SameDraws
from tests.helpers import EUI, REF, LogEUI, data, gp, rand, sampler, utilities, value_and_gradient

triton = pytest.importorskip("triton")
IS_INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
DEVICE = "cuda" if torch.cuda.is_available() and not IS_INTERPRETED else "cpu"
runs = pytest.mark.skipif(DEVICE == "cpu" and not IS_INTERPRETED, reason="run in a subprocess")
pytestmark = pytest.mark.filterwarnings("ignore:.*double precision")


@pytest.mark.skipif(IS_INTERPRETED, reason="this is that process")
def test_the_kernel_in_the_interpreter():
    """Triton reads the variable when it is imported, so those tests need a process of their own."""
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:xdist", __file__]
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and "10 passed" in done.stdout, done.stdout


@pytest.fixture
def launches(monkeypatch):
    from r2bo._engine.backends.triton import backend

    calls = []
    launch = backend.TritonGains._launch
    monkeypatch.setattr(backend, "_verdicts", {})
    monkeypatch.setattr(backend, "_CHECKED_POINTS", 1)
    monkeypatch.setattr(backend.TritonGains, "_launch", lambda *a: calls.append(a) or launch(*a))
    return calls


def utility(name, M):
    if name == "hypervolume":
        return r2bo.HypervolumeUtility([-1.5] * M, num_samples=40, seed=0)
    return r2bo.StandardR2Utility([0.1] * M, num_samples=40, seed=0)


@runs
@pytest.mark.parametrize("name", ["hypervolume", "standard"])
def test_the_value_and_gradient_are_the_reference_s(name, launches):
    X, Y = data(5, M=3, device=DEVICE)
    options = {"sampler": sampler(4), "shared_parameters": True, "backend": "triton"}
    acqf = EUI(gp(X, Y), X, utility(name, 3), **options)
    reference = PlainEUI(acqf.model, X, acqf.utility, SameDraws(acqf))
    reference.utility = acqf.utility  # with the very same parameters
    points = 0.2 + 0.6 * rand(3, 1, 2, device=DEVICE)
    found = value_and_gradient(acqf, points)
    assert len(launches) == 2 and found[0].max() > 0
    torch.testing.assert_close(found, value_and_gradient(reference, points), rtol=1e-4, atol=1e-7)


@runs
@pytest.mark.parametrize("name", ["hypervolume", "standard"])
@pytest.mark.parametrize(("dtype", "share"), [(torch.double, 1e-8), (torch.float, 1e-2)])
def test_the_log_form_with_constraints_is_the_torch_back_end_s(name, dtype, share, launches):
    X, Y = (one.to(dtype) for one in data(5, device=DEVICE))
    options = {
        "sampler": sampler(3),
        "constraints": [lambda Z: Z[..., 0] + 0.1],
        "eta": 0.1,
        "seed": 0,
    }
    points = X.new_tensor([[[0.5, 0.5]], [[0.7, 0.8]], [[1.0, 0.0]]])  # the last has only the tail
    found, expected = (
        value_and_gradient(LogEUI(gp(X, Y), X, utility(name, 2), backend=one, **options), points)
        for one in ("triton", "torch")
    )
    assert len(launches) == 4
    torch.testing.assert_close(found, expected, rtol=share, atol=share)


@runs
@pytest.mark.parametrize("fault", ["fails here", "gives other results"])
def test_a_kernel_that_fails_or_differs_is_replaced_by_torch(fault, launches, monkeypatch):
    from r2bo._engine.backends.triton.backend import TritonGains

    def broken(self, points, *_):
        if fault == "fails here":
            raise RuntimeError("no compiler")
        return points[..., 0], points

    monkeypatch.setattr(TritonGains, "_launch", broken)
    X, Y = data(5, device=DEVICE)
    points = rand(3, 1, 2, device=DEVICE)
    acqf, expected = (
        EUI(gp(X, Y), X, ref_point=REF, seed=0, backend=b) for b in ("triton", "torch")
    )
    with pytest.warns(UserWarning, match=fault):
        assert torch.equal(acqf(points), expected(points))
    assert torch.equal(acqf(points), expected(points))  # with no second warning


@runs
@pytest.mark.parametrize(("q", "name"), [(2, "hypervolume"), (1, "igd")])
def test_what_the_kernel_does_not_cover_runs_in_torch(q, name, launches):
    X, Y = data(5, device=DEVICE)
    points = rand(3, q, 2, device=DEVICE)
    found, expected = (
        EUI(gp(X, Y), X, utilities()[name], seed=0, backend=one)(points)
        for one in ("triton", "torch")
    )
    assert torch.equal(found, expected) and not launches


@pytest.mark.skipif(IS_INTERPRETED, reason="the interpreter compiles nothing")
@pytest.mark.parametrize("capability", [80, 89, 90])
@pytest.mark.parametrize(
    ("M", "dtype", "is_tail"), [(3, "fp32", False), (10, "fp64", False), (10, "fp64", True)]
)
def test_the_kernel_compiles_without_spills(capability, M, dtype, is_tail, tmp_path, monkeypatch):
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    from r2bo._engine.backends.triton.backend import constants
    from r2bo._engine.backends.triton.kernel import sum_over_parameters

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    fixed = constants(M, 256, 32 if is_tail else 256, is_volume=True, soft=True, is_tail=is_tail)
    arrays = "points", "table", "levels", "widths", "values", "gradients"
    signature = dict.fromkeys(arrays, f"*{dtype}") | {"b": "i32", "table_stride": "i32"}
    source = ASTSource(sum_over_parameters, signature | dict.fromkeys(fixed, "constexpr"), fixed)
    kernel = triton.compile(source, GPUTarget("cuda", capability, 32), {"num_warps": 1})
    (tmp_path / "kernel.cubin").write_bytes(kernel.asm["cubin"])
    tool = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
    usage = subprocess.check_output([tool, "-res-usage", tmp_path / "kernel.cubin"], text=True)
    assert re.findall(r"(?:STACK|LOCAL):(\d+)", usage) == ["0", "0"], usage
