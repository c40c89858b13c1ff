"""Writes a run to its folder as it goes, so that memory does not grow with the rounds."""

import time
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import pyarrow.parquet as pq

from gridbazaar.kernel.journal import Rows, Table
from gridbazaar.kernel.population import World
from gridbazaar.simulation.store import folder as layout
from gridbazaar.simulation.store.arrow import ArrowTables

_PART_ROWS = 1_000_000
_PART_ROUNDS = 16
_PART_SECONDS = 20.0


class Recorder:
    """All tables are cut into parts at the same rounds. The manifest counts the rounds stored.

    One part is written by a second thread while the next is simulated.
    """

    def __init__(
        self,
        folder: Path,
        world: World,
        manifest: dict[str, Any],
        setup_rows: Mapping[str, Sequence[Rows]],
    ) -> None:
        """Carries on after the rounds that the manifest counts. With none, it writes every table's
        first part, so that even a run with no rounds yet can be opened."""
        self._folder, self._tables, self._arrow = folder, world.journal.tables, ArrowTables(world)
        self._manifest, self._setup = {**manifest, "status": "running"}, setup_rows
        self._pending: list[Mapping[str, Sequence[Rows]]] = []
        self._writer, self._flushed_s = ThreadPoolExecutor(1), time.monotonic()
        self._writing: Future[None] | None = None
        done = manifest["rounds_done"]
        for table in self._tables.values():
            (folder / table.name).mkdir(exist_ok=True)
            for first_round, path in layout.parts(folder, table.name).items():
                if first_round >= max(done, 1):  # written, but never counted
                    path.unlink()
            if done == 0:
                self._write(table, setup_rows.get(table.name, []), 0)
        self._write_manifest()

    def add_round(self, rows: Mapping[str, Sequence[Rows]]) -> None:
        self._pending.append(rows)
        held = sum(b.count for each in self._pending for batches in each.values() for b in batches)
        overdue = time.monotonic() - self._flushed_s > _PART_SECONDS
        if held >= _PART_ROWS or len(self._pending) >= _PART_ROUNDS or overdue:
            self._flush()

    def finish(self, status: str) -> None:
        try:
            self._flush()
            self._wait()
        finally:
            self._writer.shutdown()
            whole = self._manifest["rounds_done"] == self._manifest["rounds"]
            self._manifest["status"] = status if whole or status != "complete" else "failed"
            self._write_manifest()

    def _wait(self) -> None:
        """Raises what the writer raised, so that no part is stored after a missing one."""
        if self._writing is not None:
            self._writing.result()

    def _flush(self) -> None:
        self._wait()
        if self._pending:
            rounds, self._pending, self._flushed_s = self._pending, [], time.monotonic()
            self._writing = self._writer.submit(self._store, rounds)

    def _store(self, rounds: Sequence[Mapping[str, Sequence[Rows]]]) -> None:
        first = self._manifest["rounds_done"]
        for table in self._tables.values():
            if rows := [batch for each in rounds for batch in each.get(table.name, [])]:
                earlier = self._setup.get(table.name, []) if first == 0 else []
                self._write(table, [*earlier, *rows], first)
        self._manifest["rounds_done"] = first + len(rounds)
        self._write_manifest()

    def _write(self, table: Table, rows: Sequence[Rows], first_round: int) -> None:
        with layout.atomically(layout.part_path(self._folder, table.name, first_round)) as draft:
            pq.write_table(
                self._arrow.convert(table, rows),
                draft,
                compression="snappy",  # zstd is a quarter smaller, but slower than the simulation
                use_dictionary=[c.name for c in table.columns if c.type in ("text", "agent")],
                write_statistics=["round"],
                # Without Arrow's own schema, text reads back as plain strings. A zone needs it.
                store_schema=any(column.type == "time" for column in table.columns),
            )

    def _write_manifest(self) -> None:
        layout.write_json(self._folder / layout.MANIFEST, self._manifest)
