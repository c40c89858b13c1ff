"""Prices, loads and profiles from a publisher's download or a plain table."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from gridbazaar.environment.arrays import Floats, Ints
from gridbazaar.environment.errors import InputError, suggest
from gridbazaar.environment.inputs.memory import remembered
from gridbazaar.environment.inputs.readers import units
from gridbazaar.environment.inputs.readers.cells import read_cells
from gridbazaar.environment.inputs.readers.headers import simplified
from gridbazaar.environment.inputs.readers.intervals import describe_steps, spans_s, which_edge
from gridbazaar.environment.inputs.readers.numbers import (
    MISSING,
    NUMERIC,
    looks_numeric,
    parse_numbers,
)
from gridbazaar.environment.inputs.readers.options import Options
from gridbazaar.environment.inputs.readers.publishers import PLAIN, SERIES, Publisher, recognise
from gridbazaar.environment.inputs.readers.sheets import Sheet
from gridbazaar.environment.inputs.readers.tables import (
    SUMMARY,
    NotHereError,
    find_tables,
    lengthened,
    read_each,
)
from gridbazaar.environment.inputs.readers.texts import distinct, matching, sparing_memory
from gridbazaar.environment.inputs.readers.times import describe_times, read_times, time_columns

Wanted = Callable[[list[str]], bool]


@dataclass(frozen=True)
class Series:
    """Intervals in time order that do not overlap. NaN marks a missing value.

    `account` says how the file was read. `peak` is the highest value of all of it.
    """

    name: str
    layout: str
    starts_s: Floats
    ends_s: Floats
    values: Floats
    lines: Ints
    unit: str | None = None
    peak: float = 0.0
    account: str = ""
    notices: tuple[str, ...] = ()


@remembered
@sparing_memory()
def read_columns(
    path: Path, quantity: str, options: Options, wanted: Wanted | None
) -> tuple[Series, ...]:
    """A "price" in money per MWh, a "load" in any unit of power, or a "profile".

    A profile is in kW if its `unit` is given, and as written if that is None. One column is read,
    or every column of numbers in a plain table, if `wanted` agrees to their names.
    """
    sheets = find_tables(read_cells(path))
    found = read_each(sheets, lambda sheet: _table(sheet, quantity, options, wanted))
    named = [each for each in found if units.names_quantity(each[0].name, quantity)]
    if len(found) > 1 and len(named) != 1:
        raise InputError(
            f"has several tables or sheets ({', '.join(each[0].name for each in found)}). "
            "Choose one's column with the `column` key, or save it on its own."
        )
    return (named or found)[0]


def _table(
    sheet: Sheet, quantity: str, options: Options, wanted: Wanted | None
) -> tuple[Series, ...]:
    publisher = recognise(sheet, SERIES)
    sheet, place = chosen_rows(sheet, publisher, options)
    notices = []
    if options.location and options.column and not place:
        notices.append("it has no locations, so the `location` key is not used")
    name = options.column or (None if place else options.location)
    beside = unit_beside(sheet)
    sheet = lengthened(sheet)
    _value_columns(sheet, tuple(time_columns(sheet)), name)  # is this the table, before its times?
    times = read_times(sheet, publisher, options)
    columns = _value_columns(sheet, times.columns, name)
    several = bool(wanted and publisher is PLAIN and wanted([sheet.header[i] for i in columns]))
    if not several:
        columns = [_one_column(sheet, columns, bool(name), publisher, quantity)]
    elif not name:
        _refuse_misleading_columns(sheet, columns, quantity)
    numbers = _numbers(sheet, columns, publisher, options)
    edge = which_edge(times, sheet, publisher, options)
    filled = np.asarray(np.isfinite(numbers).any(axis=0))
    order, starts_s, ends_s = spans_s(times, edge, sheet.lines, publisher, filled)
    lines, lengths_s = sheet.lines[order], ends_s - starts_s
    told = (
        f"{describe_times(times, sheet)}, as the {'start and end' if times.ends else edge} of "
        f"intervals of {describe_steps(lengths_s)}"
    )
    found, notices = [], [*notices, *times.notices]
    del times, filled  # these are large in a large file
    for column, written in zip(columns, numbers, strict=True):
        label = sheet.label(column)
        if quantity == "price":
            unit = _price_unit(sheet, label, beside, publisher, options)
            values = unit.convert(written[order], lengths_s) if unit else written[order]
            said = f"in {unit.name}" if unit else "with no unit, taken as money per MWh"
            doubts = _doubts_of_prices(values, f"{label} {beside} {options.unit or ''}")
            doubts += _overruled(label, unit) if options.unit else []
        else:
            unit = units.power_unit(options.unit or label) or units.power_unit(beside)
            if not (unit or options.unit) and (quantity == "profile" or np.ptp(lengths_s)):
                unit = units.power_unit_in_notes(sheet.remarks)
            values, said, doubts = written[order], f"in {unit.name}" if unit else "with no unit", []
            if unit and (quantity == "profile" or (unit.amount and np.ptp(lengths_s))):
                values = unit.convert(values, lengths_s)
        if quantity == "load" and not several and (negative := lines[values < 0]).size:
            raise InputError(f"line {negative[0]}: a load shape cannot be negative.")
        title = f"'{sheet.header[column]}'" if sheet.header[column] else column + 1
        account = (
            f"as {publisher.name}{'' if publisher is PLAIN else ' data'}, "
            f"column {title}"
            f"{f' at {place}' if place else ''} "
            f"{said}; {told}"
        )
        peak = float(np.fmax.reduce(values, initial=0.0))
        rows = Series(sheet.header[column], publisher.name, starts_s, ends_s, values, lines)
        unit_name, remarks = unit.name if unit else None, (*notices, *doubts)
        found.append(replace(rows, unit=unit_name, peak=peak, account=account, notices=remarks))
    return tuple(found)


def chosen_rows(sheet: Sheet, publisher: Publisher, options: Options) -> tuple[Sheet, str | None]:
    """The rows of one place that hold the publisher's main figure, and that place, if any."""
    if publisher.only and (column := sheet.find(publisher.only[0])) is not None:
        sheet = sheet.keep(matching(sheet.column(column), publisher.only[1]))
        if not len(sheet):
            raise NotHereError(
                f"has none of the rows that hold {publisher.name}'s full, current prices."
            )
    sheet, place = _at_location(sheet, publisher, options.location)
    if publisher.never and (column := sheet.find(publisher.never[0])) is not None:
        main = ~matching(sheet.column(column), publisher.never[1])
        sheet = sheet.keep(main) if main.any() else sheet
    return sheet, place


