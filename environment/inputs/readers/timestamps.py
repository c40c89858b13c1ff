"""Dates and times as people spell them, and local times as instants.

A column has few different dates and few different times of day, so each is parsed only once.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta, tzinfo
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridbazaar.environment.arrays import Bools, Floats, Ints
from gridbazaar.environment.clock import DAY_S
from gridbazaar.environment.errors import InputError
from gridbazaar.environment.inputs.readers.headers import DATES, OFFSETS_H, words
from gridbazaar.environment.inputs.readers.numbers import parse_numbers
from gridbazaar.environment.inputs.readers.texts import (
    Texts,
    distinct,
    matching,
    replaced,
    split_before,
)

EPOCH = datetime(1970, 1, 1)
UNIX = r"1\d{9}(000)?"
COMPACT = r"(19|20)\d\d[01]\d[0-3]\d(\d\d){0,3}"
_SERIAL = r"[2-6]\d{4}([.,]\d+)?"  # a spreadsheet's days since 30 December 1899
_MONTHS = "jan feb mar|mär|mrz apr may|mai jun jul aug sep oct|okt nov dec|dez"
_DATE = (
    r"(?:[a-z]{2,9},? )??(?:(\d{1,4})([-/.])(\d\d?)[-/.](\d{1,4})|(\d{4})(\d\d)(\d\d)(?:[t: ]\d)"
    r"|(\d\d?)\.?[- ]([a-zä]{3,9})\.?,?[- ](\d{4}|\d\d)|([a-z]{3,9})\.? (\d\d?),? (\d{4}))"
)
DATED = _DATE + ".*"
_DAY = re.compile(
    _DATE.replace(r"(?:[t: ]\d)", r"(?=[t: ]\d|$)").replace(")[-/.](", r")\2(") + r"(?!\d)"
)
_TIME = re.compile(
    r"(?:(?:t|,? +|[:_])(\d\d?)(?:[:.h]?(\d\d))?(?::?(\d\d)(?:[.,]\d+)?)? ?(am|pm)?)?"
    r"(?:\*|x| dst| uhr)? ?\(?([a-z]{1,4})?(?:([-+])(\d\d?):?(\d\d)?)?\)?"
)


@dataclass(frozen=True)
class Stamps:
    """What the clock showed, in seconds as if it were UTC, and its offset: NaN if not given."""

    wall_s: Floats
    offset_s: Floats

    def shifted(self, by_s: NDArray[Any] | float) -> "Stamps":
        return Stamps(self.wall_s + by_s, self.offset_s)

    def at(self, times: "Stamps") -> "Stamps":
        """These days at those times of day. Either may give the offset."""
        offset_s = np.fmax(self.offset_s, times.offset_s)
        if np.isnan(offset_s).all() or (offset_s == offset_s[0]).all():
            offset_s = np.broadcast_to(offset_s[0], offset_s.shape)  # which takes no memory
        return Stamps(self.wall_s + times.wall_s, offset_s)


def looks_dated(text: str) -> bool:
    date = _DAY.match(text.lower())
    is_version = date and date[1] and len(date[1]) < 4 and len(date[4]) < 2  # such as 4.0.1
    return bool(date) and not is_version and not text.isdigit()


def time_pattern(cell: str, header: str) -> str | None:
    """What the cells of a column of times look like, if this is one. Digits alone need a header."""
    if looks_dated(cell):
        return DATED
    if re.fullmatch(COMPACT, cell) and DATES.intersection(words(header)):
        unix = len(cell) == 10 and cell[0] == "1" and not re.search("(?i)datum|yyyy", header)
        return UNIX if unix else COMPACT
    if re.fullmatch(_SERIAL, cell):
        said = set(words(header)) - {"local"}
        return _SERIAL if said - {"day", "hour"} and said <= DATES | {"utc", "hour"} else None
    return UNIX if re.fullmatch(UNIX, cell) else None


def parse_times(
    texts: Texts, lines: Ints, header: str, order: str | None, usual_order: str | None = None
) -> Stamps:
    """`order` is "day_first" or "month_first". `usual_order` serves if the dates do not show it."""
    pattern = time_pattern(texts[0].as_py(), header)
    if pattern == UNIX and matching(texts, UNIX).all():
        unix_s = np.array(texts.cast("float64"))
        unix_s[unix_s > 1e11] /= 1000
        return Stamps(unix_s, np.broadcast_to(0.0, unix_s.shape))
    if pattern == _SERIAL and matching(texts, _SERIAL).all():
        serials = parse_numbers(replaced(texts, ",", "."), lines, "", ".") - 25_569
        return Stamps(60 * np.round(1440 * serials), np.full(len(texts), np.nan))
    spelt = replaced(texts, r"^(\d{8})(\d+)$", r"\1t\2") if pattern == COMPACT else texts
    heads, tails = map(distinct, split_before(spelt, r"(t|,? +)\d\d?:\d\d"))
    dates = [_DAY.match(head.lower()) for head in heads[0]]
    order = order or _order_shown([date for date in dates if date], usual_order)
    days = _each(heads, lambda head: _date_and_time(head, order), texts, lines)
    times = _each(tails, _time_of_day, texts, lines)
    return days.at(times)


def parse_times_of_day(texts: Texts, lines: Ints) -> Stamps:
    return _each(distinct(texts), lambda text: _time_of_day(f" {text}"), texts, lines)


def instants_s(
    stamps: Stamps, lines: Ints, zone: tzinfo | None, repeated: Bools | None = None
) -> Floats:
    """Unix times; NaN for a local time that the clocks skip.

    When clocks go back an hour comes twice. `repeated` marks the second, or else row order does.
    """
    if not stamps.offset_s.any():
        return stamps.wall_s
    result, naive = stamps.wall_s - stamps.offset_s, np.isnan(stamps.offset_s)
    if not naive.any():
        return result
    if zone is None:
        raise InputError(
            f"line {lines[naive.argmax()]}: its time has no UTC offset. Name its zone with the "
            '`timezone` key, such as "America/Toronto" or "UTC".'
        )
    days = np.unique(stamps.wall_s // DAY_S)
    before, after = (
        np.array([_offset_s(zone, float(day) * DAY_S + at_s, 0) for day in days])
        for at_s in (-1, DAY_S + 7200)
    )
    day_of = np.searchsorted(days, stamps.wall_s // DAY_S)
    np.subtract(stamps.wall_s, before[day_of], out=result, where=naive)
    changing, seen, twice = np.flatnonzero(naive & (before != after)[day_of]), set(), []
    ends_s = stamps.wall_s[[naive.argmax(), -1 - naive[::-1].argmax()]]
    for row in changing if ends_s[0] <= ends_s[1] else changing[::-1]:
        wall_s = stamps.wall_s[row]
        first, second = (wall_s - _offset_s(zone, wall_s, fold) for fold in (0, 1))
        again = wall_s in seen if repeated is None else repeated[row]
        result[row] = np.nan if first > second else second if again else first
        seen.add(wall_s)
        twice += [row] * int(first < second)
    if twice and repeated is None:
        steps = np.diff(result[~np.isnan(result)])
        if (steps > 0).any() and (steps < 0).any():
            raise InputError(
                f"line {lines[twice[0]]}: this hour comes twice in {zone}, and the rows are not in "
                "order, so it could be either. Sort the rows, or give their UTC offsets."
            )
    return result


def standard_offset(zone: tzinfo, wall_s: float) -> timedelta:
    """The zone's offset without summer time, in the year that follows a time."""
    return timedelta(seconds=min(_offset_s(zone, wall_s + m * 91 * DAY_S, 0) for m in range(4)))


