"""The environment: the grid, and everything outside it that varies from round to round."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from itertools import cycle, islice

import numpy as np

from gridbazaar.environment.arrays import Floats, Ints, Phasors
from gridbazaar.environment.clock import Clock, Day
from gridbazaar.environment.errors import InputError
from gridbazaar.environment.grid.grid import Grid
from gridbazaar.environment.grid.limits import Limits
from gridbazaar.environment.grid.network import Network
from gridbazaar.environment.inputs.cuts import Reading
from gridbazaar.environment.inputs.weather import Weather, WeatherSource
from gridbazaar.environment.own_loads import OwnLoads, VoltageShares, scaled
from gridbazaar.environment.supply_curve import SupplyCurve


@dataclass(frozen=True)
class Conditions:
    """What holds during one round."""

    round: int
    time: datetime
    minutes: int
    day: Day
    outdoor_c: float
    ghi_w_m2: float
    wind_m_s: float
    wholesale_per_mwh: float
    load_factor: float
    forecast_outdoor_c: float
    forecast_per_mwh: float
    supply_curve: SupplyCurve
    """The main grid's, which begins at `wholesale_per_mwh`."""

    @property
    def export_per_mwh(self) -> float:
        return self.supply_curve.export_per_mwh

    @property
    def hours(self) -> float:
        return self.minutes / 60

    @property
    def weather(self) -> Weather:
        return Weather(
            np.array([self.outdoor_c]), np.array([self.ghi_w_m2]), np.array([self.wind_m_s])
        )

    @property
    def slot(self) -> int:
        """Rounds since the first of its day."""
        return self.round - self.day.first_round

    @property
    def hour_of_day(self) -> int:
        """Its place in the day's hourly plans, which begin with the day's first round."""
        return int(self.day.hour_of_slot[self.slot])


@dataclass
class Environment:
    """Series are by round. `forecast` and `forecast_per_mwh` are what is known a day ahead."""

    clock: Clock
    network: Network
    weather: Weather
    forecast: Weather
    weather_source: WeatherSource
    wholesale_per_mwh: Floats
    forecast_per_mwh: Floats
    export_per_mwh: Floats
    """NaN where export earns the wholesale price."""
    supply_shape: SupplyCurve
    """The slope and the steps of every round's curve."""
    load_shape: Floats
    load_scale: float
    own: dict[str, OwnLoads]
    """The network's own loads and generators, by population."""
    voltage_shares: VoltageShares | None
    files: dict[str, Reading] = field(default_factory=dict)
    """What was read from the user's files, by scenario key, like `prices.source`."""
    load_factor: float | None = None
    """Replaces the load shape times the scale, in real time."""
    replaced_mva: dict[int, complex] = field(default_factory=dict)
    """By bus, the nominal load of the network's own that agents have taken the place of."""
    overrides: int = 0
    """How many have been made, after each of which what was worked out ahead is stale."""
    _before_override: dict[str, Floats] = field(default_factory=dict)

    @property
    def limits(self) -> Limits:
        return self.network.real

    @property
    def grid(self) -> Grid:
        return self.limits.grid

    def expect_own_loads(self, network: Network, round_: int, load_factor: float) -> Phasors:
        """What they draw by bus, uncut and at rated voltage. `network` is told how that varies."""
        grid = network.real.grid
        drawn = {
            name: grid.by_bus(
                each.buses, scaled(each.nominal_mva, each.shares(round_, load_factor))
            )
            for name, each in self.own.items()
        }
        if self.voltage_shares:
            self.voltage_shares.impose(network, self.own, drawn, round_)
        return np.asarray(sum(drawn.values(), 0j) * ~grid.dead)

    def replace_loads(self, buses: Ints) -> None:
        """Leave the network's own load on those buses to the agents that stand in its place."""
        self.replaced_mva = dict.fromkeys(buses.tolist(), 0j)
        if own := self.own.get("load"):
            theirs = np.isin(own.buses, buses)
            self.replaced_mva |= zip(
                own.buses[theirs].tolist(), own.nominal_mva[theirs], strict=True
            )
            own.nominal_mva = own.nominal_mva * ~theirs

    def day_ahead_per_mwh(self, day: Day) -> Floats:
        """The day-ahead wholesale price of each hour."""
        return day.hourly(self.forecast_per_mwh)

    def forecast_for(self, day: Day) -> Weather:
        ahead, rounds = self.forecast, day.rounds
        return Weather(ahead.outdoor_c[rounds], ahead.ghi_w_m2[rounds], ahead.wind_m_s[rounds])

    def override(self, name: str, value: float | None, first_round: int) -> None:
        """Replace a column of the `environment` table from a round on, or restore it."""
        self.overrides += 1
        if name in ("load_factor", "substation_vm_pu"):
            setattr(self if name == "load_factor" else self.network, name, value)
            return
        sky, quantity = (
            ("forecast", "outdoor_c") if name == "forecast_outdoor_c" else ("weather", name)
        )
        is_price = name.endswith("_per_mwh")
        series = getattr(self if is_price else getattr(self, sky), quantity).copy()
        before = self._before_override.setdefault(name, series.copy())
        series[first_round:] = before[first_round:] if value is None else value
        if is_price:
            setattr(self, name, series)
        else:
            setattr(self, sky, replace(getattr(self, sky), **{quantity: series}))

    def weather_before(self, day: Day, days: int) -> tuple[Weather, int]:
        """The same slots on each of the days before, by day and slot, and how many were known.

        If the source does not reach back so far, its days repeat, or else this one's forecast.
        """
        start, step = self.clock.time(day.first_round), self.clock.step_minutes
        known = []
        for ago in range(days, 0, -1):
            with suppress(InputError):
                known.append(
                    self.weather_source(Clock(start - timedelta(days=ago), day.slots, step))
                )
        earlier = islice(cycle(known or [self.forecast_for(day)]), days)
        columns = zip(*((w.outdoor_c, w.ghi_w_m2, w.wind_m_s) for w in earlier), strict=True)
        outdoor_c, ghi_w_m2, wind_m_s = map(np.array, columns)
        return Weather(outdoor_c, ghi_w_m2, wind_m_s), len(known)

    def conditions(self, round_: int) -> Conditions:
        shaped, shape = self.load_shape.item(round_) * self.load_scale, self.supply_shape
        price_per_mwh = self.wholesale_per_mwh.item(round_)
        return Conditions(
            round=round_,
            time=self.clock.time(round_),
            minutes=self.clock.step_minutes,
            day=self.clock.day(round_),
            outdoor_c=self.weather.outdoor_c.item(round_),
            ghi_w_m2=self.weather.ghi_w_m2.item(round_),
            wind_m_s=self.weather.wind_m_s.item(round_),
            wholesale_per_mwh=price_per_mwh,
            load_factor=float(shaped if self.load_factor is None else self.load_factor),
            forecast_outdoor_c=self.forecast.outdoor_c.item(round_),
            forecast_per_mwh=self.forecast_per_mwh.item(round_),
            supply_curve=SupplyCurve(
                price_per_mwh,
                self.export_per_mwh.item(round_),
                shape.slope_per_mwh_per_mw,
                shape.steps,
            ),
        )
