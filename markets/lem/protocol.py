"""The real-time local electricity market of Hui et al. (2022)."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from gridbazaar.environment.environment import Conditions
from gridbazaar.environment.errors import InputError
from gridbazaar.kernel.market import Market, Stage, Step
from gridbazaar.kernel.model import Model
from gridbazaar.kernel.population import Population
from gridbazaar.kernel.settings import KindSettings
from gridbazaar.markets.book import Book
from gridbazaar.markets.dlmp.clearing import Clearing, clear_on_network
from gridbazaar.markets.dlmp.cone import is_radial
from gridbazaar.markets.dlmp.routes import Solver
from gridbazaar.markets.lem.desk import CLEARINGS, COMMITMENTS, RealTimeDesk
from gridbazaar.markets.lem.supply_search import clear_on_curve
from gridbazaar.markets.roles import MainGrid, NetworkLoad, Operator, Party, Trader
from gridbazaar.markets.settlement import close_books, or_wholesale


class RealTimeSettings(KindSettings):
    price_cap_per_mwh: float = Field(3000.0, gt=0, le=1e6)
    """The price at which firm load is shed. Its negative is the price floor."""


class LEMSettings(RealTimeSettings):
    kind: Literal["lem"]
    solver: Solver = "exact"
    """`cone` begins with the cone relaxation, for radial networks, and ends on the AC equations."""


class LocalMarket(Market[RealTimeSettings]):
    kind = "lem"
    settings_class: ClassVar[type[RealTimeSettings]] = LEMSettings
    stage = Stage.REAL_TIME
    prices_every_bus = True
    tables = (CLEARINGS, COMMITMENTS)
    needs = (Operator, MainGrid)

    def __init__(self, name: str, settings: RealTimeSettings, model: Model) -> None:
        super().__init__(name, settings, model)
        self.check_inputs()
        model.operator(MainGrid)
        self._dso = model.operator(Operator)
        self._desk = RealTimeDesk(self._dso, settings.price_cap_per_mwh)

    def exchange(self, now: Conditions) -> Iterator[Step]:
        desk, dso = self._desk, self._dso.address
        desk.open_round()
        yield Step("wholesale price", partial(MainGrid.announce_price, to=dso))
        if desk.newcomers.size:
            yield Step("opening price", desk.send_opening_price, Trader.read_opening_price)
        yield Step("commitments", partial(Party.declare, to=dso))
        yield Step("offers", partial(Trader.send_offer, to=dso))
        yield Step("room readings", Trader.read_sensors)
        yield Step(
            "bids", partial(Trader.send_bid, to=dso), partial(NetworkLoad.report_demand, to=dso)
        )
        yield Step("clearing", desk.clear_and_award, Trader.read_award, Party.read_dlmp)

    def settle(self, now: Conditions, import_mw: float) -> None:
        prices = or_wholesale(self.model, self.name, self._dso.prices, now, import_mw)
        close_books(self.name, self._dso, prices, now, import_mw)
        self._desk.read_meters()

    def rule(self, book: Book, dso: Operator) -> Clearing:
        curve = replace(dso.supply_curve, price_per_mwh=dso.wholesale_per_mwh)
        grid, cap = self.model.environment.grid, self.settings.price_cap_per_mwh
        return clear_on_curve(partial(self._clear_at, book, dso), curve, book, grid, cap)

    def _clear_at(self, book: Book, dso: Operator, wholesale_per_mwh: float) -> Clearing:
        limits, cap = self.model.environment.limits, self.settings.price_cap_per_mwh
        return clear_on_network(
            limits, book, wholesale_per_mwh, cap, dso.committed_mva, self._solver
        )

    @property
    def _solver(self) -> Solver:
        return self.settings.solver if isinstance(self.settings, LEMSettings) else "exact"

    def admit(self, population: Population) -> None:
        cap = self.settings.price_cap_per_mwh
        if issubclass(population.kind, Trader) and any(
            abs(price) > cap for price in population.kind.set_prices(population.settings)
        ):
            raise InputError(
                f"price_cap_per_mwh: agents.{population.name} has an offer beyond the cap of "
                f"±{cap:g}. Raise the cap, or change the offer."
            )

    def check_inputs(self) -> None:
        environment, cap = self.model.environment, self.settings.price_cap_per_mwh
        if self._solver == "cone" and not is_radial(environment.grid):
            raise InputError(
                'solver: "cone" needs a radial network, and this one has a loop or a path between '
                'two substations. Use "exact", or open the loop.'
            )
        for name in ("wholesale", "export"):
            series = np.nan_to_num(getattr(environment, f"{name}_per_mwh"))
            worst = int(np.abs(series).argmax())
            if abs(series[worst]) >= cap:
                raise InputError(
                    f"price_cap_per_mwh: the {name} price is {series[worst]:g} at "
                    f"{environment.clock.time(worst).isoformat()}, not within the cap of "
                    f"±{cap:g}. Raise the cap."
                )
