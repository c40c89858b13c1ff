"""Finds the tables of a file among its titles, legends and totals, and makes wide ones long."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from gridbazaar.environment.arrays import Bools
from gridbazaar.environment.errors import InputError
from gridbazaar.environment.inputs.readers.cells import Cells, Row, cells_of_columns
from gridbazaar.environment.inputs.readers.headers import edge_in, simplified, words, zone_in
from gridbazaar.environment.inputs.readers.numbers import MISSING, NUMERIC, looks_numeric
from gridbazaar.environment.inputs.readers.sheets import Sheet
from gridbazaar.environment.inputs.readers.texts import matching, texts_of
from gridbazaar.environment.inputs.readers.timestamps import looks_dated, time_pattern

T = TypeVar("T")

DATE_PARTS = ("year|yr|yyyy|jahr", "month|mo|mm|monat", "day|dy|dd|tag")
SUMMARY = (
    "((grand|sub|zwischen) ?)?(totals?|totale|totaal|totalt|sum|summe|summa|somme|suma|gesamt"
    "|insgesamt|gesamtsumme|(gesamt)?ergebnis|average|avg|mean|mittelwert|durchschnitt|moyenne"
    "|median|minimum|maximum)"
)
_SLOT = re.compile(
    r"(?i)([a-z_ .]*?)[ _]?(\d\d?(?::\d\d)?[abx*]?)(?::00)?(?: ?[-–] ?\d\d?(:\d\d)?)?"
)
_NO_NAME = re.compile(r"(?i)\W*+(|local|units?)\W*+|[ymdhs\W]{6,}+")
_TYPES = {"string", "number", "date", "he", "h"}
_MOST_TITLES, _MOST_NOTES, _MOST_TABLES = 200, 100_000, 20


def find_tables(cells: Cells, apart: bool = False) -> list[Sheet]:
    """The tables with a time in each row. Those with one header are joined, unless `apart`."""
    groups: dict[object, tuple[Sheet, list[Cells]]] = {}
    notes, rest = list(cells.comments), cells
    for _ in range(_MOST_TABLES):
        if not (found := _first_row(rest)):
            break
        start, column, pattern = found
        timed = matching(rest.column(column), pattern)
        timed[:start], timed[start] = False, True  # Python knows more digits than RE2 does
        if pattern == NUMERIC:  # a wide table, whose header may be numbers too
            timed &= ~_repeats(rest, start - 1)
        edges = np.flatnonzero(np.diff(timed, prepend=False, append=False))
        if edges[-1] - timed.sum() > _MOST_NOTES:
            raise InputError(f"has no time in most rows after line {rest.lines[edges[1] - 1]}.")
        sheet, done = None, 0
        for first, end in edges.reshape(-1, 2):
            above = list(rest[done:first].rows())
            if sheet is None or _is_header(above[-1], sheet, column):
                sheet = _headed(above, rest[first:end], column)
            else:
                _refuse_damaged_rows(above, column)
            notes += above
            key = (*sheet.names, *sheet.units.values(), apart and sheet.lines[0])
            groups.setdefault(key, (sheet, []))[1].append(rest[first:end])
            done = end
        rest = rest[done:]
        if len(rest) and rest.column(column)[0].as_py()[:1].isdigit():
            _refuse_damaged_rows([rest.row(0)], column)
    if not groups:
        raise InputError(
            "no row holds a timestamp and a value. Write rows like 2022-07-19T00:00:00-05:00,41.5."
        )
    notes += rest[:_MOST_TITLES].rows()
    return [replace(sheet, cells=_joined(runs), notes=notes) for sheet, runs in groups.values()]


def read_each(sheets: list[Sheet], read: Callable[[Sheet], T]) -> list[T]:
    """What can be read from any of the tables. If nothing, the error of the longest."""
    results, errors = [], []
    for sheet in sorted(sheets, key=len, reverse=True)[:_MOST_TABLES]:
        try:
            results.append(read(sheet))
        except NotHereError as error:
            errors.append(error)
    if not results:
        raise InputError(str(errors[0]))
    return results


class NotHereError(InputError):
    """A table does not hold what is looked for, though another of the file may."""


def slots(header: list[str]) -> dict[int, re.Match[str]]:
    """The columns of a wide table that each stand for a time of day, such as HE 1 or 00:30."""
    found = {
        i: m for i, name in enumerate(header) if len(name) < 30 and (m := _SLOT.fullmatch(name))
    }
    named = "|h|he|hb|hr|hour(end(ing)?|beginning)?|stunde|hora|ora|heure"
    found = {i: m for i, m in found.items() if re.fullmatch(named, simplified(m[1]))}
    hours = [int(re.split(r"\D", m[2])[0]) for m in found.values()]
    whole_day = len(hours) >= 23 and hours[0] <= 1 and 23 <= max(hours) <= 25
    return found if whole_day and hours[:-1] == sorted(hours[:-1]) else {}


def lengthened(sheet: Sheet) -> Sheet:
    """A table with a row for each day and a column for each hour, as one with a row for each."""
    if not (by_column := slots(sheet.header)):
        return sheet
    dated = [i for i, cell in enumerate(sheet.first) if time_pattern(cell, sheet.header[i])]
    if dated and len(set(sheet.column(dated[0]).slice(0, 3).to_pylist())) > 1:
        times = [re.search(r"\d\d?:\d\d", cell) for cell in sheet.column(dated[0])[:3].to_pylist()]
        if len({time and time[0] for time in times}) > 1:
            return sheet  # the numbered columns are loads or buses
    keys = dated[:1] or [i for part in DATE_PARTS if (i := sheet.find(part)) is not None]
    days = [sheet.column(i) for i in keys] or [texts_of(_dates_above(sheet))]
    labels = [m[2] for m in by_column.values()]
    prefix, ranged = next((m[1], m[0].count("-") + m[0].count("–")) for m in by_column.values())
    name = "time" if ":" in labels[0] else "hour"
    if ranged:
        name += " beginning"
    elif edge := edge_in(prefix):
        name += f" {edge}"
    elif ":" in labels[0] and not re.fullmatch("0?0:00", labels[0]):
        name, labels[-1] = "time ending", re.sub("^0?0:00", "24:00", labels[-1])
    count, width = len(sheet), len(labels)
    row, slot = np.divmod(np.arange(count * width, dtype=np.int32), width)
    column = np.array(list(by_column))[slot]
    given = column < sheet.cells.widths[row]
    row, slot = row[given], slot[given]
    values = sheet.cells.texts.take(sheet.cells.starts[row] + column[given])
    columns = [*(each.take(row) for each in days), texts_of(labels).take(slot), values]
    cells = cells_of_columns(columns, sheet.lines[row], sheet.cells.delimiter)
    if not len(cells := cells[~matching(values, MISSING)]):
        raise InputError("has no numbers under its hours. Fill them in.")
    return Sheet(
        [*([sheet.header[i] for i in keys] or ["date"]), name, "value"], cells, sheet.notes
    )


def _dates_above(sheet: Sheet) -> list[str]:
    """For each row, the date in the nearest title above it that has one."""
    date = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[/.]\d\d?[/.]\d{2,4}")
    titles = [(n.line, n.text if looks_dated(n.text) else found[0])
              for n in sorted(sheet.notes) if (found := date.search(n.text))]  # fmt: skip
    if not titles or titles[0][0] > sheet.lines[0]:
        raise InputError("has a column for each hour, but no date. Add a column of dates.")
    nearest = np.searchsorted([line for line, _ in titles], sheet.lines) - 1
    if len({titles[i][1] for i in range(nearest[0] + 1)}) > 1:
        raise InputError("has several dates above its table. Add a column of dates.")
    return [titles[i][1] for i in nearest]


def _first_row(cells: Cells) -> tuple[int, int, str] | None:
    """The first row of a table, a column that tells its rows from remarks, and its pattern."""
    rows = [row.cells for row in cells[: _MOST_TITLES + 1].rows()]
    for index, row in enumerate(rows[:_MOST_TITLES]):
        above = [*(rows[index - 1] if index else []), *[""] * len(row)]
        below = rows[index + 1] if index + 1 < len(rows) else []
        timed = {i: p for i, cell in enumerate(row) if (p := time_pattern(cell, above[i]))}
        numbers = [i for i, cell in enumerate(row) if i not in timed and looks_numeric(cell)]
        if timed and not slots(row):
            column, pattern = next(iter(timed.items()))
            if numbers or any(time_pattern(cell, above[column]) for cell in below[column:][:1]):
                return index, column, pattern
        names = list(map(simplified, above))
        parts = [[i for i in numbers if re.fullmatch(part, names[i])] for part in DATE_PARTS]
        if all(parts) and re.fullmatch(r"\d{4}(\.0)?", row[parts[0][0]]):
            return index, parts[0][0], r"\d{4}(\.0)?"
        if hourly := [i for i in slots(above) if i in numbers]:
            return index, hourly[0], NUMERIC
    return None


def _repeats(cells: Cells, index: int) -> Bools:
    same = np.ones(len(cells), bool)
    for column, name in enumerate(cells.row(index).cells[:30]):
        same &= cells.column(column).to_numpy(zero_copy_only=False) == name
    same[index + 1] = False
    return same


def _is_header(row: Row, sheet: Sheet, column: int) -> bool:
    filled = list(filter(None, row.cells))
    plain = len(filled) > 1 and column < len(row.cells) and not any(map(looks_numeric, filled))
    return filled == list(filter(None, sheet.header)) or (
        plain and not row.cells[column][:1].isdigit()
    )


def _headed(above: list[Row], body: Cells, column: int) -> Sheet:
    """The names are in the last row above, or in the last but one if the last only gives units."""
    if not above:
        return Sheet([""] * int(body.widths[:1000].max()), body)
    last, names = above[-1].cells, above[-2].cells if len(above) > 1 else []
    time = "".join(last[column : column + 1])
    if time[:1].isdigit() and not slots(last):
        raise InputError(f"line {above[-1].line}: '{time[:60]}' is not a timestamp.")
    if len(names) >= max(len(last), 2) and all(names):
        if 2 * sum(simplified(cell) in _TYPES for cell in last) > len(last) > 3:
            del above[-2:]
            return Sheet(names, body)
        is_unit = _NO_NAME.fullmatch(time) or (len(words(time)) == 1 and zone_in(time))
        if is_unit and len(names) >= body.widths[0]:
            del above[-2:]
            return Sheet(names, body, units={i: unit for i, unit in enumerate(last) if unit})
    return Sheet(last + [""] * body.blank_ends.get(above.pop().line, 0), body)


def _refuse_damaged_rows(rows: list[Row], column: int) -> None:
    """Among the rows of a table, one with a number but no time is no remark, unless a total."""
    for row in rows:
        summary = any(re.match(f"{SUMMARY}|min|max", simplified(cell)) for cell in row.cells)
        if any(map(looks_numeric, row.cells)) and not summary:
            raise InputError(
                f"line {row.line}: '{''.join(row.cells[column : column + 1])[:60]}' is not a "
                "timestamp. Write it like 2022-07-19T00:00:00-05:00."
            )


def _joined(runs: list[Cells]) -> Cells:
    if len(runs) == 1:
        return runs[0]
    fields = ("starts", "widths", "lines")
    starts, widths, lines = (np.concatenate([getattr(run, f) for run in runs]) for f in fields)
    return replace(runs[0], starts=starts, widths=widths, lines=lines)
