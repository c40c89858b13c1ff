"""The summary in words."""

from typing import Any

from gridbazaar.analysis.headlines import dayahead, hubs, lem, microgrid, p2p

# Key, label and format of each figure that is printed.
SECTIONS = {
    "Real-time market": lem.LABELS,
    "Microgrid": microgrid.LABELS,
    "Peer-to-peer market": p2p.LABELS,
    "Day-ahead market": dayahead.LABELS,
    "Hubs": hubs.LABELS,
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
