"""Electric water heaters, and the hot water that their households draw."""

from typing import Any, Literal

import numpy as np
from pydantic import Field

from gridbazaar.agents.device_file import DeviceSettings
from gridbazaar.agents.storing import Stocked, StoringSettings
from gridbazaar.environment.arrays import Floats, Ints, clipped
from gridbazaar.environment.devices.tanks import INLET_C, Tanks
from gridbazaar.environment.environment import Conditions
from gridbazaar.kernel.answers import Block
from gridbazaar.kernel.cells import Parameter, State
from gridbazaar.kernel.decisions import decision
from gridbazaar.kernel.settings import (
    NonNegativeRange,
    PositiveRange,
    PowerFactor,
    Share,
    kvar_per_kw,
    within,
)
from gridbazaar.markets.flexibility import Ahead, Flexibility, Inlet, Stock

# Synthetic: how likely a draw is in each hour, with a peak in the morning and one in the evening.
_LIKELY = (1, 1, 1, 1, 1, 4, 14, 20, 14, 9, 7, 6, 7, 6, 5, 5, 7, 10, 14, 16, 15, 12, 8, 3)
_DRAWN_BY_HOUR = np.cumsum((0, *_LIKELY)) / sum(_LIKELY)
_DRAWS_A_DAY = 6


class WaterHeaterSettings(StoringSettings, DeviceSettings):
    kind: Literal["water_heater"]
    volume_l: PositiveRange = (200.0, 300.0)
    """The tank's size."""
    rated_kw: PositiveRange = (3.0, 3.0)
    """The power of its element."""
    loss_kw_per_c: PositiveRange = (0.0012, 0.002)
    """Its standing loss, to a room at 18 °C."""
    drawn_kwh_per_day: NonNegativeRange = (3.0, 8.0)
    """The mean heat in the water that is drawn, which comes in at 10 °C."""
    max_c: float = Field(60.0, gt=20, le=100)
    """Where its thermostat cuts out."""
    reserve: Share = 0.4
    """The share of a full tank that it keeps for draws that it does not expect."""
    power_factor: PowerFactor = 1.0
    """Lagging."""


