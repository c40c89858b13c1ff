"""Aggregators: each runs a generator, a fixed load, and a battery that is virtual or real."""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
from pydantic import Field

from gridbazaar.agents.aggregators.virtual_battery import Reports, within_margins
from gridbazaar.agents.fleets import Reading
from gridbazaar.agents.party import Parties, Party
from gridbazaar.environment.arrays import Floats, Ints, Phasors
from gridbazaar.environment.clock import Day, Horizon
from gridbazaar.environment.devices.storage import Store
from gridbazaar.environment.environment import Conditions
from gridbazaar.kernel.journal import ROUND, Column, Table
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.population import State, World
from gridbazaar.kernel.settings import (
    Buses,
    Efficiency,
    PowerFactor,
    Share,
    StrategySettings,
    kvar_per_kw,
    with_kvar,
)
from gridbazaar.kernel.tables import AGENT
from gridbazaar.markets.merit_order import clear_merit_order
from gridbazaar.markets.messages import Flexibility, SwitchBid, SwitchPrice
from gridbazaar.markets.programme import Builder, Programme

TCL_MINUTES = Table(
    "tcl_minutes",
    "Each aggregator's virtual auction in each minute",
    (
        ROUND,
        Column("minute", "int", "Counted from the start of the round"),
        AGENT,
        Column("baseline_kw", "float", "What its TCLs need to hold their setpoints"),
        Column("desired_kw", "float", "Eq. 12: the baseline plus the planned charging"),
        Column("actual_kw", "float", "What its TCLs drew"),
        Column(
            "price", "float", "The clearing price, a pure number; NaN if none was asked to switch"
        ),
    ),
)


class TCLAggregatorSettings(StrategySettings):
    kind: Literal["tcl_aggregator"]
    buses: Buses
    """One aggregator stands at each, and has the TCLs on that bus."""
    load_kw: float = Field(0.0, ge=0)
    """Its fixed load, which follows the load shape."""
    power_factor: PowerFactor = 0.95
    """Of the fixed load. The generator and the battery have a power factor of 1."""
    contract_markup_per_mwh: float = 0.0
    """Its contract price is the wholesale price plus this; with a real-time market, the DLMP."""
    generator_kw: float = Field(0.0, ge=0)
    """The generator's capacity."""
    cost_per_mw2_h: float = Field(0.0, ge=0)
    """The generator's cost an hour is this × P² ..."""
    cost_per_mwh: float = 0.0
    """... plus this × P ..."""
    cost_per_h: float = 0.0
    """... plus this, with P in MW."""
    storage: Literal["virtual", "lithium_ion"] = "virtual"
    """With `lithium_ion` it plans with that battery, and holds its TCLs at their baseline."""
    power_share: Share = 0.25
    """The share of the virtual battery's power that it plans with."""
    charge_share: Share = 0.25
    """The share of the virtual battery's charge that it plans with."""
    battery_kw: float = Field(5000.0, gt=0)
    """The lithium-ion battery's power, both ways."""
    battery_kwh: float = Field(9000.0, gt=0)
    """Its capacity."""
    battery_efficiency: Efficiency = 0.95
    """Its efficiency, each way."""
    battery_initial_soc: Share = 0.5
    """Its state of charge at the start."""


class TCLAggregator(Party):
    """Its own `power_kw` leaves out its TCLs, which are agents on the same bus."""

    kind = "tcl_aggregator"
    p_min_mw = State("Eq. 11e: the virtual battery's least power, before any margin")
    p_max_mw = State("Eq. 11d: its greatest power")
    soc_max = State("Eq. 11f: its greatest charge, in MW × slots")
    soc = State("Eq. 10a: its measured charge at the start of the round, in MW × slots")
    alpha = State("Eq. 11g: the share of its charge that is left after a slot")
    desired_kw = State("What it planned for its TCLs to draw")
    actual_kw = State("What its TCLs drew")
    load_kw = State("Its fixed load")
    generator_kw = State("Its generator's output")
    battery_kw = State("The lithium-ion battery's charging power")
    battery_soc = State(
        "That battery's state of charge at the end of the round; NaN if it has none"
    )
    traded_kw = State("Bought from peers, less sold to them")
    contract_kw = State("Bought from the main grid")
    spilled_kw = State("Surplus that went to the main grid unpaid")
    contract_price_per_mwh = State("Its price with the main grid")
    cost = State("Generation, contract purchases and delivery, before payments between peers")


