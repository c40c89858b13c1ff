"""A run's headline figures, from the tables that are never thinned."""

import math
from typing import Any

import pandas as pd

from gridbazaar.analysis.figures import MARKET_FIGURES, real_time_figures
from gridbazaar.analysis.run import Run, main_prices

# Key, label and format of each figure that is printed.
LABELS = (
    ("hvac_cost", "Cost of HVACs", "{:,.0f}"),
    ("load_cost", "Cost of all loads", "{:,.0f}"),
    ("hvac_mwh", "HVAC energy", "{:,.2f} MWh"),
    ("load_mwh", "Energy of all loads", "{:,.2f} MWh"),
    ("pv_mwh", "PV output", "{:,.2f} MWh"),
    ("wind_mwh", "Wind output", "{:,.2f} MWh"),
    ("diesel_mwh", "Diesel output", "{:,.2f} MWh"),
    ("household_cost", "Households' bills", "{:,.2f}"),
    ("household_hvac_cost", "Households' HVAC cost", "{:,.2f}"),
    ("shortage_kwh", "Shortage", "{:,.1f} kWh"),
    ("curtailed_kwh", "Curtailed", "{:,.1f} kWh"),
    ("shortage_covered_percent", "Shortage covered by HVACs", "{:.1f}%"),
    ("games", "Games", "{}"),
    ("equilibria", "  ending in equilibrium", "{}"),
    ("mean_game_iterations", "  mean iterations", "{:.1f}"),
    ("aggregator_cost", "Cost of TCL aggregators", "{:,.2f}"),
    ("hub_cost_alone", "Cost of hubs alone", "{:,.2f}"),
    ("hub_cost", "Cost of hubs", "{:,.2f}"),
    ("loss_cost", "DSO's cost of losses", "{:,.2f}"),
    ("switchings", "Switch operations", "{}"),
    ("mean_topology_passes", "Passes to a topology", "{:.1f}"),
    ("traded_mwh", "Traded among peers", "{:,.2f} MWh"),
    ("mean_trading_iterations", "Mean iterations to agree", "{:.1f}"),
    ("tracking_error_percent", "TCL tracking error", "{:.2f}% of baseline"),
    ("switch_count_variance", "Variance of switch counts", "{:.2f}"),
    ("aggregator_payment", "Day-ahead aggregators pay", "{:,.2f}"),
    ("generation_cost", "Generation cost", "{:,.2f}"),
    ("peak_load_mw", "Peak scheduled load", "{:.2f} MW"),
    ("dispatch_error_percent", "Worst hourly error", "{:.2f}%"),
    ("milp_gap_percent", "MILP gap", "{:.3f}%"),
    ("linear_voltage_error_pu", "Linear model's voltage error", "{:.4f} pu"),
    ("linear_import_error_kw", "Linear model's import error", "{:.1f} kW"),
    ("real_voltage_error_pu", "Real less planned voltage", "{:.4f} pu"),
    ("deviation_mwh", "Deviations", "{:,.3f} MWh"),
    ("deviation_cost", "Cost of deviations", "{:,.2f}"),
    ("import_mwh", "Feeder import", "{:,.2f} MWh"),
    ("export_mwh", "Feeder export", "{:,.2f} MWh"),
    ("loss_mwh", "Losses", "{:,.2f} MWh"),
    ("peak_import_mw", "Peak import", "{:,.2f} MW"),
    ("min_price_per_mwh", "Lowest price", "{:,.2f} per MWh"),
    ("mean_price_per_mwh", "Mean price", "{:,.2f} per MWh"),
    ("max_price_per_mwh", "Highest price", "{:,.2f} per MWh"),
    ("congested_rounds", "Congested rounds", "{}"),
    ("voltage_limited_rounds", "Voltage-limited rounds", "{}"),
    ("substation_limited_rounds", "Substation-limited rounds", "{}"),
    ("shed_mwh", "Load shed", "{:,.3f} MWh"),
    ("unserved_mwh", "Load cut off by outages", "{:,.3f} MWh"),
    ("failed_rounds", "Failed rounds", "{}"),
    ("in_band_percent", "Occupied rooms in band", "{:.2f}%"),
    ("too_warm_percent", "  too warm", "{:.2f}%"),
    ("too_cold_percent", "  too cold", "{:.2f}%"),
    ("mean_above_setpoint_c", "Mean room less setpoint", "{:+.2f} °C"),
)


def summarise(run: Run) -> dict[str, Any]:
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
    if unserved_mwh := feeder.unserved_mw.sum() * hours:
        figures["unserved_mwh"] = unserved_mwh
    for name, market in run.scenario["markets"].items():
        if market["kind"] in MARKET_FIGURES:
            figures |= MARKET_FIGURES[market["kind"]](run, name, hours)
        elif name == run.manifest.get("priced_by"):
            figures |= real_time_figures(run, name, hours)
    return {
        **_plain(figures),
        "events": {kind: int(count) for kind, count in events.kind.value_counts().items()},
    }


def _plain(figures: dict[str, Any]) -> dict[str, Any]:
    """In the types of JSON, without the figures that are NaN."""
    plain: dict[str, Any] = {}
    for key, value in figures.items():
        if isinstance(value, dict):
            plain[key] = _plain(value)
        elif not math.isnan(value):
            plain[key] = value if isinstance(value, int) else float(value) + 0.0
    return plain


def _prices(run: Run) -> dict[str, Any]:
    prices = run.table("prices", where=main_prices(run), columns=["price_per_mwh"]).price_per_mwh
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


def opening(run: Run) -> str:
    manifest, time = run.manifest, run.scenario["time"]
    whole = manifest["status"] == "complete"
    done = "" if whole else f"{manifest['status'].capitalize()}: {manifest['rounds_done']} of "
    return (
        f"{done}{manifest['rounds']} rounds of {time['step_minutes']} minutes from "
        f"{time['start'].isoformat()}, seed {manifest['seed']}"
    )


def caveats(run: Run) -> list[str]:
    """What a reader should know about the inputs."""
    synthetic = (s for s in ("prices", "load") if run.scenario[s]["source"] == "synthetic_summer")
    notices = run.table("events", where={"kind": ["notice", "gap_filled"]}).detail.unique()
    return [
        *(f"The {section} profile is synthetic." for section in synthetic),
        *(f"Note: {notice}." for notice in notices),
    ]


def labelled(summary: dict[str, Any]) -> list[tuple[str, str]]:
    rows = []
    for key, label, form in LABELS:
        if isinstance(value := summary.get(key), dict):
            rows += [(f"{label}, {name}", form.format(part)) for name, part in value.items()]
        elif value is not None:
            rows.append((label, form.format(value)))
    events = ", ".join(f"{count} {kind}" for kind, count in summary["events"].items())
    return [*rows, ("Events", events or "none")]


def describe(summary: dict[str, Any]) -> str:
    rows = labelled(summary)
    width = max(len(label) for label, _ in rows)
    return "\n".join(f"{label:<{width}}  {value}" for label, value in rows)
