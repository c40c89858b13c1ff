"""Generators and static var compensators, as they take part in the day-ahead market."""

from statistics import NormalDist
from typing import Literal

import numpy as np
from pydantic import Field

from gridbazaar.agents.generator import Generators
from gridbazaar.agents.party import Parties, Party
from gridbazaar.environment.arrays import Floats, Ints, Phasors
from gridbazaar.environment.clock import Day
from gridbazaar.environment.environment import Conditions
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.population import State, World
from gridbazaar.kernel.settings import Buses, KindSettings, kvar_per_kw
from gridbazaar.markets.messages import DayAward, DayOffer


def firm_share(deviation: float, confidence: float) -> float:
    """Eq. 24: the share of the mean forecast that is there with the given confidence."""
    return max(1 + deviation * NormalDist().inv_cdf(1 - confidence), 0.0)


class SVCSettings(KindSettings):
    kind: Literal["svc"]
    buses: Buses
    """One stands at each."""
    rated_kvar: float = Field(500.0, ge=0)
    """What it can supply or absorb."""


class SVC(Party):
    """Without an award it is idle."""

    kind = "svc"
    output_kvar = State("Reactive power supplied")


class SVCs(Parties[SVCSettings]):
    member = SVC
    settings_class = SVCSettings
    needs_market = "dayahead"

    def __init__(self, name: str, settings: SVCSettings, world: World) -> None:
        super().__init__(name, settings, world)
        self.enrol(np.array(settings.buses))
        self.output_kvar = np.zeros(self.count)

    def expected_kva(self, now: Conditions) -> Phasors:
        return np.asarray(-1j * self.output_kvar)

    def operate(self, now: Conditions, hours: float) -> tuple[Floats, Floats]:
        return np.zeros(self.count), -self.output_kvar


class Supplier:
    """A population's offer for the day, and the award that it follows until a later one."""

    def __init__(self, units: Generators | SVCs, dso: Ints, firm: float) -> None:
        self.units, self._dso, self._firm = units, dso, firm
        self._ratios = np.zeros(2)
        if isinstance(units, Generators):
            ratio = kvar_per_kw(units.settings.power_factor)
            self._ratios = np.array([-ratio * units.follows_weather, ratio])  # eqs. 19 and 21

    def send_offer(self, post: Post, day: Day) -> None:
        units, kvar = self.units, np.zeros(2)
        quantity_kw, prices = np.zeros((1, day.hour_count, 0)), np.zeros((1, 0))
        if isinstance(units, Generators):
            share = units.forecast_share(day) * (self._firm if units.follows_weather else 1)
            usual = units.sizes_kw, units.prices_per_mwh
            sizes_kw, prices = units.strategies.blocks(
                "offer_day", post.now, usual, units.capacity_kw, min(units.cap_per_mwh, 1e6)
            )
            quantity_kw = share[:, :, None] * sizes_kw[:, None]
        else:
            kvar = units.settings.rated_kvar * np.array([-1.0, 1.0])
        post.send(
            DayOffer(
                units.numbers,
                self._dso,
                quantity_kw,
                prices,
                kvar[None],
                self._ratios[None],
            )
        )

    def forget(self, day: Day) -> None:
        self._kw, self._kvar, self._price = np.full((3, self.units.count, day.hour_count), np.nan)

    def read_award(self, post: Post) -> None:
        for rows, award in post.receive(DayAward, self.units):
            self._kw[rows], self._kvar[rows], self._price[rows] = (
                award.output_kw,
                award.output_kvar,
                award.price_per_mwh,
            )

    def enter_hour(self, hour: int) -> None:
        units, kvar = self.units, np.nan_to_num(self._kvar[:, hour])
        if isinstance(units, SVCs):
            units.output_kvar = kvar
            return
        kw = self._kw[:, hour]
        units.awarded_kw, units.price_per_mwh = 0.0 - kw, self._price[:, hour]
        # One that sold nothing may yet be called on in real time, at its own power factor.
        usual = np.full(units.count, self._ratios[1] * units.world.real_time)
        units.kvar_per_kw = np.divide(kvar, kw, out=usual, where=kw > 1e-6).clip(*self._ratios)
