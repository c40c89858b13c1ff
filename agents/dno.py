"""The distribution network operator, who sells to the microgrid and buys from it."""

from typing import Any, Literal

import numpy as np

from gridbazaar.agents.placing import Sole
from gridbazaar.environment.environment import Conditions
from gridbazaar.kernel.answers import Numbers
from gridbazaar.kernel.cells import State
from gridbazaar.kernel.decisions import decision
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.settings import StrategySettings
from gridbazaar.markets.messages import Demand, Schedule
from gridbazaar.markets.microgrid.messages import Tariff
from gridbazaar.markets.microgrid.roles import Retailer


class DNOSettings(StrategySettings):
    kind: Literal["dno"]


class DNO(Sole, Retailer):
    """Its prices keep Assumption 1, selling < day-ahead < buying, whatever their sign."""

    kind, settings_class = "dno", DNOSettings

    day_ahead_per_mwh = State("The day-ahead wholesale price of this clock hour", initial=np.nan)
    buy_price_per_mwh = State("What the microgrid pays for a shortage", initial=np.nan)
    sell_price_per_mwh = State("What the microgrid gets for a surplus", initial=np.nan)
    purchased_kw = State("What the MGO bought a day ahead for this round")

    @decision("microgrid")
    def buy_price(self, now: Conditions) -> float:
        """The higher of the day-ahead and the real-time price, plus its markup."""
        return float(self._prices(self.day_ahead_per_mwh, self.real_time_per_mwh(now))[0])

    @decision("microgrid")
    def sell_price(self, now: Conditions) -> float:
        """The lower of the two, less its markdown."""
        return float(self._prices(self.day_ahead_per_mwh, self.real_time_per_mwh(now))[1])

    def announce_day(self, post: Post) -> None:
        self._day_ahead = prices = self.day_ahead_per_mwh_by_hour[post.now.day.hour_of_slot]
        self._purchase_kw = np.zeros(prices.size)
        self._send(post, prices, *self._prices(prices, prices))

    def read_purchase(self, post: Post) -> None:
        if purchase := post.heard(Schedule, self):
            self._purchase_kw = purchase.power_kw[-1]

    def announce_round(self, post: Post) -> None:
        now, margin = post.now, self._market.settings.least_margin_per_mwh
        self.day_ahead_per_mwh = price = self._day_ahead[now.slot]
        self.purchased_kw = self._purchase_kw[now.slot]
        self.buy_price_per_mwh = buy = self.decide("buy_price", now, Numbers(least=price + margin))
        self.sell_price_per_mwh = sell = self.decide(
            "sell_price", now, Numbers(most=price - margin)
        )
        self._send(post, [price], [buy], [sell])

    def read_expected_load(self, post: Post) -> None:
        """Without word from the MGO it expects the last round's load."""
        demand = post.heard(Demand, self)
        self._expected_kva = complex(demand.kva[-1] if demand else self.delivered_kva)

    def expected_kva(self, now: Conditions) -> complex:
        return self._expected_kva

    def known_wholesale_per_mwh(self, now: Conditions) -> float:
        """It is the main grid's seller here, so the price is its own."""
        return now.wholesale_per_mwh

    @property
    def metered_kva(self) -> complex:
        return self.delivered_kva

    def unbilled_kwh(self, hours: float) -> Any:
        """It uses nothing itself, so it must buy just what it has sold on."""
        return 0.0 - self.billed_kwh

    @property
    def _market(self) -> Any:
        return self.model.market_of_kind["microgrid"]

    def _send(self, post: Post, *prices: Any) -> None:
        post.send(Tariff(self.address, self._market.mgo.address, *np.array(prices)[:, None]))

    def _prices(self, day_ahead: Any, real_time: Any) -> tuple[Any, Any]:
        rules = self._market.settings
        markup, markdown = (
            np.maximum(share * np.abs(day_ahead), rules.least_margin_per_mwh)
            for share in (rules.buy_markup, rules.sell_markdown)
        )
        return np.maximum(day_ahead, real_time) + markup, np.minimum(
            day_ahead, real_time
        ) - markdown
