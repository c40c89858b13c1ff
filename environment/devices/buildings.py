"""The first-order building that every cooling device conditions, solved exactly over a step.

C dθ/dt = G (θ_out − θ) − η P: Hui et al. (2022), eq. 17.
"""

from dataclasses import dataclass

import numpy as np

from gridbazaar.environment.arrays import Floats


@dataclass(frozen=True)
class Rooms:
    """One row for each building. The conductance is the total, ventilation included."""

    capacity_kwh_per_c: Floats
    conductance_kw_per_c: Floats
    cop: Floats

    def retention(self, hours: float) -> Floats:
        """The share of a room's distance from its steady temperature that is left after `hours`."""
        return np.exp(-hours * self.conductance_kw_per_c / self.capacity_kwh_per_c)


def temperature_after_c(
    rooms: Rooms, indoor_c: Floats, power_kw: Floats, outdoor_c: float | Floats, hours: float
) -> Floats:
    """Room temperature after `hours` at a constant electric power."""
    steady_c = outdoor_c - rooms.cop * power_kw / rooms.conductance_kw_per_c
    return steady_c + (indoor_c - steady_c) * rooms.retention(hours)


def power_to_reach_kw(
    rooms: Rooms, indoor_c: Floats, target_c: Floats, outdoor_c: float | Floats, hours: float
) -> Floats:
    """Constant electric power that brings each room to `target_c` after `hours`.

    The exact form of Hui et al. (2022), eq. 21. Not clipped to the unit's rating.
    """
    steady_c = indoor_c + (target_c - indoor_c) / (1 - rooms.retention(hours))
    return rooms.conductance_kw_per_c * (outdoor_c - steady_c) / rooms.cop
