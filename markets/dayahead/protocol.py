"""The day-ahead market with price-making aggregators (X. Wang et al., 2021)."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from gridbazaar.agents.aggregators.day_ahead import Aggregators, EVAggregators, HVACAggregators
from gridbazaar.agents.dso import DSO
from gridbazaar.agents.ev import EVs
from gridbazaar.agents.fleets import Fleets
from gridbazaar.agents.generator import Generators
from gridbazaar.agents.hvac.on_off import OnOffHVACs
from gridbazaar.agents.load import FixedLoads
from gridbazaar.agents.svc import Supplier, SVCs, firm_share
from gridbazaar.agents.wholesale import Wholesale
from gridbazaar.environment.arrays import Floats, Ints
from gridbazaar.environment.clock import Day
from gridbazaar.environment.environment import Conditions
from gridbazaar.environment.errors import InputError, located
from gridbazaar.kernel.journal import ROUND, Column, Table
from gridbazaar.kernel.market import Market, Stage, Step
from gridbazaar.kernel.population import Population, World, numbers_of
from gridbazaar.kernel.tables import AGENT, PRICE_PARTS
from gridbazaar.markets.dayahead.cartel import STRATEGIES, Cartel, DayAheadSettings
from gridbazaar.markets.dayahead.desk import CLEARED_HOURS, DayAheadDesk
from gridbazaar.markets.dlmp.pricing import Prices
from gridbazaar.markets.load_forecast import LoadForecast
from gridbazaar.markets.settlement import bill_at_bus_prices, close_books, or_wholesale

PAYMENTS = Table(
    "aggregator_payments",
    "What each aggregator paid for its devices' energy, by part of the price",
    (
        ROUND,
        AGENT,
        Column("scheduled_kw", "float", "What it submitted"),
        Column("actual_kw", "float", "What its devices drew"),
        Column("billed_kw", "float", "That, or with a real-time market the schedule that cleared"),
        *(Column(part, "float", f"Paid for the {part} part") for part in PRICE_PARTS),
    ),
)


class DayAheadMarket(Market[DayAheadSettings]):
    kind = "dayahead"
    settings_class = DayAheadSettings
    stage = Stage.DAY_AHEAD
    prices_every_bus = True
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
                    fleets.meter(each),
                    settings.dispatch_minutes / 60,
                )
        firm = firm_share(settings.forecast_deviation, settings.confidence)
        units: list[Generators | SVCs] = [*self._generators(), *world.of_kind(SVCs)]
        self._suppliers = [Supplier(each, self._dso.numbers, firm) for each in units]
        fleets_and_units = [*units, *self._aggregators, *self._hvacs, *self._evs]
        self._desk = DayAheadDesk(
            self._dso,
            numbers_of(self._aggregators),
            LoadForecast(self._dso, fleets_and_units),
            settings.excess_per_mwh,
        )
        self._cartel = Cartel(settings, self._aggregators, self._flexible(), world)
        self.devices += [*self._aggregators, *self._hvacs, *self._evs]
        self.control_minutes = settings.dispatch_minutes

    def exchange(self, now: Conditions) -> Iterator[Step]:
        if now.slot == 0:
            yield from self._day_ahead(now.day)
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
        """With no real-time market, a deviation is billed here, at the day-ahead price."""
        world, desk, hour = self.world, self._desk, now.hour_of_day
        for each in self._aggregators:
            each.read_meter()
        cleared = desk.record(self.name, hour, now.hours) if desk.outcomes else None
        prices = or_wholesale(world, self.name, cleared, now)
        if world.real_time:
            billed_kw = desk.committed_kw(hour) if cleared else np.zeros(len(world.agent_ids))
            for loads in world.of_kind(FixedLoads) if cleared else ():
                billed_kw[loads.numbers] = loads.forecast_kva(now.day)[:, hour].real
            self._bill_commitments(billed_kw * now.hours, prices)
        else:
            close_books(self.name, self._dso, prices, now, import_mw)
        for each in self._aggregators:
            power_kw = billed_kw[each.numbers] if world.real_time else each.actual_kw
            at, energy_mwh = world.environment.grid.positions(each.bus), power_kw * now.hours / 1000
            world.journal.add(
                PAYMENTS,
                agent_id=each.numbers,
                scheduled_kw=each.scheduled_kw,
                actual_kw=each.actual_kw,
                billed_kw=power_kw,
                **{
                    part: energy_mwh * getattr(prices, f"{part}_per_mwh")[at]
                    for part in PRICE_PARTS
                },
            )

    def _bill_commitments(self, energy_kwh: Floats, prices: Prices) -> None:
        """The DSO buys just their balance a day ahead, and the losses in real time."""
        world = self.world
        traders: list[Population[Any]] = [*world.of_kind(Generators), *world.of_kind(FixedLoads)]
        bills = [(each, energy_kwh[each.numbers]) for each in (*traders, *self._aggregators)]
        wholesale_per_mwh = float(prices.energy_per_mwh[0])
        bill_at_bus_prices(self.name, self._dso, bills, prices, energy_kwh.sum(), wholesale_per_mwh)

    def _day_ahead(self, day: Day) -> Iterator[Step]:
        desk, cartel, aggregators = self._desk, self._cartel, self._aggregators
        desk.open_day(day)
        for supplier in self._suppliers:
            supplier.forget(day)
        yield Step(
            "preferences",
            *(each.report for each in self._hvacs),
            *(partial(each.report, hours=day.hour_count) for each in self._evs),
            *(partial(each.model_fleets, day=day) for each in aggregators),
        )
        yield Step("load forecasts", partial(desk.forecast.gather, day=day))
        usual = (partial(each.submit, final=not cartel.leader.size) for each in aggregators)
        yield Step("usual loads", *usual, desk.schedules.read)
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
            chosen = (partial(each.submit, final=True) for each in aggregators)
            yield Step("schedules", *chosen, desk.schedules.read)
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
            each.enter_hour(now.hour_of_day)

    def _generators(self) -> list[Generators]:
        generators = self.world.of_kind(Generators)
        for each in () if self.world.real_time else generators:
            if each.settings.ramp_up_kw_per_min or each.settings.ramp_down_kw_per_min:
                raise InputError(
                    f"it clears each hour alone, and cannot keep the ramp limits of "
                    f'agents.{each.name}. Remove them, or add a market of kind "lem".'
                )
        return generators

    def _flexible(self) -> Ints:
        names = self.settings.flexible
        with located("flexible"):
            named = self.world.named(names or [], self._aggregators, "an aggregator")
        flexible = numbers_of(self._aggregators) if names is None else named
        return flexible[:0] if self.settings.behaviour == "fixed" else flexible
