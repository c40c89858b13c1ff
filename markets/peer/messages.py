"""The messages of peers who negotiate."""

from dataclasses import dataclass

from gridbazaar.environment.arrays import Floats
from gridbazaar.kernel.message import Message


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
