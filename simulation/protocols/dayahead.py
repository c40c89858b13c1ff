"""The day-ahead market with price-making aggregators (X. Wang et al., 2021)."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from gridbazaar.agents.dayahead.aggregators import Aggregators, EVAggregators, HVACAggregators
from gridbazaar.agents.dayahead.cartel import STRATEGIES, Cartel, DayAheadSettings
from gridbazaar.agents.dayahead.desk import CLEARED_HOURS, DayAheadDesk
from gridbazaar.agents.dayahead.ev import EVs
from gridbazaar.agents.dayahead.hvac_unit import OnOffHVACs
from gridbazaar.agents.dayahead.suppliers import Supplier, SVCs, firm_share
from gridbazaar.agents.dso import DSO
from gridbazaar.agents.generator import Generators
from gridbazaar.agents.journal import ROUND, Column, Table
from gridbazaar.agents.load import FixedLoads
from gridbazaar.agents.population import Population, World
from gridbazaar.agents.tables import AGENT
from gridbazaar.agents.wholesale import Wholesale
from gridbazaar.environment.arrays import Ints
from gridbazaar.environment.errors import InputError, suggest
from gridbazaar.environment.world import Conditions
from gridbazaar.simulation.market import Market, Step
from gridbazaar.simulation.protocols.fleets import Fleets
from gridbazaar.simulation.protocols.settlement import settle_at_bus_prices

PARTS = ("energy", "loss", "congestion", "voltage")
PAYMENTS = Table(
    "aggregator_payments",
    "What each aggregator paid for its devices' energy, by part of the price",
    (
        ROUND,
        AGENT,
        Column("scheduled_kw", "float", "What it submitted"),
        Column("actual_kw", "float", "What its devices drew"),
        *(Column(part, "float", f"Paid for the {part} part") for part in PARTS),
    ),
)


class DayAheadMarket(Market[DayAheadSettings]):
    settings_class = DayAheadSettings
    day_ahead = True
    tables = (CLEARED_HOURS, STRATEGIES, PAYMENTS)

    def __init__(self, name: str, settings: DayAheadSettings, world: World) -> None:
        super().__init__(name, settings, world)
        world.environment.clock.require_whole_hours()
        self._wholesale, self._dso = Wholesale.of(world), DSO.of(world)
        self._hvacs, self._evs = world.of_kind(OnOffHVACs), world.of_kind(EVs)
        self._aggregators: list[Aggregators[Any]] = world.of_kind(Aggregators)
        for kind, devices in ((HVACAggregators, self._hvacs), (EVAggregators, self._evs)):
            aggregators = [each for each in self._aggregators if isinstance(each, kind)]
            fleets = Fleets(aggregators, devices, kind.member.kind)
            for each in aggregators:
                sizes = np.array([units.size for units in fleets.units(each)])
                each.open_market(
                    self._dso.numbers,
                    sizes,
                    fleets.meter(each, lambda d: d.power_kw),
                    settings.dispatch_minutes / 60,
                )
        firm = firm_share(settings.forecast_deviation, settings.confidence)
        units: list[Generators | SVCs] = [*self._generators(), *world.of_kind(SVCs)]
        self._suppliers = [Supplier(each, self._dso.numbers, firm) for each in units]
        loads = world.of_kind(FixedLoads)
        numbers = np.concatenate([np.zeros(0, int), *(each.numbers for each in self._aggregators)])
        self._desk = DayAheadDesk(self._dso, numbers, settings.excess_per_mwh)
        self._cartel = Cartel(settings, self._aggregators, self._flexible(), world)
        self._metered: list[Population[Any]] = [*units, *loads]
        self.devices += [*self._metered, *self._aggregators, *self._hvacs, *self._evs]
        self.control_minutes = settings.dispatch_minutes

    def exchange(self, now: Conditions) -> Iterator[Step]:
        self._day = self.world.environment.clock.day(now.round)
        if now.round == self._day.first_round:
            yield from self._day_ahead()
        self._enter_hour(now)

    def abandon(self, now: Conditions) -> None:
        self._enter_hour(now)

    def control(self, now: Conditions) -> Sequence[Step]:
        devices: list[OnOffHVACs | EVs] = [*self._hvacs, *self._evs]
        hours = self.settings.dispatch_minutes / 60
        return (
            Step("readiness", *(partial(each.send_readiness, hours=hours) for each in devices)),
            Step(
                "dispatch",
                *(each.dispatch for each in self._aggregators),
                *(each.obey for each in devices),
            ),
        )

    def settle(self, now: Conditions, import_mw: float) -> None:
        """There is no real-time price here, so a deviation is billed at the day-ahead one."""
        for each in self._aggregators:
            each.actual_kw = each.meter_kw()
        customers = [(each, each.power_kw) for each in self._metered]
        customers += [(each, each.actual_kw) for each in self._aggregators]
        prices = (
            self._desk.record(self.name, self._day.hour_of(now.round), now.hours)
            if self._desk.outcomes
            else None
        )
        prices = settle_at_bus_prices(self.name, self._dso, customers, prices, now, import_mw)
        for each in self._aggregators:
            at, energy_mwh = (
                self.world.environment.grid.positions(each.bus),
                each.actual_kw * now.hours / 1000,
            )
            self.world.journal.add(
                PAYMENTS,
                agent_id=each.numbers,
                scheduled_kw=each.scheduled_kw,
                actual_kw=each.actual_kw,
                **{part: energy_mwh * getattr(prices, f"{part}_per_mwh")[at] for part in PARTS},
            )

    def _day_ahead(self) -> Iterator[Step]:
        day, desk, cartel, aggregators = self._day, self._desk, self._cartel, self._aggregators
        desk.open_day(day)
        for supplier in self._suppliers:
            supplier.forget(day)
        yield Step(
            "preferences",
            *(each.report for each in self._hvacs),
            *(partial(each.report, hours=day.hour_count) for each in self._evs),
            *(partial(each.model_fleets, day=day) for each in aggregators),
        )
        yield Step("usual loads", *(each.submit for each in aggregators), desk.read_schedules)
        yield Step(
            "wholesale prices", partial(self._wholesale.announce_day, to=self._dso.numbers, day=day)
        )
        yield Step(
            "offers",
            *(partial(each.send_offer, day=day) for each in self._suppliers),
            desk.build_model,
        )
        if cartel.leader.size:
            yield Step("models", partial(desk.disclose_model, to=cartel.leader), cartel.pool)
            yield Step("plans", cartel.choose)
            yield Step("schedules", *(each.submit for each in aggregators), desk.read_schedules)
        yield Step(
            "clearing",
            desk.clear_and_award,
            *(each.read_award for each in self._suppliers),
            *(each.read_prices for each in aggregators),
        )
        if cartel.leader.size:
            cartel.compare(self.name, desk.outcomes)

    def _enter_hour(self, now: Conditions) -> None:
        followers: list[Supplier | Aggregators[Any]] = [*self._suppliers, *self._aggregators]
        for each in followers:
            each.enter_hour(self._day.hour_of(now.round))

    def _generators(self) -> list[Generators]:
        generators = self.world.of_kind(Generators)
        for each in generators:
            if each.settings.ramp_up_kw_per_min or each.settings.ramp_down_kw_per_min:
                raise InputError(
                    f"it clears each hour alone, and cannot keep the ramp limits of "
                    f"agents.{each.name}. Remove them."
                )
        return generators

    def _flexible(self) -> Ints:
        numbers = {each.name: each.numbers for each in self._aggregators}
        for each in self._aggregators:
            numbers |= {self.world.agent_ids[n]: np.array([n]) for n in each.numbers}
        names = list(numbers) if self.settings.flexible is None else self.settings.flexible
        for name in names:
            if name not in numbers:
                raise InputError(
                    f"flexible: '{name}' is not an aggregator. {suggest(name, numbers)}"
                )
        chosen = [] if self.settings.behaviour == "fixed" else [numbers[name] for name in names]
        return np.unique(np.concatenate([np.zeros(0, int), *chosen]))
