"""The time of each row of a table, from whichever of its columns hold it, and the zone it is in."""

import re
from dataclasses import dataclass, replace
from datetime import UTC, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from gridbazaar.environment.arrays import Bools, Floats, Ints
from gridbazaar.environment.clock import DAY_S
from gridbazaar.environment.errors import InputError
from gridbazaar.environment.inputs.readers import headers
from gridbazaar.environment.inputs.readers.headers import OFFSETS_H, edge_in, words, zone_in
from gridbazaar.environment.inputs.readers.options import Options
from gridbazaar.environment.inputs.readers.publishers import Publisher
from gridbazaar.environment.inputs.readers.sheets import Sheet
from gridbazaar.environment.inputs.readers.tables import DATE_PARTS
from gridbazaar.environment.inputs.readers.texts import distinct, matching, replaced, split_before
from gridbazaar.environment.inputs.readers.timestamps import (
    Stamps,
    instants_s,
    looks_dated,
    parse_times,
    parse_times_of_day,
    standard_offset,
    time_pattern,
)

HOUR_S = 3600.0
_ASIDE = re.compile("creat|updat|modif|publi|issued|retriev|export|download|revis|lastchanged|run")
_ABOUT_HOURS = headers.word_set(
    "ending end ended beginning begin start starting of day number no delivery trading opr local "
    "utc gmt lst cet ept est pst"
)


@dataclass(frozen=True)
class Times:
    """By row. `stamps` are the "start" or "end" of intervals as `edge` says, if it is known."""

    stamps: Stamps
    columns: tuple[int, ...]
    edge: str | None = None
    ends: Stamps | None = None
    """Where a row gives both."""
    counted_s: float | None = None
    """The length of a period, where rows number those of each day."""
    repeated: Bools | None = None
    """Marks the second of an hour that comes twice."""
    zone: tzinfo | None = None
    notices: tuple[str, ...] = ()


def read_times(
    sheet: Sheet, publisher: Publisher, options: Options, zone: tzinfo | None = None
) -> Times:
    """`zone` is one that the file states in its publisher's own way."""
    dated = time_columns(sheet)
    times = _from_stamps(sheet, dated, publisher, options) if dated else _from_parts(sheet)
    if not (times.stamps.wall_s % DAY_S).any() and times.ends is None:
        times = _with_time_of_day(times, sheet, publisher)
    flag = sheet.find("dstflag|repeatedhourflag")
    if flag is not None and publisher.zone:
        times = replace(times, repeated=matching(sheet.column(flag), "y|true"))
    named = sheet.find("(timezone|zeitzone|tz)(von|start)?|(utc|gmt)offset")
    if named is not None:
        names, of_row = distinct(sheet.column(named))
        offset_s = np.array([_fixed_offset_s(name) for name in names])
        changing = {zone_in(n) for n, s in zip(names, offset_s, strict=True) if np.isnan(s)}
        if len(changing := changing - {None}) > 1:
            raise InputError(
                f"'{sheet.header[named]}' names several zones ({', '.join(names[:5])}). "
                "Keep the rows of one, or give each row's offset, like UTC+2."
            )
        given = times.stamps.offset_s
        stamps = Stamps(times.stamps.wall_s, np.where(np.isnan(given), offset_s[of_row], given))
        times, zone = replace(times, stamps=stamps), zone or next(iter(changing), zone_in(names[0]))
    return _in_zone(times, sheet, publisher, options, zone, has_local=len(dated) > 1)


def _fixed_offset_s(name: str) -> float:
    """Of a cell such as CEST, UTC+2 or +02:00. NaN for any other."""
    if name.lower() in OFFSETS_H:
        return HOUR_S * OFFSETS_H[name.lower()]
    zone = zone_in(f"UTC{name}" if re.fullmatch(r"[-+−]\d\d:?\d\d", name) else name)
    offset = zone.utcoffset(None) if zone else None
    return np.nan if offset is None else offset.total_seconds()


def time_columns(sheet: Sheet) -> list[int]:
    return [i for i, cell in enumerate(sheet.first) if time_pattern(cell, sheet.header[i])]


def describe_times(times: Times, sheet: Sheet) -> str:
    names = ", ".join(f"'{sheet.header[i]}'" for i in times.columns if sheet.header[i])
    own = not np.isnan(times.stamps.offset_s).any()
    zone = "with the offsets given" if own else f"in {times.zone}"
    return f"times from {names or f'column {times.columns[0] + 1}'} {zone}"