def _at_location(
    sheet: Sheet, publisher: Publisher, wanted: str | None
) -> tuple[Sheet, str | None]:
    place = sheet.find(*publisher.location)
    if place is not None and publisher is PLAIN and looks_numeric(sheet.first[place]):
        place = None  # a column of values that is named after its place
    names = [] if place is None else distinct(sheet.column(place))[0]
    if wanted is None:
        if len(set(map(str.casefold, names))) > 1:
            shown = ", ".join(names[:12]) + ", ..." * (len(names) > 12)
            raise InputError(
                f"has {len(names)} locations ({shown}). Choose one with the `location` key."
            )
        return sheet, next(iter(names), None)
    others = [
        i
        for i, cell in enumerate(sheet.first[:100])
        if re.match(r"\.?[^\W\d]", cell)
        or re.search("(id|node|bus|location|zone)$", sheet.names[i])
    ]
    for column in [place] * (place is not None) + others:
        texts, of_row = distinct(sheet.column(column or 0))
        # ENTSO-E writes a zone like BZN|NL.
        fits = [
            wanted.strip().casefold() in (t.casefold(), t.casefold().partition("|")[2] or None)
            for t in texts
        ]
        if any(fits):
            return sheet.keep(np.array(fits)[of_row]), texts[fits.index(True)]
    if place is not None and (len(names) > 1 or not sheet.named(wanted)):
        raise NotHereError(f"has no location '{wanted}'. {suggest(wanted, names)}")
    return sheet, None


def _value_columns(sheet: Sheet, times: tuple[int, ...], name: str | None) -> list[int]:
    def holds_numbers(column: int) -> bool:
        if looks_numeric(sheet.first[column]):
            return True
        sample = sheet.cells[:200].column(column)
        texts = sheet.column(column) if matching(sample, MISSING).all() else sample
        return bool(matching(texts, NUMERIC).any())

    taken = {*times, *time_columns(sheet)}
    columns = [i for i in range(len(sheet.header)) if i not in taken and holds_numbers(i)]
    if len(columns) > 1 and not sheet.header[columns[0]] and columns[0] < min(times, default=0):
        columns.pop(0)  # the row numbers that pandas writes
    if not columns:
        raise NotHereError("has no numbers beside its timestamps. Add a column of values.")
    if name is None:
        return columns
    if not (named := [i for i in sheet.named(name) if i in columns]):
        raise NotHereError(
            f"has no column '{name}'. {suggest(name, [sheet.header[i] for i in columns])}"
        )
    return named


