"""What the report's figures share: the run's common tables, and one look."""

import html
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from gridbazaar.analysis.folder import RunFolder, main_prices, require_round

PRICE = "Price (per MWh)"
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ["#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#7A7A7A", "#C9BC12"]
_TEMPLATE = {
    "layout": {
        "colorway": COLOURS,
        "font": {"family": "system-ui, sans-serif", "size": 13, "color": "#222"},
        "plot_bgcolor": "white",
        "xaxis": {"gridcolor": "#eee", "zerolinecolor": "#bbb", "automargin": True},
        "yaxis": {"gridcolor": "#eee", "zerolinecolor": "#bbb", "automargin": True},
    }
}


@dataclass(frozen=True)
class Section:
    title: str
    note: str
    figure: go.Figure


def literal(text: object) -> str:
    """Plotly reads labels as a little HTML, and a name must stay text."""
    return html.escape(str(text), quote=False).replace("%{", "%&#123;")


def chart(traces: Any, x_title: str, y_title: str, height: int = 380, **layout: Any) -> go.Figure:
    look = {
        "template": _TEMPLATE,
        "height": height,
        "margin": {"t": 20, "r": 20, "b": 50, "l": 70},
        "xaxis": {"title": {"text": x_title}},
        "yaxis": {"title": {"text": y_title}},
    }
    return go.Figure(list(traces), look).update_layout(**layout)


def steps(x: Any, y: Any, name: object, **style: Any) -> go.Scatter:
    """A value that holds for its round."""
    mode = "lines" if len(x) > 1 else "markers"
    return go.Scatter(x=x, y=y, name=literal(name), mode=mode, line_shape="hv", **style)


def evenly(values: Any, most: int) -> list[Any]:
    listed = list(values)
    return [listed[i] for i in np.linspace(0, len(listed) - 1, min(most, len(listed)), dtype=int)]


class Scene:
    def __init__(self, run: RunFolder, round_: int | None = None) -> None:
        if round_ is not None:
            require_round(run, round_)
        self.run, self._round, self.chose_round = run, round_, round_ is None

    @cached_property
    def environment(self) -> pd.DataFrame:
        return self.run.table("environment").set_index("round")

    @cached_property
    def agents(self) -> pd.DataFrame:
        return self.run.table("agents").set_index("agent_id")

    @cached_property
    def prices(self) -> pd.DataFrame:
        """By round and bus. With several markets, those of the one that prices every bus last."""
        prices = self.run.table(
            "prices", where=main_prices(self.run), columns=["round", "bus", "price_per_mwh"]
        )
        return prices.groupby(["round", "bus"]).price_per_mwh.mean().unstack()

    @cached_property
    def round(self) -> int:
        """The round to show in detail: the dearest of those recorded in full, and with a game."""
        if self._round is not None:
            return self._round
        peaks = self.prices.max(axis=1).dropna()
        peaks = peaks[peaks.index % self.run.scenario["record"]["every_rounds"] == 0]
        if "games" in self.run.tables:
            played = peaks[peaks.index.isin(self.run.table("games")["round"])]
            peaks = played if len(played) else peaks
        return int(peaks.idxmax()) if len(peaks) else 0

    @property
    def has_one_price(self) -> bool:
        """Whether all buses share one price in every round, to a cent."""
        return not ((self.prices.max(axis=1) - self.prices.min(axis=1)) > 0.01).any()

    @property
    def time_title(self) -> str:
        return f"Time (UTC{self.environment.time.iloc[0].isoformat()[-6:]})"

    def times(self, rounds: Any, into_round: float = 0.0) -> Any:
        """Local clock times, since Plotly knows no zones. `into_round` is 1 for a round's end."""
        later = pd.Timedelta(minutes=into_round * self.run.scenario["time"]["step_minutes"])
        return (self.environment.time.dt.tz_localize(None) + later).reindex(rounds).to_numpy()

    def when(self, round_: int) -> str:
        return f"round {round_} ({self.environment.time[round_]:%d %b %H:%M})"
