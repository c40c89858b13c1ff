"""Sets the stored rounds of a run beside the same rounds simulated again, and mends its parts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from gridbazaar.environment.errors import InputError
from gridbazaar.simulation.store import folder as layout
from gridbazaar.simulation.store import parts
from gridbazaar.simulation.store.arrow import ArrowTables, Packed, RoundRows
from gridbazaar.simulation.store.contents import Recorded
from gridbazaar.simulation.store.manifest import DamageError
from gridbazaar.simulation.store.recorder import write_part

# These are not compared: they tell how a result was reached, which varies by solver version.
_NARRATION = ("events", "iterations", "iteration_prices", "limits", "messages", "topology_passes")
_NARRATING_COLUMNS = ("solver_iterations",)
# Two sound solvers share a tied block to about a hundredth of a watt, which is 1e-5 kW.
_SHARE, _TOLERANCE = 1e-6, 1e-4


class Replay:
    """Nothing in the folder changes before `commit`: until then a mended part is a draft."""

    def __init__(self, model: Recorded, folder: Path, manifest: Mapping[str, Any]) -> None:
        self._model, self._folder, self._manifest = model, folder, manifest
        self._arrow, self._before = ArrowTables(model), dict(model.journal.tables)
        self._drafts: dict[Path, Path] = {}
        self.stretches: list[parts.Stretch] = []

    def check(self, stretch: parts.Stretch, rounds: Sequence[RoundRows]) -> None:
        """Raise if a stored part differs from the `rounds` just simulated. Draft any lost part."""
        model, first = self._model, stretch.first
        self._arrow = self._arrow.renewed(model)
        held = list(map(Packed.of, [model.setup_rows, *rounds] if first == 0 else rounds))
        tables = dict(model.journal.tables)
        before = {n: table for n, table in self._before.items() if n not in stretch.seals}
        fresh = dict(self._arrow.contents(held, tables, before if first else {}))
        self._before, seals = tables, {}
        differing: list[tuple[int, str]] = []
        for name in dict.fromkeys([*stretch.seals, *fresh]):
            path, content = self._folder / parts.part_name(name, first), fresh.get(name)
            if name in stretch.seals and self._is_sound(name, stretch):
                stored = pq.read_table(path)
                seals[name] = stretch.seals[name] or parts.seal_of(path, len(stored))
                if name == "lines" and self._manifest["format_version"] == 1:
                    # Format 1 stored `in_service` as True for a line behind an open switch.
                    stored = stored.select([c for c in stored.column_names if c != "in_service"])
                if name not in _NARRATION and (row := _first_difference(stored, content)) >= 0:
                    differing.append((_round_of(stored, row, first), name))
            elif content is None:
                if stretch.indexed:
                    differing.append((first, name))
            elif name not in stretch.seals and (stretch.indexed or name not in self._known):
                # The run never wrote this part. A table that it did not know is no difference.
                if len(content) and name in self._known and name not in _NARRATION:
                    differing.append((_round_of(content, 0, first), name))
            else:
                path.parent.mkdir(exist_ok=True)
                self._drafts[path] = layout.draft_of(path)
                seals[name] = write_part(content, self._drafts[path])
                if self._manifest.get("by_hand") and seals[name] != stretch.seals.get(name):
                    differing.append((first, name))
        if differing:
            raise self._refusal(*min(differing))
        self.stretches.append(replace(stretch, seals=seals))

    def commit(self) -> list[str]:
        """Put the mended parts in place, and name them."""
        for path, draft in self._drafts.items():
            layout.publish(draft, path)
        if self._manifest["format_version"] > 1:
            parts.write_index(self._folder, self.stretches)
        return [path.relative_to(self._folder).as_posix() for path in self._drafts]

    def discard(self) -> None:
        for draft in self._drafts.values():
            draft.unlink(missing_ok=True)

    @property
    def _known(self) -> Sequence[str]:
        return list(self._manifest["tables"])

    def _is_sound(self, table: str, stretch: parts.Stretch) -> bool:
        try:
            parts.check_part(self._folder, table, stretch)
        except DamageError:
            return False
        return True

    def _refusal(self, round_: int, table: str) -> InputError:
        if self._manifest.get("by_hand") or "changes" in self._known:
            cause = "Its model was stepped or changed by hand, which its scenario does not repeat."
        else:
            cause = (
                "Its scenario, a table or the software has changed since. Use the versions in its "
                f"{layout.MANIFEST}, or run its {layout.SCENARIO} anew."
            )
        return InputError(
            f"{self._folder}: round {round_} does not come out as it was stored in `{table}`, so "
            f"the run cannot be continued, and is left as it was. {cause}"
        )


def _round_of(rows: pa.Table, row: int, otherwise: int) -> int:
    if "round" in rows.column_names and row < len(rows):
        return int(rows["round"][row].as_py() or 0)
    return otherwise


def _first_difference(stored: pa.Table, fresh: pa.Table | None) -> int:
    """The first row that differs in a stored column by more than rounding, or else -1."""
    common = min(len(stored), 0 if fresh is None else len(fresh))
    rows = [common] if max(len(stored), 0 if fresh is None else len(fresh)) > common else []
    for name in stored.column_names if fresh is not None and common else ():
        assert fresh is not None
        if name in _NARRATING_COLUMNS:
            continue
        if name not in fresh.column_names:
            rows += [0] if stored[name].null_count < len(stored) else []
            continue
        ours, theirs = stored[name][:common], fresh[name][:common]
        if pa.types.is_floating(ours.type) and pa.types.is_floating(theirs.type):
            same = np.isclose(ours.to_numpy(), theirs.to_numpy(), _SHARE, _TOLERANCE, True)
        else:
            try:
                theirs = theirs.cast(ours.type)
            except pa.ArrowException:
                return 0
            if ours.equals(theirs):
                continue
            same = np.array([a == b for a, b in zip(ours, theirs, strict=True)])
        rows += np.flatnonzero(~same)[:1].tolist()
    return min(rows, default=-1)