def _offset_s(zone: tzinfo, wall_s: float, fold: int) -> float:
    time = (EPOCH + timedelta(seconds=wall_s)).replace(tzinfo=zone, fold=fold)
    return (time.utcoffset() or timedelta()).total_seconds()


def _each(
    parts: tuple[list[str], Ints],
    parse: Callable[[str], tuple[float, float]],
    texts: Texts,
    lines: Ints,
) -> Stamps:
    spellings, of_row = parts
    parsed = np.empty((2, len(spellings)))
    for number, spelling in enumerate(spellings):
        try:
            parsed[:, number] = parse(spelling.lower())
        except (ValueError, LookupError, OverflowError):
            row = int((of_row == number).argmax())
            raise InputError(
                f"line {lines[row]}: '{texts[row].as_py()[:60]}' is not a timestamp. "
                "Write it like 2022-07-19T00:00:00-05:00."
            ) from None
    return Stamps(parsed[0][of_row], parsed[1][of_row])


def _order_shown(dates: Sequence[re.Match[str]], usual: str | None) -> str:
    open_ = [date for date in dates if date[1] and len(date[1]) < 3]
    if not open_ or any(int(date[1]) > 12 for date in open_):
        return "day_first"
    if any(int(date[3]) > 12 for date in open_):
        return "month_first"
    if any(date[2] == "." for date in open_) or all(int(d[1]) == int(d[3]) for d in open_):
        return "day_first"
    if usual:
        return usual
    raise InputError(
        f"'{open_[0][0]}' could have the day or the month first. "
        'Set the `date_order` key to "day_first" or "month_first".'
    )


def _date_and_time(text: str, order: str) -> tuple[float, float]:
    if (date := _DAY.match(text)) is None:
        raise ValueError(text)
    if date[1] and len(date[1]) == 4:
        year, month, day = date[1], date[3], date[4]
    elif date[1]:
        year, month, day = date.group(4, 3, 1) if order == "day_first" else date.group(4, 1, 3)
    elif date[5]:
        year, month, day = date[5], date[6], date[7]
    else:
        year, name, day = date.group(10, 9, 8) if date[8] else date.group(13, 11, 12)
        month = str([bool(re.match(each, name)) for each in _MONTHS.split()].index(True) + 1)
    century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
    midnight = datetime(century + int(year), int(month), int(day))
    if not 1000 <= midnight.year < 9990:
        raise ValueError(text)
    time_s, offset_s = _time_of_day(text[date.end() :])
    return (midnight - EPOCH).total_seconds() + time_s, offset_s


def _time_of_day(text: str) -> tuple[float, float]:
    if (time := _TIME.fullmatch(text)) is None:
        raise ValueError(text)
    hour, minute, second = (int(part or 0) for part in time.group(1, 2, 3))
    if minute > 59 or second > 59 or (hour, minute) > (24, 0) or (time[4] and hour > 12):
        raise ValueError(text)
    if time[4]:
        hour = hour % 12 + 12 * (time[4] == "pm")
    time_s = 3600 * hour + 60 * minute + second
    if not time[5] and not time[6]:
        return time_s, np.nan
    offset_s = (3600 * int(time[7] or 0) + 60 * int(time[8] or 0)) * (-1 if time[6] == "-" else 1)
    if abs(offset_s) >= DAY_S:
        raise ValueError(text)
    return time_s, offset_s + 3600 * OFFSETS_H[time[5] or "utc"]
