"""Reads a plain CSV: a timestamp in the first column, and one or more columns of values."""

import csv
import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from gridbazaar.environment.arrays import Floats, Ints
from gridbazaar.environment.errors import InputError, suggest
from gridbazaar.environment.text import read_text

_Row = tuple[int, list[str]]  # line number, cells

_DATE_LIKE = re.compile(r"\d{1,4}[-/. ]\w{1,9}[-/. ]\d{1,4}|\d{8}T\d")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?:[T ]+(\d\d?):(.*))?", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_THOUSANDS_OR_DECIMAL = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_MISSING = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}


@dataclass(frozen=True)
class Series:
    """Values in time order, each holding for `step_s` from its start. NaN marks a missing one."""

    name: str
    starts_s: Floats
    step_s: float
    values: Floats
    lines: Ints


def read_series(path: Path, column: str | None = None, timezone: str | None = None) -> Series:
    """Timestamps are interval starts, unless their header says that they are ends."""
    header, rows, delimiter = _split(read_text(path))
    index = _value_column(header, rows, column)
    times_s = _times_s(rows, timezone)
    values = _numbers([(line, cells[index]) for line, cells in rows], delimiter)
    order = np.argsort(times_s, kind="stable")
    times_s, lines = times_s[order], np.array([line for line, _ in rows])[order]
    if len(rows) < 2:
        raise InputError("has one row, so its interval is unknown. Give a number instead.")
    steps_s = np.diff(times_s)
    if (twice := np.flatnonzero(steps_s == 0)).size:
        first, second = lines[twice[0] : twice[0] + 2]
        raise InputError(f"lines {first} and {second} have the same time. Keep one of them.")
    step_s = float(steps_s.min())
    if re.search(r"(?<![a-z])end(ing)?(?![a-z])", header[0].lower()):
        times_s = times_s - step_s
    return Series(header[index], times_s, step_s, values[order], lines)


def _split(text: str) -> tuple[list[str], list[_Row], str]:
    """The header, the data rows and the delimiter. Title rows and empty rows are passed over."""
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(" \t,;|\"'")]
    lines = [(n, line) for n, line in lines if not line.startswith("#")]
    dated = [i for i, (_, line) in enumerate(lines) if _DATE_LIKE.match(line.lstrip(" \"'"))]
    if not dated:
        raise InputError(
            "no row begins with a timestamp. Write rows like 2022-07-19T00:00:00-05:00,41.5."
        )
    delimiter = next((mark for mark in "\t;|," if mark in lines[dated[-1]][1]), ",")
    try:
        table = [
            (n, [c.strip() for c in next(csv.reader([row], delimiter=delimiter))])
            for n, row in lines[max(dated[0] - 1, 0) :]
        ]
    except csv.Error as error:
        raise InputError(f"is not a CSV file: {error}.") from None
    header = table.pop(0)[1] if dated[0] else [""] * len(table[0][1])
    if dated[0] and header[0][:1].isdigit():
        raise InputError(f"line {lines[dated[0] - 1][0]}: '{header[0]}' is not a timestamp.")
    for line, cells in table:
        if any(cells[len(header) :]):
            raise InputError(
                f"line {line} has more cells than the header's {len(header)}. "
                "Name every column, and quote any number that holds a comma."
            )
        cells += [""] * (len(header) - len(cells))
    return header, table, delimiter


def _value_column(header: list[str], rows: list[_Row], column: str | None) -> int:
    numeric = re.compile(r"\W*\d")
    filled = [i for i in range(1, len(header)) if any(numeric.match(cells[i]) for _, cells in rows)]
    names = [header[i] for i in filled]
    if not filled:
        raise InputError("has no numbers after its timestamps. Separate the two with a comma.")
    if column is not None:
        filled = [i for i in filled if header[i].casefold() == column.strip().casefold()]
        if not filled:
            raise InputError(f"has no column '{column}'. {suggest(column, names)}")
    if len(filled) > 1:
        raise InputError(
            f"has several value columns ({', '.join(names)}). Choose one with the `column` key."
        )
    return filled[0]


def _times_s(rows: list[_Row], timezone: str | None) -> Floats:
    times_s = []
    seen: set[datetime] = set()
    for line, cells in rows:
        time = _timestamp(cells[0])
        if time is None:
            raise InputError(
                f"line {line}: '{cells[0]}' is not a timestamp with the year first. "
                "Write it like 2022-07-19T00:00:00-05:00."
            )
        if time.tzinfo is None:
            if timezone is None:
                raise InputError(
                    f"line {line}: '{cells[0]}' has no UTC offset. Name its zone with the "
                    '`timezone` key, such as "America/Toronto" or "UTC".'
                )
            # When clocks go back an hour comes twice, and the file's order tells which is which.
            local = time.replace(tzinfo=ZoneInfo(timezone), fold=time in seen)
            seen.add(time)
            if datetime.fromtimestamp(local.timestamp(), local.tzinfo).replace(tzinfo=None) != time:
                raise InputError(
                    f"line {line}: clocks in {timezone} skip '{cells[0]}'. If the file keeps "
                    'standard time all year, use a fixed zone, such as "Etc/GMT+5" for UTC-5.'
                )
            time = local
        times_s.append(time.timestamp())
    return np.array(times_s)


def _timestamp(text: str) -> datetime | None:
    text = re.sub(r" ?(UTC|GMT|Z)$", "+00:00", text, flags=re.IGNORECASE)
    days = 0
    if parts := _YEAR_FIRST.fullmatch(text):
        year, month, day, hour, rest = parts.groups()
        if hour == "24" and rest.startswith("00"):
            hour, days = "0", 1
        text = f"{year}-{month:0>2}-{day:0>2}" + (f"T{hour:0>2}:{rest}" if hour else "")
    try:
        return datetime.fromisoformat(text) + timedelta(days=days)
    except ValueError:
        return None


def _numbers(cells: list[tuple[int, str]], delimiter: str) -> Floats:
    texts = [text.replace("−", "-") for _, text in cells]
    marked = [text for text in texts if "," in text or "." in text]
    telling = [text for text in marked if not _THOUSANDS_OR_DECIMAL.fullmatch(text)]
    if marked and not telling and (delimiter == ";" or any("," in text for text in marked)):
        raise InputError(
            f"'{marked[0]}' could hold a decimal mark or a thousands separator. Save the file "
            "with commas between cells, decimal points and no thousands separators."
        )
    comma = bool(telling) and all(text.rfind(",") > text.rfind(".") for text in telling)
    decimal, thousands = ",." if comma else ".,"
    grouped = re.compile(rf"[-+]?\d{{1,3}}([{thousands} '\xa0\u202f]\d{{3}})+([{decimal}]\d*)?")
    values = []
    for (line, original), text in zip(cells, texts, strict=True):
        if grouped.fullmatch(text):
            text = re.sub(rf"[{thousands} '\xa0\u202f]", "", text)
        text = text.replace(decimal, ".")
        if text.lower() in _MISSING:
            values.append(np.nan)
        elif _NUMBER.fullmatch(text) and np.isfinite(float(text)):
            values.append(float(text))
        else:
            raise InputError(f"line {line}: '{original}' is not a number. Write it like -12.5.")
    return np.array(values)
