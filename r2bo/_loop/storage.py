"""The saved-run file: versioned JSON, written atomically. docs/experiments.md gives the format."""

import contextlib
import itertools
import json
import os
import shutil
import uuid
import warnings
from pathlib import Path
from typing import Any

from r2bo._acquisition import RandomizedGreedySchedule, ThresholdSchedule

FORMAT = "r2bo run"
VERSION = 2
CUSTOM = "custom"  # stands for a user's own utility or schedule
_SCHEDULES = {kind.__name__: kind for kind in (ThresholdSchedule, RandomizedGreedySchedule)}

PathLike = str | os.PathLike[str]


def write_atomically(path: PathLike, text: str) -> None:
    """Replace a file so that a crash at any moment leaves either the old text or the new."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"path must be in a folder that exists, got {str(path)!r}")
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("x", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def write(path: PathLike, state: dict[str, Any]) -> None:
    text = json.dumps({"format": FORMAT, "version": VERSION, **state}, allow_nan=False) + "\n"
    backup = None if is_contained(path, state) else _backed_up(Path(path))
    write_atomically(path, text)
    if backup:
        warnings.warn(
            f"{path} did not hold an earlier state of this run. It is kept as {backup}.",
            stacklevel=3,
        )


def is_contained(path: PathLike, state: dict[str, Any] | None) -> bool:
    """Whether a run with this state, or with none yet, can replace the file and lose nothing."""
    if not os.path.isfile(path) or os.path.getsize(path) == 0:
        return True
    try:
        old = read(path)
        if state is None:
            return not old["X"]
        same_run = all(old[key] == state[key] for key in ("seed", "bounds"))
        told = all(old[key] == state[key][: len(old[key])] for key in "XY")
        return told and (same_run or not old["pending"])
    except (ValueError, KeyError, TypeError):
        return False


def _backed_up(path: Path) -> Path:
    """Copy a file to the first free name of the form run.1.json."""
    content, numbers = path.read_bytes(), itertools.count(1)
    while True:
        backup = path.with_name(f"{path.stem}.{next(numbers)}{path.suffix}")
        with contextlib.suppress(FileExistsError), backup.open("xb") as file:
            shutil.copymode(path, backup)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
            return backup


def read(path: PathLike) -> dict[str, Any]:
    content = Path(path).read_bytes()
    try:
        state = json.loads(content)
    except (ValueError, RecursionError) as error:
        ours = FORMAT.encode() in content[:100]
        got = "a truncated or damaged one" if ours else "a file that is not JSON"
        raise ValueError(f"path must be a run saved by r2bo, got {got}: {path}") from error
    if (
        not isinstance(state, dict)
        or state.get("format") != FORMAT
        or type(state.get("version")) is not int
    ):
        raise ValueError(f"path must be a run saved by r2bo, got some other JSON file: {path}")
    if not 1 <= state["version"] <= VERSION:
        raise ValueError(
            f"path must have format version at most {VERSION}, got version {state['version']}: "
            f"{path}. Upgrade r2bo to open a file from a newer release."
        )
    if state["version"] == 1:
        state |= {"rules": True, "columns": {"X": None, "Y": None}}
    return state


def schedule_to_spec(schedule: Any) -> Any:
    if type(schedule) in _SCHEDULES.values():
        return {"class": type(schedule).__name__, **vars(schedule)}
    return CUSTOM if callable(schedule) else schedule


def schedule_from_spec(spec: Any) -> Any:
    if not isinstance(spec, dict):
        return spec
    return _SCHEDULES[spec["class"]](**{k: v for k, v in spec.items() if k != "class"})
