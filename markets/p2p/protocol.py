"""Peer-to-peer trading among aggregators of TCLs (Song et al., 2020)."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Literal

import numpy as np
from pydantic import Field

from gridbazaar.agents.aggregators.tcl import TCL_MINUTES, TCLAggregators
from gridbazaar.agents.dso import DSO
from gridbazaar.agents.fleets import Fleets
from gridbazaar.agents.tcl import TCL_BIDS, TCLs
from gridbazaar.agents.wholesale import Wholesale
from gridbazaar.environment.arrays import Floats
from gridbazaar.environment.clock import Horizon
from gridbazaar.environment.environment import Conditions
from gridbazaar.environment.errors import InputError, suggest
from gridbazaar.environment.grid.distances import loss_mw_per_mw2
from gridbazaar.kernel.journal import ROUND, Column, Table
from gridbazaar.kernel.market import Market, Repeat, Step
from gridbazaar.kernel.population import World, numbers_of
from gridbazaar.kernel.settings import Settings
from gridbazaar.kernel.tables import MARKET
from gridbazaar.markets.peer.negotiation import (
    ITERATION_PRICES,
    TRADES,
    Negotiation,
    NegotiationSettings,
)
from gridbazaar.markets.peer.peers import Peers
from gridbazaar.markets.peer.planning import plan_around
from gridbazaar.markets.peer.terms import Terms, Trades
from gridbazaar.markets.settlement import record_plain_prices

P2P_COSTS = Table(
    "p2p_costs",
    "The aggregators' costs together",
    (
        ROUND,
        MARKET,
        Column("cost", "float", "Generation, contract purchases and delivery in this round"),
        Column("planned_cost", "float", "The same for the whole horizon, as planned"),
        Column("switch_count_variance", "float", "Over all TCLs, at the end of the round"),
    ),
)


class DistanceSettings(Settings):
    between: list[str] = Field(min_length=2, max_length=2)
    """The ids of two aggregators."""
    cost_per_mw2_h: float = Field(ge=0)
    """Delivering P MW between them costs this × P² an hour."""


class P2PSettings(NegotiationSettings):
    kind: Literal["p2p"]
    slot_minutes: int = Field(5, ge=1)
    """The length of a trading slot."""
    horizon_slots: int = Field(24, ge=1, le=288)
    """How many slots each plan covers."""
    distances: list[DistanceSettings] = []
    """For a pair that is not listed, the resistance between their buses decides."""


class PeerMarket(Market[P2PSettings]):
    kind = "p2p"
    settings_class = P2PSettings
    tables = (TRADES, ITERATION_PRICES, P2P_COSTS, TCL_MINUTES, TCL_BIDS)

    def __init__(self, name: str, settings: P2PSettings, world: World) -> None:
        super().__init__(name, settings, world)
        self._aggregators, self._tcls = world.of_kind(TCLAggregators), world.of_kind(TCLs)
        if not self._aggregators:
            raise InputError('it has no aggregators. Add a population of kind "tcl_aggregator".')
        self._horizon = self._checked_horizon()
        self._wholesale = Wholesale.of(world)
        self._dso = DSO.of(world) if world.real_time else None
        self._peers = Peers(numbers_of(self._aggregators), self._wholesale.numbers)
        self._buses = world.agent_buses[self._peers.numbers]
        fleets = Fleets(self._aggregators, self._tcls, "tcl_aggregator")
        for each in self._aggregators:
            each.open_market(self._horizon, fleets.units(each), fleets.meter(each))
        delivery = np.repeat(self._delivery_per_mw2_h()[:, :, None], settings.horizon_slots, axis=2)
        self._terms = Terms(delivery, settings.max_trade_kw / 1000)
        self._last: Trades | None = None
        self.devices += [*self._aggregators, *self._tcls]
        self.control_minutes = 1

    def prepare(self, now: Conditions) -> Iterator[Step]:
        horizon, environment = self._horizon, self.world.environment
        real, forecast = environment.weather, environment.forecast
        outdoor_c = horizon.ahead(real.outdoor_c, forecast.outdoor_c, now.round)
        yield Step(
            "flexibility",
            *(
                partial(each.report_flexibility, outdoor_c=outdoor_c, slot_hours=horizon.slot_hours)
                for each in self._tcls
            ),
            *(each.read_flexibility for each in self._aggregators),
        )

    def exchange(self, now: Conditions) -> Iterator[Step | Repeat]:
        horizon, aggregators = self._horizon, self._aggregators
        yield Step("problems", *(each.state_problems for each in aggregators))
        programmes = [programme for each in aggregators for programme in each.programmes]
        self._negotiation = negotiation = Negotiation(
            self.name,
            self.settings,
            self._peers,
            self._wholesale,
            programmes,
            self._terms,
            self._opening(),
        )
        yield from negotiation.steps()
        self._last = negotiation.nominated
        plans = [
            plan_around(*each) for each in zip(programmes, negotiation.counted_on_mw, strict=True)
        ]
        for each in aggregators:
            each.adopt(
                [programmes[i].by_name_kw(plans[i].x) for i in self._peers.rows(each.numbers)], now
            )
        agreed = negotiation.registry.trades
        self._price = np.where(
            np.isnan(agreed.price_per_mwh),
            [plan.price_per_mwh for plan in plans],
            agreed.price_per_mwh,
        )
        rates = sum(own.value(plan.x) for own, plan in zip(programmes, plans, strict=True))
        self._planned_cost = (
            rates + self._terms.delivery_per_h(agreed.bought_mw).sum()
        ) * horizon.slot_hours

    def abandon(self, now: Conditions) -> None:
        """No trades and no generation: TCLs keep their baseline, on power from the main grid."""
        self._negotiation.cancel()
        self._last, self._planned_cost = None, np.nan
        self._price = self._negotiation.registry.trades.price_per_mwh
        idle_kw = dict.fromkeys(
            ("generator", "store_in", "store_out"), np.zeros(self._horizon.slots)
        )
        for each in self._aggregators:
            each.adopt([idle_kw] * each.count, now)

    def control(self, now: Conditions) -> Sequence[Step]:
        return (
            Step("switch bids", *(each.send_bids for each in self._tcls)),
            Step(
                "switch price",
                *(each.hold_auction for each in self._aggregators),
                *(each.read_price for each in self._tcls),
                *(each.read_meter for each in self._aggregators),
            ),
        )

    def settle(self, now: Conditions, import_mw: float) -> None:
        """An aggregator pays for its TCLs' energy. The virtual auction moves no money.

        With a real-time market the DSO is the other side of the contracts, at the true DLMP.
        """
        slots, journal = slice(self._horizon.slots_per_round), self.world.journal
        income, delivery = self._negotiation.record_trades(slots, self._horizon.slot_hours)
        traded_kw = 1000 * self._negotiation.registry.trades.bought_mw[:, :, slots].sum(axis=1)
        sold_kwh, takings = np.zeros((2, 1))
        for each in self._aggregators:
            rows = self._peers.rows(each.numbers)
            if self._dso:
                dlmp = self._dso.price_at(each.bus, now)
                each.contract_price_per_mwh = dlmp + each.settings.contract_markup_per_mwh
            owed = each.close_round(traded_kw[rows], delivery[rows], now.hours)
            energy_kwh = (each.power_kw + each.actual_kw) * now.hours
            each.pay(self.name, energy_kwh, income[rows] - owed)
            sold_kwh += energy_kwh.sum()
            takings += owed.sum()
        (self._dso or self._wholesale).pay(self.name, -sold_kwh, takings)
        contract = np.concatenate([each.contract_price_per_mwh for each in self._aggregators])
        price = self._price[:, slots].mean(axis=1)
        cleared = ~np.isnan(price)
        price = np.where(cleared, price, contract)
        record_plain_prices(self.world, self.name, self._buses, price, cleared)
        journal.add(
            P2P_COSTS,
            market=self.name,
            cost=sum(each.cost.sum() for each in self._aggregators),
            planned_cost=self._planned_cost,
            switch_count_variance=np.concatenate(
                [t.switch_count for t in self._tcls] or [np.zeros(1, np.int64)]
            ).var(),
        )

    def _opening(self) -> Trades:
        """Each starts from its own last plan, moved on by a round, or from its contract price."""
        if self._last is None:
            prices = np.vstack([each.contract_per_mwh for each in self._aggregators])
            return Trades(np.zeros_like(self._terms.delivery_per_mw2_h), prices)
        horizon = self._horizon
        later = np.minimum(np.arange(horizon.slots) + horizon.slots_per_round, horizon.slots - 1)
        return Trades(self._last.bought_mw[:, :, later], self._last.price_per_mwh[:, later])

    def _checked_horizon(self) -> Horizon:
        settings, minutes = self.settings, self.world.environment.clock.step_minutes
        if minutes % settings.slot_minutes:
            raise InputError(
                f"slot_minutes: {settings.slot_minutes} does not divide a round of {minutes} "
                "minutes. Change one of them."
            )
        if settings.horizon_slots * settings.slot_minutes < minutes:
            raise InputError("horizon_slots: the horizon is shorter than a round. Raise it.")
        return Horizon(settings.horizon_slots, settings.slot_minutes, minutes)

    def _delivery_per_mw2_h(self) -> Floats:
        settings = self.settings
        delivery = settings.loss_price_per_mwh * loss_mw_per_mw2(
            self.world.environment.grid, self._buses
        )
        ids = [self.world.agent_ids[number] for number in self._peers.numbers]
        for distance in settings.distances:
            for name in distance.between:
                if name not in ids:
                    raise InputError(
                        f"distances: '{name}' is not an aggregator. {suggest(name, ids)}"
                    )
            first, second = map(ids.index, distance.between)
            delivery[first, second] = delivery[second, first] = distance.cost_per_mw2_h
        return np.asarray(delivery)