def _from_stamps(sheet: Sheet, dated: list[int], publisher: Publisher, options: Options) -> Times:
    """The first column of times, or a later one that is surer of its zone."""

    def parsed(column: int, part: int = 0) -> Stamps:
        texts = sheet.column(column)
        if _is_range(sheet.first[column]):
            texts = replaced(split_before(texts, r"\s[-–]\s")[part], r"^\s*[-–]\s*|\s+$", "")
        name = sheet.header[column]
        return parse_times(texts, sheet.lines, name, options.date_order, publisher.date_order)

    def variety(column: int) -> int:
        return len(sheet.cells[:300].column(column).unique())

    def is_sure(column: int) -> bool:
        cell = sheet.first[column]
        unix = cell.isdigit() and cell[0] == "1"
        offset = re.search(r"(?i):\d\d(\.\d+)? ?(z|utc|gmt|[-+]\d\d(:?\d\d)?)$", cell)
        return unix or bool(offset) or zone_in(sheet.label(column)) == UTC

    dated = [i for i in dated if not _ASIDE.search(sheet.names[i])] or dated
    most = max(map(variety, dated))
    telling = [i for i in dated if variety(i) >= 0.9 * most]
    column = next(filter(is_sure, telling), telling[0])
    edges = {i: edge_in(sheet.header[i]) for i in telling}
    alike = [i for i in telling if i != column and is_sure(i) == is_sure(column)]
    if _is_range(sheet.first[column]):
        return Times(parsed(column), (column,), "start", parsed(column, 1))
    if edges[column] == "end":
        starts = [i for i in alike if edges[i] == "start"]
        if starts and not options.timestamps:
            return Times(parsed(starts[0]), (starts[0], column), "start", parsed(column))
    elif (ends := [i for i in alike if edges[i] == "end"]) and options.timestamps != "end":
        stamps, until = parsed(column), parsed(ends[0])
        if (stamps.wall_s == until.wall_s).all():  # two names for one time
            return Times(stamps, (column,), "end")
        return Times(stamps, (column, ends[0]), "start", until)
    # A column of UTC beside the one local time is the same edge of the interval.
    twin = edges[telling[0]] if len(telling) == 2 and not alike else None
    return Times(parsed(column), (column,), edges[column] or twin or _edge_shown(sheet, column))


def _edge_shown(sheet: Sheet, column: int) -> str | None:
    """Days that run to 24:00, and never from 0:00, are of ends."""
    texts = sheet.cells[:3000].column(column)
    late, early = (matching(texts, f"(.*[ t])?{hour}:00.*").any() for hour in ("24", "0?0"))
    return "end" if late and not early else None


def _is_range(cell: str) -> bool:
    halves = re.split(r"\s[-–]\s", cell)
    return len(halves) == 2 and looks_dated(halves[1].strip())


def _from_parts(sheet: Sheet) -> Times:
    columns = tuple(i for part in DATE_PARTS if (i := sheet.find(part)) is not None)
    if len(columns) < 3:
        raise InputError(f"line {sheet.lines[0]} has no timestamp. Add a column of them.")
    year, month, day = (
        whole_numbers(sheet, i, *ends)
        for i, ends in zip(columns, ((1900, 2200), (1, 12), (1, 31)), strict=True)
    )
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    if (odd := np.flatnonzero(days.astype("datetime64[M]") != months)).size:
        row = odd[0]
        raise InputError(f"line {sheet.lines[row]}: month {month[row]} has no day {day[row]}.")
    return Times(Stamps(days.astype(float) * DAY_S, np.full(day.size, np.nan)), columns)


def _with_time_of_day(days: Times, sheet: Sheet, publisher: Publisher) -> Times:
    """From a column of clock times, of hours and perhaps their parts, or of numbered periods."""
    hours = [
        i
        for i, name in enumerate(sheet.header[:100])
        if (said := set(words(name))) & headers.HOURS
        and said <= headers.HOURS | _ABOUT_HOURS
        and re.fullmatch(r"(?i)\d\d?(\.0|:00|:00:00)?[abx*]?", sheet.first[i])
    ]
    clocks = [
        i for i, cell in enumerate(sheet.first) if re.match(r"\d\d?(:\d\d|\s*[-–]\s*\d\d?$)", cell)
    ]
    if clocks and not (clocks[0] in hours and publisher.edge == "end"):
        texts, edge = sheet.column(clocks[0]), edge_in(sheet.header[clocks[0]])
        halves = split_before(texts, r"\s*[-–]\s*\d\d?(:\d\d)*$")
        if len(halves[1].unique()) > 3 or re.search(r"\s[-–]\s", sheet.first[clocks[0]]):
            texts, edge = halves[0], "start"  # a range, as its second half is no UTC offset
        stamps = days.stamps.at(parse_times_of_day(texts, sheet.lines))
        return Times(
            stamps, (*days.columns, clocks[0]), edge or days.edge or _edge_shown(sheet, clocks[0])
        )
    if hours:
        return _with_hours(days, sheet, hours[0])
    period = sheet.find("(settlement|trading|delivery)?(period|interval)(number|no|id)?|periodo")
    if period is None or not sheet.first[period].isdigit():
        return days
    numbers = whole_numbers(sheet, period, 1, 300)
    in_a_day = next((n for n in (24, 48, 96, 288) if 0 <= numbers.max() - n <= n / 24), None)
    if not (length_s := publisher.step_s or (in_a_day and DAY_S / in_a_day)):
        if np.unique(days.stamps.wall_s).size == numbers.size:
            return days
        raise InputError(f"'{sheet.header[period]}' counts no whole day, so its length is unknown.")
    stamps = days.stamps.shifted(numbers * length_s)
    return Times(stamps, (*days.columns, period), "end", counted_s=length_s)


