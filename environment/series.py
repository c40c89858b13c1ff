"""The wholesale price and the load shape of each round, from a number, a file or a profile."""

import re

import numpy as np
import pandas as pd

from gridbazaar.environment.arrays import Floats
from gridbazaar.environment.clock import DAY_S, Clock
from gridbazaar.environment.csv_series import Series, read_series
from gridbazaar.environment.errors import InputError, located
from gridbazaar.environment.resampling import mean_of_steps
from gridbazaar.environment.sources import BUNDLED, bundled_file, user_file


def prices_per_mwh(
    source: float | str, clock: Clock, column: str | None = None, timezone: str | None = None
) -> Floats:
    if not isinstance(source, str):
        return np.full(clock.rounds, float(source))
    if source in BUNDLED["prices"]:
        return _profile(source, "price_per_mwh", clock)
    path = user_file("prices", source)
    with located(source):
        series = read_series(path, column, timezone)
        return _over_rounds(series, clock) * _to_per_mwh(series.name)


def load_factors(
    source: float | str, clock: Clock, column: str | None = None, timezone: str | None = None
) -> Floats:
    """What multiplies the network's loads.

    A file is scaled by the peak of all of it, so a round's load does not depend on the run's span.
    """
    if not isinstance(source, str):
        return np.full(clock.rounds, float(source))
    if source in BUNDLED["load"]:
        return _profile(source, "load", clock)
    path = user_file("load", source)
    with located(source):
        series = read_series(path, column, timezone)
        load = _over_rounds(series, clock)
        if (negative := series.lines[series.values < 0]).size:
            raise InputError(f"line {negative[0]}: a load shape cannot be negative.")
        peak = float(np.nanmax(series.values))
        if peak == 0:
            raise InputError("is zero throughout, so it has no peak. Use the number 0 for no load.")
        return load / peak


def repeat_daily(values: Floats, clock: Clock) -> Floats:
    """Each round's mean of equal steps that fill every day, from midnight in the run's zone."""
    edges_s = clock.edges_s + clock.utc_offset_s
    edges_s -= edges_s[0] // DAY_S * DAY_S
    steps = np.tile(values, int(edges_s[-1] // DAY_S) + 1)
    return mean_of_steps(
        np.linspace(0.0, steps.size / values.size * DAY_S, steps.size + 1), steps, edges_s
    )


def _profile(name: str, column: str, clock: Clock) -> Floats:
    table = pd.read_csv(bundled_file(f"{name}.csv"), comment="#")
    return repeat_daily(table[column].to_numpy(), clock)


def _to_per_mwh(header: str) -> float:
    header = header.lower()
    per_mwh = 1000.0 if "kwh" in header else 1.0
    in_cents = re.search(
        r"¢|(?<![a-z])(cents?|cts?|pence|[cp](?=[ _]?(/|per)?[ _]?kwh))(?![a-z])", header
    )
    return per_mwh / 100 if in_cents else per_mwh


def _over_rounds(series: Series, clock: Clock) -> Floats:
    edges_s = clock.edges_s
    starts_s, ends_s = series.starts_s, series.starts_s + series.step_s
    if edges_s[0] < starts_s[0] or edges_s[-1] > ends_s[-1]:
        raise InputError(
            f"covers {clock.show(starts_s[0])} to {clock.show(ends_s[-1])}, but the run needs "
            f"{clock.show(edges_s[0])} to {clock.show(edges_s[-1])}. "
            "Change time.start or time.rounds."
        )
    gaps = (starts_s[1:] > ends_s[:-1]) & (starts_s[1:] > edges_s[0]) & (ends_s[:-1] < edges_s[-1])
    if gaps.any():
        row = gaps.argmax()
        raise InputError(
            f"has no rows from {clock.show(ends_s[row])} to {clock.show(starts_s[row + 1])}, after "
            f"line {series.lines[row]}, though others are {series.step_s / 60:g} minutes apart. "
            "Fill the gap."
        )
    missing = np.isnan(series.values) & (ends_s > edges_s[0]) & (starts_s < edges_s[-1])
    if missing.any():
        raise InputError(f"line {series.lines[missing.argmax()]} has no value. Fill it in.")
    return mean_of_steps(np.append(starts_s, ends_s[-1]), series.values, edges_s)
