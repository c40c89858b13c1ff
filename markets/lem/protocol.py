"""The real-time local electricity market of Hui et al. (2022)."""

from collections.abc import Iterator
from functools import partial
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from gridbazaar.agents.dso import CLEARINGS, COMMITMENTS, DSO
from gridbazaar.agents.generator import Generators
from gridbazaar.agents.hvac.controller import HVACControllers
from gridbazaar.agents.load import FixedLoads
from gridbazaar.agents.party import Parties
from gridbazaar.agents.wholesale import Wholesale
from gridbazaar.environment.arrays import Phasors, joined
from gridbazaar.environment.environment import Conditions
from gridbazaar.environment.errors import InputError
from gridbazaar.kernel.market import Market, Stage, Step
from gridbazaar.kernel.population import World, numbers_of
from gridbazaar.kernel.settings import KindSettings
from gridbazaar.markets.book import Book
from gridbazaar.markets.dlmp.clearing import Clearing, clear_on_network
from gridbazaar.markets.roles import Traders
from gridbazaar.markets.settlement import close_books, or_wholesale


class RealTimeSettings(KindSettings):
    price_cap_per_mwh: float = Field(3000.0, gt=0, le=1e6)
    """The price at which firm load is shed. Its negative is the price floor."""


class LEMSettings(RealTimeSettings):
    kind: Literal["lem"]


class LocalMarket(Market[RealTimeSettings]):
    kind = "lem"
    settings_class: ClassVar[type[RealTimeSettings]] = LEMSettings
    stage = Stage.REAL_TIME
    prices_every_bus = True
    tables = (CLEARINGS, COMMITMENTS)

    def __init__(self, name: str, settings: RealTimeSettings, world: World) -> None:
        super().__init__(name, settings, world)
        self._check_cap()
        self._wholesale, self._dso = Wholesale.of(world), DSO.of(world)
        self._traders: list[Traders[Any]] = sorted(
            world.of_kind(Traders),
            key=lambda each: (not isinstance(each, Generators), isinstance(each, FixedLoads)),
        )
        self._parties: list[Parties[Any]] = world.of_kind(Parties)
        self.devices += self._traders
        for traders in self._traders:
            traders.dso, traders.cap_per_mwh = self._dso.numbers, settings.price_cap_per_mwh
        self._dso.open_market(
            traders=numbers_of(self._traders),
            subscribers=joined(each.subscribers for each in self._traders),
            parties=numbers_of(self._parties),
            cap_per_mwh=settings.price_cap_per_mwh,
        )

    def exchange(self, now: Conditions) -> Iterator[Step]:
        dso, traders, parties = self._dso, self._traders, self._parties
        yield Step("wholesale price", partial(self._wholesale.announce_price, to=dso.numbers))
        if now.round == 0:
            yield Step(
                "opening price",
                dso.send_opening_price,
                *(each.read_opening_price for each in traders),
            )
        yield Step("commitments", *(partial(each.declare, to=dso.numbers) for each in parties))
        yield Step("offers", *(each.send_offers for each in traders))
        hvacs = self.world.of_kind(HVACControllers)
        yield Step("room readings", *(each.read_rooms for each in hvacs))
        yield Step("bids", *(each.send_bids for each in traders))
        yield Step(
            "clearing",
            partial(dso.clear_and_award, rule=self._rule),
            *(each.read_awards for each in traders),
            *(each.read_dlmp for each in parties),
        )

    def settle(self, now: Conditions, import_mw: float) -> None:
        prices = or_wholesale(self.world, self.name, self._dso.prices, now)
        close_books(self.name, self._dso, prices, now, import_mw)
        self._dso.read_meters([*self._traders, *self._parties])

    def _rule(self, book: Book, wholesale_per_mwh: float, background_mva: Phasors) -> Clearing:
        limits, cap = self.world.environment.limits, self.settings.price_cap_per_mwh
        return clear_on_network(limits, book, wholesale_per_mwh, cap, background_mva)

    def _check_cap(self) -> None:
        environment, cap = self.world.environment, self.settings.price_cap_per_mwh
        worst = int(np.abs(environment.wholesale_per_mwh).argmax())
        if abs(price := environment.wholesale_per_mwh[worst]) >= cap:
            raise InputError(
                f"price_cap_per_mwh: the wholesale price is {price:g} at "
                f"{environment.clock.time(worst).isoformat()}, not within the cap of ±{cap:g}. "
                "Raise the cap."
            )
        for generators in self.world.of_kind(Generators):
            if any(abs(offer.price_per_mwh) > cap for offer in generators.settings.offers):
                raise InputError(
                    f"price_cap_per_mwh: agents.{generators.name} has an offer beyond the cap of "
                    f"±{cap:g}. Raise the cap, or change the offer."
                )
