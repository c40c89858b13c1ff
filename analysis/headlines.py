"""The figures that each kind of market adds to the summary."""

import math
from collections.abc import Callable
from typing import Any

import pandas as pd

from gridbazaar.analysis.folder import RunFolder
from gridbazaar.analysis.roster import population_tables
from gridbazaar.kernel.tables import PRICE_PARTS

SMALL_SCHEDULE_KW = 50.0  # ten units; an error against less than this is not a useful share


def real_time_figures(run: RunFolder, market: str, hours: float) -> dict[str, Any]:
    """Table I of Hui et al. (2022), and the rounds in which a limit had a price."""
    totals = run.table("totals")
    roles = {name: t.get("technology", t["kind"]) for name, t in population_tables(run).items()}
    role = totals.population.map({"load": "load", **roles})
    hvacs, loads = totals[role == "hvac"], totals[role.isin(["hvac", "load"])]
    technologies = ["pv", "wind", "diesel", *({"microturbine"} & set(roles.values()))]
    limits = run.table("limits", where={"market": market}).query("shadow_price > 0")

    def rounds_with(*kinds: str) -> int:
        return int(limits[limits.kind.isin(kinds)]["round"].nunique())

    return {
        "hvac_cost": -hvacs.amount.sum(),
        "load_cost": -loads.amount.sum(),
        "hvac_mwh": hvacs.energy_kwh.sum() / 1000,
        "load_mwh": loads.energy_kwh.sum() / 1000,
        **{f"{t}_mwh": -totals[role == t].energy_kwh.sum() / 1000 for t in technologies},
        "congested_rounds": rounds_with("line", "transformer"),
        "voltage_limited_rounds": rounds_with("min_voltage", "max_voltage"),
        "substation_limited_rounds": rounds_with(
            "import", "export", "reactive_import", "reactive_export"
        ),
        "shed_mwh": run.table("clearings").shed_kw.sum() * hours / 1000,
        **_deviations(run, totals),
    }


def _deviations(run: RunFolder, totals: pd.DataFrame) -> dict[str, Any]:
    """What those who had bought or sold in another market traded in the real-time one, by kind."""
    kinds = run.table("agents", columns=["population", "kind"]).drop_duplicates()
    totals = totals.merge(kinds[~kinds.kind.isin(["dso", "wholesale", "tcl_aggregator"])])
    real_time = totals.market == run.manifest["priced_by"]
    committed = totals.population.isin(totals.population[~real_time & (totals.energy_kwh != 0)])
    sums = totals[real_time & committed].groupby("kind")[["energy_kwh", "amount"]].sum()
    sums = sums[sums.energy_kwh.abs() > 1e-6]
    figures = {"deviation_mwh": dict(sums.energy_kwh / 1000), "deviation_cost": dict(-sums.amount)}
    return figures if len(sums) else {}


def _microgrid(run: RunFolder, market: str, hours: float) -> dict[str, Any]:
    costs, games = run.table("household_costs"), run.table("games")
    by_type = costs.groupby("population", sort=False).sum()
    total = by_type.day_ahead_cost + by_type.real_time_cost - by_type.curtailment_income
    shortage_kwh, curtailed_kwh = costs.shortage_kwh.sum(), costs.curtailed_kwh.sum()
    return {
        "household_cost": dict(total),
        "household_hvac_cost": dict(by_type.hvac_cost),
        "shortage_kwh": shortage_kwh,
        "curtailed_kwh": curtailed_kwh,
        "shortage_covered_percent": 100 * curtailed_kwh / shortage_kwh
        if shortage_kwh
        else math.nan,
        "games": len(games),
        "equilibria": int((games.outcome == "equilibrium").sum()),
        "mean_game_iterations": games.iterations.mean(),
    }


def _peer_market(run: RunFolder, market: str, hours: float) -> dict[str, Any]:
    costs, minutes = run.table("p2p_costs"), run.table("tcl_minutes")
    error_kw, baseline_kw = (
        (minutes.actual_kw - minutes.desired_kw).abs().sum(),
        minutes.baseline_kw.sum(),
    )
    return {
        "aggregator_cost": costs.cost.sum(),
        "traded_mwh": run.table("trades").quantity_kw.sum() * hours / 1000,
        "tracking_error_percent": 100 * error_kw / baseline_kw if baseline_kw else math.nan,
        "switch_count_variance": costs.switch_count_variance.tail(1).mean(),
        "mean_trading_iterations": run.table("iterations", where={"market": market})
        .groupby("round")
        .size()
        .mean(),
    }


def _day_ahead(run: RunFolder, market: str, hours: float) -> dict[str, Any]:
    paid, cleared = run.table("aggregator_payments"), run.table("cleared_hours")
    parts = paid[list(PRICE_PARTS)].sum()
    planned = run.table(
        "prices", where={"market": market}, columns=["round", "bus", "planned_vm_pu"]
    )
    planned = planned.merge(run.table("buses", columns=["round", "bus", "vm_pu"]))
    hourly = paid.groupby([paid["round"] * hours // 1, "agent_id"])[
        ["scheduled_kw", "actual_kw"]
    ].mean()
    error = (hourly.actual_kw - hourly.scheduled_kw).abs() / hourly.scheduled_kw.clip(
        lower=SMALL_SCHEDULE_KW
    )
    kinds = run.table("agents").set_index("agent_id").kind
    return {
        "aggregator_payment": {"total": parts.sum(), **parts},
        "generation_cost": cleared.generation_cost.sum(),
        "peak_load_mw": cleared.load_mw.max(),
        "dispatch_error_percent": dict(
            100 * error.groupby(error.index.get_level_values(1).map(kinds)).max()
        ),
        "milp_gap_percent": 100 * run.table("strategies").gap.max(),
        "linear_voltage_error_pu": cleared.voltage_error_pu.max(),
        "linear_import_error_kw": 1000 * (cleared.import_mw - cleared.ac_import_mw).abs().max(),
        "real_voltage_error_pu": (planned.planned_vm_pu - planned.vm_pu).abs().max(),
    }


def _hubs(run: RunFolder, market: str, hours: float) -> dict[str, Any]:
    costs, bargains, passes = (run.table(t) for t in ("hub_costs", "bargains", "topology_passes"))
    return {
        "hub_cost_alone": bargains.cost_alone.sum(),
        "hub_cost": costs.hub_cost.sum(),
        "loss_cost": costs.loss_cost.sum(),
        "traded_mwh": run.table("trades").quantity_kw.sum() * hours / 1000,
        "switchings": int(costs.switchings.sum()),
        "mean_topology_passes": passes.groupby("round").size().mean(),
    }


MARKET_FIGURES: dict[str, Callable[[RunFolder, str, float], dict[str, Any]]] = {
    "lem": real_time_figures,
    "microgrid": _microgrid,
    "p2p": _peer_market,
    "dayahead": _day_ahead,
    "hubs": _hubs,
}
