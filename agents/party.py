"""Agents that trade in another market, and answer to the real-time one for their load."""

import numpy as np

from gridbazaar.environment.arrays import Floats, Ints, Phasors
from gridbazaar.environment.environment import Conditions
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.population import Member, Population, S, State
from gridbazaar.markets.messages import Commitment, Price


class Party(Member):
    dlmp_per_mwh = State("The real-time market's price at its bus; NaN if it heard none")


class Parties(Population[S]):
    """Each tells the DSO what it will draw, hears its price, and pays for what was not bought."""

    def enrol(self, buses: Ints, labels: list[str] | None = None, key: str = "buses") -> None:
        super().enrol(buses, labels, key)
        self.dlmp_per_mwh: Floats = np.full(self.count, np.nan)
        self.premium_per_mwh: Floats = np.zeros(self.count)
        """How far the last price that each heard lay above wholesale."""

    def expected_kva(self, now: Conditions) -> Phasors:
        """What will be drawn behind its meter in this round, before it knows the price."""
        raise NotImplementedError

    def begin_round(self, now: Conditions) -> None:
        self.dlmp_per_mwh = np.full(self.count, np.nan)

    def declare(self, post: Post, to: Ints) -> None:
        post.send(Commitment.of(self.numbers, to, self.expected_kva(post.now)))

    def read_dlmp(self, post: Post) -> None:
        for rows, price in post.receive(Price, self):
            self.dlmp_per_mwh[rows] = price.price_per_mwh
            self.premium_per_mwh[rows] = price.price_per_mwh - post.now.wholesale_per_mwh

    def real_time_per_mwh(self, now: Conditions) -> Floats:
        """The price that it heard, or else wholesale plus the last premium."""
        guess = now.wholesale_per_mwh + self.premium_per_mwh
        return np.where(np.isnan(self.dlmp_per_mwh), guess, self.dlmp_per_mwh)
