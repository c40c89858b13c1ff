"""The messages of the day-ahead market."""

from dataclasses import dataclass

from gridbazaar.environment.arrays import Bools, Floats
from gridbazaar.kernel.message import Message


@dataclass(frozen=True)
class DayOffer(Message):
    """Blocks by hour and block. Reactive power may lie within `kvar` + `kvar_per_kw` × the output,
    both of which have a column for the least and one for the most. Each Mvar of either sign costs
    `price_per_mvarh`."""

    kind = "day_offer"
    quantity_kw: Floats
    price_per_mwh: Floats
    kvar: Floats
    kvar_per_kw: Floats
    price_per_mvarh: Floats | float = 0.0


@dataclass(frozen=True)
class DayAward(Message):
    """What to supply in each hour, and the price at the recipient's bus."""

    kind = "day_award"
    output_kw: Floats
    output_kvar: Floats
    price_per_mwh: Floats


@dataclass(frozen=True)
class BuildingReport(Message):
    """What a resident gives its aggregator, which controls the unit directly."""

    kind = "building_report"
    capacity_kwh_per_c: Floats
    conductance_kw_per_c: Floats
    cop: Floats
    rated_kw: Floats
    min_c: Floats
    max_c: Floats
    indoor_c: Floats
    heating: Bools


@dataclass(frozen=True)
class VehicleReport(Message):
    """A vehicle's battery, and what its trips will take from it in each hour."""

    kind = "vehicle_report"
    least_kwh: Floats
    most_kwh: Floats
    initial_kwh: Floats
    stored_kwh: Floats
    charge_kw: Floats
    efficiency: Floats
    daily_kwh: Floats
    trips_kwh: Floats


@dataclass(frozen=True)
class Readiness(Message):
    """What a device must and can draw in the next step. The highest `priority` is served first,
    and only so many of the senders as there are `places` at their bus."""

    kind = "readiness"
    least_kw: Floats
    most_kw: Floats
    priority: Floats
    divisible: Bools
    places: Floats


@dataclass(frozen=True)
class Command(Message):
    """The power to draw in the next step."""

    kind = "command"
    power_kw: Floats
