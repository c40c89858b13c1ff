"""The span of time that each row of a sheet stands for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from gridbazaar.environment.arrays import Floats
from gridbazaar.environment.errors import InputError
from gridbazaar.environment.inputs.readers.numbers import looks_numeric
from gridbazaar.environment.inputs.readers.options import Options
from gridbazaar.environment.inputs.readers.sheets import Cells, Sheet
from gridbazaar.environment.inputs.readers.timestamps import instants_s, looks_dated, parse_times

HOUR_S = 3600.0
_ENDING = re.compile(r"(?<![a-z])(end(ing)?|he|bis)(?![a-z])|hourending|intervalend|endtime")
_NO_NAME = re.compile(r"\W*(|utc|local|[ymdhs\W]{6,})\W*", re.IGNORECASE)
_CONVERTED = re.compile(r"kwh|¢|cent|ct|km/h|mph|kn|(?<![a-z])[fk]\W*$", re.IGNORECASE)


@dataclass(frozen=True)
class Spans:
    """By row. A row whose local time the clocks skip starts at NaN. `columns` held the times."""

    starts_s: Floats
    lengths_s: Floats
    columns: tuple[int, ...]


def dated_sheet(cells: Cells) -> Sheet:
    """The rows from the first that holds a date and a value, or a date above another date."""
    rows = cells.rows
    for index, (_, row) in enumerate(rows[:200]):
        below = rows[index + 1].cells if index + 1 < len(rows) else []
        dated = [i for i, cell in enumerate(row) if _is_time(cell)]
        if dated and (
            any(looks_numeric(cell) for i, cell in enumerate(row) if i not in dated)
            or any(map(_is_time, below[dated[0] : dated[0] + 1]))
        ):
            sheet = _with_units_row(cells.under(index - 1), dated[0])
            if sheet.header[dated[0]][:1].isdigit():
                raise InputError(
                    f"line {rows[index - 1].line}: '{sheet.header[dated[0]]}' is not a timestamp."
                )
            return sheet
    raise InputError(
        "no row holds a timestamp and a value. Write rows like 2022-07-19T00:00:00-05:00,41.5."
    )


def _with_units_row(sheet: Sheet, time_column: int) -> Sheet:
    """If the row taken for the header only gives units, the names are in the row above it."""
    names, units = sheet.titles[-1].cells if sheet.titles else [], sheet.header
    if len(names) != len(units) or not all(names) or not _NO_NAME.fullmatch(units[time_column]):
        return sheet
    header = [
        f"{name} ({unit})" if _CONVERTED.search(unit) else name
        for name, unit in zip(names, units, strict=True)
    ]
    return Sheet(header, sheet.rows, sheet.titles[:-1], sheet.delimiter)


def stamps(sheet: Sheet, options: Options) -> tuple[list[datetime], tuple[int, ...]]:
    """The first date column, with the time of day from another if it has none."""
    first = sheet.rows[0].cells
    column = next(i for i, cell in enumerate(first) if _is_time(cell))
    texts = sheet.text(column)
    clock = next((i for i, cell in enumerate(first) if re.match(r"\d\d?:\d\d", cell)), None)
    if clock is not None and all(re.fullmatch(r"[^:]*|.*T00:00:00", text) for text in texts):
        texts = [
            f"{day.removesuffix('T00:00:00')} {time.split(' - ')[0]}"
            for day, time in zip(texts, sheet.text(clock), strict=True)
        ]
        return parse_times(texts, sheet.lines, options.date_order), (column, clock)
    return parse_times(texts, sheet.lines, options.date_order), (column,)


def plain_spans(sheet: Sheet, options: Options) -> Spans:
    """A timestamp is the start of its interval, unless its header or `timestamps` says the end."""
    times, columns = stamps(sheet, options)
    named_end = any(_ENDING.search(sheet.header[i].lower()) for i in columns)
    ending = options.timestamps == "end" if options.timestamps else named_end
    hour = sheet.find("hour(ending|beginning)?|he|hr")
    if hour is not None and hour not in columns and all(t.hour == t.minute == 0 for t in times):
        hours = whole_numbers(sheet, hour, 0, 24)
        told = (
            options.timestamps
            or _ENDING.search(sheet.header[hour].lower())
            or "begin" in sheet.header[hour].lower()
        )
        if not told and (0 in hours) == (24 in hours):
            raise InputError(
                f"'{sheet.header[hour]}' could count the hours by their start or their end. "
                'Set the `timestamps` key to "start" or "end".'
            )
        ending = (
            options.timestamps == "end"
            if options.timestamps
            else 24 in hours or bool(_ENDING.search(sheet.header[hour].lower()))
        )
        starts = [time + timedelta(hours=h - ending) for time, h in zip(times, hours, strict=True)]
        return Spans(
            instants_s(starts, sheet.lines, options.timezone),
            np.full(len(times), HOUR_S),
            (*columns, hour),
        )
    others = [
        i for i, cell in enumerate(sheet.rows[0].cells) if _is_time(cell) and i not in columns
    ]
    if (
        others
        and not ending
        and re.search(rf"{_ENDING.pattern}|^to$", sheet.header[others[0]].lower())
    ):
        ends = parse_times(sheet.text(others[0]), sheet.lines, options.date_order)
        return between(times, ends, sheet, options.timezone, (*columns, *others))
    return (ending_at if ending else starting_at)(
        times, sheet, options.timezone, (*columns, *others)
    )


def starting_at(
    times: Sequence[datetime], sheet: Sheet, zone: str | None, columns: tuple[int, ...]
) -> Spans:
    starts_s = instants_s(times, sheet.lines, zone)
    return Spans(starts_s, np.full(starts_s.size, step_s(starts_s)), columns)


def ending_at(
    times: Sequence[datetime], sheet: Sheet, zone: str | None, columns: tuple[int, ...]
) -> Spans:
    """Around a clock change, an end may be a true time or a label such as "hour ending 2".

    Only one of the two readings leaves the intervals unbroken.
    """
    step = step_s(instants_s(times, sheet.lines, "UTC", [False] * len(times)))
    readings, failure = [], None
    for shift_s in (0.0, step):
        try:
            shifted = [time - timedelta(seconds=shift_s) for time in times]
            readings.append(instants_s(shifted, sheet.lines, zone) + shift_s - step)
        except InputError as error:
            failure = error
    if failure and not readings:
        raise failure
    starts_s = min(readings, key=lambda each: (np.diff(np.sort(each)) != step).sum())
    return Spans(starts_s, np.full(starts_s.size, step), columns)


def between(
    starts: Sequence[datetime],
    ends: Sequence[datetime],
    sheet: Sheet,
    zone: str | None,
    columns: tuple[int, ...],
) -> Spans:
    """A local end can be an hour off at a clock change. A late one is cut by the next row."""
    lengths_s = np.array(
        [
            (
                end - start
                if start.tzinfo and end.tzinfo
                else end.replace(tzinfo=None) - start.replace(tzinfo=None)
            ).total_seconds()
            for start, end in zip(starts, ends, strict=True)
        ]
    )
    lengths_s += HOUR_S * (lengths_s <= 0)
    if (backwards := sheet.lines[lengths_s <= 0]).size:
        raise InputError(f"line {backwards[0]}: its interval ends before it starts.")
    return Spans(instants_s(starts, sheet.lines, zone), lengths_s, columns)


def step_s(times_s: Floats) -> float:
    """The least time between two rows."""
    steps_s = np.diff(np.unique(times_s[~np.isnan(times_s)]))
    if steps_s.size == 0:
        raise InputError("has only one time, so its interval is unknown. Give a number instead.")
    return float(steps_s.min())


def whole_numbers(sheet: Sheet, column: int, least: int, most: int) -> list[int]:
    numbers = []
    for line, text in zip(sheet.lines, sheet.text(column), strict=True):
        found = re.fullmatch(r"(\d+)(\.0|:00|:00:00)?", text)
        if not found or not least <= int(found[1]) <= most:
            raise InputError(
                f"line {line}: {sheet.header[column]} is '{text}', not from {least} to {most}."
            )
        numbers.append(int(found[1]))
    return numbers


def _is_time(cell: str) -> bool:
    return looks_dated(cell) or bool(re.fullmatch(r"1\d{9}", cell))
