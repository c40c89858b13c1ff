"""Weather from EPW, TMY3, NSRDB, Open-Meteo and plain tables."""

import io
import re
import warnings
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib

from gridbazaar.environment.arrays import Floats, Ints
from gridbazaar.environment.errors import InputError
from gridbazaar.environment.inputs.readers.intervals import (
    HOUR_S,
    dated_sheet,
    stamps,
    step_s,
    whole_numbers,
)
from gridbazaar.environment.inputs.readers.options import Options
from gridbazaar.environment.inputs.readers.series_files import time_order
from gridbazaar.environment.inputs.readers.sheets import Cells, Sheet, read_cells, simplified
from gridbazaar.environment.inputs.readers.timestamps import instants_s

_HEADERS = {
    "outdoor_c": r"(outdoor|(outdoor|air|ambient|drybulb)?temp(erature)?(air|2m)?"
    r"|drybulb|tout|t2m)(deg)?[cfk]?",
    "ghi_w_m2": r"(ghi|globalhorizontalirradiance|irradiance|solar"
    r"|shortwaveradiation(instant)?)(wm[2²]?)?",
    "wind_m_s": r"wind(speed)?(10m)?(ms|kmh|mph|kn|knots)?",
}
_M_S = {"kmh": 1 / 3.6, "mph": 0.44704, "kn": 0.514444, "knots": 0.514444}


@dataclass(frozen=True)
class Samples:
    """Instants in time order. `lag_s` moves a mean over a period back to that period's middle.

    A typical year serves any year, and its times are those of `utc_offset_s`'s year 2000.
    """

    times_s: Floats
    values: dict[str, Floats]
    lag_s: dict[str, float]
    lines: Ints
    utc_offset_s: float | None
    typical: bool = False


def read_weather(path: Path, options: Options) -> Samples:
    cells = read_cells(path)
    if cells.rows and cells.rows[0].cells[0].upper() == "LOCATION" and len(cells.rows) > 8:
        return _epw(cells)
    if (sheet := cells.under_header_with("datemmddyyyy", "timehhmm")) and sheet.titles:
        return _tmy3(sheet, options)
    if sheet := cells.under_header_with("year", "month", "day", "hour", "minute"):
        return _nsrdb(sheet, options)
    sheet = dated_sheet(cells)
    times, _ = stamps(sheet, options)
    offset_s = _stated(sheet, "utcoffsetseconds")
    if offset_s is None:
        return _samples(sheet, instants_s(times, sheet.lines, options.timezone), options, None)
    # Open-Meteo keeps one offset throughout, and its radiation is the mean of the period before.
    times_s = instants_s(times, sheet.lines, "UTC") - offset_s * (times[0].tzinfo is None)
    averaged = sheet.find("shortwaveradiationinstant.*") is None
    return _samples(sheet, times_s, options, None, {"ghi_w_m2": step_s(times_s) / 2 * averaged})


def _samples(
    sheet: Sheet,
    times_s: Floats,
    options: Options,
    utc_offset_s: float | None,
    lag_s: dict[str, float] | None = None,
    typical: bool = False,
) -> Samples:
    values = {}
    for name, pattern in _HEADERS.items():
        found = [
            i for i, header in enumerate(sheet.header) if re.fullmatch(pattern, simplified(header))
        ]
        if name == "outdoor_c" and options.column:
            found = [
                i for i, h in enumerate(sheet.header) if simplified(h) == simplified(options.column)
            ]
        if (len(found) > 1 and name != "ghi_w_m2") or (name == "outdoor_c" and not found):
            raise InputError(
                f"has {len(found)} columns for {name} among {', '.join(sheet.header[:12])}. "
                f"Call one '{name}' and remove any other"
                + (", or name it with the `column` key." if name == "outdoor_c" else ".")
            )
        if found:
            values[name] = _in_si(
                name, sheet.header[found[0]], sheet.numbers(found[0], options.decimal)
            )
    order = time_order(times_s, values["outdoor_c"], sheet.lines)
    ordered = {name: column[order] for name, column in values.items()}
    return Samples(times_s[order], ordered, lag_s or {}, sheet.lines[order], utc_offset_s, typical)


def _in_si(name: str, header: str, values: Floats) -> Floats:
    if name == "wind_m_s":
        return values * next(
            (f for unit, f in _M_S.items() if simplified(header).endswith(unit)), 1.0
        )
    unit = re.search(r"(?:^|[^a-z]|deg)(f|fahrenheit|k|kelvin)\W*$", header.lower())
    if name == "outdoor_c" and unit:
        return (values - 32) / 1.8 if unit[1][0] == "f" else values - 273.15
    return values


