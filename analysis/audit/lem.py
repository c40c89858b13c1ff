"""Checks of the real-time market.

Together the first two are the optimality conditions: each block is on the right side of its price,
and each price is the marginal cost in the referee, given shadow prices on limits that really bind.
"""

import numpy as np
import pandas as pd

from gridbazaar.analysis.audit.findings import Findings
from gridbazaar.analysis.audit.flows import check_within_limits, rents_per_h
from gridbazaar.analysis.audit.opendss import OpenDSSReferee
from gridbazaar.analysis.audit.referee import Referee
from gridbazaar.analysis.audit.stretch import BUSES, Stretch
from gridbazaar.analysis.audit.supply import is_shaped, supply_price
from gridbazaar.environment.arrays import stream

_WATTS_KW = 0.002  # less than a watt sets no price
_PRICE_PERCENT = 0.5


def check_local_market(
    stretch: Stretch, referee: Referee | OpenDSSReferee, findings: Findings
) -> None:
    for name, settings in stretch.markets("lem").items():
        prices, bids, limits = (stretch.of_market(t, name) for t in ("prices", "bids", "limits"))
        cap = settings["price_cap_per_mwh"]
        _check_rounds(stretch, name, prices, findings)
        _check_blocks(stretch, prices, bids, cap, findings)
        _check_shedding(stretch, name, bids, cap, findings)
        planned_mw = {}
        for round_, at_buses in prices[prices.cleared].groupby("round"):
            lines = stretch["lines"][stretch["lines"]["round"] == round_]
            binding = limits[limits["round"] == round_]
            relaxed = round_ in stretch.rounds_with("limit_relaxed")
            planned_mw[round_] = _check_marginal_cost(
                referee, at_buses, binding, lines, cap, relaxed, findings
            )
        _check_energy_price(stretch, prices, pd.Series(planned_mw, dtype=float), findings)


def _check_rounds(stretch: Stretch, market: str, prices: pd.DataFrame, findings: Findings) -> None:
    rows = stretch["buses"][BUSES].merge(prices, how="left")
    failed = rows["round"].isin(stretch.rounds_with("clearing_failed", f"{market}: "))
    wrong = rows.cleared != ~failed
    findings.check("Each round is cleared or marked", rows[BUSES], wrong, 0)


def _check_energy_price(
    stretch: Stretch, prices: pd.DataFrame, planned_mw: pd.Series, findings: Findings
) -> None:
    """It lies on the supply curve at the planned import, or in a failed round at the real one."""
    real_mw = stretch["feeder"].set_index("round").import_mw
    stated = prices[prices.cleared].groupby("round").energy_per_mwh.first()
    due = supply_price(stretch, planned_mw.reindex(real_mw.index).fillna(real_mw), stated, 5e-5)
    unfounded = stretch.rounds_with("wholesale_price_missing") | stretch.rounds_with(
        "supply_beyond_cap"
    )
    due = due.mask(due.index.isin(unfounded) & due.index.isin(stated.index), stated)
    live = prices[prices.cleared | ~prices["round"].isin(stated.index)]
    paid = live.energy_per_mwh.where(live.cleared, live.price_per_mwh)
    slope = stretch.run.scenario["prices"].get("slope_per_mwh_per_mw", 0.0)
    allowed = 1e-4 * (1 + slope) if is_shaped(stretch) else 1e-9
    where, error = live[BUSES], paid - live["round"].map(due)
    findings.check("Energy is priced at wholesale", where, error, allowed, "per MWh")


def _check_shedding(
    stretch: Stretch, market: str, bids: pd.DataFrame, cap: float, findings: Findings
) -> None:
    stated = stretch.of_market("clearings", market).set_index("round")
    stated = stated[stated.index.isin(stretch.recorded("bids"))]
    for column, side, sign in (("shed_kw", "buy", 1), ("cut_kw", "sell", -1)):
        own = bids[bids.side == side]
        firm_kw = own.max_kw.fillna(own.quantity_kw).where(
            sign * own.price_per_mwh >= cap, own.min_kw.fillna(0)
        )
        lost_kw = (firm_kw - own.cleared_kw).clip(lower=0).groupby(own["round"]).sum()
        error_kw = stated[column] - lost_kw.reindex(stated.index, fill_value=0)
        where = stated.index.to_frame()
        findings.check("What was cut follows from the awards", where, error_kw, 0.05, "kW")


