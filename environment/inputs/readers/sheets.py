"""A CSV, xlsx or Parquet file as rows of text."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gridbazaar.environment.arrays import Floats, Ints
from gridbazaar.environment.errors import InputError
from gridbazaar.environment.inputs.ceilings import refuse_huge_file
from gridbazaar.environment.inputs.readers.numbers import parse_numbers
from gridbazaar.environment.inputs.readers.text import read_text


class Row(NamedTuple):
    line: int
    cells: list[str]


def simplified(name: str) -> str:
    """A header without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold())


@dataclass(frozen=True)
class Sheet:
    """`titles` are the rows above the header. Every row is as long as the header."""

    header: list[str]
    rows: list[Row]
    titles: list[Row]
    delimiter: str

    @property
    def lines(self) -> Ints:
        return np.array([row.line for row in self.rows], dtype=np.int64)

    def find(self, *patterns: str) -> int | None:
        """The first column whose simplified name matches the first pattern that any matches."""
        names = [simplified(name) for name in self.header]
        return next(
            (i for p in patterns for i, name in enumerate(names) if re.fullmatch(p, name)), None
        )

    def text(self, column: int) -> list[str]:
        return [row.cells[column] for row in self.rows]

    def numbers(self, column: int, decimal: str | None = None) -> Floats:
        return parse_numbers(self.text(column), self.lines, self.delimiter, decimal)

    def keep(self, chosen: Sequence[bool]) -> "Sheet":
        rows = [row for row, kept in zip(self.rows, chosen, strict=True) if kept]
        return Sheet(self.header, rows, self.titles, self.delimiter)


@dataclass(frozen=True)
class Cells:
    """The rows that are not empty. The delimiter is "" where numbers were never text."""

    rows: list[Row]
    delimiter: str

    def under(self, index: int) -> Sheet:
        """The sheet whose header is row `index`, or that has none if that is -1."""
        rows = self.rows[index + 1 :]
        header = self.rows[index].cells if index >= 0 else [""] * len(rows[0].cells)
        for line, cells in rows:
            if any(cells[len(header) :]):
                raise InputError(
                    f"line {line} has more cells than the header's {len(header)}. "
                    "Name every column, and quote any number that holds a comma."
                )
        padding = [""] * len(header)
        rows = [Row(line, (cells + padding)[: len(header)]) for line, cells in rows]
        return Sheet(header, rows, self.rows[: max(index, 0)], self.delimiter)

    def under_header_with(self, *names: str) -> Sheet | None:
        for index, row in enumerate(self.rows[:50]):
            if set(names) <= set(map(simplified, row.cells)):
                return self.under(index)
        return None


def read_cells(path: Path) -> Cells:
    refuse_huge_file(path)
    try:
        with path.open("rb") as file:
            mark = file.read(4)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}.") from None
    if mark not in (b"PK\x03\x04", b"PAR1"):
        return _from_text(read_text(path))
    try:
        table = _from_parquet(path) if mark == b"PAR1" else _from_workbook(path)
    except InputError:
        raise
    except Exception as error:  # a damaged file can raise anything in either library
        raise InputError(
            f"is not a readable xlsx or Parquet file ({error}). If it is a zip archive, unpack it."
        ) from None
    rows = (Row(line, [_as_text(cell) for cell in cells]) for line, cells in enumerate(table, 1))
    return Cells([row for row in rows if any(row.cells)], "")


def _from_text(text: str) -> Cells:
    lines = ["" if line.startswith(("#", "```")) else line for line in text.split("\n")]
    last = [re.sub(r'"[^"]*"', "", line) for line in lines if line.strip(" \t,;|")][-21:]
    found = Counter(mark for line in last for mark in "\t;|," if mark in line)
    delimiter = next((mark for mark in "\t;|," if 2 * found[mark] > len(last)), ",")
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} is not CSV: {error}.") from None
    return Cells([row for row in rows if any(row.cells)], delimiter)


def _from_workbook(path: Path) -> list[Sequence[Any]]:
    from openpyxl import load_workbook

    with path.open("rb") as file:
        book = load_workbook(file, data_only=True)
    sheets = {sheet.title: list(sheet.values) for sheet in book.worksheets}
    filled = {
        name: rows for name, rows in sheets.items() if any(c is not None for r in rows for c in r)
    }
    if len(filled) > 1 and len({rows[0] for rows in filled.values()}) > 1:
        raise InputError(
            f"has several sheets ({', '.join(filled)}). Save the one to read on its own."
        )
    # Sheets with one header, such as a sheet for each month, are one table.
    return [row for i, rows in enumerate(filled.values()) for row in rows[min(i, 1) :]]


def _from_parquet(path: Path) -> list[Sequence[Any]]:
    import pandas as pd

    frame = pd.read_parquet(path)
    frame = frame.reset_index(drop=pd.api.types.is_integer_dtype(frame.index))
    return [
        list(frame.columns),
        *frame.astype(object).where(frame.notna(), None).to_numpy().tolist(),
    ]


def _as_text(cell: Any) -> str:
    if isinstance(cell, datetime) and cell.microsecond:  # a spreadsheet holds times as fractions
        cell = (cell + timedelta(seconds=0.5)).replace(microsecond=0)
    return (
        ""
        if cell is None
        else cell.isoformat()
        if hasattr(cell, "isoformat")
        else str(cell).strip()
    )
