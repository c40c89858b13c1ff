"""The text of `gridbazaar explain`: why a bus had its price in a round."""

from collections.abc import Iterator
from typing import Any

import networkx as nx
import pandas as pd

from gridbazaar.analysis.folder import RunFolder, require_round
from gridbazaar.analysis.topology import Topology
from gridbazaar.environment.errors import InputError, suggest

_PARTS = {
    "energy_per_mwh": "energy, at the wholesale price",
    "loss_per_mwh": "losses that one more kW here would cause",
    "congestion_per_mwh": "congestion: limits on lines, transformers or import",
    "voltage_per_mwh": "voltage limits",
}
_ROUNDING_KW = 1e-6
_MOST_LINES = 8


def explain(run: RunFolder, bus: int, round_: int) -> str:
    require_round(run, round_)
    prices = run.table("prices", where={"round": round_})
    if bus not in prices.bus.to_numpy():
        priced = list(map(str, sorted(set(prices.bus))))
        raise InputError(
            f"{run.path}: no market priced bus {bus} in round {round_}. "
            + (suggest("", priced) if priced else "")
        )
    now = run.table("environment", where={"round": round_}).iloc[0]
    lines = []
    for price in prices[prices.bus == bus].itertuples():
        lines.append(
            f"Bus {bus} had a price of {price.price_per_mwh:,.2f} per MWh in round {round_} "
            f"({now.time:%Y-%m-%d %H:%M}) of market {price.market}."
        )
        kind = run.scenario["markets"][price.market]["kind"]
        if price.cleared:
            lines += _REASONS.get(kind, _own_rule)(run, price)
        else:
            lines.append("The market had no result for this bus, so its fallback price was paid.")
        lines.append("")
    lines.append(f"The round's wholesale price was {now.wholesale_per_mwh:,.2f} per MWh.")
    if abs(now.forecast_per_mwh - now.wholesale_per_mwh) >= 0.005:
        lines.append(f"A day ahead, {now.forecast_per_mwh:,.2f} was expected.")
    active = run.table("disturbances", where={"round": round_})
    lines += [f"Disturbance {each.name}: {each.kind}." for each in active.itertuples()]
    events = run.table("events", where={"round": round_}).query("kind != 'notice'")
    return "\n".join(lines + [f"Event {e.kind}: {e.detail}." for e in events.itertuples()])


def _rows(run: RunFolder, table: str, price: Any) -> pd.DataFrame:
    return run.table(table, where={"round": price.round, "market": price.market})


def _network_price(run: RunFolder, price: Any) -> Iterator[str]:
    hourly = run.scenario["markets"][price.market]["kind"] == "dayahead"
    yield f"It is the cost of serving one more kW there{', as planned for the hour' * hourly}:"
    for column, meaning in _PARTS.items():
        yield f"  {round(getattr(price, column), 2) + 0.0:>10,.2f}  {meaning}"
    limits = _rows(run, "limits", price).query("shadow_price > 0")
    yield ""
    if limits.empty:
        yield "No limit bound, so the main grid was the marginal supplier and set the price."
        return
    reached = max(abs(price.congestion_per_mwh), abs(price.voltage_per_mwh)) >= 0.005
    yield (
        "Limits that bound:" if reached else "Limits bound, but load at this bus hardly moves them:"
    )
    topology = Topology(run)
    for limit in _nearest_first(limits, topology, price.bus)[:_MOST_LINES]:
        step = 0.01 if limit.unit == "pu" else 1
        yield (
            f"  {topology.name(limit.kind, limit.element)} at {limit.bound:g} {limit.unit}; "
            f"easing it is worth {limit.shadow_price * step:,.2f} an hour "
            f"for each {step:g} {limit.unit}"
        )
    if len(limits) > _MOST_LINES:
        yield f"  and {len(limits) - _MOST_LINES} more, further from this bus"
    yield from _marginal_blocks(run, price)


def _nearest_first(limits: pd.DataFrame, topology: Topology, bus: int) -> list[Any]:
    """By the number of branches between each limit and the bus."""
    graph = nx.Graph(list(topology.ends.values()))
    graph.add_node(bus)
    hops = nx.single_source_shortest_path_length(graph, bus)

    def distance(limit: Any) -> float:
        table = "trafo" if limit.kind == "transformer" else limit.kind
        buses = topology.ends.get((table, limit.element), (limit.element,))
        return float(min(hops.get(each, len(hops)) for each in buses))

    return sorted(limits.itertuples(), key=distance)


