"""A CSV, xlsx or Parquet file as rows of text."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gridbazaar.environment.arrays import Bools, Ints
from gridbazaar.environment.errors import InputError
from gridbazaar.environment.inputs.ceilings import MOST_CELLS, refuse_above
from gridbazaar.environment.inputs.readers.text import first_bytes, read_lines
from gridbazaar.environment.inputs.readers.texts import Texts, texts_of
from gridbazaar.environment.inputs.readers.workbooks import read_workbook

_WRAPPED = re.compile(r'"((?:[^"]|"")*+)"[,;\t]*\n?')
_RULE = re.compile(r"\|[-:| ]*--[-:| ]*\n?")  # under the header of a Markdown table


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
        return _gathered(_workbook_rows(path, one_table), "")
    if mark == b"PAR1":
        return _from_parquet(path)
    if mark == b"\xd0\xcf\x11\xe0":
        raise InputError("is an old xls workbook, or a locked one. Save it as xlsx or CSV.")
    return _from_text(read_lines(path))


def _gathered(rows: Iterable[tuple[int, list[str]]], delimiter: str) -> Cells:
    """Rows become Arrow a batch at a time, and lose the empty cells at their ends."""
    texts, starts, widths, lines = [], [], [], []
    done, blank_ends = 0, dict[int, int]()
    for batch in _batches(rows):
        cells = pc.utf8_trim_whitespace(texts_of([cell for _, row in batch for cell in row]))
        edges = np.cumsum([0, *(len(row) for _, row in batch)])
        filled = np.append(-1, np.flatnonzero(pc.binary_length(cells).to_numpy()))
        width = filled[np.searchsorted(filled, edges[1:]) - 1] + 1 - edges[:-1]
        if len(blank_ends) < 1000:
            blanks = (np.diff(edges) - width).tolist()
            blank_ends |= {line: count for (line, _), count in zip(batch, blanks, strict=True)}
        texts.append(cells)
        starts.append((done + edges[:-1])[width > 0].astype(np.int32))
        widths.append(width[width > 0].astype(np.int32))
        lines.append(np.array([line for line, _ in batch], np.int32)[width > 0])
        done += len(cells)
    first, count, line = (
        np.concatenate([np.zeros(0, np.int32), *a]) for a in (starts, widths, lines)
    )
    whole = pa.concat_arrays([*texts, texts_of([""])])
    texts.clear()
    pa.default_memory_pool().release_unused()
    return Cells(whole, first, count, line, delimiter, (), blank_ends)


def _batches(rows: Iterable[tuple[int, list[str]]]) -> Iterator[list[tuple[int, list[str]]]]:
    batch, size = [], 0
    for row in rows:
        batch.append(row)
        size += len(row[1]) + 1
        if size > 20_000:
            yield batch
            batch, size = [], 0
    yield batch


def _from_text(source: Iterator[str]) -> Cells:
    comments = list[Row]()

    def without_comments() -> Iterator[str]:
        for number, line in enumerate(source, 1):
            if line[:1] in "#`|" and (line.startswith(("#", "```")) or _RULE.fullmatch(line)):
                comments.extend([Row(number, [line.strip("# \n")])] * (len(comments) < 200))
                line = "\n"
            yield line

    lines = without_comments()
    head = list(islice(lines, 1000))
    lines, sample = chain(head, lines), [line for line in head if line.strip(" \t,;|\n")]
    if 2 * sum(bool(_WRAPPED.fullmatch(line)) for line in sample) > len(sample):
        # A spreadsheet took each line for one cell, and saved it in quotes.
        lines, sample = map(_unwrapped, lines), list(map(_unwrapped, sample))
    delimiter = _delimiter(sample)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        cells = _gathered(((reader.line_num, row) for row in reader), delimiter)
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} is not CSV: {error}.") from None
    return replace(cells, comments=tuple(comments))


def _unwrapped(line: str) -> str:
    found = _WRAPPED.fullmatch(line)
    return found[1].replace('""', '"') + "\n" if found else line


def _delimiter(sample: list[str]) -> str:
    """The first of tab, semicolon and bar that most rows hold, or else the comma."""
    lines = [re.sub(r'"[^"]*"', "0", line[:100_000]) for line in sample]
    rows = [line for line in lines if re.search(r"\d\d[-/.:]\d\d?[-/.:]\d|\d{8}", line)]
    rows = rows if len(rows) > 3 and 2 * len(rows) > len(lines) - 40 else lines[-21:]
    for mark in "\t;|":
        if 2 * sum(mark in line for line in rows) > len(rows):
            first = next(i for i, line in enumerate(lines) if mark in line)
            commas = {line.count(",") for line in lines[max(first - 1, 0) : first + 2]}
            # Commas that part the header and the rows alike outrank a mark within one cell.
            if len(commas) > 1 or commas.pop() <= lines[first].count(mark):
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
