"""What agents say to each other. One object is a batch, and each of its rows is one message."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from gridbazaar.environment.arrays import Bools, Floats, Ints, Phasors


@dataclass(frozen=True)
class Message:
    """Every field is an array with a row for each message; a single row stands for all of them.

    The batch keeps read-only copies, so nothing the sender does later can change it.
    """

    kind: ClassVar[str]
    in_house: ClassVar[bool] = False

    sender: Ints
    recipient: Ints

    def __post_init__(self) -> None:
        (count,) = np.broadcast_shapes(np.shape(self.sender), np.shape(self.recipient))
        for field in fields(self):
            values = np.array(getattr(self, field.name), ndmin=1)
            object.__setattr__(
                self, field.name, np.broadcast_to(values, (count, *values.shape[1:]))
            )

    def __len__(self) -> int:
        return self.sender.size

    def rows(self, chosen: Bools) -> Self:
        return self if chosen.all() else self.take(np.flatnonzero(chosen))

    def take(self, rows: Ints) -> Self:
        return replace(self, **{f.name: getattr(self, f.name)[rows] for f in fields(self)})

    @classmethod
    def join(cls, batches: Sequence[Self]) -> Self:
        names = (field.name for field in fields(batches[0]))
        return replace(
            batches[0], **{n: np.concatenate([getattr(b, n) for b in batches]) for n in names}
        )


@dataclass(frozen=True)
class Price(Message):
    """A price, with no award attached."""

    kind = "price"
    price_per_mwh: Floats


@dataclass(frozen=True)
class RoomReading(Message):
    """From a room's sensor to its controller."""

    kind = "room_reading"
    in_house = True
    indoor_c: Floats


@dataclass(frozen=True)
class Blocks(Message):
    """Priced blocks, one in each column. Ramp limits narrow a block to `min_kw` to `max_kw`."""

    sells: ClassVar[bool]
    quantity_kw: Floats
    price_per_mwh: Floats
    kvar_per_kw: Floats
    min_kw: Floats
    max_kw: Floats


@dataclass(frozen=True)
class Bid(Blocks):
    kind = "bid"
    sells = False


@dataclass(frozen=True)
class Offer(Blocks):
    kind = "offer"
    sells = True


@dataclass(frozen=True)
class Demand(Message):
    """What a device that does not bid will draw, whatever the price."""

    kind = "demand"
    power_kw: Floats
    reactive_kvar: Floats

    @classmethod
    def of(cls, sender: Ints, recipient: Ints, kva: Phasors) -> Self:
        return cls(sender, recipient, kva.real, kva.imag)

    @property
    def kva(self) -> Phasors:
        return self.power_kw + 1j * self.reactive_kvar


@dataclass(frozen=True)
class Commitment(Demand):
    """What another market has settled that the sender will draw. It is never shed."""

    kind = "commitment"


@dataclass(frozen=True)
class Forecast(Demand):
    """What the sender expects to draw in each hour of the day, one in each column."""

    kind = "forecast"


@dataclass(frozen=True)
class Award(Message):
    """The power to draw, negative for a seller. `shed` says that firm demand has been cut."""

    kind = "award"
    power_kw: Floats
    price_per_mwh: Floats
    shed: Bools


@dataclass(frozen=True)
class Tariff(Message):
    """Prices for the coming rounds, one in each column.

    A day ahead, the buying and selling prices are those expected.
    """

    kind = "tariff"
    day_ahead_per_mwh: Floats
    buy_per_mwh: Floats
    sell_per_mwh: Floats


@dataclass(frozen=True)
class Schedule(Message):
    """Power for the coming periods, one in each column."""

    kind = "schedule"
    power_kw: Floats


@dataclass(frozen=True)
class Shortage(Message):
    """What the operator must cover, and the price at which the main grid would cover it."""

    kind = "shortage"
    power_kw: Floats
    price_per_mwh: Floats


@dataclass(frozen=True)
class StandingOffers(Message):
    """What the recipient's rivals offer at each price tick, and its own offer as it stands."""

    kind = "standing_offers"
    rivals_kw: Floats
    own_tick: Ints
    own_kw: Floats


@dataclass(frozen=True)
class Quote(Message):
    """The sender's price for each coming slot."""

    kind = "quote"
    price_per_mwh: Floats


@dataclass(frozen=True)
class Proposal(Message):
    """What the sender would buy from the recipient in each slot (or sell), and its price."""

    kind = "proposal"
    power_kw: Floats
    price_per_mwh: Floats


@dataclass(frozen=True)
class Nomination(Proposal):
    """The same for every partner at once, to or from whoever registers trades."""

    kind = "nomination"


@dataclass(frozen=True)
class Disclosure(Message):
    """An agent's whole model, for a method that pools them."""

    kind = "disclosure"
    content: NDArray[np.object_]


@dataclass(frozen=True)
class Flexibility(Message):
    """One TCL's share of a virtual battery, by coming slot, and its charge now."""

    kind = "flexibility"
    baseline_kw: Floats
    down_kw: Floats
    up_kw: Floats
    capacity_kwh: Floats
    charge_kwh: Floats
    retention: Floats


@dataclass(frozen=True)
class SwitchBid(Message):
    """An offer to switch on, or else off. The price is a pure number and is never paid."""

    kind = "switch_bid"
    turn_on: Bools
    power_kw: Floats
    price: Floats


@dataclass(frozen=True)
class SwitchPrice(Message):
    """Those who bid no more than this should switch."""

    kind = "switch_price"
    price: Floats


@dataclass(frozen=True)
class DayOffer(Message):
    """Blocks by hour and block. Reactive power may lie within `kvar` + `kvar_per_kw` × the output,
    both of which have a column for the least and one for the most."""

    kind = "day_offer"
    quantity_kw: Floats
    price_per_mwh: Floats
    kvar: Floats
    kvar_per_kw: Floats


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
    """What a device must and can draw in the next step. The highest `priority` is served first."""

    kind = "readiness"
    least_kw: Floats
    most_kw: Floats
    priority: Floats
    divisible: Bools


@dataclass(frozen=True)
class Command(Message):
    """The power to draw in the next step."""

    kind = "command"
    power_kw: Floats


@dataclass(frozen=True)
class Distances(Message):
    """The loss of sending P MW from the recipient to each peer is this × P², by peer and hour."""

    kind = "distances"
    mw_per_mw2: Floats


@dataclass(frozen=True)
class Claim(Message):
    """What the day costs the sender without its trades and with them, before any payment."""

    kind = "claim"
    cost_alone: Floats
    cost_trading: Floats


@dataclass(frozen=True)
class Deal(Message):
    """Which pass's trades hold, or -1 if the recipient stays out, and what it pays."""

    kind = "deal"
    attempt: Ints
    payment: Floats
