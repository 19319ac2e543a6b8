"""The disk cache of compiled functions, and their building blocks."""

import gc
import logging
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import r2bo
from r2bo._engine.backends.numba import compiled_gain
from r2bo._engine.backends.numba.compiled_levels import Kind
from r2bo._engine.backends.numba.gains import NumbaGains
from r2bo._engine.posterior import kernels
from r2bo._fitting.compiled_pairs import covariances
from r2bo._precompile import declared_functions
from r2bo._support.compiling import DECLARED, Compiled
from tests.helpers import rand, utilities

PROBE = """
import sys, types
package = sys.modules["r2bo"] = types.ModuleType("r2bo")  # spares importing torch
package.__path__ = ["r2bo"]
sys.modules["r2bo._support.checks"] = types.ModuleType("checks")  # which would, too
import logging
logging.basicConfig(level=logging.INFO, stream=sys.stdout)
from r2bo._engine.backends.numba import compiled_probe
compiled_probe.check_vector_code()
"""


def test_an_empty_cache_file_or_a_change_to_any_source_recompiles_a_function(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(r2bo.__file__).parent, tmp_path / "r2bo", ignore=ignored)

    def is_cached():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-c", PROBE]
        said = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
        return "r2bo is compiling probe" not in said

    assert [is_cached(), is_cached()] == [0, 1]
    for pattern in ("*.nbi", "*.nbc"):  # as a power cut can leave them
        next((tmp_path / "cache").rglob(pattern)).write_bytes(b"")
        assert [is_cached(), is_cached()] == [0, 1]
    source = tmp_path / "r2bo/_engine/backends/numba/simd.py"
    source.write_text(source.read_text() + "# a change\n")
    assert not is_cached()


def test_each_compiled_function_has_one_signature_and_a_cache_index_of_its_own():
    kinds = [Kind(reduction, False, False, True, 2, 5) for reduction in (0, 1)]
    functions = [
        make(kind).load()
        for make in (compiled_gain.gain_pass, compiled_gain.raiser)
        for kind in kinds
    ]
    assert len({one._cache._cache_file._index_path for one in functions}) == 4
    assert all(len(one.signatures) == 1 and not one._can_compile for one in functions)


@pytest.mark.parametrize("nu", kernels.SMOOTHNESS)
def test_the_compiled_correlation_and_its_slope_match_torch(nu):
    places = np.append(0, np.geomspace(1e-4, 30, 300))
    squares = torch.tensor(places[1:] ** 2, requires_grad=True)
    expected = kernels.correlation(nu, squares)
    _, values, slopes = covariances(places[None], nu, 1.0, 0 * places)
    np.testing.assert_allclose(values[1:, 0], expected.detach(), rtol=1e-13)
    np.testing.assert_allclose(
        slopes[1:, 0], 2 * torch.autograd.grad(expected.sum(), squares)[0], rtol=1e-9
    )


WITHOUT_JIT = """
import torch, r2bo
from r2bo.spaces import Real, Space
X = torch.linspace(0, 1, 6, dtype=torch.double)[:, None]
model = r2bo.fit_model(X, torch.cat([X, -X**2], 1), [[0], [1]])
acqf = r2bo.qLogExpectedUtilityImprovement(model, X, seed=0)
print(r2bo.optimize_acqf(acqf, X[[0, -1]], 1, 2, 16, {"seed": 0})[1].item())
space = Space({"x": Real(0, 1)})
campaign = r2bo.Campaign(space, {"a": "max", "b": "min"}, formulas={"b": "x ** 2"}, seed=0)
grid = torch.linspace(0, 1, 12).tolist()
campaign.tell([{"x": x, "a": x if x < 0.6 else "failed"} for x in grid])
print(campaign.ask().x[0])
"""


BROKEN_NUMBA = """
import warnings
from numba import extending
def moved(*_):
    raise ImportError("as if Numba had changed its internals")
original = extending.register_model
extending.register_model = lambda kind: moved if "r2bo" in kind.__module__ else original(kind)
warnings.simplefilter("always", UserWarning)
"""


def test_without_numbas_jit_or_vector_code_the_results_are_the_same():
    def results(script, **variables):
        done = subprocess.run(
            [sys.executable, "-c", script],
            env=os.environ | variables,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return [float(line) for line in done.stdout.split()], done.stderr.count("computes in torch")

    expected, count = results(WITHOUT_JIT)
    assert count == 0
    assert results(WITHOUT_JIT, NUMBA_DISABLE_JIT="1") == (pytest.approx(expected, abs=0.01), 0)
    assert results(BROKEN_NUMBA + WITHOUT_JIT) == (pytest.approx(expected, abs=0.01), 1)


def test_precompile_declares_all_that_any_call_can_ask_for():
    count = len(declared_functions())
    root = Path(r2bo.__file__).parent
    modules = {one.function.__module__.rpartition(".")[2] for one in DECLARED}
    sources = {path.stem for path in root.rglob("*.py") if "\n@compiled(" in path.read_text()}
    assert sources <= modules
    for M in (1, 2, 3, 4, 5, 11, 22, 43, 100):
        Y = torch.zeros(1, M, dtype=torch.double)
        shifted = r2bo.scalarizations.HypervolumeScalarization(rand(3, M), rand(3, M))
        linear = r2bo.scalarizations.LinearScalarization(rand(3, M))
        for utility in [*utilities(M).values(), r2bo.R2Utility(shifted), r2bo.R2Utility(linear)]:
            draw = utility.redraw(num_samples=4).draw(Y)
            gains = NumbaGains(draw, draw.level(Y), torch.cat([Y, Y + 1]))
            compiled_gain.gain_pass(gains._kind)
            compiled_gain.tail_pass(gains._any_size)
    assert len(DECLARED) == count


@pytest.mark.parametrize("progress", [False, True])
def test_precompile_compiles_what_is_declared_and_says_so(progress, monkeypatch, caplog, capsys):
    def twice(x: float) -> float:
        return 2 * x

    twice.__module__ = "nowhere"  # so that it has no cache
    function = Compiled(twice, (), {})
    monkeypatch.setattr("r2bo._precompile.declared_functions", lambda: [function])
    with caplog.at_level(logging.INFO, "r2bo"):
        r2bo.precompile(progress=progress)
        assert caplog.text.count("r2bo is compiling twice") == 1
        assert ("r2bo is compiling twice" in capsys.readouterr().err) == progress
        assert function(2.0) == 4 and caplog.text.count("is compiling") == 1
    assert gc.isenabled()
