"""A run's report. A figure that the run has no data for is left out."""

from collections.abc import Callable, Iterator
from html import escape
from pathlib import Path

from gridbazaar.analysis.folder import RunFolder
from gridbazaar.analysis.labels import sections
from gridbazaar.analysis.report import activity, exchange, prices
from gridbazaar.analysis.report.document import document, heading, plot, table
from gridbazaar.analysis.report.feeder import feeder_map
from gridbazaar.analysis.report.scene import Scene, Section
from gridbazaar.analysis.summary import caveats, opening, stated_summary
from gridbazaar.environment.errors import InputError
from gridbazaar.simulation.store.folder import write_text

REPORT = "report.html"
_MOST_EVENTS = 30
_FIGURES: dict[str, Callable[[Scene], Section | None]] = {
    "feeder": feeder_map,
    "markets": prices.markets,
    "heatmap": prices.heatmap,
    "price_parts": prices.price_parts,
    "curves": prices.curves,
    "power": activity.power,
    "rooms": activity.rooms,
    "convergence": exchange.convergence,
    "messages": exchange.sequence,
}


def figures(run: RunFolder, round_: int | None = None) -> dict[str, Section]:
    scene = Scene(run, round_)
    if not run.manifest["rounds_done"]:
        return {}
    return {name: section for name, draw in _FIGURES.items() if (section := draw(scene))}


def write_report(run: RunFolder, path: Path | None = None, round_: int | None = None) -> Path:
    path = path or run.path / REPORT
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}. Make it, or name another.")
    write_text(path, document(run.manifest["name"], _body(run, round_)))
    return path


def _body(run: RunFolder, round_: int | None) -> Iterator[str]:
    for line in (opening(run), " ".join(caveats(run)), "Money is in the currency of the prices."):
        yield f"<p>{escape(line)}</p>"
    for title, rows in sections(stated_summary(run)).items():
        pairs = (f"<div><dt>{escape(k)}</dt><dd>{escape(v)}</dd></div>" for k, v in rows)
        yield f"<h3>{title}</h3>" * bool(title) + f"<dl>{''.join(pairs)}</dl>"
    for name, section in figures(run, round_).items():
        yield plot(name, section)
    events = run.table("events")
    if events.empty:
        yield heading("Events", "None: everything went as planned.")
        return
    shown = events.groupby("kind").head(_MOST_EVENTS)
    yield heading("Events", f"{len(shown):,} of {len(events):,}; the events table has them all.")
    yield table(shown)