def _marginal_blocks(run: RunFolder, price: Any) -> Iterator[str]:
    """A block that clears in part, away from any ramp limit, sets the price at its own bus."""
    bids = _rows(run, "bids", price)
    yield ""
    if bids.empty:
        yield "The bids of this round were not recorded."
        return
    marginal = bids[
        (bids.cleared_kw > bids.min_kw.fillna(0) + _ROUNDING_KW)
        & (bids.cleared_kw < bids.max_kw.fillna(bids.quantity_kw) - _ROUNDING_KW)
    ]
    if marginal.empty:
        yield "No block cleared in part: the price is between two steps, or reactive power set it."
        return
    groups = sorted(
        marginal.groupby(["bus", "side", "price_per_mwh"]),
        key=lambda group: abs(group[0][2] - price.price_per_mwh),
    )
    yield "Marginal bids, which cleared in part; those nearest this price first:"
    for (bus, side, per_mwh), blocks in groups[:_MOST_LINES]:
        yield (
            f"  {_who(blocks.agent_id)} at bus {bus}, to {side} at {per_mwh:,.2f}: "
            f"{blocks.cleared_kw.sum():,.1f} of {blocks.quantity_kw.sum():,.1f} kW cleared"
        )
    if len(groups) > _MOST_LINES:
        yield f"  and {len(groups) - _MOST_LINES} more"


def _own_rule(run: RunFolder, price: Any) -> Iterator[str]:
    yield f"Your own rule set it: {run.scenario['markets'][price.market]['kind']}."
    yield from _marginal_blocks(run, price)


def _microgrid_price(run: RunFolder, price: Any) -> Iterator[str]:
    mgo = run.table("history_mgo", where={"round": price.round})
    if mgo.empty:
        yield "The MGO's state in this round was not recorded."
        return
    state = mgo.iloc[0]
    if not state.shortage_kw > 0:
        yield (
            f"Households used {state.surplus_kw:,.1f} kW less than they had bought a day ahead, "
            "so there was no curtailment market. This is what the DNO paid for the surplus."
        )
        return
    yield (
        f"Households needed {state.shortage_kw:,.1f} kW more than they had bought a day ahead. "
        f"Curtailed HVACs covered {state.curtailed_kw:,.1f} kW, against the DNO's price of "
        f"{state.buy_price_per_mwh:,.2f}."
    )
    sold = _rows(run, "bids", price).query("cleared_kw > 0")
    if len(sold):
        last = sold[sold.price_per_mwh == sold.price_per_mwh.max()]
        yield (
            f"The dearest offer that was needed set the price: {last.price_per_mwh.max():,.2f}, "
            f"from {_who(last.agent_id)}."
        )
    for game in _rows(run, "games", price).itertuples():
        yield f"{game.players} players took {game.iterations} iterations, ending in {game.outcome}."


def _peer_price(run: RunFolder, price: Any) -> Iterator[str]:
    agents = run.table("agents", where={"bus": price.bus, "kind": ["tcl_aggregator", "hub"]})
    for peer in agents.itertuples():
        yield (
            "It is the hour's day-ahead wholesale price, at which a hub buys from the main grid. "
            f"Trades are paid for by the day's bargain. {peer.agent_id} had:"
            if peer.kind == "hub"
            else f"It is what one more kW was worth to {peer.agent_id}, which had:"
        )
        state = run.table(
            f"history_{peer.kind}", where={"round": price.round, "agent_id": peer.agent_id}
        )
        for column, meaning in _SOURCES.items():
            if column in state and len(state):
                yield f"  {state[column].iloc[0]:>10,.1f}  {meaning}"
    trades = _rows(run, "trades", price)
    trades = trades[trades.seller.isin(agents.agent_id) | trades.buyer.isin(agents.agent_id)]
    yield "" if len(trades) else "It traded with no peer."
    for trade in trades.itertuples():
        yield (
            f"{trade.seller} sold {trade.quantity_kw:,.1f} kW to {trade.buyer}, "
            f"valued at {trade.price_per_mwh:,.2f} per MWh."
        )


def _who(agent_ids: pd.Series) -> str:
    names = agent_ids.unique()
    return ", ".join(names[:2]) + (f" and {len(names) - 2:,} more" if len(names) > 2 else "")


_SOURCES = {
    "generator_kw": "kW from its generator",
    "contract_kw": "kW from its contract",
    "contract_price_per_mwh": "per MWh under that contract",
    "chp_electric_kw": "kW from its CHP unit",
    "battery_discharge_kw": "kW from its battery",
    "import_kw": "kW from the main grid",
}
_REASONS = {
    "lem": _network_price,
    "dayahead": _network_price,
    "microgrid": _microgrid_price,
    "p2p": _peer_price,
    "hubs": _peer_price,
}
