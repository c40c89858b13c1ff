"""Air conditioners that are off or at their rating, under a thermostat that acts each minute."""

from collections.abc import Collection, Mapping
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from gridbazaar.agents.device_file import DeviceSettings
from gridbazaar.agents.occupant import Occupant, SeasonSettings
from gridbazaar.environment.arrays import Bools, Floats, Phasors
from gridbazaar.environment.clock import Day
from gridbazaar.environment.devices.buildings import temperature_after_c
from gridbazaar.environment.environment import Conditions
from gridbazaar.kernel.cells import Cell, State
from gridbazaar.kernel.settings import (
    PowerFactor,
    kvar_per_kw,
    with_kvar,
    within,
)

MINUTE_H = 1 / 60


class SwitchedSettings(SeasonSettings, DeviceSettings):
    count_per_bus: int = Field(1000, ge=1)
    """Units at each bus, which belong to the aggregator there."""
    power_factor: PowerFactor = 0.95
    """Lagging."""
    bids: bool = False
    """True makes it bid for itself, as it does by default beside no market for its aggregator."""


class SwitchedUnit(Occupant):
    steering_market: ClassVar[str]
    """The kind of market in which an aggregator steers it."""

    running = State("Whether its compressor runs at the end of the round", "bool")
    switch_count = State("Times that it has switched on or off since the run began", "int")
    excursion_c = State("The furthest that the room was outside its band in this round")
    disconnected = Cell("Whether it is kept off, as its aggregator's load is shed", "bool")
    minutes_in_state = Cell("Since it last switched", initial=np.inf)

    @property
    def drawing_kw(self) -> Any:
        return self.rated_kw * self.running

    @classmethod
    def implied(cls, table: Mapping[str, Any], markets: Collection[str | None]) -> dict[str, Any]:
        return {"bids": "lem" in markets and cls.steering_market not in markets}

    def equip(self) -> None:
        super().equip()
        self.setpoint_c = self.drawn("setpoint_c")
        self.band_c = self.drawn("band_c")
        self.rated_kw, self.cop = self.drawn("rated_kw"), self.drawn("cop")
        self.capacity_kwh_per_c = self.drawn("capacity_kwh_per_c")
        self.conductance_kw_per_c = 1 / self.drawn("resistance_c_per_kw")
        # Each room starts at a random point of its cycle, or at the outdoor temperature if its unit
        # would not have run.
        outdoor_c = self.model.now.outdoor_c
        cycling_c = within((self.min_c, self.max_c), self.draw("initial"))
        self.choose_first_mode(cycling_c)
        resting_c = self.sign * np.minimum(self.sign * cycling_c, self.sign * outdoor_c)
        by_room = self.settings.mode == "auto" and self.settings.changeover_c is None
        held = by_room & ((resting_c < self.min_c) | (resting_c > self.max_c))
        self.initial_c = np.where(held, cycling_c, resting_c)
        duty = (
            self.conductance_kw_per_c
            * (outdoor_c - self.setpoint_c)
            / self.rooms.cop
            / self.rated_kw
        )
        self.indoor_c, self.running = self.initial_c, self.draw("running") < duty

    def draw(self, purpose: str) -> Floats:
        """Stratified, so that a fleet's totals hardly depend on the seed."""
        return self.draw_evenly(purpose)

    def drift_c(self, outdoor_c: float) -> Any:
        """The most that a room in its band can move in a minute, either way."""
        resting_kw = self.sign * self.conductance_kw_per_c * (outdoor_c - self.eager_c)
        working_kw = self.cop * self.rated_kw - self.sign * self.conductance_kw_per_c * (
            outdoor_c - self.lazy_c
        )
        return np.maximum(resting_kw, working_kw) / self.capacity_kwh_per_c * MINUTE_H

    def need(self, indoor_c: Floats) -> Floats:
        """0 at the edge of the band where a unit must stop, and 1 where it must run."""
        return np.asarray((indoor_c - self.eager_c) / (self.lazy_c - self.eager_c))

    def switch(self, chosen: Bools) -> None:
        self.running = self.running ^ chosen
        self.switch_count += chosen
        self.minutes_in_state[chosen] = 0

    def obey_thermostat(self) -> Bools:
        """Switch the units that have reached an edge of their band. Returns all that are at one."""
        need = self.need(self.indoor_c) * ~self.disconnected
        self.switch(np.where(self.running, need <= 0, need >= 1))
        return np.asarray((need <= 0) | (need >= 1))

    def regulate(self, used_kw_min: Floats, minutes_left: int, now: Conditions) -> None:
        """Switch, if it should, at the start of a minute."""
        self.obey_thermostat()

    def forecast_kva(self, day: Day) -> Phasors:
        return with_kvar(self.holding_kw(day), self.settings.power_factor)

    def begin_round(self, now: Conditions) -> None:
        super().begin_round(now)
        self.excursion_c, self.disconnected = 0.0, False

    def act(self, now: Conditions, hours: float) -> tuple[Floats, Floats]:
        minutes, total_kw = round(hours * 60), np.zeros(self.bus.size)
        for minute in range(minutes):
            self.regulate(total_kw, minutes - minute, now)
            power_kw = self.drawing_kw
            self.indoor_c = temperature_after_c(
                self.rooms, self.indoor_c, power_kw, now.outdoor_c, MINUTE_H
            )
            outside_c = np.maximum(self.indoor_c - self.max_c, self.min_c - self.indoor_c)
            self.excursion_c = np.maximum(self.excursion_c, outside_c)
            self.minutes_in_state += 1
            total_kw += power_kw
        return total_kw / minutes, total_kw / minutes * kvar_per_kw(self.settings.power_factor)

    def leeway_c(self, now: Conditions) -> Any:
        return self.drift_c(now.outdoor_c)
