"""The microgrid operator, who buys for the households and runs their curtailment market."""

from dataclasses import replace
from typing import Literal

import numpy as np

from gridbazaar.agents.ecc.settings import MicrogridSettings
from gridbazaar.agents.sole import SoleAgent
from gridbazaar.environment.arrays import Bools, Floats, Ints, sum_by
from gridbazaar.environment.environment import Conditions
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.population import Member, State, World
from gridbazaar.kernel.settings import StrategySettings
from gridbazaar.kernel.tables import BIDS
from gridbazaar.markets.merit_order import COVER_KW, Auction, clear_merit_order
from gridbazaar.markets.messages import (
    Award,
    Demand,
    Offer,
    Schedule,
    Shortage,
    StandingOffers,
    Tariff,
)
from gridbazaar.markets.microgrid.game import Stakes
from gridbazaar.markets.schedules import Schedules


class MGOSettings(StrategySettings):
    kind: Literal["mgo"]


class MGOAgent(Member):
    kind = "mgo"
    purchased_kw = State("What the households bought a day ahead for this round")
    shortage_kw = State("Reported net load beyond that purchase")
    surplus_kw = State("Reported net load short of that purchase")
    curtailed_kw = State("Curtailment that it awarded")
    buy_price_per_mwh = State("The DNO's buying price; NaN if it did not arrive")
    clearing_price_per_mwh = State("The price of curtailment; NaN if there was no shortage")


class MGO(SoleAgent[MGOSettings]):
    """Arrays "by household" follow `households`, which is sorted."""

    member = MGOAgent
    settings_class = MGOSettings

    decisions = {"purchase": "microgrid"}
    stakes: Stakes | None

    def __init__(self, name: str, settings: MGOSettings, world: World) -> None:
        super().__init__(name, settings, world)
        self._forget()

    def open_market(self, rules: MicrogridSettings, households: Ints, dno: Ints) -> None:
        self._rules, self.households, self._dno = rules, households, dno
        self.move_to(self.world.agent_buses[households[0]])

    def begin_round(self, now: Conditions) -> None:
        self._forget()

    def pass_on_prices(self, post: Post) -> None:
        tariffs = [tariff for _, tariff in post.receive(Tariff, self)]
        if not tariffs:
            self.world.journal.event("prices_missing", f"the {post.step} did not reach the MGO")
        self._tariff = tariffs[-1] if tariffs else None
        if self._tariff is not None:
            post.send(replace(self._tariff, sender=self.numbers, recipient=self.households))

    def buy_for_the_day(self, post: Post) -> None:
        self._orders = Schedules(self, self.households, post.now.day.slots)
        self._orders.read(post)
        total_kw = self._orders.power_kw.sum(axis=0)[None]
        total_kw = self.strategies.numbers("purchase", post.now, total_kw, least=0.0)
        post.send(Schedule(self.numbers, self._dno, total_kw))

    def report_expected_load(self, post: Post) -> None:
        """A household that does not report is taken to draw what it bought."""
        expected_kva = self.purchases_kw(post.now) + 0j
        for _, demand in post.receive(Demand, self):
            expected_kva[self.places(demand.sender)] = demand.kva
        post.send(Demand.of(self.numbers, self._dno, expected_kva.sum(keepdims=True)))

    def purchases_kw(self, now: Conditions) -> Floats:
        """By household: the orders that reached it, which are what it bills."""
        return self._orders.power_kw[:, now.slot]

    def places(self, numbers: Ints) -> Ints:
        return np.searchsorted(self.households, numbers)

    def announce_shortage(self, post: Post) -> None:
        """A household that does not report is taken to draw what it bought."""
        purchases_kw = self.purchases_kw(post.now)
        excess_kw = sum(
            float((demand.power_kw - purchases_kw[self.places(demand.sender)]).sum())
            for _, demand in post.receive(Demand, self)
        )
        self.purchased_kw[0] = purchases_kw.sum()
        self.shortage_kw[0], self.surplus_kw[0] = max(excess_kw, 0.0), max(-excess_kw, 0.0)
        self.tick: Ints = np.zeros(self.households.size, dtype=np.int64)
        self.offered_kw: Floats = np.zeros(self.households.size)
        self.players: Bools = np.zeros(self.households.size, dtype=bool)
        if self._tariff is None:
            return
        rules, buy_per_mwh = self._rules, float(self._tariff.buy_per_mwh[0, 0])
        self.buy_price_per_mwh[0] = buy_per_mwh
        if excess_kw > COVER_KW:
            self.stakes = Stakes(excess_kw, buy_per_mwh, rules.price_ticks, rules.quantity_tick_kw)
            if rules.curtailment:
                post.send(
                    Shortage(
                        self.numbers, self.households, self.shortage_kw, self.buy_price_per_mwh
                    )
                )

    def read_offers(self, post: Post) -> None:
        """An offer stands until a new one comes."""
        assert self.stakes is not None
        for _, offer in post.receive(Offer, self):
            places = self.places(offer.sender)
            self.tick[places] = self.stakes.tick(offer.price_per_mwh[:, 0])
            self.offered_kw[places], self.players[places] = offer.quantity_kw[:, 0], True

    def standing_offers(self, places: Ints) -> StandingOffers:
        ticks = self._rules.price_ticks + 1
        own = np.arange(ticks) == self.tick[places, None]
        rivals_kw = sum_by(self.tick, self.offered_kw, ticks) - own * self.offered_kw[places, None]
        return StandingOffers(
            self.numbers,
            self.households[places],
            rivals_kw,
            self.tick[places],
            self.offered_kw[places],
        )

    def broadcast_offers(self, post: Post) -> None:
        post.send(self.standing_offers(np.flatnonzero(self.players)))

    def auction(self) -> Auction:
        """The DNO covers what the households do not, and then sets the price."""
        stakes = self.stakes
        assert stakes is not None
        result = clear_merit_order(
            stakes.price_per_mwh(self.tick), self.offered_kw, stakes.shortage_kw
        )
        return replace(result, price=stakes.buy_per_mwh) if result.unmet_kw else result

    def clear_and_award(self, post: Post) -> None:
        if self.stakes is None:
            return
        result, offering = self.auction(), self.offered_kw > 0
        self.clearing_price_per_mwh[0], self.curtailed_kw[0] = (
            result.price,
            result.accepted_kw.sum(),
        )
        to, accepted_kw = self.households[offering], result.accepted_kw[offering]
        post.send(
            Award(self.numbers, to, -accepted_kw, self.clearing_price_per_mwh, np.array([False]))
        )
        self.world.journal.add(
            BIDS,
            market=post.market,
            agent_id=np.append(to, self._dno),
            bus=self.bus,
            block=1,
            side="sell",
            quantity_kw=np.append(self.offered_kw[offering], self.shortage_kw),
            price_per_mwh=np.append(
                self.stakes.price_per_mwh(self.tick[offering]), self.buy_price_per_mwh
            ),
            cleared_kw=np.append(accepted_kw, result.unmet_kw),
        )

    def _forget(self) -> None:
        self.purchased_kw, self.shortage_kw, self.surplus_kw, self.curtailed_kw = np.zeros((4, 1))
        self.buy_price_per_mwh, self.clearing_price_per_mwh = np.full((2, 1), np.nan)
        self.stakes = None
