"""Every public name explains itself. Its examples run as doctests."""

import importlib
import inspect
import re

import pytest
import torch

import r2bo
from tests.helpers import CLASSES

MODULES = "spaces weights scalarizations models pareto guarantees problems plots".split()  # noqa: SIM905
MODULES += ["reference", "integrations.ax", "integrations.optuna"]
PUBLIC = {
    f"{module.__name__}.{name}": value
    for module in [r2bo, *(importlib.import_module(f"r2bo.{one}") for one in MODULES)]
    for name in module.__all__
    if not inspect.ismodule(value := getattr(module, name))
}
BOTORCHS_ARGUMENTS = "RadialGP", "RadialKernel", "PooledGP", "WarpedModelList"


def undocumented(function, text):
    names = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]
    return [name for name in names if not re.search(rf"^ +\**{name}: \S", text, re.MULTILINE)]


@pytest.mark.parametrize("name", PUBLIC)
def test_each_argument_is_documented_with_an_example(name):
    value = PUBLIC[name]
    text = inspect.cleandoc(value.__doc__)
    assert ">>> " in text
    if inspect.isfunction(value):
        assert not undocumented(value, text) and "Returns:" in text and "Raises:" in text
    elif (
        value.__name__ not in BOTORCHS_ARGUMENTS and value.__init__ is not torch.nn.Module.__init__
    ):
        assert not undocumented(value.__init__, text)


@pytest.mark.parametrize("kind", [r2bo.Campaign, r2bo.Optimizer])
def test_each_method_of_the_loops_documents_its_arguments(kind):
    for name, method in inspect.getmembers(kind, inspect.isroutine):
        if not name.startswith("_"):
            assert not undocumented(method, inspect.getdoc(method)), name


def test_each_acquisition_function_utility_and_scalarization_shows_its_equation():
    names = [name for name in PUBLIC if re.search(r"\.(q\w+|\w+Utility|\w+Scalarization)$", name)]
    assert len(names) == 21 and all("$$" in PUBLIC[name].__doc__ for name in names)


@pytest.mark.parametrize("kind", CLASSES)
def test_help_shows_the_shared_arguments_and_where_to_get_other_gradients(kind):
    text = inspect.getdoc(kind)
    assert "\nArgs:\n    model: A fitted" in text and "`r2bo.reference`" in text
    assert not re.search(r"^ *{\w+}$", text, re.MULTILINE)
