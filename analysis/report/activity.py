"""Figures of what agents and devices did."""

import pandas as pd
import plotly.graph_objects as go

from gridbazaar.analysis.folder import column_names
from gridbazaar.analysis.report.scene import COLOURS, Scene, Section, chart, evenly, literal, steps
from gridbazaar.analysis.units import unit_of

_MOST_ROOMS, _MOST_POPULATIONS = 12, 7


def power(scene: Scene) -> Section:
    feeder, totals = scene.run.table("feeder").set_index("round"), scene.run.table("totals")
    kinds = scene.agents.drop_duplicates("population").set_index("population").kind
    totals = totals[~totals.population.map(kinds).isin(["wholesale", "dso", "dno", "mgo"])]
    name = totals.population
    if name.nunique() > _MOST_POPULATIONS:
        name = name.map(kinds)
    hours = scene.run.scenario["time"]["step_minutes"] / 60
    mw = totals.groupby(["round", name]).energy_kwh.sum().unstack() / hours / 1000
    traces = [steps(scene.times(mw.index), mw[n], n) for n in mw if mw[n].abs().max() > 1e-9]
    dwarfs = bool(traces) and feeder.import_mw.abs().max() > 4 * mw.abs().max(axis=None)
    traces.append(
        steps(
            scene.times(feeder.index),
            feeder.import_mw,
            "Feeder import",
            line_color="black",
            visible="legendonly" if dwarfs else True,
        )
    )
    note = (
        "Billed power: load is positive and generation negative. Click a name to show or hide it."
    )
    figure = chart(traces, scene.time_title, "Power (MW)", showlegend=True)
    return Section("Load and generation", note, figure)


def rooms(scene: Scene) -> Section | None:
    """A few rooms over one day, so that the figure's cost does not grow with the run."""
    run, per_day = scene.run, max(1440 // scene.run.scenario["time"]["step_minutes"], 1)
    day = range(first := scene.round // per_day * per_day, first + per_day)
    histories = [
        t for t in run.tables if t.startswith("history_") and "min_c" in column_names(run, t)
    ]
    columns = ["round", "agent_id", "indoor_c", "min_c", "max_c", "on"]
    traces = []
    for table in histories:
        agents = evenly(
            scene.agents.index[scene.agents.kind == table[8:]], _MOST_ROOMS // len(histories)
        )
        rows = run.table(table, where={"round": day, "agent_id": agents}, columns=columns)
        for agent_id, room in rows.groupby("agent_id", sort=False):
            percent = (
                100 * (room.indoor_c - room.min_c) / (room.max_c - room.min_c).clip(lower=1e-9)
            )
            traces.append(
                go.Scatter(
                    x=scene.times(room["round"], 1),
                    y=percent.where(room.on),
                    customdata=room[["indoor_c", "min_c", "max_c"]].round(2).to_numpy(),
                    hovertemplate="%{customdata[0]} °C, in %{customdata[1]} to %{customdata[2]} °C",
                    name=literal(agent_id),
                    mode="lines",
                    line_width=1.2,
                )
            )
    if not traces:
        return None
    figure = chart(traces, scene.time_title, "Place in the comfort band (%)")
    figure.add_hrect(0, 100, fillcolor=COLOURS[2], opacity=0.08, line_width=0)
    note = (
        f"One day of {len(traces)} rooms, taken evenly from the list of agents, while they are "
        "occupied. Each has its own band, which is the shaded strip; point at a line for °C."
    )
    if (scene.agents.kind == "tcl").any():
        note += " A TCL switches once a minute and can overshoot, which the summary allows for."
    return Section("Room temperatures against their bands", note, figure)


def by_unit(scene: Scene, rows: pd.DataFrame) -> list[go.Figure]:
    """A figure for each unit among a table's columns, against time."""
    numbers = rows.set_index("round").select_dtypes(["number", "bool"])
    flags, numbers = numbers.select_dtypes("bool"), numbers.astype(float).dropna(axis=1, how="all")
    units: dict[str, list[str]] = {}
    for column in numbers:
        units.setdefault(
            "1 if true" if column in flags else unit_of(column) or "count or share", []
        ).append(column)
    times = scene.times(numbers.index)
    return [
        chart(
            [steps(times, numbers[c], c) for c in columns],
            scene.time_title,
            unit,
            240,
            showlegend=True,
            margin_r=220,
        )
        for unit, columns in units.items()
    ]
