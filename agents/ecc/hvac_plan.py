"""The setpoint-price characteristic and the day-ahead HVAC plan (P1, eqs. 1-6)."""

from dataclasses import dataclass

import numpy as np

from gridbazaar.environment.arrays import Floats
from gridbazaar.environment.devices.buildings import (
    Rooms,
    power_to_reach_kw,
    temperature_after_c,
)

ON_KW = 1e-6  # a unit that needs no more than this stays off
STEEPEST = 10.0  # times the slope that reaches the band's edge at the day's most extreme price

_GRID, _REFINED, _KEPT, _REFINEMENTS, _CHUNK = 49, 7, 12, 3, 10


@dataclass(frozen=True)
class Homes:
    """Columns of shape (households, 1), so that many trial slopes can stand side by side.

    Heating is posed as cooling: a home's temperatures are multiplied by its `sign`. The functions
    here take the room's temperature likewise, and the outdoor temperature as it is.
    """

    rooms: Rooms
    least_kw: Floats
    rated_kw: Floats
    min_c: Floats
    desired_c: Floats
    max_c: Floats
    sign: Floats

    def __getitem__(self, rows: slice) -> "Homes":
        rooms, *columns = vars(self).values()
        return Homes(Rooms(*(c[rows] for c in vars(rooms).values())), *(c[rows] for c in columns))


@dataclass(frozen=True)
class Outlook:
    """One entry for each slot of the day."""

    price_per_mwh: Floats
    outdoor_c: Floats
    slot_hours: float

    @property
    def above_mean_per_mwh(self) -> Floats:
        return np.asarray(self.price_per_mwh - self.price_per_mwh.mean()).round(9)


@dataclass(frozen=True)
class Plan:
    """Slopes in °C per unit of price, below and above the mean; the rest by household and slot."""

    slopes: Floats
    setpoint_c: Floats
    power_kw: Floats
    objective: Floats


def setpoint_bounds_c(homes: Homes, hours: float) -> tuple[Floats, Floats]:
    """The band, with its bottom drawn in by what a slot at the least power can overcool."""
    still_c = np.zeros_like(homes.least_kw)
    overcooled_c = -temperature_after_c(homes.rooms, still_c, homes.least_kw, 0.0, hours)
    return np.minimum(homes.min_c + overcooled_c, homes.max_c), homes.max_c


def thermostat_kw(
    homes: Homes, indoor_c: Floats, setpoint_c: Floats, outdoor_c: float | Floats, hours: float
) -> Floats:
    """Off if the room would end the slot at or below the setpoint. Else the power nearest to it.

    Eq. 5 looks at the start of the slot. A room that has just been brought to its setpoint would
    then rest for a slot, and all households would run in every other one, in step.
    """
    needed_kw = power_to_reach_kw(homes.rooms, indoor_c, setpoint_c, homes.sign * outdoor_c, hours)
    return np.asarray(np.clip(needed_kw, homes.least_kw, homes.rated_kw) * (needed_kw > ON_KW))


def steepest_slopes(homes: Homes, outlook: Outlook) -> Floats:
    above = outlook.above_mean_per_mwh
    room_c = np.hstack([homes.desired_c - homes.min_c, homes.max_c - homes.desired_c])
    reach = np.array([-above.min(), above.max()])
    return np.asarray(
        STEEPEST * np.divide(room_c, reach, out=np.zeros_like(room_c), where=reach > 0)
    )


def penalty_per_c(homes: Homes, outlook: Outlook, weight: float) -> Floats:
    """The paper's w, for one slot."""
    kw_per_c = homes.rooms.conductance_kw_per_c / homes.rooms.cop
    mean_per_kwh = float(np.abs(outlook.price_per_mwh).mean()) / 1000
    return weight * kw_per_c * outlook.slot_hours * mean_per_kwh


def plan_with(
    homes: Homes, indoor_c: Floats, outlook: Outlook, weight: float, slopes: Floats
) -> Plan:
    """The day under given slopes."""
    slots: list[tuple[Floats, Floats]] = []
    objective = _objective(homes, indoor_c, outlook, weight, slopes[:, None], slots)
    setpoint_c, power_kw = (np.hstack(columns) for columns in zip(*slots, strict=True))
    return Plan(slopes, setpoint_c, power_kw, objective[:, 0])


def power_on_days_kw(homes: Homes, indoor_c: Floats, outlook: Outlook, slopes: Floats) -> Floats:
    """By household, slot and day, where `outlook.outdoor_c` is by slot and day."""
    slots: list[tuple[Floats, Floats]] = []
    daily = np.repeat(slopes[:, None], outlook.outdoor_c.shape[1], axis=1)
    _objective(homes, indoor_c, outlook, 0.0, daily, slots)
    return np.stack([power_kw for _, power_kw in slots], axis=1)


def best_slopes(homes: Homes, indoor_c: Floats, outlook: Outlook, weight: float) -> Floats:
    """The two slopes decide the whole day, so P1 is a search of a plane.

    The cost jumps wherever a switching moves, so several of a grid's best points are refined.
    """
    chunks = (slice(start, start + _CHUNK) for start in range(0, indoor_c.size, _CHUNK))
    return np.vstack([_search(homes[rows], indoor_c[rows], outlook, weight) for rows in chunks])


def _search(homes: Homes, indoor_c: Floats, outlook: Outlook, weight: float) -> Floats:
    steepest = steepest_slopes(homes, outlook)[:, None]
    trials = np.broadcast_to(_square(np.linspace(0, 1, _GRID)), (indoor_c.size, _GRID**2, 2))
    reach = 1 / (_GRID - 1)
    for _ in range(_REFINEMENTS + 1):
        # Cubing crowds the trials among the gentle slopes, where the cost changes fastest.
        objective = _objective(homes, indoor_c, outlook, weight, steepest * trials**3)
        order = objective.argsort(axis=1, kind="stable")[:, :_KEPT, None]
        best = np.take_along_axis(trials, order, axis=1)
        around = best[:, :, None] + _square(np.linspace(-reach, reach, _REFINED))
        trials = np.concatenate([best, around.reshape(indoor_c.size, -1, 2).clip(0, 1)], axis=1)
        reach /= _REFINED // 2
    return np.asarray(steepest[:, 0] * best[:, 0] ** 3)


def _square(axis: Floats) -> Floats:
    return np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)


def _objective(
    homes: Homes,
    indoor_c: Floats,
    outlook: Outlook,
    weight: float,
    slopes: Floats,
    slots: list[tuple[Floats, Floats]] | None = None,
) -> Floats:
    """Energy cost plus penalty of each (household, trial). Adds each slot's plan to `slots`."""
    hours, total = outlook.slot_hours, np.zeros(slopes.shape[:2])
    penalty, bounds_c = penalty_per_c(homes, outlook, weight), setpoint_bounds_c(homes, hours)
    for price, above, outdoor_c in zip(
        outlook.price_per_mwh, outlook.above_mean_per_mwh, outlook.outdoor_c, strict=True
    ):
        line_c = homes.desired_c + slopes[:, :, int(above > 0)] * above
        setpoint_c = np.clip(line_c, *bounds_c)
        power_kw = thermostat_kw(homes, indoor_c, setpoint_c, outdoor_c, hours)
        indoor_c = temperature_after_c(
            homes.rooms, indoor_c, power_kw, homes.sign * outdoor_c, hours
        )
        beyond_c = np.abs(line_c - np.clip(line_c, homes.min_c, homes.max_c))
        total += power_kw * (hours * price / 1000) + penalty * beyond_c
        if slots is not None:
            slots.append((setpoint_c, power_kw))
    return total
