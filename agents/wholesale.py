"""The operator of the main grid, of whose price the feeder is a taker."""

from typing import Literal

import numpy as np

from gridbazaar.agents.sole import SoleAgent
from gridbazaar.environment.arrays import Ints
from gridbazaar.environment.clock import Day
from gridbazaar.environment.environment import Conditions
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.population import Member, State, World
from gridbazaar.kernel.settings import KindSettings
from gridbazaar.markets.messages import Price, Quote


class WholesaleSettings(KindSettings):
    kind: Literal["wholesale"]


class WholesaleOperator(Member):
    kind = "wholesale"
    price_per_mwh = State("The price at which it buys and sells")


class Wholesale(SoleAgent[WholesaleSettings]):
    member = WholesaleOperator
    settings_class = WholesaleSettings

    def __init__(self, name: str, settings: WholesaleSettings, world: World) -> None:
        super().__init__(name, settings, world)
        self.price_per_mwh = np.full(1, np.nan)

    def begin_round(self, now: Conditions) -> None:
        self.price_per_mwh[0] = now.wholesale_per_mwh

    def announce_price(self, post: Post, to: Ints) -> None:
        post.send(Price(self.numbers, to, self.price_per_mwh))

    def announce_day(self, post: Post, to: Ints, day: Day) -> None:
        post.send(Quote(self.numbers, to, self.world.environment.day_ahead_per_mwh(day)[None]))
