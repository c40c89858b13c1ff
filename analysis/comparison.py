"""Runs side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from gridbazaar.analysis.labels import labelled
from gridbazaar.analysis.run import Run

_WIDEST = 32


def flattened(nested: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """With dotted keys in place of inner tables."""
    flat: dict[str, Any] = {}
    for key, value in nested.items():
        name = f"{prefix}{key}"
        flat |= flattened(value, f"{name}.") if isinstance(value, Mapping) else {name: value}
    return flat


def compare(runs: Sequence[Run], names: Sequence[str]) -> str:
    """The settings that differ, the headline figures, and each population's money."""
    settings = pd.DataFrame(
        [
            {key: str(value) for key, value in flattened(run.scenario).items()}
            | {f"{k} (SHA-256)": v["sha256"][:8] for k, v in run.manifest["inputs"].items()}
            | {"rounds stored": str(run.manifest["rounds_done"])}
            for run in runs
        ],
        names,
    ).T.fillna("-")
    differing = settings[settings.nunique(axis=1) > 1]
    money = [run.table("totals").groupby("population").amount.sum() for run in runs]
    sections = {
        "Settings that differ": differing.map(_shortened),
        "Results": pd.DataFrame([dict(labelled(run.summary)) for run in runs], names).T,
        "Money received": pd.DataFrame([each.map("{:,.2f}".format) for each in money], names).T,
    }
    return "\n\n".join(
        f"{title}\n{table.fillna('-').rename_axis(None).to_string() if len(table) else 'none'}"
        for title, table in sections.items()
    )


def _shortened(text: str) -> str:
    return text if len(text) <= _WIDEST else f"{text[:10]}...{text[13 - _WIDEST :]}"
