"""The scenario tables of disturbances."""

from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from gridbazaar.kernel.settings import KindSettings
from gridbazaar.simulation.scenario.schema import instant


def _round_or_time(value: Any) -> int | datetime:
    if type(value) is int and value >= 0:
        return value
    try:
        return instant(value)
    except ValueError as error:
        raise ValueError(f"{error}, or the number of a round") from None


class Disturbance(KindSettings):
    start: Annotated[int | datetime, BeforeValidator(_round_or_time)] = 0
    """Its first round: a number, or a time like `2022-07-10T14:00:00-05:00`."""
    hours: float | None = Field(None, gt=0, le=1e8)
    """How long it lasts; to the end of the run if not given."""


class Foreseeable(Disturbance):
    foreseen: bool = False
    """Whether the day-ahead forecast knows of it."""


class LineOutage(Disturbance):
    kind: Literal["line_outage"]
    line: str
    """By its buses, like `"65-66"`."""
    restore: bool = True
    """Whether the DSO closes tie lines to reach the buses that are cut off."""


class LineDerating(Disturbance):
    kind: Literal["line_derating"]
    line: str
    """By its buses, like `"65-66"`."""
    limit_a: float = Field(gt=0)
    """Its rating meanwhile."""


class GeneratorTrip(Foreseeable):
    kind: Literal["generator_trip"]
    agents: list[str] = Field(min_length=1)
    """The ids or populations of agents of kind `generator`."""


class HeatWave(Foreseeable):
    kind: Literal["heat_wave"]
    rise_c: float = Field(ge=-40, le=40)
    """Added to the outdoor temperature; negative for a cold snap."""


class PriceSpike(Foreseeable):
    kind: Literal["price_spike"]
    price_per_mwh: float = Field(ge=-1e6, le=1e6)
    """The wholesale price meanwhile."""


class Blackout(Disturbance):
    kind: Literal["blackout"]
    agents: list[str] | None = Field(None, min_length=1)
    """The ids or populations that can neither send nor receive; everyone if not given."""


class ForecastError(Disturbance):
    kind: Literal["forecast_error"]
    outdoor_bias_c: float = Field(0.0, ge=-40, le=40)
    """The mean of the forecast temperature less the real one."""
    outdoor_sd_c: float = Field(0.0, ge=0, le=20)
    """Its standard deviation."""
    price_bias_per_mwh: float = Field(0.0, ge=-1e6, le=1e6)
    """The mean of the day-ahead wholesale price less the real-time one."""
    price_sd_per_mwh: float = Field(0.0, ge=0, le=1e6)
    """Its standard deviation."""
    sun_sd: float = Field(0.0, ge=0, le=1)
    """The standard deviation of the forecast irradiance, as a share of the real one."""
    wind_sd: float = Field(0.0, ge=0, le=1)
    """The same for wind speed."""
    memory_hours: float = Field(6.0, gt=0)
    """The time over which an error's autocorrelation falls to 37%."""


DISTURBANCE_KINDS: dict[str, type[Disturbance]] = {
    "line_outage": LineOutage,
    "line_derating": LineDerating,
    "generator_trip": GeneratorTrip,
    "heat_wave": HeatWave,
    "price_spike": PriceSpike,
    "blackout": Blackout,
    "forecast_error": ForecastError,
}
