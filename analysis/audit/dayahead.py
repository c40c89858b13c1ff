"""Checks of the day-ahead market and of its vehicles."""

import numpy as np
import pandas as pd

from gridbazaar.analysis.audit.findings import Findings
from gridbazaar.analysis.audit.money import check_bills_at_bus_prices
from gridbazaar.analysis.audit.stretch import KEYS, Stretch


def check_day_ahead(stretch: Stretch, findings: Findings) -> None:
    for name in stretch.markets("dayahead"):
        prices, bids = (stretch.of_market(table, name) for table in ("prices", "bids"))
        paid = stretch["aggregator_payments"]
        paid = paid[paid["round"].isin(stretch.recorded("history"))]
        error_kw = paid.actual_kw - stretch.fleets_kw(paid)
        findings.check("Devices add up to their aggregator", paid[KEYS], error_kw, 1e-6, "kW")
        if stretch.run.manifest.get("priced_by") != name:
            _check_commitments(stretch, name, findings)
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


def _check_commitments(stretch: Stretch, market: str, findings: Findings) -> None:
    """With a real-time market after it, this one bills just what it cleared."""
    rounds = stretch.run.table("environment", columns=["round", "time", "forecast_per_mwh"])
    hourly = rounds.groupby(rounds.time.dt.floor("h")).forecast_per_mwh.transform("mean")
    # An override that comes after a day was bought is recorded, but does not change its prices.
    days, changed = rounds.time.dt.floor("D"), stretch.changes.query("change == 'forecast_per_mwh'")
    stated = stretch.of_market("prices", market).groupby("round").energy_per_mwh.first()
    hourly = hourly.mask(days.isin(days[changed["round"]]), rounds["round"].map(stated))
    check_bills_at_bus_prices(stretch, market, hourly.set_axis(rounds["round"]), findings)

    bills = stretch.of_market("ledger", market)
    bills = bills[bills["round"].isin(stretch.recorded("bids"))]
    sold_kw = stretch.of_market("bids", market).groupby(KEYS).cleared_kw.sum()
    cleared_kw = pd.concat([-sold_kw, stretch["aggregator_payments"].set_index(KEYS).billed_kw])
    bills = bills.join(cleared_kw.rename("cleared_kw"), on=KEYS, how="inner")
    error_kwh = bills.energy_kwh - bills.cleared_kw * stretch.hours
    findings.check("Commitments are what cleared", bills[KEYS], error_kwh, 1e-3, "kWh")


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
    cars = stretch.with_parameters("ev")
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
