"""A CSV, xlsx or Parquet file as rows of text."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from itertools import chain, groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gridbazaar.environment.arrays import Bools, Ints
from gridbazaar.environment.errors import InputError
from gridbazaar.environment.inputs.ceilings import MOST_CELLS, refuse_above
from gridbazaar.environment.inputs.readers.text import first_bytes, read_blocks
from gridbazaar.environment.inputs.readers.texts import Texts, texts_of
from gridbazaar.environment.inputs.readers.workbooks import read_workbook

_WRAPPED = re.compile(r' *"((?:[^"]|"")*+)"[,;\t ]*')
_SKIPPED = re.compile(r"#|```|\|[-:| ]*+$")  # a comment, or the markup around a Markdown table


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def text(self) -> str:
        return " ".join(filter(None, self.cells))


@dataclass(frozen=True)
class Cells:
    """The rows that are not empty, as runs of `texts`, whose last entry is an empty cell.

    The delimiter is "" where numbers were never text. `comments` are the lines that begin with #.
    """

    texts: Texts
    starts: Ints
    widths: Ints
    lines: Ints
    delimiter: str
    comments: tuple[Row, ...] = ()
    blank_ends: dict[int, int] = field(default_factory=dict)
    """By line, for the first rows, how many empty cells followed the last filled one."""

    def __len__(self) -> int:
        return self.lines.size

    def __getitem__(self, rows: slice | Ints | Bools) -> "Cells":
        return replace(
            self, starts=self.starts[rows], widths=self.widths[rows], lines=self.lines[rows]
        )

    def row(self, index: int) -> Row:
        cells = self.texts.slice(int(self.starts[index]), int(self.widths[index]))
        return Row(int(self.lines[index]), cells.to_pylist())

    def header(self, index: int) -> list[str]:
        """A row with the empty cells at its end, which are columns without names."""
        return self.row(index).cells + [""] * self.blank_ends.get(int(self.lines[index]), 0)

    def rows(self) -> Iterator[Row]:
        return map(self.row, range(len(self)))

    def column(self, index: int) -> Texts:
        places = np.where(index < self.widths, self.starts + index, len(self.texts) - 1)
        return self.texts.take(places)


def cells_of_columns(columns: Sequence[Texts], lines: Ints, delimiter: str) -> Cells:
    count, width = lines.size, len(columns)
    by_row = np.arange(count * width, dtype=np.int32).reshape(width, count).T.ravel()
    texts = pa.concat_arrays([*columns, texts_of([""])]).take(np.append(by_row, by_row.size))
    return Cells(texts, np.arange(count) * width, np.full(count, width), lines, delimiter)


def read_cells(path: Path, one_table: bool = False) -> Cells:
    """A workbook's sheets follow each other. For `one_table` they must have the same first row."""
    mark = first_bytes(path, 4)
    if mark == b"PK\x03\x04":
        return _gathered([_batch(list(_workbook_rows(path, one_table)))], "")
    if mark == b"PAR1":
        return _from_parquet(path)
    if mark == b"\xd0\xcf\x11\xe0":
        raise InputError("is an old xls workbook, or a locked one. Save it as xlsx or CSV.")
    return _from_text(read_blocks(path))


class _Batch(NamedTuple):
    """The cells of some rows end to end, the edges between the rows, and their lines."""

    cells: Texts
    edges: Ints
    lines: Ints


def _batch(rows: list[tuple[int, list[str]]]) -> _Batch:
    cells = texts_of([cell for _, row in rows for cell in row])
    edges = np.cumsum([0, *(len(row) for _, row in rows)])
    return _Batch(cells, edges, np.array([line for line, _ in rows], np.int64))


def _gathered(batches: Iterable[_Batch], delimiter: str) -> Cells:
    """Rows lose the empty cells at their ends. Buffers grow in place, so nothing is held twice."""
    data, offsets, starts, widths, lines = (bytearray() for _ in range(5))
    done, blank_ends = 0, dict[int, int]()
    for untrimmed, edges, numbers in batches:
        cells = pc.utf8_trim_whitespace(untrimmed)
        filled = np.append(-1, np.flatnonzero(pc.binary_length(cells).to_numpy()))
        width = filled[np.searchsorted(filled, edges[1:]) - 1] + 1 - edges[:-1]
        blanks = np.diff(edges) - width
        for row in np.flatnonzero((blanks > 0) & (width > 0))[: max(1000 - len(blank_ends), 0)]:
            blank_ends[int(numbers[row])] = int(blanks[row])
        sizes = pc.binary_length(cells).to_numpy()
        offsets += (len(data) + np.cumsum(sizes) - sizes).astype(np.int32).tobytes()
        data += memoryview(cells.buffers()[2] or b"")[: sizes.sum()]
        for buffer, added in ((starts, done + edges[:-1]), (widths, width), (lines, numbers)):
            buffer += added[width > 0].astype(np.int32).tobytes()
        done += len(cells)
    offsets += np.full(2, len(data), np.int32).tobytes()
    texts = pa.StringArray.from_buffers(done + 1, pa.py_buffer(offsets), pa.py_buffer(data))
    narrow: Any = np.int32  # half the memory, and a file within the limit needs no more
    first, count, line = (np.frombuffer(each, narrow) for each in (starts, widths, lines))
    return Cells(texts, first, count, line, delimiter, (), blank_ends)