class WaterHeater(Stocked):
    """It knows its household's habits, not its next draw. With no award it keeps the tank full."""

    kind, settings_class = "water_heater", WaterHeaterSettings

    volume_l = Parameter("The tank's size")
    rated_kw = Parameter("The power of its element", settable=(1e-6, 1e6))
    loss_kw_per_c = Parameter("Its standing loss")
    drawn_kwh_per_day = Parameter("The mean heat in the water that is drawn", settable=(0, 1e6))
    min_c = Parameter("The mean temperature at which only its reserve is left")
    max_c = Parameter("Where its thermostat cuts out")
    initial_c = Parameter("The mean temperature before the first round")
    tank_c = State("The mean temperature at the end of the round", settable=(INLET_C, 100))
    drawn_kwh = State("The heat that the household wanted in this round")
    cold_water_kwh = State("The part of it that the tank did not have")

    @decision("lem")
    def bid(self, now: Conditions) -> list[Block]:
        """It keeps its reserve at any price, and heats ahead of its usual draws if that pays."""
        return self.valued_bid(now)

    def fallback_kw(self, now: Conditions) -> Any:
        return self.limits_kw(now)[1]

    @property
    def stock_kwh(self) -> Any:
        return self._tanks.stock_kwh(self.tank_c)

    def equip(self) -> None:
        super().equip()
        for key in ("volume_l", "rated_kw", "loss_kw_per_c", "drawn_kwh_per_day"):
            setattr(self, key, self.drawn(key))
        self.max_c = self.settings.max_c
        self.min_c = INLET_C + self.settings.reserve * (self.max_c - INLET_C)
        self.tank_c = self.initial_c = within(
            (self.min_c, self.max_c), 0.5 + self.draw("initial") / 2
        )

    def reach_kw(self, now: Conditions) -> tuple[Any, Any]:
        return 0.0, self._filling_kw(self._tanks, 0.0)

    def flexibility(self, ahead: Ahead) -> Flexibility:
        tanks, rounds = self._tanks, ahead.rounds
        drawn_kwh = self._draws_kwh(rounds) if ahead.true else self._usual_kwh(rounds)
        drawn_kw, least_kwh = (
            drawn_kwh / ahead.hours,
            tanks.stock_kwh(self.min_c) * (not ahead.true),
        )
        bounds_kwh = least_kwh, np.maximum(tanks.stock_kwh(self.max_c), self.stock_kwh * ahead.true)
        return Flexibility(
            (Inlet(self.rated_kw, tanks.kwh_per_kw), Inlet(drawn_kw, tanks.kwh_per_kw, 0)),
            Stock(self.stock_kwh, tanks.retention, tanks.drift_kwh(drawn_kw), *bounds_kwh, 1.0),
            kvar_per_kw=kvar_per_kw(self.settings.power_factor),
            lacks="cold_water_kwh",
        )

    def act(self, now: Conditions, hours: float) -> tuple[Floats, Floats]:
        tanks, self.drawn_kwh = self._tanks, self.looked_up(WaterHeater._draws_kwh, now)
        drawn_kw = self.drawn_kwh / hours
        power_kw = clipped(self.told_kw(now), 0.0, self._filling_kw(tanks, drawn_kw))
        stock_kwh = tanks.retention * tanks.stock_kwh(self.tank_c)
        stock_kwh += tanks.drift_kwh(drawn_kw - power_kw)
        self.cold_water_kwh = np.maximum(-stock_kwh, 0.0) / tanks.kwh_per_kw * hours
        self.tank_c = tanks.mean_c(np.maximum(stock_kwh, 0.0))
        return power_kw, power_kw * kvar_per_kw(self.settings.power_factor)

    def stored_kwh(self) -> float:
        return float(self.stock_kwh.sum())

    def went_without(self, now: Conditions) -> tuple[str, Any]:
        return "cold_water_kwh", self.cold_water_kwh

    @property
    def _tanks(self) -> Tanks:
        return self.own_rows(self.kept(WaterHeater._constants))

    def _constants(self, _: Ints) -> Tanks:
        hours = self.model.environment.clock.step_minutes / 60
        return Tanks.of(self.volume_l, self.loss_kw_per_c, hours)

    def _filling_kw(self, tanks: Tanks, drawn_kw: Any) -> Any:
        full_kw = tanks.heat_to_reach_kw(tanks.stock_kwh(self.tank_c), tanks.stock_kwh(self.max_c))
        return np.maximum(np.minimum(full_kw + drawn_kw, self.rated_kw), 0.0)

    def _usual_kwh(self, rounds: Ints) -> Floats:
        days, hours = np.divmod(self.hours_at(np.append(rounds, rounds[-1] + 1)), 24)
        shares = np.diff(days + np.interp(hours, np.arange(25), _DRAWN_BY_HOUR))
        return np.asarray(shares[:, None] * self.drawn_kwh_per_day)

    def _draws_kwh(self, rounds: Ints) -> Floats:
        """A few draws a day, at random times, and of sizes up to three times the mean."""
        edges_h = self.hours_at(np.append(rounds, rounds[-1] + 1))
        table, agents = np.zeros((rounds.size + 2, self.bus.size)), np.arange(self.bus.size)
        for day in range(int(edges_h[0] // 24), int(edges_h[-1] // 24) + 1):
            when, size = np.split(self.draw_rows(2 * _DRAWS_A_DAY, "draws", day).T, 2)
            times_h = 24 * day + np.interp(when, _DRAWN_BY_HOUR, np.arange(25))
            sizes_kwh = 3 * size**2 * self.drawn_kwh_per_day / _DRAWS_A_DAY
            np.add.at(table, (np.searchsorted(edges_h, times_h, "right"), agents), sizes_kwh)
        return table[1:-1]
