"""Checks of the energy hubs, their bargain and the network's topologies."""

from functools import partial

import numpy as np
import pandas as pd

from gridbazaar.analysis.audit.findings import Findings
from gridbazaar.analysis.audit.p2p import with_trades
from gridbazaar.analysis.audit.referee import Referee
from gridbazaar.analysis.audit.stretch import KEYS, Stretch


def check_hubs(stretch: Stretch, referee: Referee, findings: Findings) -> None:
    for name, settings in stretch.markets("hubs").items():
        trades = stretch.of_market("trades", name)
        hubs = with_trades(stretch, stretch["history_hub"], trades)
        _check_balances(stretch, hubs, findings)
        _check_stores(stretch, hubs, findings)
        _check_bargains(stretch, findings)
        _check_bills(stretch, name, hubs, settings["gas_price_per_mwh"], findings)
        if settings["reconfigure"]:
            _check_topologies(stretch, referee, settings["max_switchings"], findings)


def _check_balances(stretch: Stretch, hubs: pd.DataFrame, findings: Findings) -> None:
    setting, where = partial(stretch.setting, hubs.agent_id), hubs[KEYS]
    used_kw = hubs.electric_demand_kw - hubs.curtailed_kw + hubs.boiler_kw + hubs.battery_charge_kw
    net_kw = (
        used_kw - hubs.battery_discharge_kw - hubs.chp_gas_kw * setting("chp_electric_efficiency")
    )
    error_kw = (
        net_kw - hubs.net_kw - hubs.deviation_kw - hubs.import_kw + hubs.spilled_kw
    ).abs() + (net_kw - hubs.power_kw).abs()
    findings.check("Electricity balances in each hub", where, error_kw, 1e-6, "kW")
    made_kw = hubs.chp_gas_kw * setting("chp_heat_efficiency") + hubs.boiler_kw * setting(
        "boiler_efficiency"
    )
    error_kw = made_kw + hubs.heat_discharge_kw - hubs.heat_charge_kw - hubs.heat_demand_kw
    findings.check("Heat balances in each hub", where, error_kw, 0.005, "kW")
    error_kw = hubs.gas_kw - hubs.chp_gas_kw - hubs.gas_demand_kw
    findings.check("Gas balances in each hub", where, error_kw, 1e-6, "kW")


def _check_stores(stretch: Stretch, hubs: pd.DataFrame, findings: Findings) -> None:
    for key, flows, level in (
        ("battery", "battery", "battery_kwh"),
        ("heat_store", "heat", "heat_store_kwh"),
    ):
        setting = partial(stretch.setting, hubs.agent_id, key)
        into, out, efficiency = (
            hubs[f"{flows}_charge_kw"],
            hubs[f"{flows}_discharge_kw"],
            setting("efficiency"),
        )
        findings.check(
            "No store charges and discharges at once", hubs[KEYS], np.minimum(into, out), 0, "kW"
        )
        beyond = (hubs[level] - hubs[level].clip(0, setting("capacity_kwh"))).abs()
        beyond += (np.maximum(into, out) - setting("power_kw")).clip(lower=0)
        findings.check("Stores keep their limits", hubs[KEYS], beyond, 0.01)
        rows = hubs.assign(
            gain_kwh=(into * efficiency - out / efficiency) * stretch.hours,
            initial_kwh=setting("initial_soc") * setting("capacity_kwh"),
        )
        rows = stretch.with_previous("history_hub", rows, level, "initial_kwh")
        findings.check(
            "Stores follow their energy balance",
            rows[KEYS],
            rows[level] - rows.start - rows.gain_kwh,
            1e-6,
            "kWh",
        )


def _check_bargains(stretch: Stretch, findings: Findings) -> None:
    bargains = stretch["bargains"]
    total = bargains.groupby("round").payment.sum()
    findings.check("Payments sum to zero", total.index.to_frame(), total, 1e-6, "money")
    if stretch.has_strategy(bargains.agent_id).any():
        return  # the payments follow the claims, which need not be the true costs
    gain = bargains.cost_alone - bargains.cost_trading - bargains.payment
    findings.check(
        "No hub is worse off than alone", bargains[KEYS], gain.clip(upper=0), 1e-6, "money"
    )
    trading = (bargains.cost_alone != bargains.cost_trading) | (bargains.payment != 0)
    spread = gain[trading].groupby(bargains["round"]).agg(np.ptp)
    findings.check("Traders gain equally", spread.index.to_frame(), spread, 1e-6, "money")


def _check_bills(
    stretch: Stretch, market: str, hubs: pd.DataFrame, gas_per_mwh: float, findings: Findings
) -> None:
    run = stretch.run
    start, minutes = run.scenario["time"]["start"], run.scenario["time"]["step_minutes"]
    day_of = (start.hour * 60 + np.arange(run.manifest["rounds"]) * minutes) // 1440
    deals = (
        run.table("bargains").assign(day=lambda rows: day_of[rows["round"]]).drop(columns="round")
    )
    prices = stretch.of_market("prices", market).groupby("round").price_per_mwh.first()
    bills = (
        hubs.assign(day=day_of[hubs["round"]])
        .merge(deals, how="left")
        .join(prices, on="round")
        .merge(stretch.of_market("ledger", market))
    )
    due = (
        (bills.import_kw * bills.price_per_mwh + bills.gas_kw * gas_per_mwh) * stretch.hours / 1000
    )
    called_off = run.table("events", where={"kind": "deal_off"})["round"]
    off = bills["round"] >= bills.day.map(called_off.groupby(day_of[called_off]).min())
    payment = bills.payment.astype(float).fillna(0).mask(off, 0)
    due += bills.delivery_cost + payment / np.bincount(day_of)[bills.day]
    findings.check("Bills follow the bargain", bills[KEYS], bills.amount + due, 1e-6, "money")


def _check_topologies(
    stretch: Stretch, referee: Referee, most_changes: float, findings: Findings
) -> None:
    rounds = range(stretch.rounds.start - 1, stretch.rounds.stop)
    closed = stretch.run.table("lines", where={"round": rounds}).pivot(
        index="round", columns="line", values="in_service"
    )
    if stretch.rounds.start == 0:
        closed = pd.concat([referee.lines_at_start.to_frame(-1).T, closed])
    outages = stretch.run.table("disturbances", where={"round": rounds, "kind": "line_outage"})
    planned = ~closed.index.isin(outages["round"])
    changes = closed.astype(int).diff().abs().sum(axis=1).iloc[1:][planned[1:] & planned[:-1]]
    where = changes.index.to_frame(name="round")
    findings.check("Switchings keep their limit", where, (changes - most_changes).clip(lower=0), 0)
    buses = stretch["buses"].bus.unique()
    for round_, in_service in closed.iloc[1:][planned[1:]].drop_duplicates().iterrows():
        referee.switch(round_, in_service)
        findings.check(
            "Each topology is a connected tree",
            pd.DataFrame({"round": [round_]}),
            not referee.is_tree(buses),
            0,
        )