def _refuse_misleading_columns(sheet: Sheet, columns: list[int], quantity: str) -> None:
    """Where every column counts, one too few or too many would give others' values to each."""
    for cell in sheet.first:
        if re.fullmatch(f"{NUMERIC}[km]?wh?", cell, re.IGNORECASE):
            raise InputError(
                f"line {sheet.lines[0]}: '{cell}' is not a number. Put the unit in the header."
            )
    for i, name in enumerate(sheet.header) if quantity == "profile" else ():
        if i not in columns and units.power_unit(name):
            raise InputError(f"column '{name}' has no numbers. Fill it in, or delete it.")
    named = [sheet.header[i] for i in columns]
    totals = [name for name in named if re.fullmatch(f"{SUMMARY}([km]?wh?)?", simplified(name))]
    if 0 < len(totals) < len(named):
        raise InputError(f"column '{totals[0]}' looks like a total. Delete it, or rename it.")


def _one_column(
    sheet: Sheet, columns: list[int], asked: bool, publisher: Publisher, quantity: str
) -> int:
    names = ", ".join(sheet.header[i] for i in columns[:40])
    if not asked:
        pattern = publisher.columns.get(quantity)
        if pattern and (usual := sheet.find(pattern)) is not None:
            return usual
        fitting = [i for i in columns if units.names_quantity(sheet.label(i), quantity)]
        priced = any(units.names_quantity(sheet.label(i), "price") for i in columns)
        open_choice = "" in publisher.columns.values() and priced == (quantity == "price")
        if publisher is not PLAIN and not open_choice and not (fitting and quantity == "load"):
            raise NotHereError(
                f"is from {publisher.name}, but holds no {quantity}. To read one of its columns "
                f"({names}) all the same, name it with the `column` key."
            )
        columns = fitting if len(fitting) == 1 else columns
    if len(columns) > 1:
        raise InputError(f"has several value columns ({names}). Choose one with the `column` key.")
    return columns[0]


def _numbers(sheet: Sheet, columns: list[int], publisher: Publisher, options: Options) -> Floats:
    """By column and row. The publisher's decimal mark settles a doubt in a file as issued."""
    texts = pa.concat_arrays([sheet.column(i) for i in columns])
    lines, delimiter = np.tile(sheet.lines, len(columns)), sheet.cells.delimiter
    try:
        values = parse_numbers(texts, lines, delimiter, options.decimal)
    except InputError:
        as_issued = (delimiter == ";") == (publisher.decimal == ",")
        if options.decimal or not publisher.decimal or not as_issued:
            raise
        values = parse_numbers(texts, lines, delimiter, publisher.decimal)
    return values.reshape(len(columns), -1)


def unit_beside(sheet: Sheet) -> str:
    """What a column of units says."""
    if (column := sheet.find("(price|value|measure)?units?|uom|einheit")) is None:
        return "" if (currency := sheet.find("currency")) is None else sheet.first[currency]
    said = [text for text in distinct(sheet.column(column))[0] if text]
    if len(set(map(str.casefold, said))) > 1:
        raise InputError(f"has rows in different units ({', '.join(said[:5])}). Keep one.")
    return "".join(said[:1])


def _price_unit(
    sheet: Sheet, label: str, beside: str, publisher: Publisher, options: Options
) -> units.Unit | None:
    """From the `unit` key, the publisher, the header, a column of units, or else a title."""
    try:
        if given := options.unit or publisher.units.get("price"):
            return units.price_unit(f"[{given}]")
        if beside and not re.search("(?i)wh", label):
            label = f"{label} ({beside})"
        return units.price_unit(label) or units.price_unit_in_notes(sheet.remarks)
    except InputError as error:
        raise InputError(f"{str(error)[:-1]}, or give it as the `unit` key.") from None


def _overruled(label: str, unit: units.Unit | None) -> list[str]:
    """One `unit` key serves the import and the export file, though it may be meant for one."""
    with suppress(InputError):
        if (own := units.price_unit(label)) and own != unit:
            return [f"its header says {own.name}, but the `unit` key replaces that"]
    return []


def _doubts_of_prices(per_mwh: Floats, label: str) -> list[str]:
    """Wholesale prices are mostly tens of dollars or euros, and a few hundred in a crisis."""
    sample = per_mwh[:: 1 + per_mwh.size // 100_000]
    sizes = np.abs(sample[~np.isnan(sample)])
    usual = float(np.median(sizes)) if sizes.size else 0.0
    if usual > (1000 if units.is_like_dollars(label) else 500_000):
        return [f"its median price of {usual:g} per MWh is implausibly high: check its unit"]
    if usual > 0 and np.quantile(sizes, 0.9) < 1.5:
        return [f"its median price of {usual:g} per MWh is implausibly low: is it per kWh?"]
    return []
