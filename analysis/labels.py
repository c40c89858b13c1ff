"""The summary in words."""

from typing import Any

# Key, label and format of each figure that is printed.
SECTIONS = {
    "Real-time market": (
        ("hvac_cost", "Cost of HVACs", "{:,.0f}"),
        ("load_cost", "Cost of HVACs and fixed loads", "{:,.0f}"),
        ("hvac_mwh", "HVAC energy", "{:,.2f} MWh"),
        ("load_mwh", "Energy of HVACs and fixed loads", "{:,.2f} MWh"),
        ("pv_mwh", "PV output", "{:,.2f} MWh"),
        ("wind_mwh", "Wind output", "{:,.2f} MWh"),
        ("diesel_mwh", "Diesel output", "{:,.2f} MWh"),
        ("microturbine_mwh", "Microturbine output", "{:,.2f} MWh"),
        ("congested_rounds", "Congested rounds", "{}"),
        ("voltage_limited_rounds", "Voltage-limited rounds", "{}"),
        ("substation_limited_rounds", "Substation-limited rounds", "{}"),
        ("shed_mwh", "Load shed", "{:,.3f} MWh"),
        ("deviation_mwh", "Deviations", "{:,.3f} MWh"),
        ("deviation_cost", "Cost of deviations", "{:,.2f}"),
    ),
    "Microgrid": (
        ("household_cost", "Bills", "{:,.2f}"),
        ("household_hvac_cost", "Households' HVAC cost", "{:,.2f}"),
        ("shortage_kwh", "Shortage", "{:,.1f} kWh"),
        ("curtailed_kwh", "Curtailed", "{:,.1f} kWh"),
        ("shortage_covered_percent", "Shortage covered by HVACs", "{:.1f}%"),
        ("games", "Games", "{}"),
        ("equilibria", "  ending in equilibrium", "{}"),
        ("mean_game_iterations", "  mean iterations", "{:.1f}"),
    ),
    "Peer-to-peer market": (
        ("aggregator_cost", "Cost of TCL aggregators", "{:,.2f}"),
        ("mean_trading_iterations", "Mean iterations to agree", "{:.1f}"),
        ("tracking_error_percent", "TCL tracking error", "{:.2f}% of baseline"),
        ("switch_count_variance", "Variance of switch counts", "{:.2f}"),
    ),
    "Day-ahead market": (
        ("aggregator_payment", "Aggregators pay", "{:,.2f}"),
        ("generation_cost", "Generation cost", "{:,.2f}"),
        ("peak_load_mw", "Peak scheduled load", "{:.2f} MW"),
        ("dispatch_error_percent", "Worst hourly error", "{:.2f}%"),
        ("milp_gap_percent", "MILP gap", "{:.3f}%"),
        ("linear_voltage_error_pu", "Linear model's voltage error", "{:.4f} pu"),
        ("linear_import_error_kw", "Linear model's import error", "{:.1f} kW"),
        ("real_voltage_error_pu", "Real less planned voltage", "{:.4f} pu"),
    ),
    "Hubs": (
        ("hub_cost_alone", "Cost of hubs alone", "{:,.2f}"),
        ("hub_cost", "Cost of hubs", "{:,.2f}"),
        ("loss_cost", "DSO's cost of losses", "{:,.2f}"),
        ("switchings", "Switch operations", "{}"),
        ("mean_topology_passes", "Passes to a topology", "{:.1f}"),
    ),
    "Whole feeder": (
        ("traded_mwh", "Traded among peers", "{:,.2f} MWh"),
        ("import_mwh", "Feeder import", "{:,.2f} MWh"),
        ("export_mwh", "Feeder export", "{:,.2f} MWh"),
        ("loss_mwh", "Losses", "{:,.2f} MWh"),
        ("peak_import_mw", "Peak import", "{:,.2f} MW"),
        ("peak_loading_percent", "Peak loading", "{:,.1f}%"),
        ("overloaded_rounds", "Overloaded rounds", "{}"),
        ("min_vm_pu", "Lowest voltage", "{:.4f} pu"),
        ("max_vm_pu", "Highest voltage", "{:.4f} pu"),
        ("voltage_violation_rounds", "Rounds beyond a voltage limit", "{}"),
        ("min_price_per_mwh", "Lowest price", "{:,.2f} per MWh"),
        ("mean_price_per_mwh", "Mean price", "{:,.2f} per MWh"),
        ("max_price_per_mwh", "Highest price", "{:,.2f} per MWh"),
        ("unserved_mwh", "Load without supply", "{:,.3f} MWh"),
        ("failed_rounds", "Failed rounds", "{}"),
        ("in_band_percent", "Occupied rooms in band", "{:.2f}%"),
        ("too_warm_percent", "  too warm", "{:.2f}%"),
        ("too_cold_percent", "  too cold", "{:.2f}%"),
        ("mean_above_setpoint_c", "Mean room less setpoint", "{:+.2f} °C"),
    ),
}
Rows = list[tuple[str, str]]


def sections(summary: dict[str, Any]) -> dict[str, Rows]:
    """A run of one market has a single section, with no title."""
    filled: dict[str, Rows] = {}
    for title, labels in SECTIONS.items():
        for key, label, form in labels:
            if isinstance(value := summary.get(key), dict):
                parts = [(f"{label}, {name}", form.format(part)) for name, part in value.items()]
                filled.setdefault(title, []).extend(parts)
            elif value is not None:
                filled.setdefault(title, []).append((label, form.format(value)))
    events = ", ".join(f"{count} {kind}" for kind, count in summary["events"].items())
    filled.setdefault("Whole feeder", []).append(("Events", events or "none"))
    return filled if len(filled) > 2 else {"": [row for rows in filled.values() for row in rows]}


def labelled(summary: dict[str, Any]) -> Rows:
    return [row for rows in sections(summary).values() for row in rows]


def describe(summary: dict[str, Any]) -> str:
    width, blocks = max(len(label) for label, _ in labelled(summary)), []
    for title, rows in sections(summary).items():
        lines = [f"{label:<{width}}  {value}" for label, value in rows]
        blocks.append("\n  ".join([title, *lines]) if title else "\n".join(lines))
    return "\n\n".join(blocks)
