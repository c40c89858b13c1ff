"""An HTML page that needs no other file and no network."""

from collections.abc import Iterable
from html import escape

import pandas as pd
import plotly.io
from plotly.offline import get_plotlyjs

from gridbazaar.analysis.report.scene import Section

STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; max-width: 1100px; margin: 2em auto;
  padding: 0 1em }
h1 { margin-bottom: 0.2em } h2 { margin: 1.8em 0 0.1em; font-size: 1.2em }
p { color: #555; margin: 0.3em 0 } pre { font-size: 13px; overflow-x: auto }
dl { columns: 3 300px; column-gap: 2.5em } dd { margin: 0; font-weight: 600; text-align: right }
dl div { display: flex; justify-content: space-between; gap: 1em; break-inside: avoid;
  border-bottom: 1px solid #eee; padding: 3px 0 } dt { white-space: pre-wrap }
table { border-collapse: collapse; margin-top: 0.5em }
th, td { border-bottom: 1px solid #eee; padding: 3px 14px 3px 0; text-align: left }
"""
PLOT_CONFIG = {"displaylogo": False, "responsive": True}


def document(title: str, body: Iterable[str]) -> str:
    return (
        f'<!doctype html><html lang="en"><head><meta charset="utf-8"><title>{escape(title)}</title>'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><style>{STYLE}</style><script>{get_plotlyjs()}</script>'
        f"</head><body><h1>{escape(title)}</h1>{''.join(body)}</body></html>"
    )


def heading(title: str, note: str) -> str:
    return f"<h2>{escape(title)}</h2><p>{escape(note)}</p>"


def plot(name: str, section: Section) -> str:
    figure = plotly.io.to_html(
        section.figure,
        config=PLOT_CONFIG,
        auto_play=False,
        include_plotlyjs=False,
        full_html=False,
        div_id=name,
    )
    return heading(section.title, section.note) + str(figure)


def table(frame: pd.DataFrame) -> str:
    with pd.option_context("display.max_colwidth", None):
        return str(frame.to_html(index=False, border=0, escape=True, justify="left"))
