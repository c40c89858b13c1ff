"""What every device in the real-time market does with the DSO's answer."""

import numpy as np

from gridbazaar.agents.mailbox import Post
from gridbazaar.agents.population import Member, Population, S, State
from gridbazaar.environment.arrays import Bools, Floats, Ints
from gridbazaar.environment.world import Conditions
from gridbazaar.markets.messages import Award, Price


class Trader(Member):
    price_per_mwh = State("The price it heard in this round; NaN if it heard none")
    awarded_kw = State("The power it was told to draw; NaN if it was told nothing")
    shed = State("Whether the DSO cut power that it had asked for at any price", "bool")


class Traders(Population[S]):
    dso: Ints

    def enrol(self, buses: Ints, labels: list[str] | None = None, key: str = "buses") -> None:
        super().enrol(buses, labels, key)
        self._forget()

    def begin_round(self, now: Conditions) -> None:
        self._forget()

    def read_awards(self, post: Post) -> None:
        for rows, price in post.receive(Price, self):
            self.price_per_mwh[rows] = price.price_per_mwh
        for rows, award in post.receive(Award, self):
            self.price_per_mwh[rows] = award.price_per_mwh
            self.awarded_kw[rows] = award.power_kw
            self.shed[rows] = award.shed

    def awarded_or(self, fallback_kw: Floats) -> Floats:
        return np.where(np.isnan(self.awarded_kw), fallback_kw, self.awarded_kw)

    def _forget(self) -> None:
        self.price_per_mwh: Floats = np.full(self.count, np.nan)
        self.awarded_kw: Floats = np.full(self.count, np.nan)
        self.shed: Bools = np.zeros(self.count, dtype=bool)