def _from_text(blocks: Iterator[str]) -> Cells:
    first, comments = next(blocks, ""), list[Row]()
    sample = [
        line
        for line in first.split("\n", 1000)[:1000]
        if line.strip(" \t,;|") and not _SKIPPED.match(line)
    ]
    # A spreadsheet may have taken each line for one cell, and saved it in quotes.
    wrapped = 2 * sum(bool(_WRAPPED.fullmatch(line)) for line in sample) > len(sample)
    delimiter = _delimiter(list(map(_unwrapped, sample)) if wrapped else sample)

    def batches() -> Iterator[_Batch]:
        above = 0
        for block in chain([first], blocks):
            lines = block.removesuffix("\n").split("\n")
            if any(mark in block for mark in ("#", "```", "--")):
                for index in [i for i, line in enumerate(lines) if _SKIPPED.match(line)]:
                    comments.append(Row(above + index + 1, [lines[index].strip("# ")]))
                    lines[index] = ""
                del comments[200:]
            if '"' in block:
                yield _quoted(map(_unwrapped, lines) if wrapped else lines, delimiter, above)
            else:
                rows = pc.split_pattern(texts_of(lines), delimiter)
                yield _Batch(rows.values, rows.offsets.to_numpy(), above + 1 + np.arange(len(rows)))
            above += len(lines)

    cells = _gathered(batches(), delimiter)
    return replace(cells, comments=tuple(comments))


def _quoted(lines: Iterable[str], delimiter: str, above: int) -> _Batch:
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    cells, edges, numbers = list[str](), [0], []
    try:
        for row in reader:
            cells += row
            edges.append(len(cells))
            numbers.append(reader.line_num)
    except csv.Error as error:
        raise InputError(f"line {above + reader.line_num} is not CSV: {error}.") from None
    return _Batch(texts_of(cells), np.array(edges), above + np.array(numbers, np.int64))


def _unwrapped(line: str) -> str:
    found = _WRAPPED.fullmatch(line)
    return found[1].replace('""', '"') if found else line


def _delimiter(sample: list[str]) -> str:
    """The first of tab, semicolon and bar that parts most of the table, or else the comma."""
    lines = [re.sub(r'"[^"]*"', "0", line[:10_000]) for line in sample]
    digits = [len(re.findall(r"\d", line[:200])) for line in lines]

    def weight(mark: str) -> int:
        """The most digits in any unbroken run of lines with the mark. Titles have few."""
        runs = groupby(zip(lines, digits, strict=True), lambda pair: mark in pair[0])
        return max((sum(n + 1 for _, n in run) for holds, run in runs if holds), default=0)

    weights = {mark: weight(mark) for mark in "\t;|,"}
    for mark in "\t;|":
        if 2 * weights[mark] > max(weights.values()):
            first = next(i for i, line in enumerate(lines) if mark in line)
            near = lines[max(first - 1, 0) : first + 2]
            commas = {line.count(",") for line in near}
            # Commas that part the header and the rows alike outrank a mark within one cell.
            is_title = near[0].count(",") == near[0].count(", ") == 1
            if len(commas) > 1 or is_title or commas.pop() <= near[0].count(mark):
                return mark
    return ","


def _workbook_rows(path: Path, one_table: bool) -> Iterator[tuple[int, list[str]]]:
    sheets = {name: rows for name, rows in read_workbook(path).items() if rows}
    if one_table and len({rows[0][1] for rows in sheets.values()}) > 1:
        raise InputError(
            f"has several sheets ({', '.join(sheets)}). Save the one to read on its own."
        )
    above = 0
    for rows in sheets.values():
        width = max(len(row) for _, row in rows[:1000])
        for number, row in rows[bool(one_table and above) :]:
            blanks = [""] * (width - len(row)) * (number < rows[0][0] + 50)  # it may be the header
            yield above + number, [*map(_as_text, row), *blanks]
        above += rows[-1][0]


def _from_parquet(path: Path) -> Cells:
    from pyarrow import parquet

    try:
        shape = parquet.read_metadata(path)
        refuse_above(MOST_CELLS, shape.num_rows * shape.num_columns, "cells")
        frame = pd.read_parquet(path)
        frame = frame.reset_index(drop=pd.api.types.is_integer_dtype(frame.index))
        columns = [
            pa.concat_arrays([texts_of([_as_text(name)]), _column_texts(column)])
            for name, column in frame.items()
        ]
    except InputError:
        raise
    except Exception as error:  # a damaged file can raise anything in the library
        raise InputError(f"is not a readable Parquet file ({error}).") from None
    filled = np.append(True, frame.notna().any(axis=1))
    return cells_of_columns(columns, np.arange(len(frame) + 1) + 1, "")[filled]


def _column_texts(column: "pd.Series[Any]") -> Texts:
    if column.dtype.kind == "M":
        column = column.dt.tz_convert("UTC") if column.dt.tz else column
        column = column.dt.round("s").dt.as_unit("s")
    elif column.dtype.kind == "f":
        column = column.astype(float)
    elif column.dtype.kind not in "iu":
        return texts_of(list(map(_as_text, column.astype(object).where(column.notna(), None))))
    return pa.array(column).cast(pa.string()).fill_null("")


def _as_text(cell: Any) -> str:
    if isinstance(cell, datetime) and cell.microsecond and cell.year < 9999:
        cell = (cell + timedelta(seconds=0.5)).replace(microsecond=0)  # it was a fraction of a day
    if isinstance(cell, timedelta):
        return "{}:{:02}".format(*divmod(round(cell.total_seconds() / 60), 60))
    if hasattr(cell, "isoformat"):
        return str(cell.isoformat())
    return "" if cell is None else str(cell).strip()
