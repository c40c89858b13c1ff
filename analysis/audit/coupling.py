"""Checks of what ties markets together: one bill for each kWh, and the prices that feed back."""

import numpy as np
import pandas as pd

from gridbazaar.analysis.audit.findings import Findings
from gridbazaar.analysis.audit.money import check_bills_at_bus_prices
from gridbazaar.analysis.audit.stretch import KEYS, Stretch
from gridbazaar.analysis.audit.supply import supply_price


def check_closed_books(stretch: Stretch, findings: Findings) -> None:
    """Where a market prices every bus, each meter's bills in all markets add up to its reading."""
    if (closer := stretch.run.manifest.get("priced_by")) is None:
        return
    prices = stretch.of_market("prices", closer)
    set_per_mwh = prices[prices.cleared].groupby("round").energy_per_mwh.first()
    wholesale = supply_price(stretch, stretch["feeder"].set_index("round").import_mw, set_per_mwh)
    check_bills_at_bus_prices(stretch, closer, wholesale, findings)

    rounds = sorted({*stretch.recorded("ledger")} & {*stretch.recorded("history")})
    meters = stretch.powers()[stretch.powers()["round"].isin(rounds)]
    metered_kw = meters.groupby(["round", meters.agent_id.map(stretch.payers)]).power_kw.sum()
    billed_kwh = stretch["ledger"].groupby(KEYS).energy_kwh.sum()
    rows = pd.concat([metered_kw, billed_kwh], axis=1).fillna(0).reset_index()
    rows = rows[rows["round"].isin(rounds)].join(stretch["feeder"].set_index("round"), on="round")
    kind = rows.agent_id.map(stretch.agents.kind)
    due_kw = np.select(
        [kind == "wholesale", kind == "dso"],
        [-1000 * rows.import_mw, 1000 * rows.loss_mw.fillna(0)],
        rows.power_kw,
    )
    error_kwh = rows.energy_kwh - due_kw * stretch.hours
    findings.check("Each kWh is billed once", rows[KEYS], error_kwh, 1e-5, "kWh")


def check_feedback(stretch: Stretch, findings: Findings) -> None:
    run = stretch.run
    if "commitments" not in run.tables:
        return
    prices = stretch.of_market("prices", run.manifest["priced_by"])
    dlmp = prices.set_index(["round", "bus"]).price_per_mwh.rename("dlmp")

    def with_dlmp(kind: str) -> pd.DataFrame:
        rows = stretch[f"history_{kind}"].join(stretch.agents.bus, on="agent_id")
        return rows.join(dlmp, on=["round", "bus"])

    if stretch.markets("p2p"):
        rows = with_dlmp("tcl_aggregator")
        due = rows.dlmp + stretch.setting(rows.agent_id, "contract_markup_per_mwh")
        error = rows.contract_price_per_mwh - due
        findings.check("Contracts are at the DLMP", rows[KEYS], error, 1e-9, "per MWh")
    for market in stretch.markets("microgrid").values():
        rows = with_dlmp("dno").dropna(subset="dlmp_per_mwh")
        rows = rows[~stretch.has_strategy(rows.agent_id)]
        day_ahead = rows.day_ahead_per_mwh
        markup, markdown = (
            (market[key] * day_ahead.abs()).clip(lower=market["least_margin_per_mwh"])
            for key in ("buy_markup", "sell_markdown")
        )
        error = (rows.buy_price_per_mwh - np.maximum(day_ahead, rows.dlmp) - markup).abs()
        error += (rows.sell_price_per_mwh - np.minimum(day_ahead, rows.dlmp) + markdown).abs()
        findings.check(
            "The microgrid's tariff follows the DLMP", rows[KEYS], error, 1e-9, "per MWh"
        )
