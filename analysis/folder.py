"""A run folder, opened for reading."""

import json
import os
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds

from gridbazaar.environment.errors import InputError, suggest
from gridbazaar.simulation.store import folder as layout


class RunFolder:
    """A finished or unfinished run. It shows the rounds that were stored when it was opened."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).resolve()
        if not (self.path / layout.MANIFEST).is_file():
            raise InputError(
                f"{path}: is not a run folder, as it has no {layout.MANIFEST}. "
                "Give the folder that `gridbazaar run` printed."
            )
        self.manifest: dict[str, Any] = self.parse(layout.MANIFEST, json.loads)
        needed = {"format_version", "status", "rounds_done", "tables"}
        if isinstance(self.manifest, dict) and self.manifest.get("format_version", 1) != 1:
            raise InputError(
                f"{path}: has format {self.manifest['format_version']}, and this gridbazaar reads "
                f"format {layout.FORMAT_VERSION}. Upgrade gridbazaar."
            )
        if not isinstance(self.manifest, dict) or not needed <= self.manifest.keys():
            raise InputError(f"{path}: its {layout.MANIFEST} is not that of a gridbazaar run.")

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
        dataset = self._dataset(name)
        names = dataset.schema.names
        try:
            for column in (*(where or ()), *(columns or ())):
                if column not in names:
                    raise InputError(f"{name} has no column '{column}'. {suggest(column, names)}")
            chosen = ds.scalar(True)
            if "round" in names and self.manifest["status"] != "complete":
                chosen = ds.field("round") < self.manifest["rounds_done"]
            for column, wanted in (where or {}).items():
                chosen &= _matches(column, wanted)
            return dataset.to_table(filter=chosen, columns=columns and list(columns)).to_pandas()
        except (OSError, pa.ArrowInvalid) as error:
            raise InputError(f"{self.path / name}: cannot be read: {error}") from None

    def history(self, agent_id: str) -> pd.DataFrame:
        """One row for each recorded round: the time, the agent's state and its money."""
        own = {"agent_id": agent_id}
        states = self.table(f"history_{find_agent(self, agent_id)['kind']}", where=own)
        money = self.table("ledger", where=own).groupby("round")[["energy_kwh", "amount"]].sum()
        times = self.table("environment", columns=["round", "time"])
        return times.merge(states, on="round").join(money, on="round")

    def _dataset(self, name: str) -> ds.Dataset:
        if name not in self.tables or not name.isidentifier():
            raise InputError(f"{self.path}: has no table '{name}'. {suggest(name, self.tables)}")
        try:
            dataset = ds.dataset(self.path / name, format="parquet")
            if not dataset.schema.names:
                raise FileNotFoundError("it has no parts")
        except (OSError, pa.ArrowInvalid) as error:
            raise InputError(f"{self.path / name}: cannot be read: {error}") from None
        return dataset

    def parse(self, name: str, parser: Any) -> Any:
        try:
            return parser((self.path / name).read_text(encoding="utf-8"))
        except (OSError, ValueError) as error:
            raise InputError(f"{self.path / name}: cannot be read: {error}") from None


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
    return list(run._dataset(table).schema.names)


def stretches(run: RunFolder) -> Iterator[range]:
    """The run's rounds in the groups in which they are stored, which each fit in memory."""
    done = run.manifest["rounds_done"]
    starts = sorted({0, *layout.parts(run.path, "environment")})
    for start, stop in zip(starts, [*starts[1:], done], strict=True):
        if start < done:
            yield range(start, min(stop, done))


def _matches(column: str, wanted: Any) -> ds.Expression:
    field = ds.field(column)
    if isinstance(wanted, range) and wanted.step == 1:
        return (field >= wanted.start) & (field < wanted.stop)
    if pd.api.types.is_list_like(wanted):
        return field.isin(list(wanted)) if len(wanted) else ds.scalar(False)
    return field == wanted