def _stated(sheet: Sheet, name: str) -> float | None:
    """A number in the rows above the header, under its own name."""
    for names, numbers in zip(sheet.titles, sheet.titles[1:], strict=False):
        if name in (keys := list(map(simplified, names.cells))):
            try:
                return float(numbers.cells[keys.index(name)].replace(",", "."))
            except (ValueError, IndexError):
                raise InputError(f"line {numbers.line} does not give the {name}.") from None
    return None


def _in_year(year: int | list[int], columns: list[list[int]], sheet: Sheet) -> Floats:
    """Seconds of month, day, hour and minute, as if in UTC."""
    times_s = []
    for line, year_, month, day, hour, minute in zip(
        sheet.lines, np.broadcast_to(year, len(sheet.rows)), *columns, strict=True
    ):
        try:
            times_s.append(
                datetime(year_, month, day, tzinfo=UTC).timestamp() + 60 * (60 * hour + minute)
            )
        except ValueError:
            raise InputError(f"line {line}: month {month} has no day {day}.") from None
    return np.array(times_s)


def _nsrdb(sheet: Sheet, options: Options) -> Samples:
    """Instants in one fixed zone. Its wind is at 2 m. A file of mixed years is a typical year."""
    ranges = {
        "year": (1900, 2200),
        "month": (1, 12),
        "day": (1, 31),
        "hour": (0, 23),
        "minute": (0, 59),
    }
    years, *rest = (
        whole_numbers(sheet, sheet.find(name) or 0, *ends) for name, ends in ranges.items()
    )
    zone_h = _stated(sheet, "timezone")
    if zone_h is None:
        local = [
            datetime.fromtimestamp(s, UTC).replace(tzinfo=None)
            for s in _in_year(years, rest, sheet)
        ]
        return _samples(sheet, instants_s(local, sheet.lines, options.timezone), options, None)
    typical = len(set(years)) > 2 and len(years) == 8760
    times_s = _in_year(2000 if typical else years, rest, sheet) - zone_h * HOUR_S
    samples = _samples(sheet, times_s, options, zone_h * HOUR_S, typical=typical)
    if "wind_m_s" in samples.values:
        samples.values["wind_m_s"] *= (10 / 2) ** (1 / 7)
    return samples


def _tmy3(sheet: Sheet, options: Options) -> Samples:
    """Temperature and wind at the hour's end, and irradiance as its mean."""
    try:
        zone_s = float(sheet.titles[-1].cells[3].replace(",", ".")) * HOUR_S
    except (ValueError, IndexError):
        raise InputError(
            f"line {sheet.titles[-1].line} does not give the station's time zone."
        ) from None
    times, _ = stamps(sheet, Options(date_order=options.date_order or "month_first"))
    starts = pd.DatetimeIndex(times) - pd.Timedelta(hours=1)
    columns = [each.tolist() for each in (starts.month, starts.day, starts.hour + 1, starts.minute)]
    header = ["wind" if simplified(name) == "wspdms" else name for name in sheet.header]
    sheet = Sheet(header, sheet.rows, sheet.titles, sheet.delimiter)
    return _samples(
        sheet,
        _in_year(2000, columns, sheet) - zone_s,
        options,
        zone_s,
        {"ghi_w_m2": HOUR_S / 2},
        True,
    )


def _epw(cells: Cells) -> Samples:
    """Its conventions are those of TMY3."""
    text = "\n".join(",".join(cell.replace(",", ".") for cell in row.cells) for row in cells.rows)
    try:
        with warnings.catch_warnings(action="ignore"):
            table, station = pvlib.iotools.read_epw(io.StringIO(text), coerce_year=2000)
        times_s = np.array([start.timestamp() + HOUR_S for start in table.index])
        columns = {"outdoor_c": "temp_air", "ghi_w_m2": "ghi", "wind_m_s": "wind_speed"}
        values = {
            name: pd.to_numeric(table[c], errors="coerce").to_numpy(float)
            for name, c in columns.items()
        }
    except (ValueError, LookupError, AttributeError, TypeError) as error:
        raise InputError(f"is not an hourly EPW file ({str(error).splitlines()[0]}).") from None
    lines = np.array([row.line for row in cells.rows[-len(table) :]])
    order = time_order(times_s, values["outdoor_c"], lines)
    values = {name: column[order] for name, column in values.items()}
    return Samples(
        times_s[order], values, {"ghi_w_m2": HOUR_S / 2}, lines[order], station["TZ"] * HOUR_S, True
    )
