"""The messages of the hubs' market."""

from dataclasses import dataclass

from gridbazaar.environment.arrays import Floats, Ints
from gridbazaar.kernel.message import Message


@dataclass(frozen=True)
class Distances(Message):
    """The loss of sending P MW from the recipient to each peer is this × P², by peer and hour."""

    kind = "distances"
    mw_per_mw2: Floats


@dataclass(frozen=True)
class Claim(Message):
    """What the day costs the sender without its trades and with them, before any payment.

    The second rests on the trades that it counts on, by partner and hour, and on its net load.
    """

    kind = "claim"
    cost_alone: Floats
    cost_trading: Floats
    bought_kw: Floats
    net_kw: Floats


@dataclass(frozen=True)
class Deal(Message):
    """Which pass's trades hold, or -1 if the recipient stays out, and what it pays."""

    kind = "deal"
    attempt: Ints
    payment: Floats
