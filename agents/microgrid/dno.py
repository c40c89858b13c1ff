"""The distribution network operator, who sells to the microgrid and buys from it."""

from typing import Literal

import numpy as np

from gridbazaar.agents.mailbox import Post
from gridbazaar.agents.microgrid.settings import MicrogridSettings
from gridbazaar.agents.population import Member, State, World
from gridbazaar.agents.settings import KindSettings
from gridbazaar.agents.sole import SoleAgent
from gridbazaar.environment.arrays import Floats, Ints
from gridbazaar.markets.messages import Schedule, Tariff


class DNOSettings(KindSettings):
    kind: Literal["dno"]


class DNOAgent(Member):
    kind = "dno"
    day_ahead_per_mwh = State("The mean wholesale price of this clock hour")
    buy_price_per_mwh = State("What the microgrid pays for a shortage")
    sell_price_per_mwh = State("What the microgrid gets for a surplus")
    purchased_kw = State("What the MGO bought a day ahead for this round")


class DNO(SoleAgent[DNOSettings]):
    """Its prices keep Assumption 1, selling < day-ahead < buying, whatever their sign."""

    member = DNOAgent
    settings_class = DNOSettings

    def __init__(self, name: str, settings: DNOSettings, world: World) -> None:
        super().__init__(name, settings, world)
        self.day_ahead_per_mwh, self.buy_price_per_mwh, self.sell_price_per_mwh = np.full(
            (3, 1), np.nan
        )
        self.purchased_kw = np.zeros(1)

    def open_market(self, rules: MicrogridSettings, mgo: Ints) -> None:
        self._rules, self._mgo = rules, mgo

    def announce_day(self, post: Post) -> None:
        environment = self.world.environment
        self._day = day = environment.clock.day(post.now.round)
        self._day_ahead = day.hourly(environment.wholesale_per_mwh)[day.hour_of_slot]
        self._purchase_kw = np.zeros(day.slots)
        post.send(self._tariff(self._day_ahead, self._day_ahead))

    def read_purchase(self, post: Post) -> None:
        for _, purchase in post.receive(Schedule, self):
            self._purchase_kw = purchase.power_kw[0]

    def announce_round(self, post: Post) -> None:
        slot = post.now.round - self._day.first_round
        self.day_ahead_per_mwh[0], self.purchased_kw[0] = (
            self._day_ahead[slot],
            self._purchase_kw[slot],
        )
        tariff = self._tariff(self.day_ahead_per_mwh, np.array([post.now.wholesale_per_mwh]))
        self.buy_price_per_mwh[:], self.sell_price_per_mwh[:] = (
            tariff.buy_per_mwh[0],
            tariff.sell_per_mwh[0],
        )
        post.send(tariff)

    def _tariff(self, day_ahead: Floats, real_time: Floats) -> Tariff:
        rules = self._rules
        markup, markdown = (
            np.maximum(share * np.abs(day_ahead), rules.least_margin_per_mwh)
            for share in (rules.buy_markup, rules.sell_markdown)
        )
        buy = np.maximum(day_ahead, real_time) + markup
        sell = np.minimum(day_ahead, real_time) - markdown
        return Tariff(self.numbers, self._mgo, day_ahead[None], buy[None], sell[None])
