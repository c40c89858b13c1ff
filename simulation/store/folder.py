"""The layout of a run folder, and how its files are written."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from gridbazaar.environment.errors import InputError

FORMAT_VERSION = 1
CODE = "code"

MANIFEST, SCENARIO, SUMMARY, NETWORK = (
    "manifest.json",
    "scenario.toml",
    "summary.json",
    "network.json",
)


def part_path(folder: Path, table: str, first_round: int) -> Path:
    return folder / table / f"part-{first_round:07}.parquet"


def parts(folder: Path, table: str) -> dict[int, Path]:
    """By first round."""
    return {
        int(path.stem.removeprefix("part-")): path
        for path in (folder / table).glob("part-*.parquet")
    }


def refuse_if_used(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder}: already holds something. Choose a new or empty folder.")


def create_folder(out: Path | None, name: str) -> Path:
    """`out`, or a new runs/<name>-<stamp>."""
    stem = f"{name}-{datetime.now():%Y%m%d-%H%M%S}"
    try:
        if out is not None:
            refuse_if_used(out)
            out.mkdir(parents=True, exist_ok=True)
            (out / MANIFEST).touch(exist_ok=False)  # of two runs that race here, one stops
            return out
        Path("runs").mkdir(exist_ok=True)
        for attempt in count(1):
            folder = Path("runs", stem if attempt == 1 else f"{stem}-{attempt}")
            try:
                folder.mkdir()
                break
            except FileExistsError:
                continue
        return folder
    except OSError as error:
        raise InputError(
            f"{out or 'runs'}: cannot be written: {error.strerror}. Choose another folder."
        ) from None


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Write to the yielded path. Readers see the whole file or none, as they skip dot files."""
    draft = path.with_name(f".{path.name}.tmp")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system lifts the lock when its process ends, however that happens."""
    try:
        with FileLock(folder / ".lock", timeout=0):
            yield
    except Timeout:
        raise InputError(
            f"{folder}: is still being written. Wait for that to end, or stop it."
        ) from None


def write_text(path: Path, text: str) -> None:
    with atomically(path) as draft:
        draft.write_text(text, encoding="utf-8")


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")
