"""r2bo inside other tools. Each module needs the extra of the same name."""

import importlib
from types import ModuleType


def __getattr__(name: str) -> ModuleType:
    if name in ("ax", "optuna"):
        return importlib.import_module(f"r2bo.integrations.{name}")
    raise AttributeError(f"module 'r2bo.integrations' has no attribute {name!r}")
