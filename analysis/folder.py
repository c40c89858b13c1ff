"""A run folder, opened for reading."""

import os
import tomllib
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from gridbazaar.environment.errors import InputError, suggest
from gridbazaar.simulation.store import folder as layout
from gridbazaar.simulation.store import parts
from gridbazaar.simulation.store.manifest import DamageError, check_counts, read_manifest

_PIECE_ROWS, _PIECE_PARTS = 200_000, 100


class RunFolder:
    """A finished or unfinished run. It shows the rounds that were stored when it was opened."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).resolve()
        self.manifest: dict[str, Any] = read_manifest(Path(path))
        check_counts(Path(path), self.manifest)
        for name in (layout.SCENARIO, layout.NETWORK, layout.SUMMARY):
            layout.inside(self.path, name)
        self._tables: dict[str, _StoredTable] = {}

    def __repr__(self) -> str:
        return f"<Run {self.path.name}: {self.manifest['status']}>"

    @property
    def tables(self) -> list[str]:
        return list(self.manifest["tables"])

    @cached_property
    def scenario(self) -> dict[str, Any]:
        """The scenario as it was run, with every default filled in."""
        return dict(self.parse(layout.SCENARIO, tomllib.loads))

    def table(
        self,
        name: str,
        *,
        where: Mapping[str, Any] | None = None,
        columns: Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """A table, or its rows whose columns hold given values: `where={"round": range(8)}`."""
        stored = self._stored(name)
        names = stored.schema.names
        for column in (*(where or ()), *(columns or ())):
            if column not in names:
                raise InputError(f"{name} has no column '{column}'. {suggest(column, names)}")
        stretches = stored.near((where or {}).get("round"))
        return stored.read(stretches, where or {}, columns and list(columns)).to_pandas()

    def history(self, agent_id: str) -> pd.DataFrame:
        """One row for each recorded round: the time, the agent's state and its money."""
        own = {"agent_id": agent_id}
        states = self.table(f"history_{find_agent(self, agent_id)['kind']}", where=own)
        money = self.table("ledger", where=own).groupby("round")[["energy_kwh", "amount"]].sum()
        times = self.table("environment", columns=["round", "time"])
        return times.merge(states, on="round").join(money, on="round")

    def parse(self, name: str, parser: Any) -> Any:
        return layout.parse(self.path, name, parser)

    @cached_property
    def _stretches(self) -> list[parts.Stretch]:
        return parts.counted(self.path, self.manifest)

    def _stored(self, name: str) -> "_StoredTable":
        stored = self._stretches
        if name not in self.tables:
            raise InputError(f"{self.path}: has no table '{name}'. {suggest(name, self.tables)}")
        if name not in self._tables:
            done = self.manifest["rounds_done"]
            self._tables[name] = _StoredTable(self.path, name, stored, done)
        return self._tables[name]


