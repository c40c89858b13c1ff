"""A price or load series from a publisher's download or a plain table."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gridbazaar.environment.arrays import Floats, Ints
from gridbazaar.environment.errors import InputError, suggest
from gridbazaar.environment.inputs.readers.intervals import dated_sheet, plain_spans
from gridbazaar.environment.inputs.readers.numbers import looks_numeric
from gridbazaar.environment.inputs.readers.options import Options
from gridbazaar.environment.inputs.readers.publishers import Publisher, recognise
from gridbazaar.environment.inputs.readers.sheets import Sheet, read_cells, simplified
from gridbazaar.environment.inputs.readers.timestamps import looks_dated

_PLAIN = Publisher(
    "a plain table", (), plain_spans, location=("location|node|zone|region|area|hub",)
)


@dataclass(frozen=True)
class Series:
    """Intervals in time order that do not overlap. NaN marks a missing value."""

    name: str
    layout: str
    starts_s: Floats
    ends_s: Floats
    values: Floats
    lines: Ints


def read_series(path: Path, quantity: str, options: Options) -> Series:
    """`quantity` is "price" or "load", and picks the column of a download that has both."""
    sheet = dated_sheet(read_cells(path))
    publisher = recognise(sheet) or _PLAIN
    if publisher is not _PLAIN and options.timestamps:
        raise InputError(
            f"is from {publisher.name}, whose convention is known. Remove the `timestamps` key."
        )
    for pattern, wanted in publisher.only:
        if (column := sheet.find(pattern)) is not None:
            sheet = sheet.keep([text.lower() == wanted for text in sheet.text(column)])
    if not sheet.rows:
        raise InputError(f"has none of the rows that hold {publisher.name}'s full, current prices.")
    place = sheet.find(*publisher.location)
    if place is not None and (
        publisher is not _PLAIN or not any(map(looks_numeric, sheet.text(place)))
    ):
        sheet, name = _at_location(sheet, place, options.location), options.column
    else:
        name = options.column or options.location
    spans = publisher.spans(sheet, options)
    column = _value_column(sheet, spans.columns, name, publisher, quantity)
    german = publisher.name == "SMARD" and sheet.delimiter and sheet.find("datum.*") is not None
    values = sheet.numbers(
        column, options.decimal or ("," if german and sheet.delimiter == ";" else None)
    )
    order = time_order(spans.starts_s, values, sheet.lines)
    starts_s = spans.starts_s[order]
    ends_s = np.minimum(starts_s + spans.lengths_s[order], np.append(starts_s[1:], np.inf))
    return Series(
        sheet.header[column], publisher.name, starts_s, ends_s, values[order], sheet.lines[order]
    )


def time_order(times_s: Floats, values: Floats, lines: Ints) -> Ints:
    """The rows by time, without the empty ones of a skipped hour."""
    skipped = np.isnan(times_s)
    if (filled := lines[skipped & ~np.isnan(values)]).size:
        raise InputError(
            f"line {filled[0]}: the clocks skip its time. If the file keeps standard time "
            'all year, set `timezone` to a fixed zone, such as "Etc/GMT+5" for UTC-5.'
        )
    order = np.flatnonzero(~skipped)[times_s[~skipped].argsort(kind="stable")]
    if (twice := np.flatnonzero(np.diff(times_s[order]) == 0)).size:
        first, second = lines[order][twice[0] : twice[0] + 2]
        raise InputError(f"lines {first} and {second} have the same time. Keep one of them.")
    return order


def _at_location(sheet: Sheet, column: int, wanted: str | None) -> Sheet:
    texts = sheet.text(column)
    names = list(dict.fromkeys(texts))
    if wanted is None:
        if len(set(map(str.casefold, names))) > 1:
            shown = ", ".join(names[:12]) + ", ..." * (len(names) > 12)
            raise InputError(
                f"has {len(names)} locations ({shown}). Choose one with the `location` key."
            )
        return sheet
    chosen = [text.casefold() == wanted.strip().casefold() for text in texts]
    if not any(chosen):
        raise InputError(f"has no location '{wanted}'. {suggest(wanted, names)}")
    return sheet.keep(chosen)


def _value_column(
    sheet: Sheet, times: tuple[int, ...], name: str | None, publisher: Publisher, quantity: str
) -> int:
    columns = [
        i
        for i in range(len(sheet.header))
        if i not in times and any(looks_numeric(t) and not looks_dated(t) for t in sheet.text(i))
    ]
    if len(columns) > 1 and not sheet.header[columns[0]] and columns[0] < min(times, default=0):
        columns.pop(0)  # the row numbers that pandas writes
    names = [sheet.header[i] for i in columns]
    if not columns:
        raise InputError("has no numbers beside its timestamps. Add a column of values.")
    if name is not None:
        # A unit in brackets, and whatever follows it, may be left out.
        exact = [i for i in columns if simplified(sheet.header[i]) == simplified(name)]
        columns = exact or [
            i
            for i in columns
            if simplified(re.split(r"\[|\((?=.*[/W°])", sheet.header[i])[0]) == simplified(name)
        ]
        if not columns:
            raise InputError(f"has no column '{name}'. {suggest(name, names)}")
    elif (usual := sheet.find(*getattr(publisher, quantity))) is not None and _fits(
        sheet, publisher, quantity
    ):
        return usual
    elif publisher is not _PLAIN and (
        publisher.name != "SMARD" or not _fits(sheet, publisher, quantity)
    ):
        raise InputError(
            f"is from {publisher.name}, but holds no {quantity}. To read one of its columns "
            f"({', '.join(names)}) all the same, name it with the `column` key."
        )
    if len(columns) > 1:
        raise InputError(
            f"has several value columns ({', '.join(names)}). Choose one with the `column` key."
        )
    return columns[0]


def _fits(sheet: Sheet, publisher: Publisher, quantity: str) -> bool:
    """CAISO's and SMARD's prices and loads have columns of the same names."""
    if publisher.name == "CAISO":
        return (sheet.find("lmptype") is not None) == (quantity == "price")
    if publisher.name == "SMARD":
        return any("/MWH" in name.upper() for name in sheet.header) == (quantity == "price")
    return True
