"""Energy hubs: a CHP, an electric boiler, two stores and three demands (eqs. 1-38)."""

from dataclasses import replace

import numpy as np

from gridbazaar.agents.hub.settings import HubSettings
from gridbazaar.agents.party import Parties, Party
from gridbazaar.environment.arrays import Floats, Phasors
from gridbazaar.environment.clock import Day
from gridbazaar.environment.environment import Conditions
from gridbazaar.environment.errors import InputError
from gridbazaar.kernel.population import State, World
from gridbazaar.markets.programme import Builder, Programme


class Hub(Party):
    """Its demands and its plan hold through each hour."""

    kind = "hub"
    electric_demand_kw = State("Before curtailment")
    heat_demand_kw = State("Heat that it must supply")
    gas_demand_kw = State("Gas that it uses outside the CHP")
    curtailed_kw = State("Electric demand that it dropped")
    chp_gas_kw = State("Gas that the CHP burnt")
    chp_electric_kw = State("Electricity from the CHP")
    chp_heat_kw = State("Heat from the CHP")
    boiler_kw = State("Electricity into the boiler")
    boiler_heat_kw = State("Heat from the boiler")
    battery_charge_kw = State("Into the battery")
    battery_discharge_kw = State("Out of the battery")
    battery_kwh = State("In the battery at the end of the round")
    heat_charge_kw = State("Into the heat store")
    heat_discharge_kw = State("Out of the heat store")
    heat_store_kwh = State("In the heat store at the end of the round")
    gas_kw = State("Gas bought")
    traded_kw = State("Electricity bought from hubs, less that sold to them")
    import_kw = State("Electricity bought from the main grid")
    spilled_kw = State("Surplus that went to the main grid unpaid")
    deviation_kw = State("What it drew beyond its deal, which another market bills")
    cost = State("Eq. 44: electricity, gas, discomfort and delivery, before payments")


