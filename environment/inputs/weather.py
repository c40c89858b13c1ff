"""Each round's weather, from a file or a constant temperature."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path

import numpy as np
import pvlib

from gridbazaar.environment.arrays import Floats
from gridbazaar.environment.clock import DAY_S, Clock
from gridbazaar.environment.errors import InputError, located
from gridbazaar.environment.inputs.cuts import is_cut, read_weather_cut
from gridbazaar.environment.inputs.readers.intervals import GAP
from gridbazaar.environment.inputs.readers.options import Options
from gridbazaar.environment.inputs.readers.weather_files import (
    PLAUSIBLE,
    Samples,
    is_known,
    read_weather,
)
from gridbazaar.environment.inputs.resampling import mean_of_lines
from gridbazaar.environment.inputs.series import FILL_REMEDY, Notify, require_cover
from gridbazaar.environment.inputs.sources import BUNDLED, user_file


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


@dataclass(frozen=True)
class WeatherSource:
    """Gives the weather over any rounds. A constant temperature has no `samples`."""

    source: float | str
    samples: Samples | None
    fill_gaps: str | None
    on_fill: Notify

    @property
    def design_c(self) -> tuple[float, float]:
        """The cold and the heat that its climate seldom passes."""
        if self.samples is None:
            return float(self.source), float(self.source)
        if self.samples.design_c is None:
            raise InputError(
                "weather.source is an earlier version's cut of a file, which does not hold the "
                "climate that a house is sized for. Give the original file."
            )
        return self.samples.design_c

    def __call__(self, clock: Clock) -> Weather:
        if (samples := self.samples) is None:
            calm = np.zeros(clock.rounds)
            return Weather(np.full(clock.rounds, self.source), calm, calm.copy(), True)
        with located(str(self.source)):
            dated = _on_the_dates(samples, clock) if samples.typical else samples
            means = {n: _means(dated, n, clock, self.fill_gaps, self.on_fill) for n in dated.values}
        outdoor_c, ghi_w_m2, wind_m_s = (
            means.get(n, np.full(clock.rounds, np.nan)) for n in PLAUSIBLE
        )
        zone_s = samples.utc_offset_s if samples.typical else None
        return Weather(outdoor_c, ghi_w_m2.clip(min=0), wind_m_s, False, zone_s)


def open_weather(source: float | str, options: Options, on_fill: Notify) -> WeatherSource:
    """Read the source once."""
    samples = None
    if isinstance(source, str):
        path = None if source in BUNDLED["weather"] else user_file("weather", source)
        with located(source):
            if path is None:
                samples = _greensboro(replace(options, unit=None))
            else:
                samples = read_weather_cut(path) if is_cut(path) else read_weather(path, options)
    return WeatherSource(source, samples, options.fill_gaps, on_fill)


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
        day -= day == 59 and 59 not in day_of
        rows.append(np.flatnonzero(day_of == day))
        times_s.append(year.times_s[rows[-1]] - first_s + (number - day) * DAY_S - zone_s)
    chosen = np.concatenate(rows)
    if chosen.size == 0:
        raise InputError("has no rows for the run's dates. Change time.start.")
    values = {name: column[chosen] for name, column in year.values.items()}
    return replace(
        year,
        times_s=np.concatenate(times_s),
        steps_s=year.steps_s[chosen],
        values=values,
        lines=year.lines[chosen],
    )


def _means(samples: Samples, name: str, clock: Clock, fill: str | None, on_fill: Notify) -> Floats:
    """The last sample holds for one more step, so that three days of samples cover three days."""
    times_s, steps_s, values = samples.times_s, samples.steps_s, samples.values[name]
    edges_s, known = clock.edges_s, is_known(name, values)
    # Reports that are off the clock's quarters, such as at 00:10, also cover the step before.
    early_s = steps_s[0] * (samples.typical or samples.uneven or times_s[0] % steps_s[0] % 900 > 0)
    require_cover(times_s[0] - early_s, times_s[-1] + steps_s[-1], clock)
    near = (times_s > edges_s[0] - steps_s) & (times_s < edges_s[-1] + steps_s)
    bad = np.flatnonzero(near & ~known & ~(samples.uneven & np.isnan(values)))
    if not known.any() or (bad.size and not fill):
        bad = bad if bad.size else np.zeros(1, np.int64)
        raise InputError(
            f"line {samples.lines[bad[0]]}: {name} is missing or out of range "
            f"({values[bad[0]]:g}). {FILL_REMEDY} "
            "A unit other than °C or m/s belongs in the header."
        )
    times_s, steps_s, values = times_s[known], steps_s[known], values[known]
    require_cover(times_s[0] - steps_s[0], times_s[-1] + steps_s[-1], clock)
    apart = np.diff(times_s) >= GAP * steps_s[:-1]
    gaps = np.flatnonzero(apart & (times_s[1:] > edges_s[0]) & (times_s[:-1] < edges_s[-1]))
    for row in gaps:
        span = f"between {clock.show(times_s[row])} and {clock.show(times_s[row + 1])}"
        if not fill:
            raise InputError(f"has no {name} {span}. {FILL_REMEDY}")
        on_fill(f"{name} has no values {span}; filled by '{fill}'")
    if fill == "hold":
        times_s, values = (
            np.insert(times_s, gaps + 1, times_s[gaps + 1] - steps_s[gaps]),
            np.insert(values, gaps + 1, values[gaps]),
        )
    return mean_of_lines(times_s - samples.lag_s.get(name, 0.0), values, edges_s)
