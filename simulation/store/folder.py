"""The layout of a run folder, and how its files are written."""

import json
import os
import secrets
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from gridbazaar.environment.errors import InputError

FORMAT_VERSION = 2
CODE, INPUTS = "code", "inputs"

MANIFEST, INDEX, SCENARIO, SUMMARY, NETWORK = (
    "manifest.json",
    "parts.jsonl",
    "scenario.toml",
    "summary.json",
    "network.json",
)
_LOCK, _STARTING = ".lock", ".starting"
_RENAME_WAITS_S = (0.01, 0.03, 0.1, 0.3, 1.0, 2.0, 3.0, 4.0)


def inside(folder: Path, name: str | Path) -> Path:
    """`folder / name`. A folder may be a stranger's, so no name or link may lead out of it."""
    path = folder / name
    if not Path(os.path.realpath(path)).is_relative_to(os.path.realpath(folder)):
        raise InputError(
            f"{path}: leads outside the run folder. Put the file itself in the folder."
        )
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise InputError(f"{path}: is a pipe or a device. Put the file itself in the folder.")
    return path


def refuse_if_used(folder: Path) -> None:
    """Refuse a folder that holds anything but what a run left when it was killed at start-up."""
    if folder.exists() and (
        not folder.is_dir()
        or any(
            entry.name not in (_LOCK, _STARTING)
            and not (entry.name == MANIFEST and entry.lstat().st_size == 0)
            for entry in folder.iterdir()
        )
    ):
        raise InputError(f"{folder}: already holds something. Choose a new or empty folder.")


def create_folder(
    out: Path | None, name: str, fill: Callable[[Path], None] = lambda _: None
) -> Path:
    """Make `out`, or else a new runs/<name>-<stamp>, and return it.

    `fill` writes into a draft folder, so that either all of its files appear or none does.
    """
    try:
        if out is not None and out.exists():
            refuse_if_used(out)
            with locked(out):
                refuse_if_used(out)  # of two runs that race here, one stops
                shutil.rmtree(inside(out, _STARTING), ignore_errors=True)
                with _draft_folder(out / _STARTING) as draft:
                    fill(draft)
                _move_in(out)
            return out
        first = out or Path("runs", f"{name}-{datetime.now():%Y%m%d-%H%M%S}")
        with _draft_folder(first.with_name(f"{_STARTING}-{secrets.token_hex(4)}")) as draft:
            fill(draft)
            for attempt in count(1):
                folder = first if attempt == 1 else first.with_name(f"{first.name}-{attempt}")
                if out is None and folder.exists():
                    continue
                try:
                    refuse_if_used(folder)
                    replace(draft, folder)
                    break
                except (OSError, InputError):
                    if out is not None or not folder.exists():  # else another run took the name
                        raise
        return folder
    except OSError as error:
        raise InputError(
            f"{out or 'runs'}: cannot be written: {error.strerror}. Choose another folder."
        ) from None


def finish_creating(folder: Path) -> None:
    """Move in the rest of a run's first files, if it was killed while it moved them."""
    if inside(folder, Path(_STARTING, MANIFEST)).is_file():
        with locked(folder):
            _move_in(folder)


def _move_in(folder: Path) -> None:
    draft = folder / _STARTING
    for entry in sorted(draft.iterdir(), key=lambda entry: entry.name == MANIFEST):
        replace(entry, folder / entry.name)
    draft.rmdir()


@contextmanager
def _draft_folder(path: Path) -> Iterator[Path]:
    path.mkdir(parents=True)
    try:
        yield path
    except BaseException:
        shutil.rmtree(path, ignore_errors=True)
        raise


def draft_of(path: Path) -> Path:
    """Where to write `path` first. Readers skip dot files."""
    draft = path.with_name(f".{path.name}.tmp")
    draft.unlink(missing_ok=True)  # it could be a link
    return draft


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Write to the yielded path. Even a power cut then leaves no half-written file at `path`."""
    draft = draft_of(path)
    try:
        yield draft
        publish(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def publish(draft: Path, path: Path) -> None:
    with draft.open("r+b") as file:
        os.fsync(file.fileno())
    replace(draft, path)


def replace(source: Path, target: Path) -> None:
    """Rename, and sync the new name. Windows refuses for as long as a reader has the file open."""
    for wait_s in _RENAME_WAITS_S:
        try:
            source.replace(target)
            break
        except PermissionError:
            time.sleep(wait_s)
    else:
        source.replace(target)
    with suppress(OSError):  # Windows and some network drives cannot sync a folder
        descriptor = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other processes out. The system lifts the lock when this one ends, even by a kill."""
    try:
        with FileLock(inside(folder, _LOCK), timeout=0, thread_local=False):
            yield
    except Timeout:
        raise InputError(
            f"{folder}: is still being written. Wait for that to end, or stop it."
        ) from None


def parse(folder: Path, name: str, parser: Callable[[str], Any]) -> Any:
    try:
        return parser(inside(folder, name).read_text(encoding="utf-8"))
    except InputError:
        raise
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"{folder / name}: cannot be read: {error}.") from None


def write_text(path: Path, text: str) -> None:
    with atomically(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")
