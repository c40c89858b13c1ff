"""The distribution system operator, who clears the real-time market."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any, Literal

import numpy as np

from gridbazaar.agents.sole import SoleAgent
from gridbazaar.environment.arrays import Floats, Ints, Phasors
from gridbazaar.environment.environment import Conditions
from gridbazaar.environment.grid.grid import Grid
from gridbazaar.environment.grid.limits import Limit, Limits
from gridbazaar.kernel.errors import ClearingError
from gridbazaar.kernel.journal import ROUND, Column, Journal, Table
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.population import Member, Population, State, World
from gridbazaar.kernel.settings import StrategySettings
from gridbazaar.kernel.tables import AGENT, BUS, LIMITS, MARKET, PRICES
from gridbazaar.markets.book import Book
from gridbazaar.markets.dlmp.clearing import Clearing
from gridbazaar.markets.dlmp.pricing import Prices
from gridbazaar.markets.lem.order_desk import OrderDesk
from gridbazaar.markets.messages import Award, Bid, Blocks, Commitment, Demand, Offer, Price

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
COMMITMENTS = Table(
    "commitments",
    "What the other markets' agents told the real-time market that they would draw",
    (
        ROUND,
        MARKET,
        AGENT,
        BUS,
        Column("power_kw", "float", "With any devices that it pays for"),
        Column("reactive_kvar", "float", "The same for reactive power"),
    ),
)
# From a book, the wholesale price and the load by bus that is not in the book.
Rule = Callable[[Book, float, Phasors], Clearing]


class DSOSettings(StrategySettings):
    kind: Literal["dso"]


class DSOAgent(Member):
    """Knows its network, where each customer is connected, their meters and their messages."""

    kind = "dso"
    wholesale_per_mwh = State("The latest wholesale price that reached it")
    silent_agents = State("Customers from whom nothing came in this round", "int")


class DSO(SoleAgent[DSOSettings]):
    member = DSOAgent
    settings_class = DSOSettings
    decisions = {"open_lines": "hubs"}

    def __init__(self, name: str, settings: DSOSettings, world: World) -> None:
        super().__init__(name, settings, world)
        self.wholesale_per_mwh = np.full(1, np.nan)
        self.silent_agents = np.zeros(1, dtype=int)
        self.prices: Prices | None = None
        self.planned_networks: list[Limits] | None = None
        """For each hour of the day, if it switches the network."""

    def open_market(
        self, traders: Ints, subscribers: Ints, parties: Ints, cap_per_mwh: float
    ) -> None:
        """`subscribers` among the traders, and all `parties`, hear their price in every round."""
        self._customers, self._cap_per_mwh = np.append(traders, parties), cap_per_mwh
        self._subscribers, self._told = subscribers, np.append(subscribers, parties)
        self._metered_kva: Phasors = np.zeros(len(self.world.agent_ids), dtype=complex)

    def begin_round(self, now: Conditions) -> None:
        self.prices = None
        self._price_is_new = False

    def price_at(self, buses: Ints, now: Conditions) -> Floats:
        """What is paid there in this round."""
        if self.prices is None:
            return np.full(buses.size, now.wholesale_per_mwh)
        return self.prices.price_per_mwh[self.world.environment.grid.positions(buses)]

    def read_meters(self, populations: Sequence[Population[Any]]) -> None:
        for population in populations:
            self._metered_kva[population.numbers] = population.metered_kva

    def send_opening_price(self, post: Post) -> None:
        """Before any price has been set, bidders go by the wholesale price."""
        self._read_wholesale_price(post)
        if self._price_is_new:
            post.send(Price(self.numbers, self._subscribers, self.wholesale_per_mwh))

    def clear_and_award(self, post: Post, rule: Rule) -> None:
        """Agents on a bus that has lost its supply take no part."""
        world, journal, grid = self.world, self.world.journal, self.world.environment.grid
        self._read_wholesale_price(post)
        self._positions = grid.positions(world.agent_buses)
        self._live = live = ~grid.dead[self._positions]
        orders: list[Blocks] = [b.rows(live[b.sender]) for _, b in post.receive(Offer, self)]
        orders += [b.rows(live[b.sender]) for _, b in post.receive(Bid, self)]
        demands = [b.rows(live[b.sender]) for _, b in post.receive(Demand, self)]
        desk = OrderDesk(orders, demands, world.agent_buses, self.first, self._cap_per_mwh)
        background_mva = self._expect_from_others(post, desk)
        try:
            clearing = rule(desk.book, self._wholesale_to_clear_at(), background_mva)
        except ClearingError:
            desk.record(journal, post.market, np.zeros(desk.book.bus.size))
            raise
        self.prices = clearing.prices.replaced(grid.dead, post.now.wholesale_per_mwh)
        desk.record(journal, post.market, clearing.cleared_kw)
        record_prices(journal, post.market, grid, self.prices, clearing.load_mva)
        for binding in clearing.binding:
            record_limit(journal, post.market, binding.limit, binding.shadow_price)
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

    def _expect_from_others(self, post: Post, desk: OrderDesk) -> Phasors:
        """MVA by bus outside the book. A silent customer is expected to repeat its last reading."""
        expected_kva, heard = desk.unbooked_kva.copy(), desk.heard | ~self._live
        for _, each in post.receive(Commitment, self):
            expected_kva[each.sender] = each.kva
            heard[each.sender] = True
            self.world.journal.add(
                COMMITMENTS,
                market=post.market,
                agent_id=each.sender,
                bus=self.world.agent_buses[each.sender],
                power_kw=each.power_kw,
                reactive_kvar=each.reactive_kvar,
            )
        silent = self._customers[~heard[self._customers]]
        self.silent_agents[0] = silent.size
        expected_kva[silent] = self._metered_kva[silent]
        if silent.size:
            self.world.journal.event(
                "bids_missing",
                f"nothing came from {silent.size} of {self._customers.size} agents; the DSO "
                f"expects their last meter readings, {expected_kva[silent].real.sum():.1f} kW",
            )
        return self.world.environment.grid.by_bus(self.world.agent_buses, expected_kva / 1000)

    def _award(self, post: Post, desk: OrderDesk, clearing: Clearing) -> None:
        price_per_mwh = clearing.prices.price_per_mwh[self._positions]
        power_kw, cut_kw = desk.awards_kw(clearing.cleared_kw), desk.cut_kw(clearing.cleared_kw)
        awarded = desk.bidders | (cut_kw != 0)
        to = np.flatnonzero(awarded)
        post.send(Award(self.numbers, to, power_kw[to], price_per_mwh[to], cut_kw[to] != 0))
        to = self._told[(self._live & ~awarded)[self._told]]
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


def record_prices(
    journal: Journal, market: str, grid: Grid, prices: Prices, load_mva: Phasors, **more: Floats
) -> None:
    """Those of a clearing on the network, with the net load by bus that it planned."""
    journal.add(
        PRICES,
        market=market,
        bus=grid.buses,
        cleared=~grid.dead,
        planned_mw=load_mva.real,
        planned_mvar=load_mva.imag,
        **asdict(prices),
        **more,
    )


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
