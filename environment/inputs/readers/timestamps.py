"""Dates and times as people spell them, and local times as instants."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np

from gridbazaar.environment.arrays import Floats, Ints
from gridbazaar.environment.errors import InputError

_MONTHS = (
    "jan",
    "feb",
    "mar|mär|mrz",
    "apr",
    "may|mai",
    "jun",
    "jul",
    "aug",
    "sep",
    "oct|okt",
    "nov",
    "dec|dez",
)
_OFFSETS_H = {
    "z": 0,
    "utc": 0,
    "gmt": 0,
    "wet": 0,
    "west": 1,
    "cet": 1,
    "cest": 2,
    "eet": 2,
    "eest": 3,
}
_OFFSETS_H |= {"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}

_DATE = re.compile(
    r"(?:[a-z]{2,9},? )??(?:(\d{1,4})([-/.])(\d\d?)\2(\d{1,4})|(\d{4})(\d\d)(\d\d)(?=t\d)"
    r"|(\d\d?)\.?[- ]([a-zä]{3,9})\.?,?[- ](\d{4}|\d\d)|([a-z]{3,9})\.? (\d\d?),? (\d{4}))(?!\d)"
)
_TIME = re.compile(
    r"(?:(?:t|,? +|:)(\d\d?)(?:[:.]?(\d\d))?(?::?(\d\d)(?:\.\d+)?)? ?(am|pm)?)?"
    r" ?\(?([a-z]{1,4})?(?:([-+])(\d\d?):?(\d\d)?)?\)?"
)


def looks_dated(text: str) -> bool:
    return bool(_DATE.match(text.lower()))


def parse_times(texts: Sequence[str], lines: Ints, order: str | None) -> list[datetime]:
    """`order` is "day_first" or "month_first", for dates that do not show which they are."""
    if texts and all(re.fullmatch(r"\d{9,10}", text) for text in texts):
        return [datetime.fromtimestamp(int(text), UTC) for text in texts]
    dates = [_DATE.match(text.lower()) for text in texts]
    order = order or _order_shown([date for date in dates if date])
    times = []
    for text, date, line in zip(texts, dates, lines, strict=True):
        try:
            if date is None or (time := _TIME.fullmatch(text.lower(), date.end())) is None:
                raise ValueError(text)
            times.append(_with_time(_day(date, order), time))
        except (ValueError, LookupError, OverflowError):
            raise InputError(
                f"line {line}: '{text}' is not a timestamp. "
                "Write it like 2022-07-19T00:00:00-05:00."
            ) from None
    return times


def instants_s(
    times: Sequence[datetime], lines: Ints, zone: str | None, repeated: Sequence[bool] | None = None
) -> Floats:
    """Unix times; NaN for a local time that the clocks skip.

    When clocks go back an hour comes twice. `repeated` marks the second, or else row order does.
    """
    naive = [i for i, time in enumerate(times) if time.tzinfo is None]
    if naive and zone is None:
        raise InputError(
            f"line {lines[naive[0]]}: its time has no UTC offset. Name its zone with the "
            '`timezone` key, such as "America/Toronto" or "UTC".'
        )
    result = np.array([time.timestamp() if time.tzinfo else np.nan for time in times])
    if not naive:
        return result
    local, seen = ZoneInfo(zone or "UTC"), set()
    twice = []
    for i in naive if times[naive[0]] <= times[naive[-1]] else reversed(naive):
        first, second = (times[i].replace(tzinfo=local, fold=fold).timestamp() for fold in (0, 1))
        again = times[i] in seen if repeated is None else repeated[i]
        result[i] = np.nan if first > second else second if again else first
        seen.add(times[i])
        twice += [i] * (first < second)
    steps = np.diff(result[~np.isnan(result)])
    if twice and repeated is None and (steps > 0).any() and (steps < 0).any():
        raise InputError(
            f"line {lines[twice[0]]}: this hour comes twice in {zone}, and the rows are not in "
            "order, so it could be either. Sort the rows, or give their UTC offsets."
        )
    return result


def _order_shown(dates: Sequence[re.Match[str]]) -> str:
    open_ = [date for date in dates if date[1] and len(date[1]) < 3]
    if not open_ or any(int(date[1]) > 12 or date[2] == "." for date in open_):
        return "day_first"
    if any(int(date[3]) > 12 for date in open_) or all(
        int(date[1]) == int(date[3]) for date in open_
    ):
        return "month_first"
    raise InputError(
        f"'{open_[0][0]}' could have the day or the month first. "
        'Set the `date_order` key to "day_first" or "month_first".'
    )


def _day(date: re.Match[str], order: str) -> datetime:
    if date[1] and len(date[1]) == 4:
        year, month, day = date[1], date[3], date[4]
    elif date[1]:
        year, month, day = (
            (date[4], date[3], date[1]) if order == "day_first" else (date[4], date[1], date[3])
        )
    elif date[5]:
        year, month, day = date[5], date[6], date[7]
    else:
        year, name, day = (
            (date[10], date[9], date[8]) if date[8] else (date[13], date[11], date[12])
        )
        month = str([bool(re.match(each, name)) for each in _MONTHS].index(True) + 1)
    century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
    return datetime(century + int(year), int(month), int(day))


def _with_time(day: datetime, time: re.Match[str]) -> datetime:
    hour, minute, second = (int(part or 0) for part in time.group(1, 2, 3))
    if minute > 59 or second > 59 or (hour, minute) > (24, 0) or (time[4] and hour > 12):
        raise ValueError(time[0])
    if time[4]:
        hour = hour % 12 + 12 * (time[4] == "pm")
    result = day + timedelta(hours=hour, minutes=minute, seconds=second)
    if not time[5] and not time[6]:
        return result
    offset = timedelta(hours=int(time[7] or 0), minutes=int(time[8] or 0)) * (
        -1 if time[6] == "-" else 1
    )
    return result.replace(tzinfo=timezone(offset + timedelta(hours=_OFFSETS_H[time[5] or "utc"])))
