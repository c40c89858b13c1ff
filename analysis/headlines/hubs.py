"""What a `hubs` market adds to the summary, and how each figure is printed."""

from typing import Any

from gridbazaar.analysis.folder import RunFolder

LABELS = (
    ("hub_cost_alone", "Cost of hubs alone", "{:,.2f}"),
    ("hub_cost", "Cost of hubs", "{:,.2f}"),
    ("loss_cost", "DSO's cost of losses", "{:,.2f}"),
    ("switchings", "Switch operations", "{}"),
    ("mean_topology_passes", "Passes to a topology", "{:.1f}"),
)


def headlines(run: RunFolder, market: str, hours: float) -> dict[str, Any]:
    costs, bargains, passes = (run.table(t) for t in ("hub_costs", "bargains", "topology_passes"))
    return {
        "hub_cost_alone": bargains.cost_alone.sum(),
        "hub_cost": costs.hub_cost.sum(),
        "loss_cost": costs.loss_cost.sum(),
        "traded_mwh": run.table("trades").quantity_kw.sum() * hours / 1000,
        "switchings": int(costs.switchings.sum()),
        "mean_topology_passes": passes.groupby("round").size().mean(),
    }
