"""Checks of the day-ahead market and of its vehicles."""

import numpy as np
import pandas as pd

from gridbazaar.analysis.audit.findings import Findings
from gridbazaar.analysis.audit.money import check_bills_at_bus_prices
from gridbazaar.analysis.audit.stretch import Stretch

KEYS = ["round", "agent_id"]


def check_day_ahead(stretch: Stretch, findings: Findings) -> None:
    for name in stretch.markets("dayahead"):
        prices, bids, ledger = (
            stretch[t][stretch[t].market == name] for t in ("prices", "bids", "ledger")
        )
        fleets = _check_fleets(stretch, findings)
        powers = stretch.powers()
        powers = pd.concat([powers[~powers.agent_id.isin(fleets.agent_id)], fleets])
        check_bills_at_bus_prices(stretch, prices, ledger, powers, findings)
        _check_offers(prices, bids, findings)
        _check_vehicles(stretch, findings)
        foreseen = stretch["strategies"]
        excess = (foreseen.predicted_payment - foreseen.price_taking_payment).clip(lower=0)
        findings.check(
            "Strategy costs no more than price taking", foreseen[["round"]], excess, 0.01, "money"
        )
        foreseen = foreseen[~foreseen["round"].isin(stretch.rounds_with("prediction_missed"))]
        error = foreseen.price_error_per_mwh
        findings.check(
            "The DSO's prices are those foreseen", foreseen[["round"]], error, 0.01, "per MWh"
        )


def _check_fleets(stretch: Stretch, findings: Findings) -> pd.DataFrame:
    """Returns what each aggregator is billed for, as its `power_kw`."""
    paid = stretch["aggregator_payments"].join(stretch.agents[["kind", "bus"]], on="agent_id")
    paid = paid[paid["round"].isin(stretch.recorded("history"))]
    devices = stretch.powers()
    tables = stretch.run.scenario["agents"]
    inverters = [name for name, table in tables.items() if table.get("compressor") == "inverter"]
    devices = devices[~devices.agent_id.map(stretch.agents.population).isin(inverters)]
    kind = (devices.agent_id.map(stretch.agents.kind).astype(str) + "_aggregator").rename("kind")
    drawn_kw = devices.groupby(["round", "bus", kind]).power_kw.sum()
    paid = paid.join(drawn_kw, on=["round", "bus", "kind"]).fillna({"power_kw": 0})
    findings.check(
        "Devices add up to their aggregator", paid[KEYS], paid.actual_kw - paid.power_kw, 1e-6, "kW"
    )
    return paid[[*KEYS, "power_kw", "bus"]]


def _check_offers(prices: pd.DataFrame, bids: pd.DataFrame, findings: Findings) -> None:
    at_buses = prices.rename(columns={"price_per_mwh": "dlmp"})
    bids = bids.merge(at_buses[["round", "bus", "dlmp", "energy_per_mwh", "reactive_per_mvarh"]])
    # A unit's MW also widens or narrows its reactive range, whose use has a small cost of its own.
    leeway = bids.kvar_per_kw * (
        bids.reactive_per_mvarh.abs() + 0.02 * bids.energy_per_mwh.abs() + 0.01
    )
    gain = bids.dlmp - bids.price_per_mwh
    missed = gain * (bids.cleared_kw < bids.quantity_kw - 1)
    taken = (-gain - leeway) * (bids.cleared_kw > 1)
    regret = np.maximum(missed, taken).clip(lower=0)
    findings.check("Blocks clear by their price", bids[[*KEYS, "block"]], regret, 1e-3, "per MWh")


def _check_vehicles(stretch: Stretch, findings: Findings) -> None:
    run = stretch.run
    if "history_ev" not in run.tables:
        return
    cars = stretch["history_ev"].merge(run.table("parameters_ev"), on="agent_id")
    cars = cars.join(stretch.agents[["population", "bus"]], on="agent_id")
    unmarked = cars.lacking_kwh * ~cars["round"].isin(stretch.rounds_with("ev_stranded"))
    findings.check("No vehicle lacks charge unreported", cars[KEYS], unmarked, 1e-9, "kWh")
    beyond = (cars.power_kw - cars.power_kw.clip(0, cars.charge_kw)).abs() + (
        cars.soc - cars.soc.clip(0, 1)
    ).abs()
    findings.check("Vehicles keep their limits", cars[KEYS], beyond, 1e-9)
    busy = (
        (cars.power_kw / cars.charge_kw / stretch.setting(cars.agent_id, "chargers_per_bus"))
        .groupby([cars["round"], cars.population, cars.bus])
        .sum()
    )
    findings.check(
        "Chargers are not overbooked", busy.index.to_frame(), (busy - 1).clip(lower=0), 1e-9
    )

    cars["gain_kwh"] = (
        cars.power_kw * stretch.hours * stretch.setting(cars.agent_id, "efficiency")
        - cars.driven_kwh
    )
    cars = stretch.with_previous("history_ev", cars, "soc", "initial_soc")
    error_kwh = (cars.soc - cars.start) * cars.battery_kwh - cars.gain_kwh
    findings.check("Batteries follow their energy balance", cars[KEYS], error_kwh, 1e-6, "kWh")
