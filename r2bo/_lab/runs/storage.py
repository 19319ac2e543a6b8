"""Writing files so that no crash, full disk or other writer leaves half of one."""

import contextlib
import itertools
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock

from r2bo._support import checks

PathLike = str | os.PathLike[str]
_PAUSES = (0.05, 0.1, 0.25, 0.5, 1.0, 2.0)  # in seconds, between attempts to replace a file


def resolved(path: PathLike, name: str = "path") -> Path:
    target = checks.path(path, name).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"{name} must be in a folder that exists, got {str(path)!r}")
    return target


def write_atomically(path: PathLike, content: bytes, like: Path | None = None) -> None:
    """Leave either the old content or the new, with the permissions of the old file or `like`."""
    target = resolved(path)
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            with contextlib.suppress(OSError):  # the file may be new, and some mounts refuse
                shutil.copymode(like or target, temporary)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        for pause in _PAUSES:  # Windows refuses while a reader or a virus scanner holds the file
            with contextlib.suppress(PermissionError):
                os.replace(temporary, target)
                break
            time.sleep(pause)
        else:
            os.replace(temporary, target)
        with contextlib.suppress(OSError), _folder(target) as folder:
            os.fsync(folder)  # or else a power cut could undo the renaming
    finally:
        temporary.unlink(missing_ok=True)


@contextlib.contextmanager
def _folder(target: Path) -> Iterator[int]:
    folder = os.open(target.parent, os.O_RDONLY)
    try:
        yield folder
    finally:
        os.close(folder)


@contextlib.contextmanager
def locked(path: PathLike) -> Iterator[None]:
    """Keep other writers out between reading a file and replacing it. A kill releases the lock."""
    target = resolved(path)
    if os.name == "nt":
        with FileLock(target.with_name(f".{target.name}.lock")):
            yield
        return
    import fcntl

    with _folder(target) as folder:  # a lock on the folder leaves no file behind
        with contextlib.suppress(OSError):  # some network file systems have no such locks
            fcntl.flock(folder, fcntl.LOCK_EX)
        yield


def copied(path: Path) -> Path:
    """Copy a file to the first free name of the form run.1.json."""
    names = (path.with_name(f"{path.stem}.{number}{path.suffix}") for number in itertools.count(1))
    copy = next(name for name in names if not os.path.lexists(name))
    write_atomically(copy, path.read_bytes(), path)
    return copy
