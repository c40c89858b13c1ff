"""What devices can do over some rounds, as a linear model.

A device values its stored energy on such a model of the forecast, and the central planner is given
one of the true future. Arrays are by round and agent, or broadcast to that.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gridbazaar.environment.arrays import Ints
from gridbazaar.environment.environment import Environment
from gridbazaar.environment.inputs.weather import Weather


@dataclass(frozen=True)
class Ahead:
    """Some rounds, with their weather as columns.

    If `true`, the weather is the real one, and an agent may use its real draws of water and the
    like. Otherwise it must go by forecasts and habits.
    """

    rounds: Ints
    hours: float
    weather: Weather
    true: bool

    @classmethod
    def of(cls, environment: Environment, rounds: Ints, true: bool = False) -> "Ahead":
        sky, known = (
            environment.weather if true else environment.forecast,
            known_rounds(environment, rounds)[:, None],
        )
        weather = Weather(sky.outdoor_c[known], sky.ghi_w_m2[known], sky.wind_m_s[known])
        return cls(rounds, environment.clock.step_minutes / 60, weather, true)


def known_rounds(environment: Environment, rounds: Ints) -> Ints:
    """Forecasts end with the run. Beyond it the last day repeats, or else the last round."""
    count, day = environment.clock.rounds, rounds_in_a_day(environment)
    on_last_day = (rounds - count) % day + (count - day)
    if count < day:
        on_last_day = np.where(on_last_day < 0, count - 1, on_last_day)
    return np.minimum(rounds, on_last_day)


def rounds_in_a_day(environment: Environment) -> int:
    return max(round(1440 / environment.clock.step_minutes), 1)


class Inlet(NamedTuple):
    """Power from 0 to `most_kw`. A round of each kW adds `kwh_per_kw` to the store, or takes it.

    `drawn` is 1 if it comes from the grid, −1 if it goes there, and 0 if it is a need left unmet.
    """

    most_kw: Any
    kwh_per_kw: Any = 0.0
    drawn: int = 1
    cost_per_mwh: Any = 0.0


class Lead(NamedTuple):
    """A second, faster store, like a house's air. Its bounds apply to the sum of the two stores."""

    start_kwh: Any
    retention: Any
    drift_kwh: Any
    per_gain: Any
    """What it gains with each kWh that the inlets add to the first."""
    least_kwh: Any
    most_kwh: Any


class Stock(NamedTuple):
    """After each round it is `retention` times what it was, plus `drift_kwh`, plus the inlets'."""

    start_kwh: Any
    retention: Any
    drift_kwh: Any
    least_kwh: Any
    most_kwh: Any
    electric_per_kwh: Any
    """The electric energy that one kWh of it counts for at the end of a run."""
    kwh_per_c: Any = None
    """For a room, which may leave its bounds at the cost of discomfort."""
    lead: Lead | None = None


class Flexibility(NamedTuple):
    inlets: tuple[Inlet, ...] = ()
    stock: Stock | None = None
    fixed_kva: Any = 0j
    """What is drawn besides, unless it is shed."""
    kvar_per_kw: Any = 0.0
    lacks: str = "shed_kwh"
    """What an inlet that draws nothing stands for, as a column of `costs`."""
    ramp_kw: tuple[Any, float, float] | None = None
    """For a generator: the power of the round before, and how far that may fall and rise."""
    has_backup: bool = False
    """Whether the second inlet can run only while the first is flat out."""
