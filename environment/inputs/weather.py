"""Each round's weather, from a file or a constant temperature."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path

import numpy as np
import pvlib

from gridbazaar.environment.arrays import Floats
from gridbazaar.environment.clock import DAY_S, Clock
from gridbazaar.environment.errors import InputError, located
from gridbazaar.environment.inputs.readers.intervals import step_s
from gridbazaar.environment.inputs.readers.options import Options
from gridbazaar.environment.inputs.readers.weather_files import Samples, read_weather
from gridbazaar.environment.inputs.resampling import mean_of_lines
from gridbazaar.environment.inputs.series import FILL_REMEDY, Notify, require_cover
from gridbazaar.environment.inputs.sources import BUNDLED, user_file

# The formats write a missing value as a number outside these ranges, such as 99.9 or -9900.
PLAUSIBLE = {"outdoor_c": (-90.0, 70.0), "ghi_w_m2": (-20.0, 2000.0), "wind_m_s": (0.0, 120.0)}


@dataclass(frozen=True)
class Weather:
    """Means over each round; NaN throughout for what the file lacks. Wind is at 10 m.

    `typical_utc_offset_s` is the zone of a typical year.
    """

    outdoor_c: Floats
    ghi_w_m2: Floats
    wind_m_s: Floats
    is_constant: bool = False
    typical_utc_offset_s: float | None = None

    def require(self, quantity: str, purpose: str) -> None:
        if np.isnan(getattr(self, quantity)).any():
            raise InputError(
                f"{purpose} needs {quantity}, which weather.source does not have. "
                "Use a file that has it."
            )


WeatherSource = Callable[[Clock], Weather]


def open_weather(source: float | str, options: Options, on_fill: Notify) -> WeatherSource:
    """Read the source once, and return what gives its weather over any rounds."""
    if not isinstance(source, str):
        return lambda clock: Weather(
            np.full(clock.rounds, source), np.zeros(clock.rounds), np.zeros(clock.rounds), True
        )
    path = None if source in BUNDLED["weather"] else user_file("weather", source)
    with located(source):
        samples = read_weather(path, options) if path else _greensboro(options)
        step = step_s(samples.times_s)

    def over_rounds(clock: Clock) -> Weather:
        with located(source):
            dated = _on_the_dates(samples, clock) if samples.typical else samples
            means = {
                name: _means(dated, name, step, clock, options.fill_gaps, on_fill)
                for name in dated.values
            }
        outdoor_c, ghi_w_m2, wind_m_s = (
            means.get(n, np.full(clock.rounds, np.nan)) for n in PLAUSIBLE
        )
        zone_s = samples.utc_offset_s if samples.typical else None
        return Weather(outdoor_c, ghi_w_m2.clip(min=0), wind_m_s, False, zone_s)

    return over_rounds


@cache
def _greensboro(options: Options) -> Samples:
    return read_weather(Path(pvlib.__file__).parent / "data" / "723170TYA.CSV", options)


def _on_the_dates(year: Samples, clock: Clock) -> Samples:
    """Lay a typical year over the run's dates. If it has no leap day, 28 February repeats."""
    zone_s = year.utc_offset_s or 0.0
    # A sample at midnight ends the day before, if the year has none at its very start.
    first_s = datetime(2000, 1, 1, tzinfo=UTC).timestamp() - zone_s
    day_of = (year.times_s - first_s - (year.times_s[0] > first_s)) // DAY_S
    rows, times_s = [], []
    first, last = (clock.edges_s[[0, -1]] + zone_s) // DAY_S
    for number in range(int(first) - 1, int(last) + 2):
        date = datetime(1970, 1, 1) + timedelta(days=number)
        day = date.replace(year=2000).timetuple().tm_yday - 1
        day -= day == 59 and not (day_of == 59).any()
        rows.append(np.flatnonzero(day_of == day))
        times_s.append(year.times_s[rows[-1]] - first_s + (number - day) * DAY_S - zone_s)
    chosen = np.concatenate(rows)
    if chosen.size == 0:
        raise InputError("has no rows for the run's dates. Change time.start.")
    values = {name: column[chosen] for name, column in year.values.items()}
    return replace(year, times_s=np.concatenate(times_s), values=values, lines=year.lines[chosen])


def _means(
    samples: Samples, name: str, step: float, clock: Clock, fill: str | None, on_fill: Notify
) -> Floats:
    """The last sample holds for one more step, so that three days of samples cover three days."""
    values, edges_s, (least, most) = samples.values[name], clock.edges_s, PLAUSIBLE[name]
    require_cover(samples.times_s[0] - step * samples.typical, samples.times_s[-1] + step, clock)
    known = (values >= least) & (values <= most)
    near = (samples.times_s > edges_s[0] - step) & (samples.times_s < edges_s[-1] + step)
    if (bad := np.flatnonzero(near & ~known)).size and (not fill or not known.any()):
        raise InputError(
            f"line {samples.lines[bad[0]]}: {name} is missing or out of range "
            f"({values[bad[0]]:g}). {FILL_REMEDY} "
            "A unit other than °C or m/s belongs in the header."
        )
    times_s, values = samples.times_s[known], values[known]
    require_cover(times_s[0] - step, times_s[-1] + step, clock)
    gaps = np.flatnonzero(
        (np.diff(times_s) > step) & (times_s[1:] > edges_s[0]) & (times_s[:-1] < edges_s[-1])
    )
    for row in gaps:
        span = f"between {clock.show(times_s[row])} and {clock.show(times_s[row + 1])}"
        if not fill:
            raise InputError(f"has no {name} {span}. {FILL_REMEDY}")
        on_fill(f"{name} has no values {span}; filled by '{fill}'")
    if fill == "hold":
        times_s, values = (
            np.insert(times_s, gaps + 1, times_s[gaps + 1] - step),
            np.insert(values, gaps + 1, values[gaps]),
        )
    return mean_of_lines(times_s - samples.lag_s.get(name, 0.0), values, edges_s)
