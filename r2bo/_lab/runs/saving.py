"""Saved logs: versioned JSON, and when a file may be replaced. docs/files.md has the formats."""

import contextlib
import hashlib
import json
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, SupportsIndex

from r2bo import _compat
from r2bo._lab.runs import storage
from r2bo._lab.runs.log import Log, Runs
from r2bo._lab.runs.storage import PathLike
from r2bo._lab.strategy import Progress
from r2bo._support import checks
from r2bo._utilities.specs import NotBuiltIn, to_spec

CUSTOM = "custom"  # stands for a user's own utility or schedule
_DAMAGE = (KeyError, IndexError, TypeError, ValueError, AttributeError)
Saved = dict[str, Any]


class Format(NamedTuple):
    """What a file holds, a run or a campaign, and the newest version of its format.

    Attributes:
        runs: Reads the runs of a file.
        definition: Reads what must be equal in two files for their runs to mean the same.
    """

    kind: str
    version: int
    runs: Callable[[Saved], Runs]
    definition: Callable[[Saved], object]

    def dumped(self, log: Log, fields: Saved) -> bytes:
        """Return a file with what all formats hold of a log, and then this format's `fields`."""
        saved = {
            "format": f"r2bo {self.kind}",
            "version": self.version,
            "utility": _utility_spec(log),
            "seed": log.strategy.seed,
            "num_initial": log.strategy.num_initial,
            **log.progress._asdict(),
            **fields,
        }
        return (json.dumps(saved, allow_nan=False) + "\n").encode()

    def parse(self, content: bytes, path: PathLike) -> Saved:
        name = f"r2bo {self.kind}"
        expected = f"path must be a {self.kind} saved by r2bo"
        try:
            saved = json.loads(content, object_pairs_hook=_each_key_once)
        except (ValueError, RecursionError) as error:
            is_ours = name.encode() in content
            got = "a truncated or damaged one" if is_ours else "a file that is not JSON"
            raise ValueError(f"{expected}, got {got}: {path}") from error
        found = saved.get("format") if isinstance(saved, dict) else None
        if found != name or type(saved.get("version")) is not int:
            is_ours = found in ("r2bo run", "r2bo campaign")
            got = f"an {found}" if is_ours else "some other JSON file"
            raise ValueError(f"{expected}, got {got}: {path}")
        if not 1 <= saved["version"] <= self.version:
            raise ValueError(
                f"path must have format version at most {self.version}, got version "
                f"{saved['version']}: {path}. Upgrade r2bo to open a file from a newer release."
            )
        return saved

    def is_within(self, part: Saved, whole: Saved) -> bool:
        """Whether `whole` has every run and answer of `part`, with the same results or more."""
        runs = self.runs(part)
        others = self.runs(whole)
        answers = part.get("answers", [])
        if not runs and not answers:
            return True
        return (
            self.definition(part) == self.definition(whole)
            and all(answer in whole["answers"] for answer in answers)
            and all(n in others and run.is_kept_in(others[n]) for n, run in runs.items())
        )


def _utility_spec(log: Log) -> Any:
    try:
        return to_spec(log.strategy.utility)
    except NotBuiltIn:
        return CUSTOM


def _each_key_once(pairs: list[tuple[str, Any]]) -> Saved:
    result = dict(pairs)
    if len(result) < len(pairs):
        raise ValueError("a key comes twice")
    return result


def read_progress(saved: Saved) -> Progress:
    for start in saved["starts"].values():
        checks.tensor("starts", start, "hyperparameters", 1)
    num_sobol = checks.integer("num_sobol", saved["num_sobol"], 0, 2**20)
    return Progress(num_sobol, checks.integer("round", saved["round"], low=0), saved["starts"])


class File:
    """Remembers each file as a log last read or wrote it, to notice what others have saved."""

    def __init__(self, form: Format, seen: dict[Path, bytes] | None = None) -> None:
        self._format = form
        self.seen = dict(seen or {})

    @contextlib.contextmanager
    def reading(self, path: PathLike, **replacements: Any) -> Iterator[Saved]:
        """Yield what a file holds.

        Args:
            replacements: The arguments of `load`. Each must be given if the file says that it was
                the user's own code.
        """
        content = checks.path(path).read_bytes()
        saved = self._format.parse(content, path)
        for name, given in replacements.items():
            if given is None and saved.get(name) == CUSTOM:
                raise ValueError(
                    f"{name} must be given, since {path} used one of your own, got None"
                )
        try:
            yield saved
        except _DAMAGE as error:
            raise ValueError(
                f"path must be a {self._format.kind} saved by r2bo, got a damaged one: {path} "
                f"({type(error).__name__}: {error})"
            ) from error
        self.seen[Path(path).resolve()] = hashlib.sha256(content).digest()

    def compare(self, path: PathLike, our_content: bytes) -> str:
        """Say whether a file is "earlier" than our content, "later", or "other".

        A file that has changed since we saw it is not earlier, even if we hold all that it does.
        Its writer may have handed out the same runs as we have.
        """
        target = checks.path(path).resolve()
        content = target.read_bytes() if target.is_file() else b""
        if not content or hashlib.sha256(content).digest() in self.seen.values():
            return "earlier"
        form = self._format
        with contextlib.suppress(*_DAMAGE):
            theirs = form.parse(content, path)
            ours = form.parse(our_content, path)
            if target not in self.seen and form.is_within(theirs, ours):
                return "earlier"
            if form.is_within(ours, theirs) and form.definition(ours) == form.definition(theirs):
                return "later"
        return "other"

    def has_results(self, path: PathLike) -> bool:
        """Whether a file holds results, or holds anything but a log."""
        if not os.path.isfile(path) or os.path.getsize(path) == 0:
            return os.path.isdir(path)
        with contextlib.suppress(*_DAMAGE):
            runs = self._format.runs(self._format.parse(Path(path).read_bytes(), path))
            return any(run.results for run in runs.values())
        return True

    def write(self, path: PathLike, content: bytes) -> None:
        """Replace a file. Unless that is an earlier state of ours, first keep a copy, and warn."""
        with storage.locked(path):
            is_earlier = self.compare(path, content) == "earlier"
            copy = None if is_earlier else storage.copied(Path(path))
            storage.write_atomically(path, content)
        self.seen[Path(path).resolve()] = hashlib.sha256(content).digest()
        if copy:
            warnings.warn(
                f"{path} did not hold an earlier state of this {self._format.kind}. It is kept as "
                f"{copy}. If another copy has saved there, both may have given out the same runs "
                "and run numbers: compare their pending runs.",
                stacklevel=3,
            )


class View:
    """What `Optimizer` and `Campaign` share: a log, its files, and pickling as the saved JSON."""

    _log: Log
    _file: File
    _REBUILT: ClassVar[tuple[str, ...]] = ("_log", "_file")  # attributes that no pickle holds

    def save(self, path: PathLike) -> None:
        raise NotImplementedError

    def _saved(self) -> bytes:
        raise NotImplementedError

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        """Name the class by its public name, so that the pickle does not depend on its module."""
        if not type(self).__module__.startswith("r2bo."):  # a user's subclass
            return super().__reduce_ex__(protocol)
        return _compat.blank, (type(self).__name__,), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        """Return the JSON, and beside it the user's own code and any further attributes."""
        content = self._saved()
        is_custom = _utility_spec(self._log) == CUSTOM
        return {
            "json": content,
            "utility": self._log.strategy.utility if is_custom else None,
            "seen": self._file.seen,
            "attributes": {k: v for k, v in vars(self).items() if k not in self._REBUILT},
        }
