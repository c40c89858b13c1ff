"""Runs studies, and writes their tables, figures and verdicts."""

import json
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from gridbazaar.analysis.export import write_csv
from gridbazaar.analysis.report import document as html
from gridbazaar.analysis.report.scene import Section
from gridbazaar.analysis.run import Run
from gridbazaar.analysis.studies import dayahead, hubs, lem, microgrid, p2p
from gridbazaar.analysis.studies.results import EXACT_SHARE, TREND_FACTOR, Claim, Table
from gridbazaar.environment.errors import InputError, suggest
from gridbazaar.simulation.store.folder import create_folder, write_text

STUDIES = {
    "lem": (lem.study, "Hui et al. (2022)"),
    "microgrid": (microgrid.study, "Nematkhah et al. (2021)"),
    "p2p": (p2p.study, "Song et al. (2020)"),
    "dayahead": (dayahead.study, "X. Wang et al. (2021)"),
    "hubs": (hubs.study, "Y. Wang et al. (2020)"),
}
_RULE = (
    f"An exact figure follows from published inputs, and is a miss if over {EXACT_SHARE:.0%} off. "
    "A trend rests on our assumed and synthetic inputs, and is a miss if it is not within a factor "
    f"of {TREND_FACTOR:g}."
)
_NOTES = {
    "exact": "Exact. The published figures are in brackets.",
    "trend": "Trend. The published figures are in brackets.",
    "ours": "Our figures alone.",
}

Runner = Callable[[str, Path, Mapping[str, Any]], Run]


def reproduce(
    name: str | None,
    out: Path | None,
    run: Runner,
    say: Callable[[str], None],
    on_study: Callable[[int, int], None],
) -> Path:
    if name is not None and name not in STUDIES:
        raise InputError(f"{name}: there is no such study. {suggest(name, STUDIES)}")
    names, folder = list(STUDIES) if name is None else [name], create_folder(out, "reproduce")
    say(f"{_RULE}\n")
    for done, each in enumerate(names):
        on_study(done, len(names))
        claims = _write(each, _results(each, run), folder)
        say(f"{each}, after {STUDIES[each][1]}\n{claims.to_string(index=False)}\n")
    return folder


def _results(name: str, run: Runner) -> list[Table | Claim | Section]:
    runs: dict[str, Run] = {}
    with tempfile.TemporaryDirectory() as scratch:

        def simulate(overrides: Mapping[str, Any]) -> Run:
            key = json.dumps(overrides, sort_keys=True)
            if key not in runs:
                runs[key] = run(name, Path(scratch, str(len(runs))), overrides)
            return runs[key]

        return list(STUDIES[name][0](simulate))


def _write(name: str, results: Sequence[Table | Claim | Section], folder: Path) -> pd.DataFrame:
    """NAME.md, NAME.html, and the claims as NAME.csv."""
    claims = [each for each in results if isinstance(each, Claim)]
    numbers = pd.DataFrame(claims).assign(verdict=["agrees" if c.holds else "MISS" for c in claims])
    write_csv(numbers, folder / f"{name}.csv")
    rows = [
        [c.what, f"{c.ours:.4g}", f"{'at most ' * c.at_most}{c.published:.4g}", c.standing, verdict]
        for c, verdict in zip(claims, numbers.verdict, strict=True)
    ]
    verdicts = Table("Claims", "trend", ["Claim", "Ours", "Published", "Kind", "Verdict"], rows)
    title = f"{name}, after {STUDIES[name][1]}"
    text, page = [f"# {title}"], []
    for table in (verdicts, *(each for each in results if isinstance(each, Table))):
        note = _RULE if table is verdicts else _NOTES[table.standing]
        text += [f"## {table.title}", note, table.markdown()]
        page += [html.heading(table.title, note), html.table(_frame(table))]
    figures = (each for each in results if isinstance(each, Section))
    page += [html.plot(f"figure-{i}", section) for i, section in enumerate(figures)]
    write_text(folder / f"{name}.md", "\n\n".join(text) + "\n")
    write_text(folder / f"{name}.html", html.document(title, page))
    return _frame(verdicts)


def _frame(table: Table) -> pd.DataFrame:
    header, *rows = ([str(c).replace("`", "") for c in row] for row in (table.header, *table.rows))
    return pd.DataFrame(rows, columns=header)
