"""Household appliances, and the tasks that they wake up with."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridbazaar.environment.arrays import Floats, Ints
from gridbazaar.environment.clock import Day


@dataclass(frozen=True)
class Appliance:
    """Runs at `power_kw` for `hours` in all, and may be interrupted. Hours are the day's."""

    power_kw: float
    hours: float
    wake_hour: tuple[float, float]
    latest_hour: float


@dataclass(frozen=True)
class Tasks:
    """One day's tasks, by household and appliance. Slots count from the day's first round.

    A task may run in its `deadline` slot. One of 0 `slots` never wakes.
    """

    power_kw: Floats
    slots: Ints
    wake: Ints
    deadline: Ints


def draw_tasks(
    appliances: Sequence[Appliance],
    slack_hours: tuple[float, float],
    households: int,
    day: Day,
    rng: np.random.Generator,
) -> Tasks:
    """Each appliance wakes once, unless its task does not fit in the run's part of the day."""
    shape = (households, len(appliances))

    def slot(hour: Floats) -> Ints:
        return np.floor((hour - day.first_hour) / day.slot_hours + 1e-9).astype(np.int64)

    earliest, latest = np.reshape([each.wake_hour for each in appliances], (-1, 2)).T
    wake = slot(rng.uniform(earliest, latest, shape))
    slots = np.rint(np.array([each.hours for each in appliances]) / day.slot_hours).astype(np.int64)
    slack = np.rint(rng.uniform(*slack_hours, shape) / day.slot_hours).astype(np.int64)
    end = np.minimum(slot(np.array([each.latest_hour for each in appliances])), day.slots)
    return Tasks(
        power_kw=np.array([each.power_kw for each in appliances]),
        slots=np.where((wake >= 0) & (wake + slots <= end), slots, 0),
        wake=wake,
        deadline=np.minimum(wake + slots + slack, end) - 1,
    )
