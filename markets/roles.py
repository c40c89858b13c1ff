"""What every device in the real-time market does with the DSO's answer."""

import numpy as np

from gridbazaar.environment.arrays import Bools, Floats, Ints
from gridbazaar.environment.environment import Conditions
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.population import Member, Population, S, State
from gridbazaar.markets.messages import Award, Price


class Trader(Member):
    price_per_mwh = State("The price it heard in this round; NaN if it heard none")
    awarded_kw = State("The power it was told to draw; NaN if it was told nothing")
    shed = State("Whether the DSO cut power that it had asked for at any price", "bool")

    @property
    def price_cap_per_mwh(self) -> float:
        """The price of power that must be served."""
        assert isinstance(self.population, Traders)
        return self.population.cap_per_mwh


class Traders(Population[S]):
    dso: Ints
    cap_per_mwh: float = np.inf

    def enrol(self, buses: Ints, labels: list[str] | None = None, key: str = "buses") -> None:
        super().enrol(buses, labels, key)
        self._forget()

    def begin_round(self, now: Conditions) -> None:
        self._forget()

    @property
    def subscribers(self) -> Ints:
        """Those who are told the price in every round, with or without an award."""
        return self.numbers[:0]

    def fallback_kw(self, now: Conditions) -> Floats:
        """What each draws if it is told nothing."""
        return np.zeros(self.count)

    def read_opening_price(self, post: Post) -> None:
        pass

    def send_offers(self, post: Post) -> None:
        pass

    def send_bids(self, post: Post) -> None:
        pass

    def read_awards(self, post: Post) -> None:
        for rows, price in post.receive(Price, self):
            self.price_per_mwh[rows] = price.price_per_mwh
        for rows, award in post.receive(Award, self):
            self.price_per_mwh[rows] = award.price_per_mwh
            self.awarded_kw[rows] = award.power_kw
            self.shed[rows] = award.shed

    def cut_off(self, dead: Bools, now: Conditions) -> float:
        """Take the supply from some for this round. Returns the kW of load that they lack."""
        self.awarded_kw[dead], self.shed[dead] = 0.0, True
        self.unserved_kw = float(self.fallback_kw(now)[dead].clip(min=0).sum())
        return self.unserved_kw

    def power_within_kw(self, least_kw: Floats, most_kw: Floats, now: Conditions) -> Floats:
        """The award, or else the fallback. Only shedding takes a device out of its own limits."""
        power_kw = np.where(np.isnan(self.awarded_kw), self.fallback_kw(now), self.awarded_kw)
        return np.where(self.shed, power_kw, np.clip(power_kw, least_kw, most_kw))

    def _forget(self) -> None:
        self.unserved_kw = 0.0
        self.price_per_mwh: Floats = np.full(self.count, np.nan)
        self.awarded_kw: Floats = np.full(self.count, np.nan)
        self.shed: Bools = np.zeros(self.count, dtype=bool)
