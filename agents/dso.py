"""The distribution system operator, who clears the real-time market."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, Literal

import numpy as np

from gridbazaar.agents.journal import ROUND, Column, Journal, Table
from gridbazaar.agents.mailbox import Post
from gridbazaar.agents.order_desk import OrderDesk
from gridbazaar.agents.population import Member, Population, State, World
from gridbazaar.agents.settings import KindSettings
from gridbazaar.agents.sole import SoleAgent
from gridbazaar.agents.tables import LIMITS, MARKET, PRICES
from gridbazaar.environment.arrays import Floats, Ints, Phasors
from gridbazaar.environment.limits import Limit
from gridbazaar.environment.world import Conditions
from gridbazaar.markets.dlmp.clearing import Clearing, clear_on_network
from gridbazaar.markets.dlmp.pricing import Prices
from gridbazaar.markets.errors import ClearingError
from gridbazaar.markets.messages import Award, Bid, Blocks, Demand, Offer, Price

CLEARINGS = Table(
    "clearings",
    "Each round in which the real-time market cleared",
    (
        ROUND,
        MARKET,
        Column("shed_kw", "float", "Demand at the price cap that was not met"),
        Column("cut_kw", "float", "Generation that had to run and could not be taken"),
        Column("solver_iterations", "int", "Quadratic programmes that the DSO solved"),
    ),
)


class DSOSettings(KindSettings):
    kind: Literal["dso"]


class DSOAgent(Member):
    """Knows its network, where each customer is connected, their meters and their messages."""

    kind = "dso"
    wholesale_per_mwh = State("The latest wholesale price that reached it")
    silent_agents = State("Customers from whom nothing came in this round", "int")


class DSO(SoleAgent[DSOSettings]):
    member = DSOAgent
    settings_class = DSOSettings

    def __init__(self, name: str, settings: DSOSettings, world: World) -> None:
        super().__init__(name, settings, world)
        self.wholesale_per_mwh = np.full(1, np.nan)
        self.silent_agents = np.zeros(1, dtype=int)
        self.prices: Prices | None = None

    def open_market(self, customers: Ints, subscribers: Ints, cap_per_mwh: float) -> None:
        """`subscribers` are told their price in every round, with or without an award."""
        self._customers, self._subscribers, self._cap_per_mwh = customers, subscribers, cap_per_mwh
        self._metered_kva: Phasors = np.zeros(len(self.world.agent_ids), dtype=complex)

    def begin_round(self, now: Conditions) -> None:
        self.prices = None
        self._price_is_new = False

    def read_meters(self, populations: Sequence[Population[Any]]) -> None:
        for population in populations:
            self._metered_kva[population.numbers] = population.drawn_kva

    def send_opening_price(self, post: Post) -> None:
        """Before any price has been set, bidders go by the wholesale price."""
        self._read_wholesale_price(post)
        if self._price_is_new:
            post.send(Price(self.numbers, self._subscribers, self.wholesale_per_mwh))

    def clear_and_award(self, post: Post) -> None:
        world, journal = self.world, self.world.journal
        self._read_wholesale_price(post)
        orders: list[Blocks] = [batch for _, batch in post.receive(Offer, self)]
        orders += [batch for _, batch in post.receive(Bid, self)]
        demands = [batch for _, batch in post.receive(Demand, self)]
        desk = OrderDesk(orders, demands, world.agent_buses, self.first, self._cap_per_mwh)
        background_mva = self._expect_from_others(desk)
        try:
            clearing = clear_on_network(
                world.environment.limits,
                desk.book,
                self._wholesale_to_clear_at(),
                self._cap_per_mwh,
                background_mva,
            )
        except ClearingError:
            desk.record(journal, post.market, np.zeros(desk.book.bus.size))
            raise
        self.prices = clearing.prices
        desk.record(journal, post.market, clearing.cleared_kw)
        self._record_prices(post.market, clearing)
        self._award(post, desk, clearing)

    def _read_wholesale_price(self, post: Post) -> None:
        for _, price in post.receive(Price, self):
            self.wholesale_per_mwh[0], self._price_is_new = price.price_per_mwh[-1], True

    def _wholesale_to_clear_at(self) -> float:
        price_per_mwh = float(self.wholesale_per_mwh[0])
        if np.isnan(price_per_mwh):
            raise ClearingError("no wholesale price has reached the DSO yet")
        if not self._price_is_new:
            self.world.journal.event(
                "wholesale_price_missing", f"the DSO uses the last that came, {price_per_mwh:g}"
            )
        return price_per_mwh

    def _expect_from_others(self, desk: OrderDesk) -> Phasors:
        """MVA by bus outside the book. A silent customer is expected to repeat its last reading."""
        silent = self._customers[~desk.heard[self._customers]]
        self.silent_agents[0] = silent.size
        expected_kva = desk.unbooked_kva.copy()
        expected_kva[silent] = self._metered_kva[silent]
        if silent.size:
            self.world.journal.event(
                "bids_missing",
                f"nothing came from {silent.size} of {self._customers.size} agents; the DSO "
                f"expects their last meter readings, {expected_kva[silent].real.sum():.1f} kW",
            )
        return self.world.environment.grid.by_bus(self.world.agent_buses, expected_kva / 1000)

    def _award(self, post: Post, desk: OrderDesk, clearing: Clearing) -> None:
        positions = self.world.environment.grid.positions(self.world.agent_buses)
        price_per_mwh = clearing.prices.price_per_mwh[positions]
        power_kw, cut_kw = desk.awards_kw(clearing.cleared_kw), desk.cut_kw(clearing.cleared_kw)
        awarded = desk.bidders | (cut_kw != 0)
        to = np.flatnonzero(awarded)
        post.send(Award(self.numbers, to, power_kw[to], price_per_mwh[to], cut_kw[to] != 0))
        to = self._subscribers[~awarded[self._subscribers]]
        post.send(Price(self.numbers, to, price_per_mwh[to]))
        self.world.journal.add(
            CLEARINGS,
            market=post.market,
            shed_kw=self._report_cut("load_shed", cut_kw),
            cut_kw=self._report_cut("generation_cut", -cut_kw),
            solver_iterations=clearing.iterations,
        )

    def _report_cut(self, kind: str, cut_kw: Floats) -> float:
        if (cut := cut_kw > 0).any():
            buses = ", ".join(map(str, np.unique(self.world.agent_buses[cut])))
            self.world.journal.event(kind, f"{cut_kw[cut].sum():.3f} kW at buses {buses}")
        return float(cut_kw[cut].sum())

    def _record_prices(self, market: str, clearing: Clearing) -> None:
        journal = self.world.journal
        journal.add(
            PRICES,
            market=market,
            bus=self.world.environment.grid.buses,
            cleared=True,
            planned_mw=clearing.load_mva.real,
            planned_mvar=clearing.load_mva.imag,
            **asdict(clearing.prices),
        )
        for binding in clearing.binding:
            record_limit(journal, market, binding.limit, binding.shadow_price)


def record_limit(journal: Journal, market: str, limit: Limit, shadow_price: float) -> None:
    journal.add(
        LIMITS,
        market=market,
        kind=limit.kind,
        element=limit.element,
        bound=limit.bound,
        unit=limit.unit,
        shadow_price=shadow_price,
    )
