"""The real-time local electricity market of Hui et al. (2022)."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
from pydantic import Field

from gridbazaar.agents.dso import CLEARINGS, DSO
from gridbazaar.agents.generator import Generators
from gridbazaar.agents.hvac import HVACControllers
from gridbazaar.agents.load import FixedLoads
from gridbazaar.agents.population import World
from gridbazaar.agents.settings import KindSettings
from gridbazaar.agents.trader import Traders
from gridbazaar.agents.wholesale import Wholesale
from gridbazaar.environment.errors import InputError
from gridbazaar.environment.world import Conditions
from gridbazaar.simulation.market import Market, Step
from gridbazaar.simulation.protocols.settlement import settle_at_bus_prices


class LEMSettings(KindSettings):
    kind: Literal["lem"]
    price_cap_per_mwh: float = Field(3000.0, gt=0, le=1e6)
    """The price at which firm load is shed. Its negative is the price floor."""


class LocalMarket(Market[LEMSettings]):
    settings_class = LEMSettings
    tables = (CLEARINGS,)

    def __init__(self, name: str, settings: LEMSettings, world: World) -> None:
        super().__init__(name, settings, world)
        self._check_cap()
        self._wholesale, self._dso = Wholesale.of(world), DSO.of(world)
        self._generators = world.of_kind(Generators)
        self._hvacs, self._loads = world.of_kind(HVACControllers), world.of_kind(FixedLoads)
        self._traders: list[Traders[Any]] = [*self._generators, *self._hvacs, *self._loads]
        self.devices += self._traders
        for traders in self._traders:
            traders.dso = self._dso.numbers
        for hvacs in self._hvacs:
            hvacs.cap_per_mwh = settings.price_cap_per_mwh
        nobody = np.zeros(0, dtype=int)
        self._dso.open_market(
            customers=np.concatenate([nobody, *(traders.numbers for traders in self._traders)]),
            subscribers=np.concatenate([nobody, *(hvacs.subscribers for hvacs in self._hvacs)]),
            cap_per_mwh=settings.price_cap_per_mwh,
        )

    def exchange(self, now: Conditions) -> Sequence[Step]:
        dso, hvacs = self._dso, self._hvacs
        opening = Step(
            "opening price", dso.send_opening_price, *(each.read_opening_price for each in hvacs)
        )
        return (
            Step("wholesale price", partial(self._wholesale.announce_price, to=dso.numbers)),
            *([opening] if now.round == 0 else []),
            Step("offers", *(each.send_offers for each in self._generators)),
            Step("room readings", *(each.read_rooms for each in hvacs)),
            Step(
                "bids",
                *(each.send_bids for each in hvacs),
                *(each.send_demand for each in self._loads),
            ),
            Step("clearing", dso.clear_and_award, *(each.read_awards for each in self._traders)),
        )

    def settle(self, now: Conditions, import_mw: float) -> None:
        customers = [(traders, traders.power_kw) for traders in self._traders]
        settle_at_bus_prices(self.name, self._dso, customers, self._dso.prices, now, import_mw)
        self._dso.read_meters(self._traders)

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
