"""Checks of the microgrid."""

import numpy as np
import pandas as pd

from gridbazaar.analysis.audit.findings import Findings
from gridbazaar.analysis.audit.physics import as_cooling, check_heat_balance
from gridbazaar.analysis.audit.stretch import Stretch


def check_microgrid(stretch: Stretch, findings: Findings) -> None:
    for name in stretch.markets("microgrid"):
        homes = stretch.with_parameters("ecc")
        check_heat_balance(stretch, "ecc", homes, "hvac_kw", findings)
        _check_homes(stretch, homes, findings)
        _check_tasks(stretch, findings)
        prices = stretch["history_dno"].drop(columns=["agent_id", "power_kw", "purchased_kw"])
        prices = prices.merge(
            stretch["history_mgo"][["round", "shortage_kw", "clearing_price_per_mwh"]]
        )
        if not stretch.own_clearing("mgo"):
            _check_auction(stretch, stretch.of_market("bids", name), prices, findings)
        _check_bills(stretch, name, homes.merge(prices, on="round"), findings)


def _check_homes(stretch: Stretch, homes: pd.DataFrame, findings: Findings) -> None:
    where = homes[["round", "agent_id"]]
    error_kw = homes.power_kw - (homes.hvac_kw + homes.appliance_kw - homes.pv_kw)
    findings.check("Households add up", where, error_kw, 1e-9, "kW")
    allowed_kw = homes.hvac_kw.clip(homes.least_kw, homes.rated_kw).where(homes.hvac_kw != 0, 0)
    findings.check("Units keep to their rating", where, homes.hvac_kw - allowed_kw, 1e-8, "kW")
    homes = as_cooling(homes)
    warm_c = (homes.indoor_c - homes.max_c).clip(lower=0) * (homes.hvac_kw < homes.rated_kw - 1e-9)
    findings.check("Rooms keep their band if they can", where, warm_c, 1e-6, "°C")


def _check_tasks(stretch: Stretch, findings: Findings) -> None:
    tasks, run = stretch["tasks"], stretch.run
    where = tasks[["agent_id", "appliance", "wake_round"]]
    late = (tasks.finished_round - tasks.deadline_round).clip(lower=0)
    findings.check("Tasks end by their deadline", where, late, 0, "rounds")
    nominal_kwh = {
        (population, name): appliance["power_kw"] * appliance["hours"]
        for population, table in stretch.tables.items()
        for name, appliance in table.get("appliances", {}).items()
    }
    keys = zip(tasks.agent_id.map(stretch.agents.population), tasks.appliance, strict=True)
    error_kwh = tasks.delivered_kwh - np.array([nominal_kwh[key] for key in keys])
    findings.check("Tasks get their energy", where, error_kwh, 1e-9, "kWh")

    record = run.scenario["record"]
    whole = record["every_rounds"] == 1 and "history" not in record["skip"]
    if whole and stretch.rounds.stop == run.manifest["rounds"]:
        drawn_kw = run.table("history_ecc", columns=["agent_id", "appliance_kw"])
        drawn_kwh = drawn_kw.groupby("agent_id").appliance_kw.sum() * stretch.hours
        drawn_kwh = drawn_kwh[np.isinf(stretch.agents.left[drawn_kwh.index])]
        done_kwh = run.table("tasks").groupby("agent_id").delivered_kwh.sum()
        error_kwh = drawn_kwh - done_kwh.reindex(drawn_kwh.index, fill_value=0)
        findings.check(
            "Tasks account for the appliances", drawn_kwh.index.to_frame(), error_kwh, 1e-6, "kWh"
        )


def _check_auction(
    stretch: Stretch, bids: pd.DataFrame, prices: pd.DataFrame, findings: Findings
) -> None:
    where, day_ahead = prices[["round"]], prices.day_ahead_per_mwh
    ordered = (prices.sell_price_per_mwh < day_ahead) & (day_ahead < prices.buy_price_per_mwh)
    findings.check("Selling < day-ahead < buying price", where, ~ordered, 0)
    above = (prices.clearing_price_per_mwh - prices.buy_price_per_mwh).clip(lower=0).fillna(0)
    findings.check("Clearing price is at most buying price", where, above, 0, "per MWh")

    bids = bids.merge(prices, on="round")
    gain = bids.clearing_price_per_mwh - bids.price_per_mwh
    regret = np.maximum(
        gain * (bids.cleared_kw < bids.quantity_kw - 1e-8), -gain * (bids.cleared_kw > 0)
    )
    findings.check(
        "Blocks clear by their price",
        bids[["round", "agent_id"]],
        regret.clip(lower=0),
        1e-9,
        "per MWh",
    )
    rounds = bids.groupby("round")
    error_kw = rounds.cleared_kw.sum() - rounds.shortage_kw.first()
    findings.check("Awards cover the shortage", error_kw.index.to_frame(), error_kw, 1e-6, "kW")

    games = stretch["games"]
    last = stretch["iterations"].drop_duplicates(["round", "market"], keep="last")
    called = last.merge(games[games.outcome == "equilibrium"][["round", "market"]])
    findings.check(
        "Nobody gains from leaving an equilibrium", called[["round"]], called.deviation_gain, 0
    )


def _check_bills(stretch: Stretch, market: str, homes: pd.DataFrame, findings: Findings) -> None:
    mwh_per_kw, keys = stretch.hours / 1000, ["round", "agent_id"]
    income = homes.curtailed_kw * homes.clearing_price_per_mwh.fillna(0) * mwh_per_kw
    loss = (homes.discomfort - income).clip(lower=0) * ~stretch.has_strategy(homes.agent_id)
    loss *= not stretch.own_clearing("mgo")
    findings.check("Nobody curtails at a loss", homes[keys], loss, 1e-12, "money")
    short_kw = homes.power_kw + homes.curtailed_kw - homes.purchased_kw
    cost = homes.purchased_kw * homes.day_ahead_per_mwh
    cost += (
        short_kw.clip(lower=0) * homes.buy_price_per_mwh
        + short_kw.clip(upper=0) * homes.sell_price_per_mwh
    )
    bills = (
        homes[[*keys, "power_kw"]]
        .assign(due=income - cost * mwh_per_kw)
        .merge(stretch.of_market("ledger", market))
    )
    findings.check(
        "Bills follow the two settlements", bills[keys], bills.amount - bills.due, 1e-9, "money"
    )
    error_kwh = bills.energy_kwh - bills.power_kw * stretch.hours
    findings.check("Billed energy was drawn", bills[keys], error_kwh, 1e-6, "kWh")