class _StoredTable:
    """The counted parts of one table. Each is checked when it is first read."""

    def __init__(self, folder: Path, name: str, stored: Sequence[parts.Stretch], done: int) -> None:
        self._folder, self._name, self._done = folder, name, done
        self.stretches = [stretch for stretch in stored if name in stretch.seals]
        self.as_written: dict[int, bool] = {}
        if not self.stretches:
            raise DamageError(folder, name, "has no parts")
        # A table can gain columns as its run goes, and never loses one.
        self.schema = pq.read_schema(self.checked(self.stretches[-1])).remove_metadata()

    def checked(self, stretch: parts.Stretch) -> str:
        if stretch.first not in self.as_written:
            self.as_written[stretch.first] = parts.check_part(self._folder, self._name, stretch)
        return str(self._folder / parts.part_name(self._name, stretch.first))

    def near(self, rounds: Any) -> Sequence[parts.Stretch]:
        """The parts that can hold those rounds. A row made between rounds may be in either."""
        if isinstance(rounds, Integral):
            rounds = range(int(rounds), int(rounds) + 1)
        if not isinstance(rounds, range) or rounds.step != 1:
            return self.stretches
        first = bisect_left(self.stretches, rounds.start, key=lambda stretch: stretch.stop)
        stop = bisect_right(self.stretches, rounds.stop, key=lambda stretch: stretch.first)
        return self.stretches[first:stop]

    def read(
        self,
        stretches: Sequence[parts.Stretch],
        where: Mapping[str, Any],
        columns: Sequence[str] | None = None,
    ) -> pa.Table:
        paths, chosen = [self.checked(stretch) for stretch in stretches], ds.scalar(True)
        try:
            dataset = ds.dataset(paths, self.schema, format="parquet")
            if "round" in self.schema.names:
                chosen = ds.field("round") < self._done
            elif self._done == 0 and (seal := self.stretches[0].seals[self._name]):
                dataset = ds.dataset(dataset.head(seal.rows))  # the first rounds may be in it too
            for column, wanted in where.items():
                chosen &= _matches(column, wanted)
            return dataset.to_table(filter=chosen, columns=columns)
        except parts.UNREADABLE as error:
            raise InputError(f"{self._folder / self._name}: cannot be read: {error}") from None


def find_agent(run: RunFolder, agent_id: str) -> dict[str, Any]:
    """The agent's row of the `agents` table."""
    found = run.table("agents", where={"agent_id": str(agent_id)})
    if found.empty:
        examples = run.table("agents").drop_duplicates("population").agent_id
        raise InputError(
            f"{run.path}: has no agent '{agent_id}'. Ids look like {', '.join(examples)}; "
            "the `agents` table lists them all."
        )
    return dict(found.iloc[0])


def require_round(run: RunFolder, round_: int) -> None:
    done = run.manifest["rounds_done"]
    if not 0 <= round_ < done:
        stored = f"Its rounds are 0 to {done - 1}." if done else "It has stored none yet."
        raise InputError(f"{run.path}: has no round {round_}. {stored}")


def main_prices(run: RunFolder) -> dict[str, str]:
    """The `where` that picks the market which prices every bus last, or all if none does."""
    return {"market": market} if (market := run.manifest.get("priced_by")) else {}


def column_names(run: RunFolder, table: str) -> list[str]:
    return list(run._stored(table).schema.names)


def stretches(run: RunFolder) -> Iterator[range]:
    """The run's rounds in the groups in which they are stored, which each fit in memory.

    It is for going through the whole run, so it raises at once if any part is damaged.
    """
    edited_parts(run)
    done = run.manifest["rounds_done"]
    return (range(each.first, min(each.stop, done)) for each in run._stretches if each.first < done)


def pieces(run: RunFolder, table: str) -> Iterator[pa.Table]:
    """All of a table, in pieces that fit in memory."""
    stored, rows = run._stored(table), 0
    group: list[parts.Stretch] = []
    for stretch in stored.stretches:
        seal = stretch.seals[table]
        rows += seal.rows if seal else pq.read_metadata(stored.checked(stretch)).num_rows
        group.append(stretch)
        if rows >= _PIECE_ROWS or len(group) == _PIECE_PARTS or stretch is stored.stretches[-1]:
            yield stored.read(group, {})
            group, rows = [], 0


def edited_parts(run: RunFolder, tables: Sequence[str] = ()) -> list[Path]:
    """The parts that another program has written anew. Raises if any part is damaged."""
    edited = []
    for name in tables or run.tables:
        stored = run._stored(name)
        for stretch in stored.stretches:
            stored.checked(stretch)
            if not stored.as_written[stretch.first]:
                edited.append(parts.part_name(name, stretch.first))
    return edited


def _matches(column: str, wanted: Any) -> ds.Expression:
    field = ds.field(column)
    if isinstance(wanted, range) and wanted.step == 1:
        return (field >= wanted.start) & (field < wanted.stop)
    if pd.api.types.is_list_like(wanted):
        return field.isin(list(wanted)) if len(wanted) else ds.scalar(False)
    return field == wanted
