"""Weather from EPW files, publishers' downloads and plain tables."""

import io
import re
import warnings
from dataclasses import dataclass, replace
from datetime import tzinfo
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib

from gridbazaar.environment.arrays import Bools, Floats, Ints
from gridbazaar.environment.clock import DAY_S
from gridbazaar.environment.errors import InputError
from gridbazaar.environment.inputs.ceilings import refuse_above
from gridbazaar.environment.inputs.memory import remembered
from gridbazaar.environment.inputs.readers.cells import Cells, Row, read_cells
from gridbazaar.environment.inputs.readers.intervals import (
    describe_steps,
    time_order,
    usual_steps_s,
)
from gridbazaar.environment.inputs.readers.numbers import parse_numbers
from gridbazaar.environment.inputs.readers.options import Options
from gridbazaar.environment.inputs.readers.publishers import WEATHER, Publisher, recognise
from gridbazaar.environment.inputs.readers.series_files import chosen_rows, unit_beside
from gridbazaar.environment.inputs.readers.sheets import Sheet
from gridbazaar.environment.inputs.readers.tables import NotHereError, find_tables, read_each
from gridbazaar.environment.inputs.readers.texts import replaced, sparing_memory
from gridbazaar.environment.inputs.readers.times import (
    HOUR_S,
    describe_times,
    fixed_zone,
    read_times,
)
from gridbazaar.environment.inputs.readers.timestamps import Stamps, instants_s
from gridbazaar.environment.inputs.readers.units import (
    Unit,
    weather_columns,
    weather_unit,
    weather_unit_in_notes,
)

# The formats write a missing value as a number outside these ranges, such as 99.9 or -9900.
PLAUSIBLE = {"outdoor_c": (-90.0, 70.0), "ghi_w_m2": (-20.0, 2000.0), "wind_m_s": (0.0, 120.0)}
_OUR_UNITS = {"outdoor_c": "°C", "ghi_w_m2": "W/m²", "wind_m_s": "m/s"}


@dataclass(frozen=True)
class Samples:
    """Instants in time order, each with the step that the file has there.

    `lag_s` moves a mean over a period back to that period's middle. A typical year serves any year,
    and its times are those of `utc_offset_s`'s year 2000. Among `uneven` reports, one may leave a
    value out. `account` says how the file was read.
    """

    times_s: Floats
    steps_s: Floats
    values: dict[str, Floats]
    lines: Ints
    lag_s: dict[str, float]
    utc_offset_s: float | None = None
    typical: bool = False
    uneven: bool = False
    account: str = ""
    notices: tuple[str, ...] = ()
    site_deg: tuple[float, float] | None = None
    """Latitude and longitude, if the file gives them."""
    design_c: tuple[float, float] | None = None
    """The temperatures that 0.4% of the whole file lies under, and over, in whole degrees."""


def is_known(quantity: str, values: Floats) -> Bools:
    return (values >= PLAUSIBLE[quantity][0]) & (values <= PLAUSIBLE[quantity][1])


