"""The microgrid operator, who buys for the households and runs their curtailment market."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from gridbazaar.agents.placing import Sole
from gridbazaar.environment.arrays import Floats, Ints, sum_by
from gridbazaar.environment.environment import Conditions
from gridbazaar.kernel.answers import Numbers
from gridbazaar.kernel.blame import users_code
from gridbazaar.kernel.cells import State
from gridbazaar.kernel.decisions import decision
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.population import Group, addresses
from gridbazaar.kernel.settings import StrategySettings
from gridbazaar.kernel.tables import BIDS
from gridbazaar.markets.merit_order import COVER_KW, clear_merit_order
from gridbazaar.markets.messages import Award, Demand, Offer, Schedule
from gridbazaar.markets.microgrid.game import Stakes
from gridbazaar.markets.microgrid.messages import Shortage, StandingOffers, Tariff
from gridbazaar.markets.microgrid.roles import MicrogridOperator, Resident
from gridbazaar.markets.schedules import Schedules


class MGOSettings(StrategySettings):
    kind: Literal["mgo"]


class MGO(Sole, MicrogridOperator):
    """Without the round's prices it holds no game, and the DNO covers any shortage.

    A household that does not report is taken to draw what it bought.
    """

    kind, settings_class = "mgo", MGOSettings

    purchased_kw = State("What the households bought a day ahead for this round")
    shortage_kw = State("Reported net load, which leaves out rebound, beyond that purchase")
    surplus_kw = State("Reported net load short of that purchase")
    curtailed_kw = State("Curtailment that it awarded")
    buy_price_per_mwh = State("The DNO's buying price; NaN if it did not arrive", initial=np.nan)
    clearing_price_per_mwh = State(
        "The price of curtailment; NaN if there was no shortage", initial=np.nan
    )

    stakes: Stakes | None = None

    @decision("microgrid")
    def purchase(self, now: Conditions) -> Floats:
        """kW for each round of the day: the sum of the households' orders."""
        return np.asarray(self.orders.power_kw.sum(axis=0))

    def clear(
        self, now: Conditions, offered_kw: Floats, price_per_mwh: Floats
    ) -> tuple[Floats, float]:
        """The kW accepted of each household's offer, and the one price: the cheapest first, until
        `shortage_kw` is covered. The DNO covers what they do not, and then sets the price."""
        result = clear_merit_order(price_per_mwh, offered_kw, self.shortage_kw)
        return result.accepted_kw, self.buy_price_per_mwh if result.unmet_kw else result.price

    def begin_round(self, now: Conditions) -> None:
        self.purchased_kw = self.shortage_kw = self.surplus_kw = self.curtailed_kw = 0.0
        self.buy_price_per_mwh = self.clearing_price_per_mwh = np.nan
        self.stakes, self.households = None, Group(addresses(self.model.playing(Resident)))

    def pass_on_prices(self, post: Post) -> None:
        self._tariff = tariff = post.heard(Tariff, self)
        if tariff:
            post.send(replace(tariff, sender=self.address, recipient=self.households.numbers))
        else:
            self.model.journal.event("prices_missing", f"the {post.step} did not reach the MGO")

    def buy_for_the_day(self, post: Post) -> None:
        self.orders = Schedules(self, self.households.numbers, post.now.day.slots)
        self.orders.read(post)
        total_kw = self.decide("purchase", post.now, Numbers(0.0, size=post.now.day.slots))
        post.send(Schedule(self.address, self._market.dno.address, total_kw[None]))

    def report_expected_load(self, post: Post) -> None:
        expected_kva = self.orders.of(self.households.numbers, post.now.slot) + 0j
        for _, demand in post.receive(Demand, self):
            expected_kva[self.households.rows(demand.sender)] = demand.kva
        post.send(Demand.of(self.address, self._market.dno.address, expected_kva.sum()))

    def announce_shortage(self, post: Post) -> None:
        households, rules = self.households, self._market.settings
        purchases_kw = self.orders.of(households.numbers, post.now.slot)
        excess_kw = sum(
            float((demand.power_kw - purchases_kw[households.rows(demand.sender)]).sum())
            for _, demand in post.receive(Demand, self)
        )
        self.purchased_kw = purchases_kw.sum()
        self.shortage_kw, self.surplus_kw = max(excess_kw, 0.0), max(-excess_kw, 0.0)
        self.tick, self.offered_kw = (
            np.zeros(households.count, np.int64),
            np.zeros(households.count),
        )
        self._players = np.zeros(households.count, dtype=bool)
        if self._tariff is None:
            return
        self.buy_price_per_mwh = price = float(self._tariff.buy_per_mwh[0, 0])
        if excess_kw > COVER_KW:
            self.stakes = Stakes(excess_kw, price, rules.price_ticks, rules.quantity_tick_kw)
            if rules.curtailment:
                post.send(
                    Shortage(
                        self.address, households.numbers, self.shortage_kw, self.buy_price_per_mwh
                    )
                )

    def broadcast_offers(self, post: Post) -> None:
        """An offer stands until a new one comes."""
        assert self.stakes is not None
        for _, offer in post.receive(Offer, self):
            places = self.households.rows(offer.sender)
            self.tick[places] = self.stakes.tick(offer.price_per_mwh[:, 0])
            self.offered_kw[places], self._players[places] = offer.quantity_kw[:, 0], True
        post.send(self.standing_offers(self.households.numbers[self._players]))

    def standing_offers(self, players: Ints) -> StandingOffers:
        places, ticks = self.households.rows(players), self._market.settings.price_ticks + 1
        tick, own_kw = self.tick[places], self.offered_kw[places]
        own = np.arange(ticks) == tick[:, None]
        rivals_kw = sum_by(self.tick, self.offered_kw, ticks) - own * own_kw[:, None]
        return StandingOffers(self.address, players, rivals_kw, tick, own_kw)

    def auction(self, now: Conditions) -> tuple[Floats, float]:
        assert self.stakes is not None
        offers = self.offered_kw.copy(), self.stakes.price_per_mwh(self.tick)
        if "clear" not in self.own_methods:
            return self.clear(now, *offers)
        with users_code(self.model, self.agent_id, f"{type(self).__name__}.clear"):
            accepted_kw, price = self.clear(now, *offers)
            shares = Numbers(0.0, self.offered_kw, name="the kW accepted")
            accepted_kw = np.broadcast_to(accepted_kw, self.offered_kw.shape).tolist()
            checked_kw = shares.join([shares.check(kw, i) for i, kw in enumerate(accepted_kw)])
            return checked_kw, Numbers(0.0, self.buy_price_per_mwh, name="the price").check(
                price, 0
            )

    def clear_and_award(self, post: Post) -> None:
        if self.stakes is None:
            return
        (accepted_kw, self.clearing_price_per_mwh), offering = (
            self.auction(post.now),
            self.offered_kw > 0,
        )
        self.curtailed_kw, unmet_kw = accepted_kw.sum(), self.shortage_kw - accepted_kw.sum()
        to, accepted_kw = self.households.numbers[offering], accepted_kw[offering]
        post.send(
            Award(self.address, to, -accepted_kw, self.clearing_price_per_mwh, np.array([False]))
        )
        prices = self.stakes.price_per_mwh(self.tick[offering])
        self.model.journal.add(
            BIDS,
            market=post.market,
            agent_id=np.append(to, self._market.dno.address),
            bus=self.bus,
            block=1,
            side="sell",
            quantity_kw=np.append(self.offered_kw[offering], self.shortage_kw),
            price_per_mwh=np.append(prices, self.buy_price_per_mwh),
            cleared_kw=np.append(accepted_kw, unmet_kw if unmet_kw > COVER_KW else 0.0),
        )

    @property
    def _market(self) -> Any:
        return self.model.market_of_kind["microgrid"]
