"""The real-time local electricity market of Hui et al. (2022)."""

from collections.abc import Iterator
from functools import partial
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from gridbazaar.environment.arrays import Floats, Ints
from gridbazaar.environment.environment import Conditions
from gridbazaar.environment.errors import InputError
from gridbazaar.kernel.journal import Table
from gridbazaar.kernel.market import Market, Stage, Step
from gridbazaar.kernel.model import Model
from gridbazaar.kernel.population import Population
from gridbazaar.kernel.settings import KindSettings
from gridbazaar.markets.book import Book
from gridbazaar.markets.dlmp.clearing import Clearing, clear_on_network, merged
from gridbazaar.markets.dlmp.cone import is_radial
from gridbazaar.markets.dlmp.problem import FLAT, Rise
from gridbazaar.markets.dlmp.routes import Solver
from gridbazaar.markets.dlmp.start import Earlier
from gridbazaar.markets.lem.costs import COSTS, Values, record_costs, stored_kwh
from gridbazaar.markets.lem.desk import CLEARINGS, COMMITMENTS, RealTimeDesk
from gridbazaar.markets.lem.order_desk import METERED_BIDS
from gridbazaar.markets.lem.supply_search import Rule, clear_on_curve
from gridbazaar.markets.lem.terms import Terms
from gridbazaar.markets.party import Party
from gridbazaar.markets.roles import MainGrid, NetworkLoad, Operator, Trader
from gridbazaar.markets.settlement import Retail, close_books, or_wholesale


class RealTimeSettings(KindSettings):
    price_cap_per_mwh: float = Field(3000.0, gt=0, le=1e6)
    """The price at which firm load is shed. Its negative is the price floor."""


class MechanismSettings(RealTimeSettings):
    network_charge_per_mwh: float = Field(0.0, ge=0, le=1e6)
    """What each meter pays the DSO on top of the price, for what it takes."""
    values: Values = Values()


class LEMSettings(MechanismSettings):
    kind: Literal["lem"]
    solver: Solver = "exact"
    """`cone` begins with the cone relaxation, for radial networks, and ends on the AC equations."""


class LocalMarket(Market[RealTimeSettings]):
    """The tariffs, the central planner and a user's `Auction` stand in for it, with other rules."""

    kind = "lem"
    settings_class: ClassVar[type[RealTimeSettings]] = LEMSettings
    stage = Stage.REAL_TIME
    prices_every_bus = True
    tables: ClassVar[tuple[Table, ...]] = (CLEARINGS, COMMITMENTS, COSTS)
    needs = (Operator, MainGrid)
    _learnt: Earlier | None = None
    _stored: tuple[Any, Floats] = None, np.zeros(0)
    """A round with the model's `edits`, and what the stores held as it began."""

    def __init__(self, name: str, settings: RealTimeSettings, model: Model) -> None:
        super().__init__(name, settings, model)
        ours = settings if isinstance(settings, MechanismSettings) else MechanismSettings(kind="")
        self._charge_per_mwh, self.stated_values = ours.network_charge_per_mwh, ours.values
        if self._charge_per_mwh or self._export_per_mwh(model.now) is not None:
            model.journal.declare(METERED_BIDS)
        self.check_inputs()
        model.operator(MainGrid)
        self._dso = model.operator(Operator)
        self._desk = RealTimeDesk(self._dso, settings.price_cap_per_mwh)

    def exchange(self, now: Conditions) -> Iterator[Step]:
        desk, dso = self._desk, self._dso.address
        desk.open_round()
        if self.model.journal.wants(COSTS) and self._stored[0] != (now.round, self.model.edits):
            self._stored = (now.round, self.model.edits), stored_kwh(self.model)
        yield Step("wholesale price", partial(MainGrid.announce_price, to=dso))
        if desk.newcomers.size:
            yield Step("opening price", desk.send_opening_price, Trader.read_opening_price)
        yield from self._orders(dso)
        clear = partial(desk.clear_and_award, wedges_per_mwh=self._wedges_per_mwh(now))
        yield Step("clearing", clear, Trader.read_award, Party.read_dlmp)

    def _orders(self, dso: int) -> Iterator[Step]:
        yield Step("commitments", partial(Party.declare, to=dso))
        yield Step("offers", partial(Trader.send_offer, to=dso))
        yield Step("room readings", Trader.read_sensors)
        yield Step(
            "bids", partial(Trader.send_bid, to=dso), partial(NetworkLoad.report_demand, to=dso)
        )

    def terms_ahead(self, rounds: Ints) -> Terms:
        """What everyone knows ahead of those rounds' prices."""
        forecast = self.model.environment.forecast_per_mwh[rounds]
        return Terms(forecast, self._charge_per_mwh, scarce=True)

    def _export_per_mwh(self, now: Conditions) -> float | None:
        """What a meter gets for what it gives, where that is not its bus's price."""
        return None

    def _wedges_per_mwh(self, now: Conditions) -> tuple[float, float]:
        return self._charge_per_mwh, 0.0

    def settle(self, now: Conditions, import_mw: float) -> None:
        prices = or_wholesale(self.model, self.name, self._dso.prices, now, import_mw)
        retail = Retail(self._charge_per_mwh, self._export_per_mwh(now))
        close_books(self.name, self._dso, prices, now, import_mw, retail)
        self._billed_at = prices, retail
        if self.model.journal.wants(COSTS):
            before_kwh, after_kwh = self._stored[1], stored_kwh(self.model)
            record_costs(self.model, now, import_mw, after_kwh - before_kwh)
            self._stored = (now.round + 1, self.model.edits), after_kwh
        self._desk.read_meters()

    def meter_amount(self, buses: Ints, energy_kwh: Floats) -> Floats:
        """What meters would have received for such readings, at the round's settled prices."""
        prices, retail = self._billed_at
        price_per_mwh = prices.price_per_mwh[self.model.environment.grid.positions(buses)]
        return -energy_kwh * retail.on(price_per_mwh, energy_kwh) / 1000

    def rule(self, book: Book, dso: Operator) -> Clearing:
        curve = dso.supply_curve.starting_at(dso.wholesale_per_mwh)
        grid, cap = self.model.environment.grid, self.settings.price_cap_per_mwh
        return clear_on_curve(self._rule_for(book, dso), curve, book, grid, cap)

    def _rule_for(self, book: Book, dso: Operator) -> Rule:
        """What clears that book at any one wholesale price."""
        limits, cap = self.model.environment.limits, self.settings.price_cap_per_mwh
        curves = merged(book, limits.grid, cap)

        def cleared(price_per_mwh: float, rise: Rise = FLAT) -> Clearing:
            solver = self._solver if rise is FLAT else "exact"
            rest = cap, dso.committed_mva, solver, curves, self._learnt, rise
            clearing = clear_on_network(limits, book, price_per_mwh, *rest)
            self._learnt = clearing.learnt
            return clearing

        return cleared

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
        if self._charge_per_mwh >= cap / 2:
            raise InputError(
                "network_charge_per_mwh: is not under half the price cap. Raise the cap."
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
