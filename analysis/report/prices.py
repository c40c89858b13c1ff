"""Figures of prices and of the bids behind them."""

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from gridbazaar.analysis.folder import main_prices
from gridbazaar.analysis.report.scene import PRICE, Scene, Section, chart, steps
from gridbazaar.kernel.tables import PRICE_PARTS

_MOST_CELLS, _MOST_STEPS = 150_000, 2000


def heatmap(scene: Scene) -> Section | None:
    prices = scene.prices
    if scene.has_one_price:
        return None
    group = -(-prices.size // _MOST_CELLS)
    prices = prices.groupby(prices.index // group * group).max()
    cells = go.Heatmap(
        x=scene.times(prices.index, group / 2),
        y=prices.columns.astype(str),
        z=prices.T.to_numpy(np.float32),
        colorscale="Viridis",
        colorbar={"title": {"text": PRICE}},
        hovertemplate="Bus %{y}, %{x}: %{z:,.2f} per MWh<extra></extra>",
    )
    height = int(np.clip(200 + 6 * prices.shape[1], 260, 560))
    figure = chart(
        [cells], scene.time_title, "Bus (index)", height, yaxis_type="category", yaxis_nticks=20
    )
    note = "A vertical band is a price that all buses share; a horizontal streak is a local one."
    note += f" Each cell is the highest of {group} rounds." * (group > 1)
    return Section("Prices by bus and time", note, figure)


def price_parts(scene: Scene, bus: int | None = None) -> Section | None:
    if scene.prices.empty or (bus is not None and bus not in scene.prices):
        return None
    which = "" if bus is not None or scene.has_one_price else ", the dearest on average"
    bus = int(scene.prices.mean().fillna(-np.inf).idxmax()) if bus is None else bus
    rows = (
        scene.run.table("prices", where={"bus": bus, **main_prices(scene.run)})
        .groupby("round")
        .mean(numeric_only=True)
    )
    times = scene.times(rows.index)
    parts = [part for part in PRICE_PARTS if rows[f"{part}_per_mwh"].abs().max() > 1e-6]
    if split := set(parts) - {"energy"}:
        middles = scene.times(rows.index, 0.5)
        traces = [go.Bar(x=middles, y=rows[f"{p}_per_mwh"], name=p.capitalize()) for p in parts]
    else:
        wholesale = scene.environment.wholesale_per_mwh[rows.index]
        traces = [
            steps(times, rows.price_per_mwh, "Market"),
            steps(times, wholesale, "Wholesale", line_dash="dot"),
        ]
    figure = chart(traces, scene.time_title, PRICE, barmode="relative", bargap=0, showlegend=True)
    figure.update_traces(marker_line_width=0, selector={"type": "bar"})
    note = "The parts add up to the price." if split else "This price has no network parts."
    return Section(f"The price at bus {bus}{which}", note, figure)


def markets(scene: Scene) -> Section | None:
    """Each market's price at its dearest bus."""
    rows = scene.run.table("prices", columns=["round", "market", "price_per_mwh"])
    highest = rows.groupby(["round", "market"]).price_per_mwh.max().unstack()
    if highest.shape[1] < 2:
        return None
    times, wholesale = scene.times(highest.index), scene.environment.wholesale_per_mwh
    traces = [steps(times, highest[name], name) for name in highest]
    traces.append(
        steps(times, wholesale[highest.index], "Wholesale", line={"dash": "dot", "color": "black"})
    )
    note = "Each at its dearest bus."
    if closer := scene.run.manifest.get("priced_by"):
        note += f" The other figures of prices and bids are those of {closer}."
    return Section("The markets' prices", note, chart(traces, scene.time_title, PRICE))


def curves(scene: Scene) -> Section | None:
    round_ = scene.round
    columns = ["side", "price_per_mwh", "quantity_kw", "cleared_kw"]
    bids = scene.run.table(
        "bids", where={"round": round_, **main_prices(scene.run)}, columns=columns
    )
    if bids.empty or round_ not in scene.prices.index:
        return None
    paid = scene.prices.loc[round_]
    traces = [
        _curve(bids[bids.side == side], name, side == "sell")
        for side, name in (("buy", "Demand"), ("sell", "Supply"))
        if (bids.side == side).any()
    ]
    span_kw = [0, max(trace.x[-1] for trace in traces)]
    levels = {
        "Wholesale price": scene.environment.wholesale_per_mwh[round_],
        "Highest price paid": paid.max(),
    }
    for (name, level), dash in zip(levels.items(), ("dot", "dash"), strict=True):
        traces.append(steps(span_kw, [level] * 2, name, line_dash=dash, line_width=1))
    # Load that must be served bids the price cap, which would flatten everything else.
    caps = [m.get("price_cap_per_mwh", np.inf) for m in scene.run.scenario["markets"].values()]
    seen = [
        *bids.price_per_mwh[bids.price_per_mwh < min(caps)].agg(["min", "max"]).dropna(),
        *levels.values(),
        0,
    ]
    margin = 0.1 * (max(seen) - min(seen)) or 1
    figure = chart(
        traces, "Quantity (kW)", PRICE, yaxis_range=[min(seen) - margin, max(seen) + margin]
    )
    figure.update_xaxes(tickformat=",")
    note = (
        "The bids of all buses together. The main grid's own supply is not drawn, demand at the "
        "price cap runs off the top, and limits can hold a bus's price away from any crossing."
    )
    if scene.run.manifest.get("priced_by") and len(scene.run.scenario["markets"]) > 1:
        note += " Load that other markets settled is not drawn either."
    title = "Supply and demand" if (bids.side == "buy").any() else "Supply"
    return Section(
        f"{title} in {scene.when(round_)}",
        note,
        figure,
    )


def _curve(bids: pd.DataFrame, name: str, rising: bool) -> go.Scatter:
    total_kw = bids.groupby("price_per_mwh").quantity_kw.sum().sort_index(ascending=rising).cumsum()
    total_kw = total_kw.iloc[:: -(len(total_kw) // _MOST_STEPS + 1)].iloc[::-1]
    return steps([0, *total_kw], [*total_kw.index, total_kw.index[-1]], name)