def _with_hours(days: Times, sheet: Sheet, column: int) -> Times:
    hours, columns = whole_numbers(sheet, column, 0, 25), (*days.columns, column)
    stamps, edge = days.stamps.shifted(hours * HOUR_S), edge_in(sheet.header[column])
    if (minute := sheet.find("minute|min")) is not None:
        stamps = stamps.shifted(60.0 * whole_numbers(sheet, minute, 0, 60))
        return Times(stamps, (*columns, minute), edge)
    if edge is None and (0 in hours) != (24 in hours):
        edge = "start" if 0 in hours else "end"
    again = matching(sheet.column(column), ".*[bx*]")
    times = Times(stamps, columns, edge, counted_s=HOUR_S, repeated=again if again.any() else None)
    if (quarter := sheet.find("deliveryinterval")) is None:
        return times
    stamps = stamps.shifted(900.0 * whole_numbers(sheet, quarter, 1, 4) - HOUR_S)
    return replace(times, stamps=stamps, columns=(*columns, quarter), counted_s=900.0)


def whole_numbers(sheet: Sheet, column: int, least: int, most: int) -> Ints:
    texts, of_row = distinct(sheet.column(column))
    numbers = list[int]()
    for text in texts:
        found = re.fullmatch(r"(?i)(\d{1,9})(\.0|:00|:00:00)?[abx*]?", text)
        if not found or not least <= int(found[1]) <= most:
            raise InputError(
                f"line {sheet.lines[np.argmax(of_row == len(numbers))]}: {sheet.header[column]} "
                f"is '{text[:60]}', not from {least} to {most}."
            )
        numbers.append(int(found[1]))
    return np.array(numbers, dtype=np.int64)[of_row]


def _in_zone(
    times: Times,
    sheet: Sheet,
    publisher: Publisher,
    options: Options,
    stated: tzinfo | None,
    has_local: bool,
) -> Times:
    """What the file says goes before the `timezone` key, unless its rows prove the key right."""
    if not np.isnan(times.stamps.offset_s).any():
        return times
    labels = " ".join(sheet.label(i) for i in times.columns)
    key: tzinfo | None = ZoneInfo(options.timezone) if options.timezone else None
    first_s = float(times.stamps.wall_s[0])
    if key and (publisher.standard_time or {"lst", "standard"} & set(words(labels))):
        key = timezone(standard_offset(key, first_s))
    said = [stated, *(zone_in(sheet.label(i)) for i in times.columns[::-1])]
    said.append(ZoneInfo(publisher.zone) if publisher.zone else None)
    said += (headers.zone_in_note(note.text) for note in sheet.notes[:200])
    zone = next(filter(None, said), None)
    if zone is None or key is None:
        return replace(times, zone=zone or key)
    ours, theirs = (_roughly_s(times, sheet, each) for each in (zone, key))
    if np.array_equal(ours, theirs, equal_nan=True):
        return replace(times, zone=zone)
    if (
        zone != UTC
        and not (stated or publisher.zone)
        and standard_offset(zone, first_s) == standard_offset(key, first_s)
        and (key.utcoffset(None) is not None or breaks(theirs) < breaks(ours))
    ):
        return replace(times, zone=key)  # names like CET and EST are used loosely
    unused = f"its times are in {zone} by its own account, so the `timezone` key is not used"
    return replace(times, zone=zone, notices=() if has_local else (unused,))


def _roughly_s(times: Times, sheet: Sheet, zone: tzinfo) -> Floats:
    _, firsts = np.unique(times.stamps.wall_s, return_index=True)
    again = np.ones(len(sheet), bool)
    again[firsts] = False
    return instants_s(times.stamps, sheet.lines, zone, again)


def breaks(times_s: Floats) -> int:
    """How many of the times are skipped by the clocks, or out of step with the others."""
    steps_s = np.diff(np.sort(times_s[~np.isnan(times_s)]))
    usual_s = np.quantile(steps_s[steps_s > 0], 0.5, method="lower") if steps_s.any() else np.nan
    return int(np.isnan(times_s).sum() + (steps_s != usual_s).sum())


def fixed_zone(hours: float) -> tzinfo:
    if not abs(hours) < 24 or round(hours * 60, 1) % 1 or 0 < abs(hours) < 0.25:
        raise InputError(f"gives its time zone as {hours:g} hours from UTC. Correct it.")
    return timezone(timedelta(hours=hours))
