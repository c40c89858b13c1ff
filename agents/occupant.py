"""What every agent with a room has in common."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from gridbazaar.agents.placing import Sampled
from gridbazaar.environment.arrays import Floats
from gridbazaar.environment.clock import Day
from gridbazaar.environment.devices.buildings import Rooms
from gridbazaar.environment.environment import Conditions
from gridbazaar.environment.errors import InputError
from gridbazaar.kernel.cells import Parameter, State
from gridbazaar.kernel.settings import Settings
from gridbazaar.kernel.tables import COMFORT

BAND_TOLERANCE_C = 1e-6


ANY_C, POSITIVE = (-90.0, 90.0), (1e-6, 1e6)


class SeasonSettings(Settings):
    mode: Literal["auto", "cool", "heat"] = "auto"
    """`auto` heats on the days whose mean outdoor temperature is under `changeover_c`."""
    changeover_c: float = 15.0
    """See `mode`."""


class Occupant(Sampled):
    """Heating is cooling with every temperature's sign turned, so `sign` serves both."""

    setpoint_c = Parameter("The temperature that its user likes best", settable=ANY_C)
    initial_c = Parameter("Room temperature before the first round")
    rated_kw = Parameter("The unit's greatest electric power", settable=POSITIVE)
    cop = Parameter("Heat moved for each unit of electric energy", settable=POSITIVE)
    capacity_kwh_per_c = Parameter("The building's heat capacity", settable=POSITIVE)
    conductance_kw_per_c = Parameter(
        "Heat gain through walls and ventilation together", settable=POSITIVE
    )
    indoor_c = State("Room temperature at the end of the round", settable=ANY_C)
    min_c = State("The bottom of the comfort band", settable=ANY_C)
    max_c = State("The top of the comfort band", settable=ANY_C)
    on = State("True while its user wants the band held", "bool", initial=True)
    heating = State("Whether its unit heats today, rather than cools", "bool")

    @property
    def band_c(self) -> Any:
        """Half the width of the band. Setting it centres the band on the setpoint."""
        return (self.max_c - self.min_c) / 2

    @band_c.setter
    def band_c(self, band_c: Any) -> None:
        self.min_c, self.max_c = self.setpoint_c - band_c, self.setpoint_c + band_c

    def changed(self, name: str, value: Any) -> Mapping[str, Any]:
        if name == "setpoint_c":
            rise_c = value - self.setpoint_c
            return {name: value, "min_c": self.min_c + rise_c, "max_c": self.max_c + rise_c}
        if {"min_c": value >= self.setpoint_c, "max_c": value <= self.setpoint_c}.get(name):
            raise InputError(
                f"{self.agent_id}.{name} of {value:g} leaves its setpoint of {self.setpoint_c:g} "
                "outside its band. Set setpoint_c first."
            )
        return {name: value}

    def equip(self) -> None:
        self._choose_mode(self.model.now)

    @property
    def rooms(self) -> Rooms:
        return Rooms(self.capacity_kwh_per_c, self.conductance_kw_per_c, self.sign * self.cop)

    @property
    def lazy_c(self) -> Any:
        """The edge of the band that takes the least power."""
        return self.max_c if self.sign > 0 else self.min_c

    @property
    def eager_c(self) -> Any:
        return self.min_c if self.sign > 0 else self.max_c

    def holding_kw(self, day: Day) -> Any:
        """What holds each setpoint in each hour of the forecast weather."""
        outdoor_c = day.hourly(self.model.environment.forecast.outdoor_c)
        kw_per_c = (self.conductance_kw_per_c / self.rooms.cop)[:, None]
        return np.clip(kw_per_c * (outdoor_c - self.setpoint_c[:, None]), 0, self.rated_kw[:, None])

    def begin_round(self, now: Conditions) -> None:
        super().begin_round(now)
        self._choose_mode(now)

    def end_round(self, now: Conditions) -> None:
        leeway_c, on = self.leeway_c(now), self.on
        below_c, above_c = (
            (self.min_c - leeway_c - self.indoor_c)[on],
            (self.indoor_c - self.max_c - leeway_c)[on],
        )
        outside_c = np.maximum(below_c, above_c)
        self.model.journal.add(
            COMFORT,
            population=self.population.name,
            occupied=on.sum(),
            too_warm=(above_c > BAND_TOLERANCE_C).sum(),
            too_cold=(below_c > BAND_TOLERANCE_C).sum(),
            outside_band_c=outside_c[outside_c > BAND_TOLERANCE_C].sum(),
            above_setpoint_c=(self.indoor_c - self.setpoint_c)[on].sum(),
        )

    def leeway_c(self, now: Conditions) -> Floats | float:
        """How far outside its band a room still counts as in it."""
        return 0.0

    def _choose_mode(self, now: Conditions) -> None:
        environment, settings = self.model.environment, self.settings
        mean_c = environment.weather.outdoor_c[now.day.rounds].mean()
        heats = settings.mode == "heat" or (
            settings.mode == "auto" and mean_c < settings.changeover_c
        )
        self.heating, self.sign = heats, -1.0 if heats else 1.0
