"""A run's headline figures, from the tables that are never thinned."""

import math
from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    from gridbazaar.analysis.run import Run

# Key, label and format of each figure that is printed.
LABELS = (
    ("hvac_cost", "Cost of HVACs", "{:,.0f}"),
    ("load_cost", "Cost of all loads", "{:,.0f}"),
    ("hvac_mwh", "HVAC energy", "{:,.2f} MWh"),
    ("load_mwh", "Energy of all loads", "{:,.2f} MWh"),
    ("pv_mwh", "PV output", "{:,.2f} MWh"),
    ("wind_mwh", "Wind output", "{:,.2f} MWh"),
    ("diesel_mwh", "Diesel output", "{:,.2f} MWh"),
    ("import_mwh", "Import", "{:,.2f} MWh"),
    ("export_mwh", "Export", "{:,.2f} MWh"),
    ("loss_mwh", "Losses", "{:,.2f} MWh"),
    ("peak_import_mw", "Peak import", "{:,.2f} MW"),
    ("min_price_per_mwh", "Lowest price", "{:,.2f} per MWh"),
    ("mean_price_per_mwh", "Mean price", "{:,.2f} per MWh"),
    ("max_price_per_mwh", "Highest price", "{:,.2f} per MWh"),
    ("congested_rounds", "Congested rounds", "{}"),
    ("voltage_limited_rounds", "Voltage-limited rounds", "{}"),
    ("substation_limited_rounds", "Substation-limited rounds", "{}"),
    ("shed_mwh", "Load shed", "{:,.3f} MWh"),
    ("failed_rounds", "Failed rounds", "{}"),
    ("in_band_percent", "Occupied rooms in band", "{:.2f}%"),
    ("too_warm_percent", "  too warm", "{:.2f}%"),
    ("too_cold_percent", "  too cold (units only cool)", "{:.2f}%"),
    ("mean_above_setpoint_c", "Mean room less setpoint", "{:+.2f} °C"),
)


def summarise(run: "Run") -> dict[str, Any]:
    """A figure that does not apply to the run is left out."""
    hours = run.scenario["time"]["step_minutes"] / 60
    feeder, events = run.table("feeder"), run.table("events")
    failures = events[events.kind.isin(["clearing_failed", "power_flow_failed"])]
    figures = {
        "rounds": len(feeder),
        "import_mwh": feeder.import_mw.clip(lower=0).sum() * hours,
        "export_mwh": (-feeder.import_mw).clip(lower=0).sum() * hours,
        "loss_mwh": feeder.loss_mw.sum() * hours,
        "peak_import_mw": feeder.import_mw.max(),
        "failed_rounds": failures["round"].nunique(),
        **_prices(run),
        **_comfort(run.table("comfort")),
    }
    if any(market["kind"] == "lem" for market in run.scenario["markets"].values()):
        figures |= _local_market(run, hours)
    return {
        **{key: _number(value) for key, value in figures.items() if not math.isnan(value)},
        "events": {kind: int(count) for kind, count in events.kind.value_counts().items()},
    }


def _number(value: Any) -> float | int:
    return value if isinstance(value, int) else float(value) + 0.0


def _prices(run: "Run") -> dict[str, Any]:
    prices = run.table("prices", columns=["price_per_mwh"]).price_per_mwh
    return {
        "min_price_per_mwh": prices.min(),
        "mean_price_per_mwh": prices.mean(),
        "max_price_per_mwh": prices.max(),
    }


def _comfort(comfort: pd.DataFrame) -> dict[str, Any]:
    total = comfort.sum(numeric_only=True)
    if not total.occupied:
        return {}
    return {
        "in_band_percent": 100 * (1 - (total.too_warm + total.too_cold) / total.occupied),
        "too_warm_percent": 100 * total.too_warm / total.occupied,
        "too_cold_percent": 100 * total.too_cold / total.occupied,
        "mean_above_setpoint_c": total.above_setpoint_c / total.occupied,
    }


def _local_market(run: "Run", hours: float) -> dict[str, Any]:
    """Table I of Hui et al. (2022), and the rounds in which a limit had a price."""
    totals = run.table("totals")
    roles = {name: t.get("technology", t["kind"]) for name, t in run.scenario["agents"].items()}
    role = totals.population.map({"load": "load", **roles})
    hvacs, loads = totals[role == "hvac"], totals[role.isin(["hvac", "load"])]
    limits = run.table("limits").query("shadow_price > 0")

    def rounds_with(*kinds: str) -> int:
        return int(limits[limits.kind.isin(kinds)]["round"].nunique())

    return {
        "hvac_cost": -hvacs.amount.sum(),
        "load_cost": -loads.amount.sum(),
        "hvac_mwh": hvacs.energy_kwh.sum() / 1000,
        "load_mwh": loads.energy_kwh.sum() / 1000,
        **{
            f"{t}_mwh": -totals[role == t].energy_kwh.sum() / 1000 for t in ("pv", "wind", "diesel")
        },
        "congested_rounds": rounds_with("line", "transformer"),
        "voltage_limited_rounds": rounds_with("min_voltage", "max_voltage"),
        "substation_limited_rounds": rounds_with(
            "import", "export", "reactive_import", "reactive_export"
        ),
        "shed_mwh": run.table("clearings").shed_kw.sum() * hours / 1000,
    }


def describe(summary: dict[str, Any]) -> str:
    rows = [(label, form.format(summary[key])) for key, label, form in LABELS if key in summary]
    events = ", ".join(f"{count} {kind}" for kind, count in summary["events"].items())
    rows.append(("Events", events or "none"))
    width = max(len(label) for label, _ in rows)
    return "\n".join(f"{label:<{width}}  {value}" for label, value in rows)
