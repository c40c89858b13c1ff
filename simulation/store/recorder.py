"""Writes a run to its folder as it goes, so that memory does not grow with the rounds."""

import atexit
import time
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import pyarrow as pa
import pyarrow.parquet as pq

from gridbazaar.environment.errors import InputError
from gridbazaar.kernel.journal import Table
from gridbazaar.simulation.store import folder as layout
from gridbazaar.simulation.store import parts
from gridbazaar.simulation.store.arrow import ArrowTables, Packed, RoundRows
from gridbazaar.simulation.store.contents import Recorded, write_contents

_PART_ROWS = 1_000_000
_PART_ROUNDS = 512
_PART_SECONDS = 10.0
# Joining rounds of fewer rows is all Python, at which a second thread only gets in the way. They
# are also written sooner, since their many small arrays take longer to get from the system.
_SHORT_ROWS, _SHORT_PART_ROWS = 20_000, 400_000


class Recorder:
    """Keeps a model's run folder: `open`, then `add_round` after each step, then `finish`.

    One stretch of rounds is written by a second thread while the next is simulated. Its parts are
    synced, then entered in the index, and only then counted in the manifest.
    """

    def __init__(
        self, model: Recorded, folder: Path, manifest: dict[str, Any], lock: ExitStack
    ) -> None:
        """Carries on after the rounds that the manifest counts, and lifts `lock` when finished."""
        self.folder, self._model, self._manifest, self._lock = folder, model, manifest, lock
        self._arrow, tables = ArrowTables(model), model.journal.tables
        self._tables = {name: tables[name] for name in manifest["tables"] if name in tables}
        self._unknown = tables.keys() - self._tables.keys() if manifest["rounds_done"] else set()
        """Those that the release which began the folder lacked. None is begun halfway."""
        self._pending: list[Packed] = []
        self._added, self._held, self._finished = manifest["rounds_done"], 0, False
        self._writer, self._flushed_s = ThreadPoolExecutor(1), time.monotonic()
        self._writing: Future[None] | None = None
        atexit.register(self.finish)

    @classmethod
    def open(cls, model: Recorded, out: Path | None, *, by_hand: bool = True) -> Self:
        """For a model before its first round. `out` is new or empty, or else None for runs/."""
        manifest: dict[str, Any] = {}

        def fill(draft: Path) -> None:
            manifest.update(write_contents(model, draft), by_hand=by_hand)
            begin_tables(model, draft, manifest)

        folder = layout.create_folder(out, model.study.name, fill)
        lock = ExitStack()
        lock.enter_context(layout.locked(folder.resolve()))
        return cls(model, folder.resolve() if by_hand else folder, manifest, lock)

    def growing_input(self, key: str) -> Path:
        """The folder's copy of an input file that the run adds to, and which so has no digest."""
        return self.folder / str(self._manifest["inputs"].pop(key)["path"])

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy of a model has None for its recorder, as two cannot write one folder."""
        return _nothing, ()

    def add_round(self, rows: RoundRows) -> None:
        if self._finished:
            raise InputError(f"{self.folder}: is finished, and takes no more rounds.")
        if rows["environment"][0].values["round"] != self._added:
            raise InputError(
                f"{self.folder}: round {self._added} was cut short, so no later one can be stored. "
                "Call finish() to keep the rounds before it."
            )
        self._pending.append(Packed.of(rows))
        self._added += 1
        self._held += sum(self._pending[-1].counts)
        long = len(self._pending) >= min(_PART_ROUNDS, parts.most_rounds(self._manifest))
        full = self._held >= (_SHORT_PART_ROWS if self._rounds_are_short else _PART_ROWS)
        if full or long or time.monotonic() - self._flushed_s > _PART_SECONDS:
            self._wait()
            self._writing = self._writer.submit(self._store, *self._take())

    def finish(self, *, failed: bool = False) -> Path:
        """Store what is left. The run is `complete` if all its rounds are there, else `stopped`.

        It is called when Python ends, if not before. A second call does nothing.
        """
        if self._finished:
            return self.folder
        self._finished, manifest = True, self._manifest
        atexit.unregister(self.finish)
        with self._lock:
            try:
                self._wait()
                if self._pending:
                    self._store(*self._take())
            except Exception:
                failed = True
                raise
            finally:
                self._writer.shutdown()
                whole = manifest["rounds_done"] == manifest["rounds"]
                manifest["status"] = "failed" if failed else "complete" if whole else "stopped"
                layout.write_json(self.folder / layout.MANIFEST, manifest)
        return self.folder

    @property
    def _rounds_are_short(self) -> bool:
        return bool(self._held < _SHORT_ROWS * len(self._pending))

    def _wait(self) -> None:
        """Raises what the writer raised, so that no part is stored after a missing one."""
        if self._writing is not None:
            self._writing.result()

    def _take(self) -> tuple[range, dict[str, Table], Iterable[tuple[str, pa.Table]]]:
        """All that the writer needs, as it is now: agents and tables may be added meanwhile."""
        model, rounds = self._model, self._pending
        self._arrow = self._arrow.renewed(model)
        first = rounds[0].values[rounds[0].tables.index("environment")]["round"]
        tables = {name: t for name, t in model.journal.tables.items() if name not in self._unknown}
        if self._manifest["format_version"] == 1:  # which has all its tables from round 0
            tables = {name: table for name, table in tables.items() if name in self._tables}
        held = [Packed.of(model.setup_rows), *rounds] if first == 0 else rounds
        contents: Iterable[tuple[str, pa.Table]]
        contents = self._arrow.contents(held, tables, self._tables if first else {})
        if self._rounds_are_short:
            contents = list(contents)
        self._pending, self._held, self._flushed_s = [], 0, time.monotonic()
        return range(first, first + len(rounds)), tables, contents

    def _store(
        self, rounds: range, tables: dict[str, Table], contents: Iterable[tuple[str, pa.Table]]
    ) -> None:
        first = rounds.start
        if first != self._manifest["rounds_done"]:  # Ctrl-C fell between taking and storing
            return
        stretch = parts.Stretch(first, rounds.stop, _write(self.folder, first, contents))
        if self._manifest["format_version"] > 1:
            parts.add_to_index(self.folder, stretch)
        self._tables = tables
        names = sorted({*self._manifest["tables"], *tables})
        self._manifest.update(rounds_done=stretch.stop, tables=names)
        layout.write_json(self.folder / layout.MANIFEST, self._manifest)


def begin_tables(model: Recorded, folder: Path, manifest: dict[str, Any]) -> None:
    """Write every table's first part and the manifest, so that a run with no rounds yet opens."""
    tables = model.journal.tables
    contents = ArrowTables(model).contents([Packed.of(model.setup_rows)], tables, {})
    stretch = parts.Stretch(0, 0, _write(folder, 0, contents))
    if manifest["format_version"] > 1:
        parts.write_index(folder, [stretch])
    manifest["tables"] = sorted(tables)
    layout.write_json(folder / layout.MANIFEST, manifest)


def write_part(content: pa.Table, path: Path) -> parts.Seal:
    types = {field.name: field.type for field in content.schema}
    pq.write_table(
        content,
        path,
        compression="snappy",  # zstd is a quarter smaller, but slower than the simulation
        use_dictionary=[name for name, kind in types.items() if not pa.types.is_floating(kind)],
        write_batch_size=16_384,
        write_statistics=["round"],
        # Without Arrow's own schema, text reads back as plain strings. A zone needs it.
        store_schema=any(map(pa.types.is_timestamp, types.values())),
    )
    return parts.seal_of(path, len(content))


def _write(
    folder: Path, first: int, contents: Iterable[tuple[str, pa.Table]]
) -> dict[str, parts.Seal]:
    seals = {}
    for name, content in contents:
        (folder / name).mkdir(exist_ok=True)
        with layout.atomically(folder / parts.part_name(name, first)) as draft:
            seals[name] = write_part(content, draft)
    return seals


def _nothing() -> None:
    return None