class Hubs(Parties[HubSettings]):
    member = Hub
    settings_class = HubSettings
    needs_market = "hubs"
    decisions = {"expected_prices": "hubs", "claimed_gain": "hubs"}
    deviation_kw: Floats

    def __init__(self, name: str, settings: HubSettings, world: World) -> None:
        super().__init__(name, settings, world)
        self.enrol_one_per_bus(settings.buses)
        for column in Hub.tables()[0].columns[2:]:
            setattr(self, column.name, np.zeros(self.count))
        self.battery_kwh, self.heat_store_kwh = (
            np.full(self.count, each.initial_soc * each.capacity_kwh)
            for each in (settings.battery, settings.heat_store)
        )
        self._check_demands_can_be_met()

    def programme(self, row: int, day: Day, price_per_mwh: Floats, gas_per_mwh: float) -> Programme:
        """The paper's fifteen flows reduce to one balance of electricity and one of heat."""
        settings, (electric_kw, heat_kw, gas_kw) = self.settings, self._demands_kw(day)
        least_kw, most_kw = settings.chp_gas_range_kw
        spare_kw = np.inf if settings.max_gas_kw is None else settings.max_gas_kw - gas_kw
        builder = Builder(day.hour_count, 1.0)
        builder.add(
            "import",
            np.inf if settings.max_import_kw is None else settings.max_import_kw,
            price_per_mwh,
        )
        builder.add("chp", np.minimum(most_kw, spare_kw), gas_per_mwh, least_kw=least_kw)
        builder.add("boiler", settings.boiler_kw)
        builder.add(
            "curtailed",
            settings.curtailable_share * electric_kw,
            0.0,
            settings.curtail_cost_per_mw2_h,
        )
        for name, each, stored_kwh in (
            ("battery", settings.battery, self.battery_kwh),
            ("heat", settings.heat_store, self.heat_store_kwh),
        ):
            least_kwh, most_kwh = (
                np.zeros(day.hour_count),
                np.full(day.hour_count, each.capacity_kwh),
            )
            least_kwh[-1] = most_kwh[-1] = each.initial_soc * each.capacity_kwh
            builder.add_store(
                name, replace(each.store, least_kwh=least_kwh, most_kwh=most_kwh), stored_kwh[row]
            )
        heat = {"chp": settings.chp_heat_efficiency, "boiler": settings.boiler_efficiency}
        builder.require(heat | {"heat_out": 1.0, "heat_in": -1.0}, heat_kw, heat_kw)
        supply = {"import": -1.0, "chp": -settings.chp_electric_efficiency, "curtailed": -1.0}
        need = supply | {"boiler": 1.0, "battery_in": 1.0, "battery_out": -1.0}
        return builder.build(need, electric_kw, float(gas_kw.mean()) * gas_per_mwh / 1000)

    def adopt(self, day: Day, plans_kw: list[dict[str, Floats]] | None) -> None:
        """With no plan a hub imports all it needs, and heats with its boiler at any power."""
        self._demands = self._demands_kw(day)
        if plans_kw is None:
            idle = dict.fromkeys(
                self.programme(0, day, np.zeros(1), 0.0).names, np.zeros(day.hour_count)
            )
            plans_kw = [
                idle | {"boiler": self._demands[1] / self.settings.boiler_efficiency}
            ] * self.count
        self._plan_kw = {name: np.array([plan[name] for plan in plans_kw]) for name in plans_kw[0]}
        plan = self._plan_kw
        used_kw = self._demands[0] - plan["curtailed"] + plan["boiler"]
        used_kw += plan["battery_in"] - plan["battery_out"]
        self._net_kw = used_kw - self.settings.chp_electric_efficiency * plan["chp"]

    def forecast_kva(self, day: Day) -> Phasors:
        return np.asarray(self._net_kw + 0j)

    def expected_kva(self, now: Conditions) -> Phasors:
        return self.forecast_kva(now.day)[:, now.hour_of_day]

    def operate(self, now: Conditions, hours: float) -> tuple[Floats, Floats]:
        settings, hour = self.settings, now.hour_of_day
        plan = {name: kw[:, hour] for name, kw in self._plan_kw.items()}
        self.electric_demand_kw, self.heat_demand_kw, self.gas_demand_kw = (
            np.full(self.count, kw[hour]) for kw in self._demands
        )
        self.curtailed_kw, self.chp_gas_kw, self.boiler_kw = (
            plan["curtailed"],
            plan["chp"],
            plan["boiler"],
        )
        self.chp_electric_kw = settings.chp_electric_efficiency * self.chp_gas_kw
        self.chp_heat_kw = settings.chp_heat_efficiency * self.chp_gas_kw
        self.boiler_heat_kw = settings.boiler_efficiency * self.boiler_kw
        self.gas_kw = self.chp_gas_kw + self.gas_demand_kw
        battery_kw, heat_kw = (
            plan["battery_in"] - plan["battery_out"],
            plan["heat_in"] - plan["heat_out"],
        )
        self.battery_charge_kw, self.battery_discharge_kw = (
            battery_kw.clip(min=0),
            (-battery_kw).clip(min=0),
        )
        self.heat_charge_kw, self.heat_discharge_kw = heat_kw.clip(min=0), (-heat_kw).clip(min=0)
        self.battery_kwh = settings.battery.store.stored_after_kwh(
            self.battery_kwh, battery_kw, hours
        )
        self.heat_store_kwh = settings.heat_store.store.stored_after_kwh(
            self.heat_store_kwh, heat_kw, hours
        )
        return self._net_kw[:, hour], np.zeros(self.count)

    def close_round(
        self, traded_kw: Floats, delivery: Floats, prices_per_mwh: tuple[float, float], hours: float
    ) -> Floats:
        """The main grid makes up the balance. Returns the bill for electricity and gas."""
        short_kw, self.traded_kw = self.power_kw - self.deviation_kw - traded_kw, traded_kw
        self.import_kw, self.spilled_kw = short_kw.clip(min=0), (-short_kw).clip(min=0)
        bill = (self.import_kw * prices_per_mwh[0] + self.gas_kw * prices_per_mwh[1]) * hours / 1000
        discomfort = self.settings.curtail_cost_per_mw2_h * (self.curtailed_kw / 1000) ** 2 * hours
        self.cost = bill + discomfort + delivery
        return np.asarray(bill)

    def _demands_kw(self, day: Day) -> tuple[Floats, Floats, Floats]:
        settings = self.settings
        shape = np.array(settings.heat_shape)[int(day.first_hour) + np.arange(day.hour_count)]
        electric_kw = settings.electric_kw * day.hourly(self.world.environment.load_shape)
        return electric_kw, settings.heat_kw * shape, settings.gas_kw * shape

    def _check_demands_can_be_met(self) -> None:
        clock = self.world.environment.clock
        clock.require_whole_hours()
        round_ = 0
        while round_ < clock.rounds:
            day = clock.day(round_)
            if not self.programme(0, day, np.zeros(1), 0.0).is_feasible(alone=True):
                raise InputError(
                    f"on {clock.time(round_):%Y-%m-%d} it cannot balance its heat, electricity and "
                    "gas alone. Give it a larger boiler, CHP or purchase limit, or let its CHP "
                    "turn lower."
                )
            round_ += day.slots
