"""Checks of the ledger and the price parts, for any market."""

import numpy as np
import pandas as pd

from gridbazaar.analysis.audit.findings import Findings
from gridbazaar.analysis.audit.stretch import Stretch

PARTS = ["energy_per_mwh", "loss_per_mwh", "congestion_per_mwh", "voltage_per_mwh"]


def check_money(stretch: Stretch, findings: Findings) -> None:
    keys = ["round", "market"]
    for table in (stretch["totals"], stretch["ledger"]):
        sums = table.groupby(keys)[["amount", "energy_kwh"]].agg(lambda c: c.sum(skipna=False))
        where = sums.index.to_frame(index=False)
        findings.check("Money sums to zero", where, sums.amount, 1e-6, "money")
        findings.check("Energy bought equals energy sold", where, sums.energy_kwh, 1e-4, "kWh")

    ledger = stretch["ledger"]
    population = ledger.agent_id.map(stretch.agents.population).rename("population")
    summed = ledger.groupby([*keys, population]).amount.sum()
    stated = stretch["totals"].groupby([*keys, "population"]).amount.sum().reindex(summed.index)
    where = summed.index.to_frame(index=False)
    findings.check("Totals match the ledger", where, summed - stated, 1e-6, "money")

    prices = stretch["prices"]
    error = prices.price_per_mwh - np.sum(prices[PARTS].to_numpy(), axis=1)
    findings.check("Price parts add up", prices[[*keys, "bus"]], error, 1e-6, "per MWh")


def check_bills_at_bus_prices(
    stretch: Stretch,
    prices: pd.DataFrame,
    ledger: pd.DataFrame,
    powers: pd.DataFrame,
    findings: Findings,
) -> None:
    bills = ledger.join(stretch.agents[["kind", "bus"]], on="agent_id")
    main_grid = bills[bills.kind == "wholesale"].merge(stretch["feeder"], on="round")
    main_grid = main_grid.merge(stretch["environment"], on="round")
    owed = main_grid.import_mw * stretch.hours * main_grid.wholesale_per_mwh
    where = main_grid[["round", "agent_id"]]
    findings.check("Bills are energy times price", where, main_grid.amount - owed, 1e-6, "money")

    bills = bills[~bills.kind.isin(["wholesale", "dso"])]
    bills = bills.merge(prices[["round", "bus", "price_per_mwh"]], how="left", on=["round", "bus"])
    error = bills.amount + bills.energy_kwh * bills.price_per_mwh / 1000
    findings.check("Bills are energy times price", bills[list(where)], error, 1e-6, "money")
    bills = bills.merge(powers, on=list(where))
    error_kwh = bills.energy_kwh - bills.power_kw * stretch.hours
    findings.check("Billed energy was drawn", bills[list(where)], error_kwh, 1e-6, "kWh")
