"""The environment: the grid, and everything outside it that varies from round to round."""

from dataclasses import dataclass
from datetime import datetime

from gridbazaar.environment.arrays import Floats
from gridbazaar.environment.clock import Clock
from gridbazaar.environment.grid import Grid
from gridbazaar.environment.limits import Limits
from gridbazaar.environment.weather import Weather


@dataclass(frozen=True)
class Conditions:
    """What holds during one round."""

    round: int
    time: datetime
    minutes: int
    outdoor_c: float
    ghi_w_m2: float
    wind_m_s: float
    wholesale_per_mwh: float
    load_factor: float

    @property
    def hours(self) -> float:
        return self.minutes / 60


@dataclass
class Environment:
    """`limits` carries the grid that it belongs to, so replacing it changes the network."""

    clock: Clock
    limits: Limits
    weather: Weather
    wholesale_per_mwh: Floats
    load_factor: Floats

    @property
    def grid(self) -> Grid:
        return self.limits.grid

    def conditions(self, round_: int) -> Conditions:
        return Conditions(
            round=round_,
            time=self.clock.time(round_),
            minutes=self.clock.step_minutes,
            outdoor_c=float(self.weather.outdoor_c[round_]),
            ghi_w_m2=float(self.weather.ghi_w_m2[round_]),
            wind_m_s=float(self.weather.wind_m_s[round_]),
            wholesale_per_mwh=float(self.wholesale_per_mwh[round_]),
            load_factor=float(self.load_factor[round_]),
        )