class TCLAggregators(Parties[TCLAggregatorSettings]):
    """Arrays that start with an underscore are by aggregator and slot."""

    member = TCLAggregator
    settings_class = TCLAggregatorSettings
    needs_market = "p2p"
    decisions = {"expected_prices": "p2p", "generation": "p2p"}

    def __init__(self, name: str, settings: TCLAggregatorSettings, world: World) -> None:
        super().__init__(name, settings, world)
        self.enrol_one_per_bus(settings.buses)
        self.p_min_mw, self.p_max_mw, self.soc_max, self.soc, self.alpha = np.zeros((5, self.count))
        self.desired_kw, self.actual_kw, self.load_kw, self.generator_kw = np.zeros((4, self.count))
        self.battery_kw, self.traded_kw, self.contract_kw, self.spilled_kw = np.zeros(
            (4, self.count)
        )
        self.contract_price_per_mwh, self.cost = np.zeros((2, self.count))
        self.is_virtual = settings.storage == "virtual"
        self.battery_soc = np.full(
            self.count, np.nan if self.is_virtual else settings.battery_initial_soc
        )
        efficiency, power_kw = settings.battery_efficiency, settings.battery_kw
        self.battery = Store(0.0, settings.battery_kwh, power_kw, power_kw, efficiency, efficiency)

    def open_market(
        self, horizon: Horizon, units: Sequence[Ints], meter: Callable[[Reading], Floats]
    ) -> None:
        """`units` are each aggregator's TCLs, and `meter` totals a reading over each fleet."""
        self.horizon, self._meter = horizon, meter
        rated_kvar = meter(lambda tcls: tcls.rated_kw * kvar_per_kw(tcls.settings.power_factor))
        rated_kw = meter(lambda tcls: tcls.rated_kw).clip(min=1e-9)
        self._fleet_kva_per_kw = 1 + 1j * rated_kvar / rated_kw
        self.reports = [Reports(each, horizon.slots) for each in units]
        self._next_kw: Floats | None = None

    def meter_kw(self) -> Floats:
        return self._meter(lambda tcls: tcls.rated_kw * tcls.running)

    def forecast_kva(self, day: Day) -> Phasors:
        """As if it did not trade. Its TCLs send their own."""
        environment, settings = self.world.environment, self.settings
        load_kw = settings.load_kw * day.hourly(environment.load_shape)

        def fleets_kw(hour: int) -> Floats:
            return self._meter(lambda tcls: tcls.holding_kw(day)[:, hour])

        used_kw = load_kw + np.column_stack([fleets_kw(hour) for hour in range(day.hour_count)])
        output_kw = self._own_output_kw(environment.day_ahead_per_mwh(day), used_kw)
        return np.asarray(with_kvar(load_kw, settings.power_factor) - output_kw)

    def read_flexibility(self, post: Post) -> None:
        for rows, report in post.receive(Flexibility, self):
            for row in np.unique(rows):
                self.reports[row].enter(report.rows(rows == row))
        shape = self.world.environment.load_shape
        self._load_kw = self.settings.load_kw * self.horizon.ahead(shape, shape, post.now.round)
        self.load_kw[:] = self._load_kw[0]
        self._baseline_kw = np.array([reports.total("baseline_kw") for reports in self.reports])

    def expected_kva(self, now: Conditions) -> Phasors:
        """Its loads, and the charging and generation that its last plan had for this round."""
        load_kva = with_kvar(self.load_kw, self.settings.power_factor)
        baseline_kva = self._baseline_kw[:, 0] * self._fleet_kva_per_kw
        if self._next_kw is None:
            used_kw = self.load_kw + self._baseline_kw[:, 0]
            self._next_kw = -self._own_output_kw(self.real_time_per_mwh(now), used_kw)
        return np.asarray(load_kva + baseline_kva + self._next_kw)

    @property
    def metered_kva(self) -> Phasors:
        return np.asarray(self.drawn_kva + self.actual_kw * self._fleet_kva_per_kw)

    def state_problems(self, post: Post) -> None:
        """Eqs. 18-19, for each aggregator alone. It expects its bus's premium to last."""
        environment, now = self.world.environment, post.now
        prices = self.horizon.ahead(
            environment.wholesale_per_mwh, environment.forecast_per_mwh, now.round
        )
        prices = prices + self.premium_per_mwh[:, None] + self.settings.contract_markup_per_mwh
        self.contract_price_per_mwh = prices[:, 0].copy()
        self.contract_per_mwh = self.strategies.numbers("expected_prices", now, prices)
        self.programmes = [self._programme(row, self._load_kw) for row in range(self.count)]

    def adopt(self, plans_kw: Sequence[dict[str, Floats]], now: Conditions) -> None:
        slots = self.horizon.slots_per_round
        net_kw = np.array([p["store_in"] - p["store_out"] - p["generator"] for p in plans_kw])
        self._next_kw = net_kw.take(slots + np.arange(slots), axis=1, mode="clip").mean(axis=1)
        usual_kw = np.array([plan["generator"][:slots] for plan in plans_kw])
        self._generator_kw = self.strategies.numbers(
            "generation", now, usual_kw, 0.0, self.settings.generator_kw
        )
        self._charging_kw = np.array(
            [(plan["store_in"] - plan["store_out"])[:slots] for plan in plans_kw]
        )
        self._desired_kw = self._baseline_kw[:, :slots] + self._charging_kw * self.is_virtual
        self._actual_kw, self._battery_kw = np.zeros((2, self.count, slots))

    def hold_auction(self, post: Post) -> None:
        """Eq. 13: buy switchings, cheapest first, until the fleet is nearest its schedule."""
        self._slot = post.minute // self.horizon.slot_minutes
        gap_kw = self._desired_kw[:, self._slot] - self.meter_kw()
        self._price = np.full(self.count, np.nan)
        useful = [
            bids.rows(bids.turn_on == (gap_kw[rows] > 0))
            for rows, bids in post.receive(SwitchBid, self)
        ]
        if not useful:
            return
        bids = SwitchBid.join(useful)
        rows = self.rows(bids.recipient)
        for row in np.unique(rows):
            sizes_kw = bids.power_kw[rows == row]
            # The marginal unit switches whole, so on average it overshoots by half its size.
            wanted_kw = abs(gap_kw[row]) - sizes_kw.mean() / 2
            self._price[row] = clear_merit_order(bids.price[rows == row], sizes_kw, wanted_kw).price
        told = ~np.isnan(self._price[rows])
        post.send(SwitchPrice(bids.recipient[told], bids.sender[told], self._price[rows[told]]))

    def read_meter(self, post: Post) -> None:
        actual_kw = self.meter_kw()
        self._actual_kw[:, self._slot] += actual_kw / self.horizon.slot_minutes
        self.world.journal.add(
            TCL_MINUTES,
            minute=post.minute,
            agent_id=self.numbers,
            baseline_kw=self._baseline_kw[:, self._slot],
            desired_kw=self._desired_kw[:, self._slot],
            actual_kw=actual_kw,
            price=self._price,
        )

    def operate(self, now: Conditions, hours: float) -> tuple[Floats, Floats]:
        battery_kw = np.zeros(self.count)
        if not self.is_virtual:
            stored_kwh = self.battery_soc * self.settings.battery_kwh
            battery_kw = self.battery.possible_kw(
                stored_kwh, self._charging_kw[:, self._slot], hours
            )
            self.battery_soc = (
                self.battery.stored_after_kwh(stored_kwh, battery_kw, hours)
                / self.settings.battery_kwh
            )
            self._battery_kw[:, self._slot] += battery_kw * hours / self.horizon.slot_hours
        power_kw = self.load_kw + battery_kw - self._generator_kw[:, self._slot]
        return power_kw, self.load_kw * kvar_per_kw(self.settings.power_factor)

    def close_round(self, traded_kw: Floats, delivery: Floats, hours: float) -> Floats:
        """The main grid makes up the balance of each slot. Returns what each owes it."""
        settings, generator_mw = self.settings, self._generator_kw / 1000
        short_kw = (
            self.load_kw[:, None]
            + self._actual_kw
            + self._battery_kw
            - self._generator_kw
            - traded_kw
        )
        self.contract_kw, self.spilled_kw = (
            short_kw.clip(min=0).mean(axis=1),
            (-short_kw).clip(min=0).mean(axis=1),
        )
        self.desired_kw, self.actual_kw = (
            self._desired_kw.mean(axis=1),
            self._actual_kw.mean(axis=1),
        )
        self.generator_kw, self.battery_kw = (
            self._generator_kw.mean(axis=1),
            self._battery_kw.mean(axis=1),
        )
        self.traded_kw = traded_kw.mean(axis=1)
        fuel_per_h = (settings.cost_per_mw2_h * generator_mw + settings.cost_per_mwh) * generator_mw
        owed = self.contract_kw * self.contract_price_per_mwh * hours / 1000 + delivery
        self.cost = owed + (fuel_per_h.mean(axis=1) + settings.cost_per_h) * hours
        return np.asarray(owed)

    def _own_output_kw(self, wholesale_per_mwh: Floats, used_kw: Floats) -> Floats:
        """Where its generator's marginal cost meets its contract price, with no surplus."""
        settings = self.settings
        margin = wholesale_per_mwh + settings.contract_markup_per_mwh - settings.cost_per_mwh
        output_kw = 1000 * margin / max(2 * settings.cost_per_mw2_h, 1e-9)
        return np.clip(output_kw, 0, np.minimum(used_kw, settings.generator_kw))

    def _programme(self, row: int, load_kw: Floats) -> Programme:
        settings, hours = self.settings, self.horizon.slot_hours
        virtual, charge_kwh = (
            self.reports[row].battery(),
            float(self.reports[row].total("charge_kwh")[0]),
        )
        self.p_min_mw[row] = -np.asarray(virtual.discharge_kw)[0] / 1000
        self.p_max_mw[row] = np.asarray(virtual.charge_kw)[0] / 1000
        self.soc_max[row] = np.asarray(virtual.most_kwh)[0] / 1000 / hours
        self.soc[row], self.alpha[row] = charge_kwh / 1000 / hours, virtual.retention
        builder = Builder(self.horizon.slots, hours)
        builder.add(
            "generator", settings.generator_kw, settings.cost_per_mwh, settings.cost_per_mw2_h
        )
        builder.add("contract", np.inf, self.contract_per_mwh[row])
        if self.is_virtual:
            planned = within_margins(
                virtual, charge_kwh, settings.power_share, settings.charge_share, hours
            )
            builder.add_store("store", planned, charge_kwh)
        else:
            builder.add_store("store", self.battery, self.battery_soc[row] * settings.battery_kwh)
        need = {"generator": -1.0, "contract": -1.0, "store_in": 1.0, "store_out": -1.0}
        return builder.build(need, load_kw + self._baseline_kw[row], settings.cost_per_h)
