"""What every agent with a room has in common."""

import numpy as np

from gridbazaar.agents.journal import Journal
from gridbazaar.agents.population import Member, Parameter, State
from gridbazaar.agents.tables import COMFORT
from gridbazaar.environment.arrays import Bools, Floats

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


def record_comfort(
    journal: Journal,
    population: str,
    on: Bools,
    indoor_c: Floats,
    band_c: tuple[Floats, Floats],
    setpoint_c: Floats,
) -> None:
    below_c, above_c = (band_c[0] - indoor_c)[on], (indoor_c - band_c[1])[on]
    outside_c = np.maximum(below_c, above_c)
    journal.add(
        COMFORT,
        population=population,
        occupied=on.sum(),
        too_warm=(above_c > BAND_TOLERANCE_C).sum(),
        too_cold=(below_c > BAND_TOLERANCE_C).sum(),
        outside_band_c=outside_c[outside_c > BAND_TOLERANCE_C].sum(),
        above_setpoint_c=(indoor_c - setpoint_c)[on].sum(),
    )
