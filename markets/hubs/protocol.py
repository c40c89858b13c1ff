"""Trading among energy hubs, in a loop with the network's topology (Y. Wang et al., 2020)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
from pydantic import Field

from gridbazaar.agents.dso import DSO
from gridbazaar.agents.hub.hub import Hubs
from gridbazaar.agents.wholesale import Wholesale
from gridbazaar.environment.clock import Day
from gridbazaar.environment.environment import Conditions
from gridbazaar.environment.errors import InputError
from gridbazaar.kernel.journal import ROUND, Column, Table
from gridbazaar.kernel.market import Market, Repeat, Stage, Step
from gridbazaar.kernel.population import World
from gridbazaar.kernel.tables import MARKET
from gridbazaar.markets.hubs.switching_desk import SwitchingDesk, SwitchingSettings
from gridbazaar.markets.hubs.topology.search import Switching
from gridbazaar.markets.hubs.trading import BARGAINS, HubTrading
from gridbazaar.markets.peer.negotiation import (
    ITERATION_PRICES,
    TRADES,
    NegotiationSettings,
)
from gridbazaar.markets.settlement import record_plain_prices

TOPOLOGY_PASSES = Table(
    "topology_passes",
    "Each pass of the loop between trading and topology",
    (
        ROUND,
        MARKET,
        Column("iteration", "int", "Counted from 0"),
        Column("hub_cost", "float", "The hubs' planned cost for the day"),
        Column("loss_cost", "float", "The DSO's planned cost of losses for the day"),
        Column("changed_hours", "int", "Hours whose topology differs from that of the pass before"),
        Column(
            "status",
            "text",
            "`optimal`, `searched`, `optimal_by_hour`, `time_limit`, `fixed` or `strategy`",
        ),
        Column("chosen", "bool", "Whether this pass was carried out"),
    ),
)
HUB_COSTS = Table(
    "hub_costs",
    "What the hubs' market cost in each round",
    (
        ROUND,
        MARKET,
        Column("hub_cost", "float", "The hubs' `cost` together"),
        Column("loss_cost", "float", "The real losses at the hour's price"),
        Column("switchings", "int", "Lines that changed state at the start of the round"),
    ),
)


class HubMarketSettings(SwitchingSettings, NegotiationSettings):
    kind: Literal["hubs"]
    gas_price_per_mwh: float = 28.0
    """The price of gas."""
    most_passes: int = Field(10, ge=1)
    """The cap on the loop between trading and topology."""
    stiffness_per_mwh_per_mw: float = Field(100.0, gt=0)
    """ADMM's penalty: how far a peer's price moves for each MW of disagreement."""
    polish: bool = True
    """ADMM goes on with a tenth of the stiffness and price tolerance, to shed idle trades."""
    tolerance_kw: float = Field(0.02, gt=0)
    """ADMM stops when no peer's net trade is further than this from its partners' ..."""


@dataclass(frozen=True)
class _Pass:
    switching: Switching
    hub_cost: float
    loss_cost: float
    changed_hours: int


class HubMarket(Market[HubMarketSettings]):
    kind = "hubs"
    settings_class = HubMarketSettings
    stage = Stage.TOPOLOGY
    tables = (TRADES, ITERATION_PRICES, BARGAINS, TOPOLOGY_PASSES, HUB_COSTS)

    def __init__(self, name: str, settings: HubMarketSettings, world: World) -> None:
        super().__init__(name, settings, world)
        world.environment.clock.require_whole_hours()
        self._hubs = world.of_kind(Hubs)
        if not self._hubs:
            raise InputError('it has no hubs. Add a population of kind "hub".')
        self._wholesale, self._dso = Wholesale.of(world), DSO.of(world)
        self._trading = HubTrading(name, settings, self._hubs, self._wholesale, self._dso.numbers)
        self._desk = SwitchingDesk(self._dso, self._hubs, settings)
        self.devices += self._hubs

    def exchange(self, now: Conditions) -> Iterator[Step | Repeat]:
        if now.slot == 0:
            yield from self._day_ahead(now.day)
        self._switchings = self._desk.switch(now.hour_of_day)

    def abandon(self, now: Conditions) -> None:
        """Hubs stand alone, and the network stays as it is."""
        self._trading.stand_alone()
        self._desk.open_day(now.day)
        self._switchings = 0

    def settle(self, now: Conditions, import_mw: float) -> None:
        """The bargained payments are spread evenly over the day.

        Losses and deviations are billed here only if no later market closes the books.
        """
        world, hour = self.world, now.hour_of_day
        price = float(world.environment.day_ahead_per_mwh(now.day)[hour])
        traded_kw, delivery = self._trading.deliver(hour, now.hours)
        committed_kw = self._trading.committed_kw(hour) if world.closer else None
        drawn_kw = sum(each.power_kw.sum() for each in world.populations.values())
        loss_cost = (1000 * import_mw - drawn_kw) * now.hours * price / 1000
        lost_kwh = np.array([0.0 if world.closer else 1000 * import_mw - drawn_kw]) * now.hours
        sold_kwh, takings = lost_kwh.copy(), lost_kwh * price / 1000
        self._dso.pay(self.name, lost_kwh, delivery.sum() - takings)
        for hubs in self._hubs:
            rows = self._trading.everyone.rows(hubs.numbers)
            bought_kw = hubs.power_kw if committed_kw is None else committed_kw[rows]
            hubs.deviation_kw = hubs.power_kw - bought_kw
            prices = (price, self.settings.gas_price_per_mwh)
            bill = hubs.close_round(traded_kw[rows], delivery[rows], prices, now.hours)
            payment = self._trading.payments[rows] / now.day.slots
            hubs.pay(self.name, bought_kw * now.hours, -bill - delivery[rows] - payment)
            sold_kwh += bought_kw.sum() * now.hours
            takings += bill.sum()
        self._wholesale.pay(self.name, -sold_kwh, takings)
        buses = np.unique(world.agent_buses[self._trading.everyone.numbers])
        record_plain_prices(world, self.name, buses, price, True)
        hub_cost = sum(hubs.cost.sum() for hubs in self._hubs)
        world.journal.add(
            HUB_COSTS,
            market=self.name,
            hub_cost=hub_cost,
            loss_cost=loss_cost,
            switchings=self._switchings,
        )

    def _day_ahead(self, day: Day) -> Iterator[Step | Repeat]:
        desk, trading, journal = self._desk, self._trading, self.world.journal
        desk.open_day(day)
        yield Step("load forecasts", partial(desk.forecast.gather, day=day))
        yield from trading.open_day(day, self.settings.gas_price_per_mwh)
        seen, passes = [desk.switching.topologies], []
        for _ in range(self.settings.most_passes):
            yield Step("distances", desk.send_distances, trading.read_distances)
            yield from trading.agree()
            yield Step("net loads", trading.send_net_loads, desk.reconfigure)
            topologies = desk.switching.topologies
            changed = int((topologies != seen[-1]).any(axis=1).sum())
            passes.append(_Pass(desk.switching, trading.planned_cost, desk.loss_cost(), changed))
            again = [i for i, earlier in enumerate(seen) if (earlier == topologies).all()]
            seen.append(topologies)
            if again:
                break
        # The paper's rule: of the passes in a cycle, take the one with the least cost of losses.
        chosen = min(
            range(again[-1] if again else 0, len(passes)), key=lambda i: passes[i].loss_cost
        )
        if changed:
            kind = "topology_cycle" if again else "no_convergence"
            journal.event(
                kind, f"the topology did not settle in {len(passes)} passes; pass {chosen} is used"
            )
        for number, each in enumerate(passes):
            journal.add(
                TOPOLOGY_PASSES,
                market=self.name,
                iteration=number,
                hub_cost=each.hub_cost,
                loss_cost=each.loss_cost,
                changed_hours=each.changed_hours,
                status=each.switching.status,
                chosen=number == chosen,
            )
        desk.commit(passes[chosen].switching)
        if desk.switching.status == "time_limit":
            journal.event("time_limit", "SCIP stopped before it had proved a topology best")
        yield from trading.bargain(chosen)
