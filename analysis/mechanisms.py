"""What a sweep adds to compare mechanisms: the distance from `central`, and who pays."""

from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from gridbazaar.analysis.folder import RunFolder, pieces
from gridbazaar.analysis.headlines.homes import homes_of

ABOVE_CENTRAL = "above_central_percent"
OWNERS = {
    "none": "with no device",
    "hvac": "with a heat pump",
    "ev": "with an EV",
    "battery": "with a battery",
    "water_heater": "with a water heater",
    "pv": "with PV",
}
# Column, label and format of each row of the table.
ROWS = (
    ("peak_loading_percent", "Peak loading (%)", ".1f"),
    ("overloaded_rounds", "Overloaded rounds", ".4g"),
    ("min_vm_pu", "Lowest voltage (pu)", ".3f"),
    ("max_vm_pu", "Highest voltage (pu)", ".3f"),
    ("max_voltage_unbalance_percent", "Highest unbalance (%)", ".2f"),
    ("voltage_violation_rounds", "Rounds beyond a voltage limit", ".4g"),
    ("system_cost", "System cost", ",.2f"),
    (ABOVE_CENTRAL, "  above central (%)", "+z.2f"),
    ("in_band_percent", "Rooms in band (%)", ".2f"),
    ("discomfort_c_h", "Discomfort (°C h)", ",.2f"),
    ("ev_shortfall_kwh", "EV shortfall (kWh)", ",.1f"),
    ("cold_water_kwh", "Cold water (kWh)", ",.1f"),
    ("shed_mwh", "Load shed (MWh)", ",.3f"),
    ("homes_without", "Homes that went without", ".4g"),
    ("mean_home_bill", "Mean bill of a home", ",.2f"),
    *((f"mean_bill.{kind}", f"  {words}", ",.2f") for kind, words in OWNERS.items()),
    ("dso_surplus", "The DSO's surplus", ",.2f"),
)


def bills(run: RunFolder) -> pd.DataFrame:
    """By home, its `bill` and whether it is among each of `OWNERS`. Empty for a thinned ledger."""
    homes = homes_of(run)
    sums = [
        piece.select(["agent_id", "amount"]).to_pandas().groupby("agent_id").amount.sum()
        for piece in (pieces(run, "ledger") if "ledger" in run.tables else ())
        if piece.num_rows
    ]
    if not sums or run.scenario["record"]["every_rounds"] > 1:
        return pd.DataFrame(columns=["bill", *OWNERS])
    owns = {kind: [kind in (own or ("none",)) for own in homes.devices] for kind in OWNERS}
    paid = -pd.concat(sums).groupby(level=0).sum().reindex(homes.index, fill_value=0.0)
    return pd.DataFrame({"bill": paid, **owns})


def who_pays(run: RunFolder) -> dict[str, Any]:
    """A home counts once for each kind of device that it owns."""
    homes, agents = bills(run), run.table("agents")
    totals = run.table("totals", where={"population": agents.population[agents.kind == "dso"]})
    means = {kind: homes.bill[homes[kind]].mean() for kind in OWNERS if homes[kind].any()}
    return {"mean_bill": means, "dso_surplus": totals.amount.sum()}


def against_central(results: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """Each case beside the `central` one that has its seed and its other settings."""
    kind = next((key for key in keys if _is_central(results, key).any()), None)
    if kind is None or "system_cost" not in results:
        return results
    alike = [results[key] for key in (*keys, "seed") if key != kind]
    least = results.system_cost.where(_is_central(results, kind)).groupby(alike).transform("mean")
    return results.assign(**{ABOVE_CENTRAL: 100 * (results.system_cost - least) / least.abs()})


def remarks(results: pd.DataFrame) -> Iterator[str]:
    """What a reader needs, lest the table mislead."""
    if "mean_home_bill" not in results:
        return
    if results[["overloaded_rounds", "voltage_violation_rounds"]].any(axis=None):
        yield (
            "System cost puts no price on a broken limit, so a mechanism that breaks one can cost "
            "less than central, which keeps them."
        )
    if ABOVE_CENTRAL in results and (results[ABOVE_CENTRAL].abs() > 100).any():
        yield (
            "Export can bring central's cost near zero, and a percentage of it then means little. "
            "Compare the system costs themselves."
        )
    if results.columns.str.startswith("mean_bill.").any():
        yield "A home counts in the bills once for each kind of device that it owns."
    else:
        yield "Bills by device need the whole ledger, which [record] has thinned."
    yield "The DSO's surplus, from charges, margins and congestion, is not paid back to the homes."


def _is_central(results: pd.DataFrame, key: str) -> pd.Series:
    return (results[key] == "central") & key.startswith("markets.") & key.endswith(".kind")
