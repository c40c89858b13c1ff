"""What every agent with a room has in common."""

from typing import Literal

import numpy as np

from gridbazaar.environment.arrays import Bools, Floats
from gridbazaar.environment.clock import Day
from gridbazaar.environment.devices.buildings import Rooms
from gridbazaar.environment.environment import Conditions
from gridbazaar.kernel.population import Member, Parameter, Population, S, State, World
from gridbazaar.kernel.settings import Settings
from gridbazaar.kernel.tables import COMFORT

BAND_TOLERANCE_C = 1e-6


class Occupant(Member):
    setpoint_c = Parameter("The temperature that its user likes best")
    initial_c = Parameter("Room temperature before the first round")
    rated_kw = Parameter("The unit's greatest electric power")
    cop = Parameter("Heat moved for each unit of electric energy")
    capacity_kwh_per_c = Parameter("The building's heat capacity")
    conductance_kw_per_c = Parameter("Heat gain through walls and ventilation together")
    indoor_c = State("Room temperature at the end of the round")
    min_c = State("The bottom of the comfort band")
    max_c = State("The top of the comfort band")
    on = State("True while its user wants the band held", "bool")
    heating = State("Whether its unit heats today, rather than cools", "bool")


class SeasonSettings(Settings):
    mode: Literal["auto", "cool", "heat"] = "auto"
    """`auto` heats on the days whose mean outdoor temperature is under `changeover_c`."""
    changeover_c: float = 15.0
    """See `mode`."""


class Occupants(Population[S]):
    """Heating is cooling with every temperature's sign turned, so `sign` serves both."""

    setpoint_c: Floats
    min_c: Floats
    max_c: Floats
    indoor_c: Floats
    on: Bools
    cop: Floats
    rated_kw: Floats
    capacity_kwh_per_c: Floats
    conductance_kw_per_c: Floats

    def __init__(self, name: str, settings: S, world: World) -> None:
        super().__init__(name, settings, world)
        self._choose_mode(0)

    @property
    def heating(self) -> Bools:
        return np.full(self.count, self.sign < 0)

    @property
    def rooms(self) -> Rooms:
        return Rooms(self.capacity_kwh_per_c, self.conductance_kw_per_c, self.sign * self.cop)

    @property
    def lazy_c(self) -> Floats:
        """The edge of the band that takes the least power."""
        return self.max_c if self.sign > 0 else self.min_c

    @property
    def eager_c(self) -> Floats:
        return self.min_c if self.sign > 0 else self.max_c

    def holding_kw(self, day: Day) -> Floats:
        """What holds each setpoint in each hour of the forecast weather."""
        outdoor_c = day.hourly(self.world.environment.forecast.outdoor_c)
        kw_per_c = (self.conductance_kw_per_c / self.rooms.cop)[:, None]
        return np.clip(kw_per_c * (outdoor_c - self.setpoint_c[:, None]), 0, self.rated_kw[:, None])

    def begin_round(self, now: Conditions) -> None:
        super().begin_round(now)
        self._choose_mode(now.round)

    def end_round(self, now: Conditions) -> None:
        super().end_round(now)
        leeway_c, on = self.leeway_c(now), self.on
        below_c, above_c = (
            (self.min_c - leeway_c - self.indoor_c)[on],
            (self.indoor_c - self.max_c - leeway_c)[on],
        )
        outside_c = np.maximum(below_c, above_c)
        self.world.journal.add(
            COMFORT,
            population=self.name,
            occupied=on.sum(),
            too_warm=(above_c > BAND_TOLERANCE_C).sum(),
            too_cold=(below_c > BAND_TOLERANCE_C).sum(),
            outside_band_c=outside_c[outside_c > BAND_TOLERANCE_C].sum(),
            above_setpoint_c=(self.indoor_c - self.setpoint_c)[on].sum(),
        )

    def leeway_c(self, now: Conditions) -> Floats | float:
        """How far outside its band a room still counts as in it."""
        return 0.0

    def _choose_mode(self, round_: int) -> None:
        environment, settings = self.world.environment, self.settings
        assert isinstance(settings, SeasonSettings)
        mean_c = environment.weather.outdoor_c[environment.clock.day(round_).rounds].mean()
        heats = settings.mode == "heat" or (
            settings.mode == "auto" and mean_c < settings.changeover_c
        )
        self.sign = -1.0 if heats else 1.0
