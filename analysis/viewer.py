"""A browser view of a run, finished or still going. It reads the folder anew for each answer."""

import logging
from pathlib import Path
from typing import Any

import pandas as pd
from dash import Dash, Input, Output, State, dcc, html, no_update

from gridbazaar.analysis.explanation import explain
from gridbazaar.analysis.inspection import inspect
from gridbazaar.analysis.report import activity, exchange, prices
from gridbazaar.analysis.report.document import PLOT_CONFIG, STYLE
from gridbazaar.analysis.report.scene import Scene, Section
from gridbazaar.analysis.run import Run
from gridbazaar.analysis.summary import opening
from gridbazaar.environment.errors import InputError

_LOOPBACK = ["127.0.0.1", "localhost"]
_MOST_OPTIONS, _REFRESH_MS = 50, 3000
_PAGE = (
    '<!doctype html><html lang="en"><head>{%metas%}<title>gridbazaar</title>'
    f'<link rel="icon" href="data:,">{{%css%}}<style>{STYLE}</style></head>'
    "<body>{%app_entry%}<footer>{%config%}{%scripts%}{%renderer%}</footer></body></html>"
)


def serve(path: Path, host: str, port: int) -> None:
    from werkzeug.serving import make_server

    app = viewer(path)
    if host in _LOOPBACK:  # a web page elsewhere could otherwise reach it under a name of its own
        app.server.config["TRUSTED_HOSTS"] = _LOOPBACK
    logging.getLogger("werkzeug").setLevel(logging.WARNING)
    server = make_server(host, port, app.server, threaded=True)
    print(f"Open http://{host}:{server.server_port}/ and stop with Ctrl-C.", flush=True)
    server.serve_forever()


def viewer(path: Path) -> Dash:
    first = Run(path)
    agents = first.table("agents")
    app = Dash(
        __name__,
        index_string=_PAGE,
        title="gridbazaar",
        update_title="",
        include_assets_files=False,
    )
    app.layout = lambda: _layout(Run(path), agents)

    @app.callback(
        Output("status", "children"),
        Output("round", "max"),
        Output("stored", "data"),
        Output("tick", "disabled"),
        Input("tick", "n_intervals"),
        State("stored", "data"),
    )
    def refresh(_: Any, stored: int) -> Any:
        run = Run(path)
        done = run.manifest["rounds_done"]
        news = no_update if done == stored else done
        return opening(run), max(done - 1, 0), news, run.manifest["status"] == "complete"

    @app.callback(
        Output("agent", "options"), Input("agent", "search_value"), State("agent", "value")
    )
    def search(text: str | None, chosen: str | None) -> list[str]:
        ids = agents.agent_id
        found = (
            ids[ids.str.contains(text, regex=False)]
            if text
            else agents.groupby("population").agent_id.head(3)
        )
        return list(dict.fromkeys([*filter(None, [chosen]), *found.head(_MOST_OPTIONS)]))

    @app.callback(
        Output("body", "children"),
        *(Input(name, "value") for name in ("tab", "agent", "bus", "round")),
        Input("stored", "data"),
    )
    def show(tab: str, agent_id: str, bus: int, round_: int | None, _: int) -> Any:
        try:
            scene = Scene(Run(path), int(round_ or 0))
            if tab == "agent":
                return _agent(scene, agent_id)
            return _bus(scene, bus) if tab == "bus" else _round(scene)
        except InputError as error:
            return html.P(str(error))

    return app


def _layout(run: Run, agents: pd.DataFrame) -> Any:
    def field(label: str, control: Any, width: int) -> Any:
        return html.Div([html.Label(label, htmlFor=control.id), control], style={"flex": width})

    done, scene = run.manifest["rounds_done"], Scene(run)
    agent_id = _first_to_show(scene, agents)
    buses = run.table("buses", where={"round": 0}).bus.tolist() or sorted(set(agents.bus.tolist()))
    bus = (
        int(scene.prices.mean().idxmax())
        if scene.prices.notna().any(axis=None)
        else next(iter(buses), None)
    )
    controls = [
        field(
            "Agent (type to search)",
            dcc.Dropdown([*filter(None, [agent_id])], agent_id, id="agent", clearable=False),
            2,
        ),
        field("Bus", dcc.Dropdown(buses, bus, id="bus", clearable=False), 1),
        field(
            "Round",
            dcc.Slider(0, max(done - 1, 0), 1, value=scene.round, marks=None, id="round"),
            4,
        ),
    ]
    tabs = [dcc.Tab(label=name.capitalize(), value=name) for name in ("agent", "bus", "round")]
    return html.Div(
        [
            html.H1(run.manifest["name"]),
            html.P(opening(run), id="status"),
            html.Div(controls, style={"display": "flex", "gap": "1.5em", "margin": "1em 0"}),
            dcc.Tabs(tabs, id="tab", value="agent"),
            html.Div(id="body"),
            dcc.Store(id="stored", data=done),
            dcc.Interval(id="tick", interval=_REFRESH_MS),
        ]
    )


def _first_to_show(scene: Scene, agents: pd.DataFrame) -> str | None:
    """The most active agent of the commonest kind."""
    ids = agents.agent_id[agents.kind.isin(agents[agents.kind != "load"].kind.mode())]
    ledger = scene.run.table("ledger", where={"round": scene.round}).set_index("agent_id")
    sizes = ledger.amount[ledger.index.isin(ids)].abs()
    return str(sizes.idxmax()) if len(sizes) else next(iter(ids), None)


def _agent(scene: Scene, agent_id: str) -> list[Any]:
    return [
        html.H2(f"{agent_id} over the run"),
        *_over_time(scene, scene.run.history(agent_id)),
        html.H2(f"{agent_id} in {scene.when(scene.round)}"),
        html.Pre(inspect(Run(scene.run.path), agent_id, scene.round)),
    ]


def _bus(scene: Scene, bus: int) -> list[Any]:
    run, round_ = scene.run, scene.round
    priced = bus in scene.prices and pd.notna(scene.prices[bus].get(round_))
    here = scene.agents[scene.agents.bus == bus].population.value_counts()
    return [
        html.H2(f"Bus {bus} in {scene.when(round_)}"),
        html.P(f"Agents here: {', '.join(f'{n:,} of {p}' for p, n in here.items()) or 'none'}."),
        html.Pre(explain(run, bus, round_) if priced else "No market priced this bus."),
        *_section(prices.price_parts(scene, bus)),
        *_over_time(scene, run.table("buses", where={"bus": bus}).drop(columns="bus")),
    ]


def _round(scene: Scene) -> list[Any]:
    return [
        *_section(prices.curves(scene)),
        *_section(exchange.sequence(scene)),
        html.Pre(inspect(Run(scene.run.path), None, scene.round)),
    ]


def _over_time(scene: Scene, rows: pd.DataFrame) -> list[Any]:
    now = pd.Timestamp(scene.times([scene.round])[0]).isoformat()
    marked = (
        f.add_vline(now, line_dash="dot", line_color="#999") for f in activity.by_unit(scene, rows)
    )
    return [_graph(figure) for figure in marked]


def _section(section: Section | None) -> list[Any]:
    if section is None:
        return []
    return [html.H2(section.title), html.P(section.note), _graph(section.figure)]


def _graph(figure: Any) -> Any:
    config: Any = PLOT_CONFIG
    return dcc.Graph(figure=figure, config=config, style={"height": figure.layout.height})