@remembered
@sparing_memory()
def read_weather(path: Path, options: Options) -> Samples:
    cells = read_cells(path)
    head = list(cells[:40].rows())
    station = next((i for i, row in enumerate(head) if row.cells[0].upper() == "LOCATION"), 40)
    for index, row in list(enumerate(head))[station + 2 :]:
        if len(row.cells) > max(21, len(head[station].cells)) and row.cells[0][:1].isdigit():
            return _checked(_epw(head[station], cells[index:]))
    sheets = find_tables(cells)
    if recognise(sheets[0], WEATHER).name == "Open-Meteo":  # one table for each resolution
        sheets = [each for each in find_tables(cells, apart=True) if len(each) > 1] or sheets
        found = read_each(sheets, lambda sheet: _samples(sheet, options))
        return _checked(
            max(found, key=lambda each: (len(each.values), np.ptp(each.times_s) // DAY_S))
        )
    found = read_each(sheets, lambda sheet: _samples(sheet, options))
    finest = [each for each in found if each.steps_s.min() == min(f.steps_s.min() for f in found)]
    if len(finest) > 1:
        raise InputError("has several tables or sheets of weather. Save one on its own.")
    return _checked(finest[0])


def _samples(sheet: Sheet, options: Options) -> Samples:
    publisher = recognise(sheet, WEATHER)
    columns = _columns(sheet, publisher, options)
    if len(sheet) < 2:
        raise NotHereError("has only one time, so its interval is unknown. Give a number instead.")
    sheet, place = chosen_rows(sheet, publisher, options)
    if options.location and not place:
        raise NotHereError(f"has no location '{options.location}'. Correct or remove the key.")
    written = {name: _numbers(sheet, i, publisher, options) for name, i in columns.items()}
    zone = _stated_zone(sheet, publisher)
    times = read_times(sheet, publisher, options, zone)
    stamps, filled = times.stamps, ~np.isnan(written["outdoor_c"])
    typical = publisher.typical or (publisher.name == "NSRDB" and _mixes_years(stamps))
    if typical:
        stamps = _in_year_2000(stamps, HOUR_S * (publisher.edge == "end"))
    times_s = instants_s(stamps, sheet.lines, times.zone, times.repeated)
    rows = np.arange(len(sheet))
    if publisher.step_s and filled.any():  # reports may share a minute, or have no temperature
        rows = rows[filled][np.unique(times_s[filled], return_index=True)[1]]
    rows = rows[time_order(times_s[rows], filled[rows], sheet.lines[rows])]
    steps_s = _steps_s(times_s[rows], publisher.step_s)
    values, lag_s, told = {}, {}, []
    for name, column in columns.items():
        unit = _unit(sheet, column, name, publisher, options)
        values[name] = unit.convert(written[name][rows], steps_s) if unit else written[name][rows]
        summed = unit is not None and unit.amount
        lag = {"end": 0.5, "start": -0.5}.get(times.edge or "", 0.0) if summed else 0.0
        lag_s[name] = publisher.lag.get(name, lag) * float(steps_s.min())
        said = f"in {unit.name}" if unit else f"with no unit, taken as {_OUR_UNITS[name]}"
        told.append(f"{name} from '{sheet.header[column]}' {said}{_describe_lag(lag_s[name])}")
    if "wind_m_s" in values:
        values["wind_m_s"] = values["wind_m_s"] * (10 / publisher.wind_height_m) ** (1 / 7)
    if "ghi_w_m2" in values and (later_h := sheet.stated("irradiancetimeoffseth")):
        lag_s["ghi_w_m2"] = -later_h * HOUR_S
    account = (
        f"as {publisher.name}{' data' * bool(publisher.marks or publisher.note)}"
        f"{', a typical year' * typical}, {', '.join(told)}; {describe_times(times, sheet)}, "
        f"as instants every {describe_steps(steps_s)}"
    )
    offset = zone.utcoffset(None) if zone else None
    return Samples(
        times_s[rows],
        steps_s,
        values,
        sheet.lines[rows],
        lag_s,
        None if offset is None else offset.total_seconds(),
        typical,
        bool(publisher.step_s),
        account,
        times.notices,
        _stated_site(sheet, publisher),
    )


def _stated_site(sheet: Sheet, publisher: Publisher) -> tuple[float, float] | None:
    if publisher.name != "TMY3":
        return _site(sheet.stated("latitude.*"), sheet.stated("longitude.*"))
    station = [row for row in sheet.notes if row.line < sheet.lines[0]][-1]
    return _site(*(cell.replace(",", ".") for cell in station.cells[4:6]))


def _site(*degrees: float | str | None) -> tuple[float, float] | None:
    try:
        north, east = (float(each) for each in degrees if each is not None)
    except ValueError:
        return None
    return (north, east) if abs(north) <= 90 and abs(east) <= 180 else None


def _columns(sheet: Sheet, publisher: Publisher, options: Options) -> dict[str, int]:
    columns = {}
    for name in PLAUSIBLE:
        own = sheet.find(publisher.columns[name]) if name in publisher.columns else None
        found = weather_columns(sheet.header, name) if own is None else [own]
        if name == "outdoor_c" and options.column:
            found = sheet.named(options.column)
        if (len(found) > 1 and name != "ghi_w_m2") or (name == "outdoor_c" and not found):
            raise (InputError if found else NotHereError)(
                f"has {len(found)} columns for {name} among {', '.join(sheet.header[:12])}. "
                f"Call one '{name}' and remove any other"
                + (", or name it with the `column` key." if name == "outdoor_c" else ".")
            )
        if found:
            columns[name] = found[0]
    return columns


def _numbers(sheet: Sheet, column: int, publisher: Publisher, options: Options) -> Floats:
    texts = sheet.column(column)
    texts = replaced(texts, publisher.flags, "") if publisher.flags else texts
    return parse_numbers(texts, sheet.lines, sheet.cells.delimiter, options.decimal)


def _unit(
    sheet: Sheet, column: int, name: str, publisher: Publisher, options: Options
) -> Unit | None:
    if name == "outdoor_c" and options.unit:
        return weather_unit(f"[{options.unit}]", name)
    # A name like G(h) has a bracket that is no unit.
    label = re.sub(r"(?i)^G\([hi]\)", "G", sheet.label(column))
    unit = weather_unit(label, name) or weather_unit(publisher.units.get(name, ""), name)
    if unit or publisher.marks or publisher.note:
        return unit
    beside = unit_beside(sheet)
    beside = f"°{beside}" if beside.upper() in ("C", "F", "K") else beside
    return weather_unit_in_notes([beside], name) or weather_unit_in_notes(sheet.remarks, name)


def _stated_zone(sheet: Sheet, publisher: Publisher) -> tzinfo | None:
    """The offset above the header, which holds for the whole file."""
    if publisher.name == "TMY3":
        station = [row for row in sheet.notes if row.line < sheet.lines[0]][-1:]
        text = "".join(cell for row in station for cell in row.cells[3:4]).replace(",", ".")
        if not re.fullmatch(r"[-+]?\d+(\.\d*)?", text):
            raise InputError("its first line does not give the station's time zone.")
        return fixed_zone(float(text))
    if publisher.name == "Open-Meteo":
        if sheet.find("locationid") is not None:
            raise InputError("has several places, each with its own offset. Download just one.")
        if (seconds := sheet.stated("utcoffsetseconds")) is None:
            raise InputError("does not give a number under utc_offset_seconds. Restore it.")
        return fixed_zone(seconds / HOUR_S)
    if publisher.name == "NASA POWER":
        notes = " ".join(row.text for row in sheet.notes[:200])
        east = re.search(r"(?i)longitude\s+(-?\d{1,3}(\.\d+)?)", notes)
        if east and re.search(r"(?i)\bin LST\b", notes):  # solar time, in bands of 15 degrees
            return fixed_zone(round(float(east[1]) / 15))
    hours = sheet.stated("timezone") if publisher.name == "NSRDB" else None
    return None if hours is None else fixed_zone(hours)


def _steps_s(times_s: Floats, known_s: float | None = None) -> Floats:
    steps_s = np.maximum(usual_steps_s(times_s), known_s or 0.0)
    return np.append(steps_s, steps_s[-1])


def _describe_lag(lag_s: float) -> str:
    return f" as the mean of the step that {'ends' if lag_s > 0 else 'starts'} then" * bool(lag_s)


def _mixes_years(stamps: Stamps) -> bool:
    years = np.unique(stamps.wall_s.astype("datetime64[s]").astype("datetime64[Y]"))
    return years.size > 2 and stamps.wall_s.size == 8760


def _in_year_2000(stamps: Stamps, early_s: float) -> Stamps:
    """The date is that of `early_s` before, so that the end of 28 February stays its end."""
    times = (stamps.wall_s - early_s).astype("datetime64[s]")
    months = times.astype("datetime64[M]")
    moved = (months.astype(np.int64) % 12 + 360).astype("datetime64[M]") + (times - months)
    return Stamps(moved.astype(np.int64) + early_s, stamps.offset_s)


def _epw(location: Row, cells: Cells) -> Samples:
    """Temperature and wind at the end of each row's period, and irradiance as its mean."""
    refuse_above(600_000, len(cells), "rows of an EPW file")
    # pvlib reads the first of the eight lines above the data.
    padded = chain([location] * 8, cells.rows())
    rows = ([cell.replace(",", ".").replace('"', "") for cell in row.cells] for row in padded)
    text = "\n".join(",".join(row + [""] * (35 - len(row))).replace("\n", " ") for row in rows)
    text = re.sub(r"\.0(?=,)", "", text)  # a spreadsheet may write the year as 2005.0
    try:
        with warnings.catch_warnings(action="ignore"):
            table, station = pvlib.iotools.read_epw(io.StringIO(text), coerce_year=2000)
        hours_s = np.array([start.timestamp() for start in table.index])
        minutes = table["minute"].to_numpy(float)
        columns = {"outdoor_c": "temp_air", "ghi_w_m2": "ghi", "wind_m_s": "wind_speed"}
        values = {
            name: pd.to_numeric(table[c], errors="coerce").to_numpy(float)
            for name, c in columns.items()
        }
        step_s = HOUR_S / np.unique(minutes[hours_s == hours_s[0]]).size
    except (ValueError, LookupError, AttributeError, TypeError, ArithmeticError) as error:
        raise InputError(f"is not an EPW file ({str(error).partition(chr(10))[0]}).") from None
    lines = cells.lines[-len(table) :]
    if step_s == HOUR_S:
        minutes = np.full(minutes.size, 60.0)
    elif (odd := lines[~((minutes >= 0) & (minutes <= 60))]).size:
        raise InputError(f"line {odd[0]}: its minute is not from 0 to 60.")
    times_s = hours_s + 60 * minutes + step_s * (60 not in minutes)
    order = time_order(times_s, np.ones(lines.size, bool), lines)
    account = (
        "as EPW data, a typical year, outdoor_c from its dry bulb column in °C, ghi_w_m2 in Wh/m² "
        f"as the mean of the step that ends then, wind_m_s in m/s; times in "
        f"{fixed_zone(station['TZ'])}, as the end of steps of {step_s / 60:g} minutes"
    )
    return Samples(
        times_s[order],
        np.full(order.size, step_s),
        {name: column[order] for name, column in values.items()},
        lines[order],
        {"ghi_w_m2": step_s / 2},
        station["TZ"] * HOUR_S,
        typical=True,
        account=account,
        site_deg=_site(station["latitude"], station["longitude"]),
    )


def _checked(samples: Samples) -> Samples:
    """Without sun or wind that is missing throughout, and with a notice of what is unlikely."""
    known = {name: column[is_known(name, column)] for name, column in samples.values.items()}
    lacking = [name for name in known if name != "outdoor_c" and not known[name].size]
    notices = list(samples.notices)
    for name, column in known.items():
        if not column.size:
            continue
        least, most, usual = column.min(), column.max(), np.median(column)
        unlikely = {
            "outdoor_c": most > 52 or least < -65 or usual > 45,
            "ghi_w_m2": most > 1500 or (0 < most < 1.5 and column.size > 23),
            "wind_m_s": most > 60 or usual > 18,
        }
        if unlikely[name]:
            notices.append(
                f"its {name} of {least:g} to {most:g} {_OUR_UNITS[name]} is implausible: if it is "
                "in another unit, name that in the header"
            )
    outdoor_c = known["outdoor_c"]
    cold_c, hot_c = np.quantile(outdoor_c, (0.004, 0.996)).round() if outdoor_c.size else (0, 0)
    return replace(
        samples,
        design_c=(float(cold_c), float(hot_c)),
        values={name: column for name, column in samples.values.items() if name not in lacking},
        account=samples.account + "".join(f"; {name} is missing throughout" for name in lacking),
        notices=tuple(notices),
    )
