"""The messages of a microgrid."""

from dataclasses import dataclass

from gridbazaar.environment.arrays import Floats, Ints
from gridbazaar.kernel.message import Message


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
