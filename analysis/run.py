"""A run as its user meets it: the folder, with its summary, figures and report."""

import json
import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gridbazaar.analysis.folder import RunFolder
from gridbazaar.analysis.summary import stated_summary, summarise
from gridbazaar.environment.errors import InputError
from gridbazaar.simulation.store.folder import SUMMARY, write_json

if TYPE_CHECKING:
    from plotly.graph_objects import Figure


class Run(RunFolder):
    """A finished or unfinished run. It shows the rounds that were stored when it was opened."""

    @cached_property
    def summary(self) -> dict[str, Any]:
        return stated_summary(self)

    def figures(self, round_: int | None = None) -> dict[str, "Figure"]:
        """The report's Plotly figures by name. Some show one round, by default the dearest."""
        from gridbazaar.analysis.report.page import figures

        return {name: section.figure for name, section in figures(self, round_).items()}

    def report(self, path: str | os.PathLike[str] | None = None, round_: int | None = None) -> Path:
        """Write the HTML report, by default to report.html in the run's folder."""
        from gridbazaar.analysis.report.page import write_report

        return write_report(self, None if path is None else Path(path), round_)


def finished_run(folder: Path) -> Run:
    """The run that was just written. If it is complete, its folder gets the summary."""
    run = Run(folder)
    if run.manifest["status"] == "complete":
        try:
            run.parse(SUMMARY, lambda text: dict(json.loads(text)))
        except (InputError, TypeError):
            write_json(run.path / SUMMARY, summarise(run))
    return run
