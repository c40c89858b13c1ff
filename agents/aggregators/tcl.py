"""Aggregators: each runs a generator, a fixed load, and a battery that is virtual or real."""

from typing import Any, Literal

import numpy as np
from pydantic import Field

from gridbazaar.agents.aggregators.virtual_battery import Reports, within_margins
from gridbazaar.environment.arrays import Floats, Phasors
from gridbazaar.environment.clock import Day, Horizon
from gridbazaar.environment.devices.storage import Store
from gridbazaar.environment.environment import Conditions
from gridbazaar.kernel.answers import Numbers
from gridbazaar.kernel.cells import State
from gridbazaar.kernel.decisions import decision
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.settings import (
    Buses,
    Efficiency,
    PowerFactor,
    Share,
    StrategySettings,
    kvar_per_kw,
    with_kvar,
)
from gridbazaar.markets.merit_order import clear_merit_order
from gridbazaar.markets.messages import Forecast, Quote
from gridbazaar.markets.p2p.messages import Flexibility, SwitchBid, SwitchPrice
from gridbazaar.markets.p2p.roles import TCL_MINUTES, Peer
from gridbazaar.markets.peer.planning import Plan, plan_around
from gridbazaar.markets.programme import Builder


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


class TCLAggregator(Peer):
    """Its own `power_kw` leaves out its TCLs, which are agents on the same bus."""

    kind, settings_class = "tcl_aggregator", TCLAggregatorSettings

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

    @decision("p2p")
    def expected_prices(self, now: Conditions) -> Floats:
        """The contract price by slot. It expects its bus's premium to last."""
        return np.asarray(
            self._wholesale_per_mwh + self.premium_per_mwh + self.settings.contract_markup_per_mwh
        )

    @decision("p2p")
    def generation(self, now: Conditions) -> Floats:
        """kW for each slot of the round, as planned."""
        return self._plan_kw["generator"][: self._horizon.slots_per_round].copy()

    def equip(self) -> None:
        settings = self.settings
        self._is_virtual = settings.storage == "virtual"
        self.battery_soc = np.nan if self._is_virtual else settings.battery_initial_soc
        efficiency, power_kw = settings.battery_efficiency, settings.battery_kw
        self._battery = Store(0.0, settings.battery_kwh, power_kw, power_kw, efficiency, efficiency)
        self._reports: Reports | None = None
        self._next_kw: float | None = None
        self._fleet_forecast_kw: Any = 0.0

    def read_reports(self, post: Post, horizon: Horizon) -> None:
        """Without the wholesale prices it goes by the public forecast."""
        environment, round_ = self.model.environment, post.now.round
        quote, forecast = post.heard(Quote, self), environment.forecast_per_mwh
        self._wholesale_per_mwh = (
            quote.price_per_mwh[-1] if quote else horizon.ahead(forecast, forecast, round_)
        )
        if post.now.slot == 0:
            heard = post.heard(Forecast, self)
            self._fleet_forecast_kw = heard.power_kw.sum(axis=0) if heard else 0.0
        self._horizon, self._reports = horizon, (reports := self._reports or Reports(horizon.slots))
        reports.follow(self.meter.addresses)
        for _, report in post.receive(Flexibility, self):
            reports.enter(report)
        shape = environment.load_shape
        self._load_kw = self.settings.load_kw * horizon.ahead(shape, shape, round_)
        self.load_kw, self._baseline_kw = self._load_kw[0], reports.total("baseline_kw")
        self._fleet_kva_per_kw = 1 + 1j * reports.total("rated_kvar")[0] / max(
            reports.total("rated_kw")[0], 1e-9
        )
        self._virtual, self._charge_kwh = reports.battery(), float(reports.total("charge_kwh")[0])
        virtual, hours = self._virtual, horizon.slot_hours
        self.p_min_mw = -np.asarray(virtual.discharge_kw)[0] / 1000
        self.p_max_mw = np.asarray(virtual.charge_kw)[0] / 1000
        self.soc_max = np.asarray(virtual.most_kwh)[0] / 1000 / hours
        self.soc, self.alpha = self._charge_kwh / 1000 / hours, virtual.retention

    def known_wholesale_per_mwh(self, now: Conditions) -> float:
        return float(self._wholesale_per_mwh[0])

    def forecast_kva(self, day: Day) -> Phasors:
        """As if it did not trade. Its TCLs send their own."""
        environment, settings = self.model.environment, self.settings
        load_kw = settings.load_kw * day.hourly(environment.load_shape)
        used_kw = load_kw + self._fleet_forecast_kw
        output_kw = self._own_output_kw(environment.day_ahead_per_mwh(day), used_kw)
        return np.asarray(with_kvar(load_kw, settings.power_factor) - output_kw)

    def expected_kva(self, now: Conditions) -> complex:
        """Its loads, and the charging and generation that its last plan had for this round."""
        load_kva, baseline_kw = (
            with_kvar(self.load_kw, self.settings.power_factor),
            self._baseline_kw[0],
        )
        if self._next_kw is None:
            self._next_kw = -self._own_output_kw(
                self.real_time_per_mwh(now), self.load_kw + baseline_kw
            )
        return complex(load_kva + baseline_kw * self._fleet_kva_per_kw + self._next_kw)

    @property
    def metered_kva(self) -> Any:
        return self.drawn_kva + self.actual_kw + 1j * self.meter.round_kva.imag

    def state_problem(self, post: Post) -> None:
        """Eqs. 18-19."""
        settings, (slots, hours) = self.settings, (self._horizon.slots, self._horizon.slot_hours)
        virtual, charge_kwh = self._virtual, self._charge_kwh
        self.expected_per_mwh = self.decide("expected_prices", post.now, Numbers(size=slots))
        builder = Builder(slots, hours)
        builder.add(
            "generator", settings.generator_kw, settings.cost_per_mwh, settings.cost_per_mw2_h
        )
        builder.add("contract", np.inf, self.expected_per_mwh)
        if self._is_virtual:
            shares = settings.power_share, settings.charge_share
            builder.add_store(
                "store", within_margins(virtual, charge_kwh, *shares, hours), charge_kwh
            )
        else:
            builder.add_store("store", self._battery, self.battery_soc * settings.battery_kwh)
        need = {"generator": -1.0, "contract": -1.0, "store_in": 1.0, "store_out": -1.0}
        self.programme = builder.build(need, self._load_kw + self._baseline_kw, settings.cost_per_h)

    def plan_around(self, trade_mw: Floats, now: Conditions) -> Plan:
        plan = plan_around(self.programme, trade_mw)
        self._adopt(self.programme.by_name_kw(plan.x), now)
        return plan

    def keep_to_plan(self, now: Conditions) -> None:
        done = self._horizon.slots_per_round
        self._adopt({name: kw[done:] for name, kw in self._plan_kw.items()}, now)

    def stay_idle(self, now: Conditions) -> None:
        self._adopt(dict.fromkeys(self.programme.names, np.zeros(self._horizon.slots)), now)

    def hold_auction(self, post: Post) -> None:
        """Eq. 13: buy switchings, cheapest first, until the fleet is nearest its schedule."""
        self._slot, self._price = post.minute // self._horizon.slot_minutes, np.nan
        gap_kw, bids = self._desired_kw[self._slot] - self.meter.now_kw, post.heard(SwitchBid, self)
        if bids and (bids := bids.rows(bids.turn_on == (gap_kw > 0))):
            # The marginal unit switches whole, so on average it overshoots by half its size.
            wanted_kw = abs(gap_kw) - bids.power_kw.mean() / 2
            self._price = clear_merit_order(bids.price, bids.power_kw, wanted_kw).price
            if not np.isnan(self._price):
                post.send(SwitchPrice(self.address, bids.sender, np.array([self._price])))

    def read_meter(self, post: Post) -> None:
        actual_kw = self.meter.now_kw
        self._actual_kw[self._slot] += actual_kw / self._horizon.slot_minutes
        self.model.journal.add(
            TCL_MINUTES,
            minute=post.minute,
            agent_id=self.address,
            baseline_kw=self._baseline_kw[self._slot],
            desired_kw=self._desired_kw[self._slot],
            actual_kw=actual_kw,
            price=self._price,
        )

    def act(self, now: Conditions, hours: float) -> tuple[Any, Any]:
        battery, capacity_kwh, battery_kw = self._battery, self.settings.battery_kwh, 0.0
        if not self._is_virtual:
            stored_kwh = self.battery_soc * capacity_kwh
            battery_kw = float(
                battery.possible_kw(stored_kwh, self._charging_kw[self._slot], hours)
            )
            self.battery_soc = (
                battery.stored_after_kwh(stored_kwh, battery_kw, hours) / capacity_kwh
            )
            self._battery_kw[self._slot] += battery_kw * hours / self._horizon.slot_hours
        power_kw = self.load_kw + battery_kw - self._generator_kw[self._slot]
        return power_kw, self.load_kw * kvar_per_kw(self.settings.power_factor)

    def close_round(
        self, traded_kw: Floats, delivery: float, price_per_mwh: float, hours: float
    ) -> float:
        """The main grid makes up the balance of each slot."""
        settings, generator_mw = self.settings, self._generator_kw / 1000
        short_kw = (
            self.load_kw + self._actual_kw + self._battery_kw - self._generator_kw - traded_kw
        )
        self.contract_kw, self.spilled_kw = (
            short_kw.clip(min=0).mean(),
            (-short_kw).clip(min=0).mean(),
        )
        self.desired_kw, self.actual_kw = self._desired_kw.mean(), self._actual_kw.mean()
        self.generator_kw, self.battery_kw = self._generator_kw.mean(), self._battery_kw.mean()
        self.traded_kw = traded_kw.mean()
        self.contract_price_per_mwh = price_per_mwh + settings.contract_markup_per_mwh
        fuel_per_h = (settings.cost_per_mw2_h * generator_mw + settings.cost_per_mwh) * generator_mw
        owed = self.contract_kw * self.contract_price_per_mwh * hours / 1000 + delivery
        self.cost = owed + (fuel_per_h.mean() + settings.cost_per_h) * hours
        return float(owed)

    def _adopt(self, plan_kw: dict[str, Floats], now: Conditions) -> None:
        self._plan_kw, slots = plan_kw, self._horizon.slots_per_round
        charging_kw = plan_kw["store_in"] - plan_kw["store_out"]
        next_slots = slots + np.arange(slots)
        self._next_kw = (charging_kw - plan_kw["generator"]).take(next_slots, mode="clip").mean()
        self._generator_kw = self.decide(
            "generation", now, Numbers(0.0, self.settings.generator_kw, slots)
        )
        self._charging_kw = charging_kw[:slots]
        self._desired_kw = self._baseline_kw[:slots] + self._charging_kw * self._is_virtual
        self._actual_kw, self._battery_kw = np.zeros((2, slots))

    def _own_output_kw(self, wholesale_per_mwh: Any, used_kw: Any) -> Any:
        """Where its generator's marginal cost meets its contract price, with no surplus."""
        settings = self.settings
        margin = wholesale_per_mwh + settings.contract_markup_per_mwh - settings.cost_per_mwh
        output_kw = 1000 * margin / max(2 * settings.cost_per_mw2_h, 1e-9)
        return np.clip(output_kw, 0, np.minimum(used_kw, settings.generator_kw))
