"""Which profile each of a pandapower network's loads and generators follows."""

import re
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from functools import cached_property

import numpy as np
import pandapower as pp
import pandas as pd

from gridbazaar.environment.arrays import Floats
from gridbazaar.environment.clock import DAY_S, Clock
from gridbazaar.environment.errors import InputError
from gridbazaar.environment.grid.grid import Elements

# SimBench's profiles are the quarter hours of 2016 in Germany.
SIMBENCH_YEAR = 2016
_STEP_S, _STEPS, _ZONE = 900, 366 * 96, "Europe/Berlin"
_START_S = datetime(2015, 12, 31, 23, tzinfo=UTC).timestamp()
_PROFILE_TABLES = {
    "load": ("load",),
    "storage": ("storage",),
    "sgen": ("renewables", "powerplants"),
    "gen": ("renewables", "powerplants"),
}

Named = tuple[list[str | None], list[str | None]]
"""For each element, the name of the profile of its P, and that of its Q."""


def is_near_germany(clock: Clock) -> bool:
    return 0 <= clock.utc_offset_s <= 7200


def simbench_names(net: pp.pandapowerNet, population: str, elements: Elements) -> Named:
    """As in SimBench itself, reactive power follows a profile only for loads."""
    table = net[population] if population in _PROFILE_TABLES else pd.DataFrame()
    known = table["profile"].dropna().to_dict() if "profile" in table else {}
    names = [
        known.get(index) if name == population else None
        for name, index in zip(elements.table.tolist(), elements.index.tolist(), strict=True)
    ]
    if population != "load":
        return names, [None] * len(names)
    return [n and f"{n}_pload" for n in names], [n and f"{n}_qload" for n in names]


def simbench_series(
    profiles: dict[str, pd.DataFrame], population: str, names: set[str], clock: Clock
) -> dict[str, Floats]:
    """The mean of each named profile in each round."""
    if not names:
        return {}
    tables = [profiles.get(name, pd.DataFrame()) for name in _PROFILE_TABLES[population]]
    first, series = _steps_into_year(clock), {}
    length = 60 * clock.step_minutes / _STEP_S
    for name in names:
        values = next((table[name].to_numpy(float) for table in tables if name in table), None)
        if values is None or values.size != _STEPS or np.isnan(values).any():
            raise InputError(
                f"the network lacks the quarter hours of 2016 of its profile '{name}'."
            )
        # A round may reach past the year's end, into its start.
        total = np.append(0.0, np.cumsum(np.tile(values, 2)))
        start, end = np.interp([first, first + length], np.arange(total.size), total)
        series[name] = (end - start) / length
    return series


def _steps_into_year(clock: Clock) -> Floats:
    """Where each round starts, in quarter hours from the start of SimBench's year.

    Far from Germany, the run's own clock stands for Germany's.
    """
    local = pd.to_datetime(clock.edges_s[:-1] + clock.utc_offset_s, unit="s")
    dates = pd.to_datetime({"year": SIMBENCH_YEAR, "month": local.month, "day": local.day})
    times = pd.DatetimeIndex(dates) + (local - local.normalize())
    offset_s = clock.utc_offset_s
    if not is_near_germany(clock):
        noon = (times.normalize() + pd.Timedelta(seconds=DAY_S / 2)).tz_localize(_ZONE)
        offset_s = (noon.tz_localize(None) - noon.tz_convert(None)).total_seconds()
    unix_s = (times - pd.Timestamp(0)).total_seconds() - offset_s
    return np.asarray((unix_s - _START_S) / _STEP_S % _STEPS)


class LoadNames:
    """Finds the loads that a column's header names."""

    def __init__(self, loads: pd.DataFrame) -> None:
        """`loads` has the `name` and the `bus` of each, by its index."""
        self._loads = loads

    @cached_property
    def _by_name(self) -> Mapping[str, Iterable[int]]:
        return dict(
            self._loads.groupby(self._loads["name"].dropna().astype(str).str.strip()).groups
        )

    @cached_property
    def _by_bus(self) -> Mapping[int, Iterable[int]]:
        return dict(self._loads.groupby("bus").groups)

    def __call__(self, header: str) -> list[int]:
        """By name, by index ("7", "load 7"), or by bus ("bus 7", or the agent's id, "load-7")."""
        header = header.strip()
        for name in (header, header.lower(), header.lower().removeprefix("load.")):
            if name in self._by_name:
                return list(self._by_name[name])
        if found := re.fullmatch(r"(?:load-|bus[ _-]?)(\d+)", header, re.IGNORECASE):
            return list(self._by_bus.get(int(found[1]), ()))
        found = re.fullmatch(r"(?:load[ _]?)?(\d+)", header, re.IGNORECASE)
        return [int(found[1])] if found and int(found[1]) in self._loads.index else []
