"""Calling a benchmark's function on an earlier release of r2bo, in a process of its own."""

import io
import json
import subprocess
import sys
import tarfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

RELEASE = "f93f182"
ROOT = Path(__file__).parents[1]
_CALL = """
import importlib, json, sys
folder, module, name, arguments = sys.argv[1:]
sys.path.insert(0, folder)
print(json.dumps(getattr(importlib.import_module(module), name)(*json.loads(arguments))))
"""


def folder_of(commit: str) -> Path:
    """Return a folder with that commit's package, which is taken from the git history."""
    folder = ROOT / "runs" / commit
    if not (folder / "r2bo").exists():
        archive = subprocess.check_output(["git", "archive", commit, "r2bo"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


def call(commit: str | None, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call it with today's code if `commit` is `None`. Its module may use only public names."""
    folder = ROOT if commit is None else folder_of(commit)
    names = function.__module__, function.__name__, json.dumps(arguments)
    command = [sys.executable, "-c", _CALL, str(folder), *names]
    return json.loads(subprocess.check_output(command, cwd=ROOT, timeout=1800).splitlines()[-1])
