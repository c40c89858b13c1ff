"""The filled cells of an xlsx workbook, read row by row, whatever size its sheets claim."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gridbazaar.environment.errors import InputError
from gridbazaar.environment.inputs.ceilings import MOST_CELLS, refuse_above, refuse_huge_file

_LAST_ROW = 1_048_576

NumberedRows = list[tuple[int, tuple[Any, ...]]]


def read_workbook(path: Path) -> dict[str, NumberedRows]:
    """By sheet, the rows that hold a value, up to their last one. A formula gives its result."""
    from openpyxl import load_workbook

    refuse_huge_file(path)
    sheets, cells = dict[str, NumberedRows](), 0
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book = load_workbook(file, read_only=True, data_only=True, keep_links=False)
            for sheet in book.worksheets:
                sheets[sheet.title] = []
                for number, row in _filled_rows(sheet):
                    cells += len(row)
                    refuse_above(MOST_CELLS, cells, "cells")
                    sheets[sheet.title].append((number, row))
    except InputError:
        raise
    except Exception as error:  # a damaged file can raise anything in the library
        raise InputError(
            f"is not a readable xlsx file ({error}). If it is a zip archive, unpack it."
        ) from None
    return sheets


def _filled_rows(sheet: Any) -> Iterator[tuple[int, tuple[Any, ...]]]:
    sheet.reset_dimensions()  # or else every row is padded to the farthest formatted cell
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        if number > _LAST_ROW:
            raise InputError(
                f"sheet {sheet.title} has more rows than a workbook can. Save it anew."
            )
        left, width = len(row) - row.count(None), 0
        while left:
            left -= row[width] is not None
            width += 1
        if width:
            yield number, tuple(row[:width])
