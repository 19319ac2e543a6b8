"""The saved-run file: versioned JSON, written atomically. docs/experiments.md gives the format."""

import json
import os
import shutil
import uuid
from pathlib import Path
from typing import Any

from r2bo._acquisition import RandomizedGreedySchedule, ThresholdSchedule

FORMAT = "r2bo run"
VERSION = 1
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
    write_atomically(
        path, json.dumps({"format": FORMAT, "version": VERSION, **state}, allow_nan=False) + "\n"
    )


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
    return state


def schedule_to_spec(schedule: Any) -> Any:
    if type(schedule) in _SCHEDULES.values():
        return {"class": type(schedule).__name__, **vars(schedule)}
    return CUSTOM if callable(schedule) else schedule


def schedule_from_spec(spec: Any) -> Any:
    if not isinstance(spec, dict):
        return spec
    return _SCHEDULES[spec["class"]](**{k: v for k, v in spec.items() if k != "class"})