def _check_blocks(
    stretch: Stretch, prices: pd.DataFrame, bids: pd.DataFrame, cap: float, findings: Findings
) -> None:
    at_buses = prices[prices.cleared].rename(columns={"price_per_mwh": "dlmp"})
    columns = ["round", "bus", "dlmp", "reactive_per_mvarh"]
    bids = bids.merge(at_buses[columns], on=BUSES)
    where = bids[["round", "agent_id", "block"]]
    sign = np.where(bids.side == "buy", 1, -1)
    least_kw, most_kw = bids.min_kw.fillna(0), bids.max_kw.fillna(bids.quantity_kw)
    outside_kw = np.maximum(-bids.cleared_kw, bids.cleared_kw - most_kw).clip(lower=0)
    findings.check("Awards lie within their blocks", where, outside_kw, 1e-5, "kW")

    # At the cap the true price is not recorded, only that it is at least so high.
    faced = bids.dlmp + bids.kvar_per_kw * bids.reactive_per_mvarh
    highest, lowest = faced.where(bids.dlmp < cap, np.inf), faced.where(bids.dlmp > -cap, -np.inf)
    best, worst = np.where(sign > 0, lowest, highest), np.where(sign > 0, highest, lowest)
    forced = bids.cleared_kw < least_kw - _WATTS_KW
    value = np.where(forced, sign * cap, bids.price_per_mwh.clip(-cap, cap))
    missed = np.where(bids.cleared_kw < most_kw - _WATTS_KW, sign * (value - worst), 0)
    taken = np.where(bids.cleared_kw > least_kw + _WATTS_KW, sign * (best - value), 0)
    regret = np.maximum(missed, taken).clip(min=0)
    findings.check("Blocks clear by their price", where, regret, 1e-3, "per MWh")

    cut_kw = (most_kw - bids.cleared_kw)[(sign > 0) & (bids.price_per_mwh >= cap)]
    cut_kw = cut_kw.groupby(bids["round"]).sum()
    cut_kw = cut_kw[~cut_kw.index.isin(stretch.rounds_with("load_shed"))]
    findings.check("No load is shed unreported", cut_kw.index.to_frame(), cut_kw, 0.01, "kW")

    heard = at_buses["round"].isin(
        set(stretch.recorded("bids")) - stretch.rounds_with("bids_missing")
    )
    planned = at_buses[heard].set_index(BUSES).planned_mw
    awarded_kw = (sign * bids.cleared_kw).groupby([bids["round"], bids.bus]).sum()
    committed_kw = stretch["commitments"].groupby(BUSES).power_kw.sum()
    booked_kw = sum(kw.reindex(planned.index, fill_value=0) for kw in (awarded_kw, committed_kw))
    error_kw = 1000 * planned - booked_kw
    findings.check("Awards add up to the plan", planned.index.to_frame(), error_kw, 1e-4, "kW")


def _check_marginal_cost(
    referee: Referee | OpenDSSReferee,
    prices: pd.DataFrame,
    binding: pd.DataFrame,
    lines: pd.DataFrame,
    cap: float,
    relaxed: bool,
    findings: Findings,
) -> float:
    """Nudge every bus at once, in a random direction, so that two power flows test all prices.

    A round that is marked as `relaxed` may pass the limits that it priced, and no others. Returns
    the import of the plan.
    """
    round_, here = int(prices["round"].iloc[0]), prices[["round"]].iloc[:1]
    step_mw = 1e-3 * min(prices.planned_mw.abs().mean(), referee.weakest_line_mva)
    step_mw = max(step_mw, 1e-6 if relaxed else 1e-5)  # a passed limit bends the cost more sharply
    active, reactive = stream(0, "audit", round_).choice([-1.0, 1.0], (2, len(prices)))
    active[prices.price_per_mwh.abs() >= cap] = 0
    keys = pd.MultiIndex.from_frame(binding[list(referee.limit_keys)])
    stated = active @ prices.price_per_mwh + reactive @ prices.reactive_per_mvarh
    # The cap hides how high a passed limit drives the prices, but the reactive ones show it.
    hidden = prices.reactive_per_mvarh.abs().mean() * relaxed
    mean_per_mwh = max(prices.price_per_mwh.abs().mean(), hidden, 1.0)
    # A nudge must be small beside the flow at each limit, so it shrinks while that matters.
    error_percent = np.inf
    for nudge_mw in (step_mw, step_mw / 10, step_mw / 100, step_mw / 1000):
        costs, states, import_mw = [], [], 0.0
        for step in (nudge_mw, -nudge_mw):
            p_mw, q_mvar = prices.planned_mw + step * active, prices.planned_mvar + step * reactive
            if not referee.solve(round_, prices.bus, p_mw, q_mvar, lines):
                findings.check(f"{referee.name} solves the round", here, True, 0)
                return np.nan
            import_mw += referee.import_mw / 2
            states.append(referee.limits())
            rent = rents_per_h(referee, states[-1], binding).sum()
            costs.append(prices.energy_per_mwh.iloc[0] * referee.import_mw + rent)
        error = stated - (costs[0] - costs[1]) / (2 * nudge_mw)
        before_percent, error_percent = error_percent, 100 * error / mean_per_mwh
        if min(abs(error_percent), abs(error_percent - before_percent)) <= _PRICE_PERCENT:
            break
    unit = "% of the mean price"
    findings.check("Prices are marginal costs", here, error_percent, _PRICE_PERCENT, unit)

    planned = (states[0] + states[1]) / 2
    if relaxed:
        priced = planned.index.isin(keys[binding.shadow_price.to_numpy() > 0])
        # One end of a line stands for the other, which carries the same current.
        by_element = planned.excess.clip(lower=0).where(priced, 0.0).groupby(["kind", "element"])
        planned["excess"] -= by_element.transform("max")
    check_within_limits("The plan keeps every limit", round_, planned, findings)
    room = planned.reindex(keys)
    room_percent = 100 * room.excess / room.bound.abs().clip(lower=0.01)
    room_percent = np.where(binding.shadow_price < 0, np.nan, room_percent)
    where = binding[["round", "kind", "element"]]
    findings.check("Priced limits bind", where, room_percent, 0.5, "%")
    return import_mw
