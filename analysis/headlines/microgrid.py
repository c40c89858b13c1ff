"""What a `microgrid` market adds to the summary, and how each figure is printed."""

import math
from typing import Any

from gridbazaar.analysis.folder import RunFolder

LABELS = (
    ("household_cost", "Bills", "{:,.2f}"),
    ("household_hvac_cost", "Households' HVAC cost", "{:,.2f}"),
    ("household_discomfort_c", "Rooms' mean distance from the desired °C", "{:.2f}"),
    ("shortage_kwh", "Shortage", "{:,.1f} kWh"),
    ("curtailed_kwh", "Curtailed", "{:,.1f} kWh"),
    ("shortage_covered_percent", "  share of the shortage", "{:.1f}%"),
    ("rebound_kwh", "  drawn later as rebound", "{:,.1f} kWh"),
    ("net_relief_kwh", "Net relief, after rebound", "{:,.1f} kWh"),
    ("games", "Games", "{}"),
    ("equilibria", "  ending in equilibrium", "{}"),
    ("mean_game_iterations", "  mean iterations", "{:.1f}"),
)


def headlines(run: RunFolder, market: str, hours: float) -> dict[str, Any]:
    costs, games = run.table("household_costs"), run.table("games")
    by_type = costs.groupby("population", sort=False).sum()
    total = by_type.day_ahead_cost + by_type.real_time_cost - by_type.curtailment_income
    shortage_kwh, curtailed_kwh = costs.shortage_kwh.sum(), costs.curtailed_kwh.sum()
    figures = {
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
    if "relief_kwh" not in costs:  # a folder of version 0.1.0
        return figures
    room_hours = run.table("comfort").groupby("population").occupied.sum()[by_type.index] * hours
    return figures | {
        "household_discomfort_c": dict(by_type.discomfort_c_h / room_hours),
        "rebound_kwh": costs.rebound_kwh.sum(),
        "net_relief_kwh": costs.relief_kwh.sum(),
    }
