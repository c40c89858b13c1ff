"""Writes a run to its folder as it goes, so that memory does not grow with the rounds."""

import hashlib
import platform
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandapower as pp
import pyarrow.parquet as pq
import tomli_w

import gridbazaar
from gridbazaar.agents.journal import Rows, Table
from gridbazaar.agents.population import World
from gridbazaar.simulation import folder as layout
from gridbazaar.simulation.arrow import ArrowTables

_PART_ROWS = 1_000_000
_PART_ROUNDS = 16
_LIBRARIES = ("mesa", "numpy", "scipy", "pandas", "pandapower", "pvlib", "daqp", "cvxpy", "pyarrow")


class Recorder:
    """All tables are cut into parts at the same rounds. The manifest counts the rounds stored."""

    def __init__(
        self,
        folder: Path,
        world: World,
        name: str,
        scenario: dict[str, Any],
        input_files: Mapping[str, Path],
    ) -> None:
        self._folder, self._tables, self._arrow = folder, world.journal.tables, ArrowTables(world)
        self._pending: list[Mapping[str, Sequence[Rows]]] = []
        self._setup: Mapping[str, Sequence[Rows]] = {}
        self._manifest: dict[str, Any] = {
            "format_version": layout.FORMAT_VERSION,
            "status": "running",
            "name": name,
            "seed": world.seed,
            "rounds": world.environment.clock.rounds,
            "rounds_done": 0,
            "tables": sorted(self._tables),
            "versions": {
                "gridbazaar": gridbazaar.__version__,
                "python": platform.python_version(),
                **{library: version(library) for library in _LIBRARIES},
            },
            "inputs": {
                key: {"path": str(path), "sha256": hashlib.sha256(path.read_bytes()).hexdigest()}
                for key, path in input_files.items()
            },
        }
        layout.write_text(folder / layout.SCENARIO, tomli_w.dumps(scenario))
        layout.write_text(folder / layout.NETWORK, pp.to_json(world.environment.grid.net))

    def start(self, setup_rows: Mapping[str, Sequence[Rows]]) -> None:
        """Write every table's first part, so that even a run with no rounds yet can be opened."""
        self._setup = setup_rows
        for table in self._tables.values():
            (self._folder / table.name).mkdir()
            self._write(table, setup_rows.get(table.name, []), 0)
        self._write_manifest()

    def add_round(self, rows: Mapping[str, Sequence[Rows]]) -> None:
        self._pending.append(rows)
        held = sum(b.count for each in self._pending for batches in each.values() for b in batches)
        if held >= _PART_ROWS or len(self._pending) >= _PART_ROUNDS:
            self._flush()

    def finish(self, status: str) -> None:
        self._manifest = {**self._manifest, "status": status}
        self._flush()

    def _flush(self) -> None:
        first = self._manifest["rounds_done"]
        for table in self._tables.values():
            if rows := [batch for each in self._pending for batch in each.get(table.name, [])]:
                earlier = self._setup.get(table.name, []) if first == 0 else []
                self._write(table, [*earlier, *rows], first)
        # One statement, so that an interrupt cannot leave rounds both counted and pending.
        self._manifest["rounds_done"], self._pending = first + len(self._pending), []
        self._write_manifest()

    def _write(self, table: Table, rows: Sequence[Rows], first_round: int) -> None:
        with layout.atomically(layout.part_path(self._folder, table.name, first_round)) as draft:
            pq.write_table(
                self._arrow.convert(table, rows),
                draft,
                compression="zstd",
                # Without Arrow's own schema, text reads back as plain strings. A zone needs it.
                store_schema=any(column.type == "time" for column in table.columns),
            )

    def _write_manifest(self) -> None:
        layout.write_json(self._folder / layout.MANIFEST, self._manifest)
