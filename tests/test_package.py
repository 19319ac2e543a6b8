"""The package as users get it: installed elsewhere, and with the README's and the docs' code."""

import ast
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
USE = """
import sys, r2bo
assert not {"numba", "matplotlib", "ax", "optuna"} & sys.modules.keys()
rocket = r2bo.problems.RocketInjector(negate=True)
print(r2bo.__file__, len(r2bo.optimize(rocket, rocket.bounds, 1, progress=False).Y))
"""


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def installed(source, tmp_path):
    copy, site = tmp_path / "copy", tmp_path / "site"
    shutil.copytree(ROOT / "r2bo", copy / "r2bo", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        call(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=copy)
        (target,) = copy.glob("dist/*.whl")
        assert "r2bo/py.typed" in zipfile.ZipFile(target).namelist()
    else:
        for step in (["init"], ["add", "."], ["commit", "-m", "Copy"]):
            call(
                "git", "-c", "user.name=test", "-c", "user.email=test@example.com", *step, cwd=copy
            )
        target = f"git+{copy.as_uri()}"
    options = "--no-deps", "--no-build-isolation", "--no-compile", "--target", site
    call(sys.executable, "-m", "pip", "install", *options, target)
    return site


def test_an_install_from_git_has_every_source_file(tmp_path):
    def sources(root):
        return {path.relative_to(root): path.read_bytes() for path in root.glob("r2bo/**/*.py")}

    assert sources(installed("git", tmp_path)) == sources(ROOT)


def test_optimize_runs_from_a_wheel_with_no_writable_cache(tmp_path):
    site = installed("wheel", tmp_path)
    # A file in the place of each cache folder stops writes, even by the superuser.
    for module in site.glob("r2bo/**/__init__.py"):
        (blocked := module.with_name("__pycache__")).touch()
    names = ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR")
    environment = os.environ | {"PYTHONPATH": str(site)} | dict.fromkeys(names, str(blocked))
    output = call(sys.executable, "-c", USE, cwd=tmp_path, env=environment)
    assert output.split() == [str(site / "r2bo" / "__init__.py"), "11"]


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda path: path.name
)
def test_the_code_in_the_docs_runs_and_the_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for link in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, names)


# A module may import only from its own layer and those before it. The longest name decides.
CORE = [
    {"_support", "_compat", "_utilities.form", "_utilities.preferences"},
    {"weights", "scalarizations", "models"},
    {"_utilities", "pareto", "guarantees", "problems"},
    {"_engine"},
    {"_search", "_utilities.greedy"},
    {"_acquisition", "_fitting"},
    {"_optim", "reference"},
    {"_accelerate", "_precompile"},
]
LAB = [
    {"_lab.spaces"},
    {"_lab.strategy", "spaces"},
    {"_lab.runs"},
    {"_lab.sheets"},
    {"_lab.arrays", "_lab.campaign", "_lab"},
    {"integrations", "plots", "__init__"},
]
RANKS = {name: rank for rank, layer in enumerate(CORE + LAB) for name in layer}


def rank_of(module):
    """Return the layer of a dotted name. One that is no module is taken from r2bo itself."""
    parts = module.split(".")[1:]
    names = [".".join(parts[:count]) for count in range(len(parts), 0, -1)]
    return RANKS[next((name for name in names if name in RANKS), "__init__")]


def imports_of(source):
    """Yield the dotted name of all that is imported from r2bo."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        yield from (name for name in names if name.split(".")[0] == "r2bo")


@pytest.mark.parametrize(
    "line",
    [
        "from r2bo._lab import arrays",
        "import r2bo._lab.arrays.run",
        "from r2bo._lab.arrays import optimize",
    ],
)
def test_every_form_of_an_import_is_seen(line):
    assert [rank_of(name) for name in imports_of(line)] == [RANKS["_lab.arrays"]]


def test_imports_point_one_way_and_take_no_private_names():
    """The lab's layers come last, so this also says that the core imports none of them."""
    for path in (ROOT / "r2bo").rglob("*.py"):
        importer = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for name in imports_of(path.read_text(encoding="utf-8")):
            assert rank_of(name) <= rank_of(importer), (path, name)
            assert name.count(".") < 2 or not name.rpartition(".")[2].startswith("_"), (path, name)


BOTORCH_LOOP = """
import pickle, sys, torch, r2bo
X = torch.rand(8, 3, dtype=torch.double)
bounds = torch.tensor([[0.0] * 3, [1.0] * 3])
model = pickle.loads(pickle.dumps(r2bo.fit_model(X, X[:, :2].sin(), bounds)))
acqf = r2bo.qLogAdjustedExpectedUtilityImprovement(model, X)
mixture = [(torch.arange(3), torch.ones(3), 1.0)]
r2bo.optimize_acqf(acqf, bounds, 2, 2, 16, equality_constraints=mixture)
r2bo.qUtilityKnowledgeGradient(model, bounds=bounds)(X[:1])
print(*(name for name in sys.modules if name == "pandas" or name.startswith("r2bo._lab")))
assert "Campaign" in dir(r2bo) and r2bo.Campaign and r2bo.spaces and "pandas" in sys.modules
"""


def test_a_botorch_loop_loads_neither_pandas_nor_the_lab():
    assert call(sys.executable, "-c", BOTORCH_LOOP, cwd=ROOT).split() == []
