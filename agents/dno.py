"""The distribution network operator, who sells to the microgrid and buys from it."""

from dataclasses import replace
from typing import Literal

import numpy as np

from gridbazaar.agents.ecc.settings import MicrogridSettings
from gridbazaar.agents.party import Parties, Party
from gridbazaar.agents.sole import SoleAgent
from gridbazaar.environment.arrays import Floats, Ints, Phasors
from gridbazaar.environment.environment import Conditions
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.population import State, World
from gridbazaar.kernel.settings import StrategySettings
from gridbazaar.markets.messages import Demand, Schedule, Tariff


class DNOSettings(StrategySettings):
    kind: Literal["dno"]


class DNOAgent(Party):
    kind = "dno"
    day_ahead_per_mwh = State("The day-ahead wholesale price of this clock hour")
    buy_price_per_mwh = State("What the microgrid pays for a shortage")
    sell_price_per_mwh = State("What the microgrid gets for a surplus")
    purchased_kw = State("What the MGO bought a day ahead for this round")


class DNO(SoleAgent[DNOSettings], Parties[DNOSettings]):
    """Its prices keep Assumption 1, selling < day-ahead < buying, whatever their sign."""

    member = DNOAgent
    settings_class = DNOSettings
    needs_market = "microgrid"
    decisions = {"buy_price": "microgrid", "sell_price": "microgrid"}

    def __init__(self, name: str, settings: DNOSettings, world: World) -> None:
        super().__init__(name, settings, world)
        self.day_ahead_per_mwh, self.buy_price_per_mwh, self.sell_price_per_mwh = np.full(
            (3, 1), np.nan
        )
        self.purchased_kw = np.zeros(1)

    def open_market(self, rules: MicrogridSettings, mgo: Ints, bus: int) -> None:
        self._rules, self._mgo = rules, mgo
        self.move_to(bus)
        self.delivered_kva: Phasors = np.zeros(1, dtype=np.complex128)

    def announce_day(self, post: Post) -> None:
        environment, day = self.world.environment, post.now.day
        self._day_ahead = environment.day_ahead_per_mwh(day)[day.hour_of_slot]
        self._purchase_kw = np.zeros(day.slots)
        post.send(self._tariff(self._day_ahead, self._day_ahead))

    def read_purchase(self, post: Post) -> None:
        for _, purchase in post.receive(Schedule, self):
            self._purchase_kw = purchase.power_kw[0]

    def announce_round(self, post: Post) -> None:
        slot = post.now.slot
        self.day_ahead_per_mwh[0], self.purchased_kw[0] = (
            self._day_ahead[slot],
            self._purchase_kw[slot],
        )
        now, day_ahead, margin = post.now, self.day_ahead_per_mwh, self._rules.least_margin_per_mwh
        usual = self._tariff(day_ahead, self.real_time_per_mwh(now))
        self.buy_price_per_mwh = buy = self.strategies.numbers(
            "buy_price", now, usual.buy_per_mwh[0].copy(), least=day_ahead + margin
        )
        self.sell_price_per_mwh = sell = self.strategies.numbers(
            "sell_price", now, usual.sell_per_mwh[0].copy(), most=day_ahead - margin
        )
        post.send(replace(usual, buy_per_mwh=buy[None], sell_per_mwh=sell[None]))

    def read_expected_load(self, post: Post) -> None:
        """Without word from the MGO it expects the last round's load."""
        self._expected_kva = self.delivered_kva
        for _, demand in post.receive(Demand, self):
            self._expected_kva = demand.kva

    def expected_kva(self, now: Conditions) -> Phasors:
        return self._expected_kva

    @property
    def metered_kva(self) -> Phasors:
        return self.delivered_kva

    def unbilled_kwh(self, hours: float) -> Floats:
        """It uses nothing itself, so it must buy just what it has sold on."""
        return 0.0 - self._billed_kwh

    def _tariff(self, day_ahead: Floats, real_time: Floats) -> Tariff:
        rules = self._rules
        markup, markdown = (
            np.maximum(share * np.abs(day_ahead), rules.least_margin_per_mwh)
            for share in (rules.buy_markup, rules.sell_markdown)
        )
        buy = np.maximum(day_ahead, real_time) + markup
        sell = np.minimum(day_ahead, real_time) - markdown
        return Tariff(self.numbers, self._mgo, day_ahead[None], buy[None], sell[None])
