"""Each round's weather, from a typical-year file or a constant temperature."""

import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib

from gridbazaar.environment.arrays import Floats
from gridbazaar.environment.clock import Clock
from gridbazaar.environment.errors import InputError, located
from gridbazaar.environment.resampling import mean_of_lines
from gridbazaar.environment.sources import BUNDLED, user_file
from gridbazaar.environment.text import read_text

# The formats write a missing value as a number outside these ranges, such as 99.9 or -9900.
PLAUSIBLE = {"temp_air": (-90.0, 70.0), "ghi": (0.0, 2000.0), "wind_speed": (0.0, 120.0)}

_HOUR_S = 3600
_COMMON_YEAR = pd.date_range("2001-01-01", periods=8760, freq="h")


@dataclass(frozen=True)
class Weather:
    """Means over each round. Wind is at 10 m. A constant temperature has no station."""

    outdoor_c: Floats
    ghi_w_m2: Floats
    wind_m_s: Floats
    station_utc_offset_s: float | None = None


WeatherSource = Callable[[Clock], Weather]


def open_weather(source: float | str) -> WeatherSource:
    """Read the source once, and return what gives its weather over any rounds."""
    if not isinstance(source, str):
        return lambda clock: Weather(np.full(clock.rounds, source), *np.zeros((2, clock.rounds)))
    if source in BUNDLED["weather"]:
        path = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"
    else:
        path = user_file("weather", source)
    with located(source):
        table, utc_offset_s = _read_typical_year(path)

    def over_rounds(clock: Clock) -> Weather:
        with located(source):
            return _from_typical_year(table, utc_offset_s, clock)

    return over_rounds


def _read_typical_year(path: Path) -> tuple[pd.DataFrame, float]:
    """The 8,760 hours of a TMY3 or EPW file, and the UTC offset of its standard time."""
    lines = [line for line in read_text(path).split("\n") if line.strip(" \t,")]
    text = io.StringIO("\n".join(lines))
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            if lines[0].upper().startswith("LOCATION"):
                table, station = pvlib.iotools.read_epw(text, coerce_year=2001)
                starts = table.index
            else:
                table, station = pvlib.iotools.read_tmy3(text, coerce_year=2001)
                starts = table.index - pd.Timedelta(hours=1)
        table = table[list(PLAUSIBLE)].apply(pd.to_numeric, errors="coerce")
    except (ValueError, LookupError, AttributeError, TypeError) as error:
        raise InputError(
            f"is not a TMY3 or EPW file of a 365-day year ({str(error).splitlines()[0]}). "
            "Use such a file as it was downloaded."
        ) from None
    if not starts.tz_localize(None).equals(_COMMON_YEAR):
        raise InputError(
            f"its {len(table)} rows are not the 8760 hours of a year, in order. "
            "Use a whole typical-year file."
        )
    return table, float(station["TZ"]) * _HOUR_S


def _from_typical_year(table: pd.DataFrame, utc_offset_s: float, clock: Clock) -> Weather:
    """Lay the typical year over the run's dates. A leap day repeats 28 February."""
    edges_s = clock.edges_s + utc_offset_s
    starts_s = _HOUR_S * np.arange(edges_s[0] // _HOUR_S - 1, edges_s[-1] // _HOUR_S + 2)
    starts = pd.to_datetime(starts_s, unit="s")
    day = starts.dayofyear - 1 - (starts.is_leap_year & (starts.dayofyear >= 60))
    rows = np.asarray(day * 24 + starts.hour)

    def over_rounds(name: str, measured_after_s: float) -> Floats:
        values = table[name].to_numpy(float)[rows]
        least, most = PLAUSIBLE[name]
        if (bad := np.flatnonzero(~((values >= least) & (values <= most)))).size:
            raise InputError(
                f"{name} is missing ({values[bad[0]]:g}) for the hour from "
                f"{starts[bad[0]]:%d %B %H:%M}. Fill it in."
            )
        return mean_of_lines(starts_s + measured_after_s, values, edges_s)

    # Both formats give temperature and wind at the hour's end, and irradiance as its mean.
    return Weather(
        outdoor_c=over_rounds("temp_air", _HOUR_S),
        ghi_w_m2=over_rounds("ghi", _HOUR_S / 2),
        wind_m_s=over_rounds("wind_speed", _HOUR_S),
        station_utc_offset_s=utc_offset_s,
    )
