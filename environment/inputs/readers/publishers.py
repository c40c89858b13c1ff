"""The layouts of market operators' downloads: how each is known, and how it keeps time."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from gridbazaar.environment.inputs.readers import intervals
from gridbazaar.environment.inputs.readers.intervals import HOUR_S, Spans, whole_numbers
from gridbazaar.environment.inputs.readers.options import Options
from gridbazaar.environment.inputs.readers.sheets import Sheet
from gridbazaar.environment.inputs.readers.timestamps import instants_s, parse_times

_ENTSOE_ZONES = {
    "CET": "Europe/Brussels",
    "EET": "Europe/Helsinki",
    "WET": "Europe/Lisbon",
    "UTC": "UTC",
}


@dataclass(frozen=True)
class Publisher:
    """Columns are patterns for simplified headers. All `marks` must be there.

    Without a `price` or `load` column of its own, the `column` or `location` key picks one. Rows
    are kept if they hold the value in `only` under each of its columns that is there.
    """

    name: str
    marks: tuple[str, ...]
    spans: Callable[[Sheet, Options], Spans]
    price: tuple[str, ...] = ()
    load: tuple[str, ...] = ()
    location: tuple[str, ...] = ()
    only: tuple[tuple[str, str], ...] = ()


def recognise(sheet: Sheet) -> Publisher | None:
    return next(
        (p for p in PUBLISHERS if all(sheet.find(mark) is not None for mark in p.marks)), None
    )


def _column(sheet: Sheet, *patterns: str) -> int:
    column = sheet.find(*patterns)
    assert column is not None
    return column


def _times(sheet: Sheet, pattern: str, order: str | None) -> list[datetime]:
    return parse_times(sheet.text(_column(sheet, pattern)), sheet.lines, order)


def _pjm(sheet: Sheet, options: Options) -> Spans:
    utc = sheet.find("datetimebeginningutc") is not None
    times = _times(
        sheet,
        "datetimebeginningutc" if utc else "datetimebeginningept",
        options.date_order or "month_first",
    )
    return intervals.starting_at(times, sheet, "UTC" if utc else "America/New_York", ())


def _nyiso(sheet: Sheet, options: Options) -> Spans:
    """Hourly files and loads stamp the start. Five-minute prices stamp the end, unevenly."""
    times, zone = (
        _times(sheet, "timestamp", options.date_order or "month_first"),
        sheet.find("timezone"),
    )
    standard = None if zone is None else [text.upper() == "EST" for text in sheet.text(zone)]
    stamps_s = instants_s(times, sheet.lines, "America/New_York", standard)
    if all(time.minute == time.second == 0 for time in times):
        return Spans(stamps_s, np.full(stamps_s.size, HOUR_S), ())
    if sheet.find("lbmp.*") is None:
        return Spans(stamps_s, np.full(stamps_s.size, 300.0), ())
    ordered_s = np.unique(stamps_s)
    since_s = np.diff(ordered_s, prepend=-np.inf)[np.searchsorted(ordered_s, stamps_s)]
    usual_s = float(np.median(since_s)) if since_s.size > 2 else 300.0
    lengths_s = np.where(since_s < 2 * usual_s, since_s, usual_s)
    return Spans(stamps_s - lengths_s, lengths_s, ())


def _caiso(sheet: Sheet, options: Options) -> Spans:
    starts, ends = (
        _times(sheet, f"interval{edge}timegmt", options.date_order) for edge in ("start", "end")
    )
    return intervals.between(starts, ends, sheet, "UTC", ())


def _ercot(sheet: Sheet, options: Options) -> Spans:
    """The hour ending 1 to 24 in Central time, perhaps its quarter, and a repeated-hour flag."""
    days = _times(sheet, "deliverydate|operday", options.date_order or "month_first")
    hour, quarter = _column(sheet, "hourending|deliveryhour"), sheet.find("deliveryinterval")
    minutes = 60 * (np.array(whole_numbers(sheet, hour, 1, 24)) - 1)
    if quarter is not None:
        minutes += 15 * (np.array(whole_numbers(sheet, quarter, 1, 4)) - 1)
    starts = [day + timedelta(minutes=int(m)) for day, m in zip(days, minutes, strict=True)]
    flag = sheet.find("dstflag|repeatedhourflag")
    repeated = (
        None if flag is None else [text.upper() in ("Y", "TRUE") for text in sheet.text(flag)]
    )
    lengths_s = np.full(len(starts), HOUR_S if quarter is None else 900.0)
    return Spans(instants_s(starts, sheet.lines, "America/Chicago", repeated), lengths_s, (hour,))


def _ercot_archive(sheet: Sheet, options: Options) -> Spans:
    texts = [text.removesuffix(" DST") for text in sheet.text(_column(sheet, "hourending"))]
    ends = parse_times(texts, sheet.lines, options.date_order or "month_first")
    return intervals.starting_at(
        [end - timedelta(hours=1) for end in ends], sheet, "America/Chicago", ()
    )


def _ieso(sheet: Sheet, options: Options) -> Spans:
    """The hour ending 1 to 24, in Eastern Standard Time all year."""
    hour = _column(sheet, "hour")
    days, hours = _times(sheet, "date", options.date_order), whole_numbers(sheet, hour, 1, 24)
    starts = [day + timedelta(hours=h - 1) for day, h in zip(days, hours, strict=True)]
    return Spans(
        instants_s(starts, sheet.lines, "Etc/GMT+5"), np.full(len(starts), HOUR_S), (hour,)
    )


def _aemo(sheet: Sheet, options: Options) -> Spans:
    """Interval ends in market time, which is UTC+10 all year."""
    return intervals.ending_at(
        _times(sheet, "settlementdate", options.date_order or "day_first"), sheet, "Etc/GMT-10", ()
    )


def _entsoe(sheet: Sheet, options: Options) -> Spans:
    column = _column(sheet, _ENTSOE_TIME)
    code = next(code for code in _ENTSOE_ZONES if code in sheet.header[column].upper())
    halves = [[*re.split(r"\s+[-–]\s+", text), ""] for text in sheet.text(column)]
    starts, ends = (
        parse_times([pair[i] for pair in halves], sheet.lines, "day_first") for i in (0, 1)
    )
    return intervals.between(starts, ends, sheet, _ENTSOE_ZONES[code], (column,))


def _smard(sheet: Sheet, options: Options) -> Spans:
    order = options.date_order or "day_first"
    if sheet.find("datumvon|startdate") is None:
        times, columns = intervals.stamps(sheet, Options(date_order=order))
        return intervals.starting_at(times, sheet, "Europe/Berlin", columns)
    starts, ends = (
        _times(sheet, pattern, order) for pattern in ("datumvon|startdate", "datumbis|enddate")
    )
    return intervals.between(starts, ends, sheet, "Europe/Berlin", ())


_ENTSOE_TIME = "(mtu|time)(cetcest|eeteest|wetwest|utc)"
_SMARD_VALUE = ".*mwh.*(auflösungen|resolutions)"

PUBLISHERS = (
    Publisher(
        "PJM",
        ("datetimebeginning(utc|ept)",),
        _pjm,
        price=("totallmp(rt|da)",),
        load=("mw|instantaneousload",),
        location=("pnodename", "loadarea", "area", "zone"),
        only=(("rowiscurrent", "true"),),
    ),
    Publisher(
        "NYISO",
        ("timestamp", "name", "ptid"),
        _nyiso,
        ("lbmp.*",),
        ("(integrated)?load",),
        ("name",),
    ),
    Publisher(
        "CAISO",
        ("intervalstarttimegmt", "intervalendtimegmt"),
        _caiso,
        price=("mw|value|prc",),
        load=("mw",),
        location=("node", "tacareaname"),
        only=(("lmptype", "lmp"),),
    ),
    Publisher(
        "ERCOT",
        (
            "deliverydate|operday",
            "hourending|deliveryhour",
            "settlementpointprice|total|systemtotal",
        ),
        _ercot,
        price=("settlementpointprice",),
        load=("(system)?total",),
        location=("settlementpoint(name)?",),
    ),
    Publisher("ERCOT", ("hourending", "coast", "ercot"), _ercot_archive, load=("ercot",)),
    Publisher("IESO", ("date", "hour", "hoep|ontariodemand"), _ieso, ("hoep",), ("ontariodemand",)),
    Publisher(
        "AEMO",
        ("settlementdate", "rrp|totaldemand"),
        _aemo,
        ("rrp",),
        ("totaldemand",),
        ("region(id)?",),
    ),
    Publisher(
        "ENTSO-E",
        (_ENTSOE_TIME, "dayahead.*|actualtotalload.*"),
        _entsoe,
        price=("dayaheadprice.*",),
        load=("actualtotalload.*",),
        location=("area",),
    ),
    Publisher("SMARD", ("datumvon", "datumbis"), _smard, load=("(netzlast|gesamtnetzlast)mwh.*",)),
    Publisher(
        "SMARD",
        ("startdate|datum|date", _SMARD_VALUE),
        _smard,
        load=("(totalgridload|gridload|gesamtnetzlast)mwh.*",),
    ),
)
