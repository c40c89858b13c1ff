"""The feeder, coloured by price, with a slider for time."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import plotly.graph_objects as go

from gridbazaar.analysis.report.scene import PRICE, Scene, Section, chart, evenly
from gridbazaar.analysis.topology import Topology

_MOST_FRAMES, _MOST_CELLS = 96, 40_000
_FULL_PERCENT = 99.0


def _full_branches(scene: Scene, rounds: list[int]) -> dict[int, list[tuple[str, int]]]:
    full: dict[int, list[tuple[str, int]]] = {}
    for name in ("lines", "transformers", "transformers3w"):
        if name in scene.run.tables:
            rows = scene.run.table(name, where={"round": rounds})
            rows, kind = rows[rows.loading_percent >= _FULL_PERCENT], rows.columns[1]
            for round_, index in zip(rows["round"], rows[kind], strict=True):
                full.setdefault(round_, []).append((kind, index))
    return full


def feeder_map(scene: Scene) -> Section:
    topology = Topology(scene.run)
    frames = int(np.clip(_MOST_CELLS // max(len(topology.ends), 1), 2, _MOST_FRAMES))
    rounds = sorted({*evenly(scene.environment.index, frames), scene.round})
    lines = dict(iter(scene.run.table("lines", where={"round": rounds}).groupby("round")))
    full = _full_branches(scene, rounds)
    buses = scene.run.table("buses", where={"round": rounds})
    vm_pu = buses.pivot(index="round", columns="bus", values="vm_pu")
    opened = {r: set(rows.line[~rows.in_service]) for r, rows in lines.items()}
    # The shown round's topology, unless an outage leaves buses out of it.
    layouts = (
        topology.layout(opened.get(r, set())) for r in (scene.round, *rounds[:1], *rounds[-1:])
    )
    places = max(layouts, key=len)
    shown = [bus for bus in places if bus in vm_pu]
    priced = [bus for bus in shown if bus in scene.prices]
    prices = scene.prices.reindex(index=rounds, columns=priced)

    def path(branches: Iterable[tuple[str, int]]) -> dict[str, list[Any]]:
        ends = [topology.ends[b] for b in branches if set(topology.ends[b]) <= places.keys()]
        points = [point for a, b in ends for point in (places[a], places[b], (None, None))]
        return {"x": [x for x, _ in points], "y": [y for _, y in points]}

    def at(chosen: list[int]) -> dict[str, list[float]]:
        return {"x": [places[b][0] for b in chosen], "y": [places[b][1] for b in chosen]}

    def state(round_: int) -> list[dict[str, Any]]:
        off = {("line", i) for i in opened.get(round_, ())}
        price = prices.loc[round_]
        notes = [
            f"Bus {bus}: {volts:.4f} pu" + (f", {price[bus]:,.2f} per MWh" if bus in price else "")
            for bus, volts in vm_pu.loc[round_, shown].items()
        ]
        return [
            path(sorted(off)),
            path(branch for branch in topology.ends if branch not in off),
            path(full.get(round_, ())),
            {"hovertext": notes},
            {"marker": {"color": price.round(2).tolist()}},
        ]

    def wires(name: str, **line: Any) -> dict[str, Any]:
        return {"name": name, "mode": "lines", "line": line, "hoverinfo": "skip"}

    colour: dict[str, Any] = {
        "colorscale": "Viridis",
        "colorbar": {"title": {"text": PRICE}, "len": 0.8},
    }
    colour |= {"size": 14 if len(shown) < 150 else 8, "showscale": bool(priced)}
    span = "whole run" if scene.has_one_price else "round shown"
    if scene.has_one_price and priced:
        colour |= {"cmin": scene.prices.min(axis=None), "cmax": scene.prices.max(axis=None)}
    styles = [
        wires("Open line", color="#aaa", width=1, dash="dot"),
        wires("In service", color="#888", width=1.5),
        wires("At its limit", color="#D55E00", width=6),
        {
            **at(shown),
            "mode": "markers+text" if len(shown) < 150 else "markers",
            "text": [f"  {bus}" for bus in shown],
            "textposition": "top right",
            "textfont": {"size": 10, "color": "#555"},
            "marker": {"color": "#888", "size": 6},
            "hoverinfo": "text",
            "showlegend": False,
        },
        {
            **at(priced),
            "mode": "markers",
            "marker": colour,
            "hoverinfo": "skip",
            "showlegend": False,
        },
    ]
    traces = [go.Scatter(s).update(now) for s, now in zip(styles, state(scene.round), strict=True)]
    jump = {"mode": "immediate", "frame": {"duration": 0, "redraw": True}}
    slider = {
        "active": rounds.index(scene.round),
        "currentvalue": {"prefix": "Showing "},
        "pad": {"t": 45},
        "minorticklen": 0,
        "steps": [
            {
                "label": f"{scene.environment.time[r]:%d %b %H:%M}",
                "method": "animate",
                "args": [[str(r)], jump],
            }
            for r in rounds
        ],
    }
    laterals = len({y for _, y in places.values()})
    figure = chart(
        traces,
        "Distance from the substation (branches)",
        "",
        int(np.clip(240 + 22 * laterals, 400, 900)),
        sliders=[slider],
        yaxis_visible=False,
        xaxis_showgrid=False,
        legend={"orientation": "h", "y": 1.0, "yanchor": "bottom"},
    )
    figure.frames = [
        {"name": str(r), "data": [{"type": "scatter", **t} for t in state(r)]} for r in rounds
    ]
    note = (
        f"A diagram, not a map. Colours span the prices of the {span}, and a small grey bus "
        "has no price. Drag the slider, or point at a bus."
    )
    return Section("The feeder", note, figure)
