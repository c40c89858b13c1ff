"""Tables as CSV that a spreadsheet opens safely."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from gridbazaar.analysis.folder import RunFolder, edited_parts, pieces
from gridbazaar.simulation.store.folder import atomically, refuse_if_used

_FORMULA = r"^(\s*[=+\-@]|[\t\r])"


def export(run: RunFolder, out: Path, tables: Sequence[str] = ()) -> list[Path]:
    """A file for each table, written a piece at a time. A damaged table stops it beforehand."""
    refuse_if_used(out)
    names = list(dict.fromkeys(tables or run.tables))
    edited_parts(run, names)
    out.mkdir(parents=True, exist_ok=True)
    for name in names:
        with atomically(out / f"{name}.csv") as draft, draft.open("wb") as file:
            for number, piece in enumerate(pieces(run, name)):
                _write(piece.to_pandas(), file, number == 0)
    return [out / f"{name}.csv" for name in names]


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    with atomically(path) as draft, draft.open("wb") as file:
        _write(frame, file, True)


def _write(frame: pd.DataFrame, file: Any, header: bool) -> None:
    """Text that a spreadsheet would take for a formula gets an apostrophe in front."""
    times = frame.select_dtypes("datetimetz")
    frame = frame.assign(
        **{name: times[name].map(pd.Timestamp.isoformat).astype(str) for name in times}
    )
    table = pa.Table.from_pandas(frame, preserve_index=False)
    columns = [
        _guarded(column)
        if pa.types.is_string(column.type) or pa.types.is_large_string(column.type)
        else column
        for column in table.columns
    ]
    names = _guarded(pa.array(table.column_names)).to_pylist()
    options = pyarrow.csv.WriteOptions(include_header=header)
    pyarrow.csv.write_csv(pa.table(columns, names), file, options)


def _guarded(texts: Any) -> Any:
    return pc.replace_substring_regex(texts, _FORMULA, r"'\1")
