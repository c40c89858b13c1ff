"""From a name, a file or a mapping to a validated scenario with absolute paths."""

import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gridbazaar.environment.errors import InputError, located
from gridbazaar.environment.sources import BUNDLED
from gridbazaar.environment.text import read_text
from gridbazaar.simulation.catalogue import bundled_scenarios
from gridbazaar.simulation.overrides import assign, plain
from gridbazaar.simulation.schema import Scenario
from gridbazaar.simulation.validation import validate

ScenarioLike = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class Study:
    """A scenario, and what to call it: `name` in folder names and `origin` in errors."""

    scenario: Scenario
    name: str
    origin: str

    @property
    def input_files(self) -> dict[str, Path]:
        sources = {section: getattr(self.scenario, section).source for section in BUNDLED}
        return {
            f"{section}.source": Path(source)
            for section, source in sources.items()
            if _is_path(section, source)
        }


def load_study(source: ScenarioLike, overrides: Mapping[str, Any] | None = None) -> Study:
    """Paths in a file are relative to it; those in `overrides`, to the working directory."""
    if isinstance(source, Mapping):
        data, name, origin = plain(source), "scenario", "scenario"
    else:
        origin = os.fspath(source)
        path = _find(origin)
        with located(origin):
            data, name = _read_toml(path), path.stem
        _anchor_paths(data, path.parent)
    with located(origin):
        for key, value in (overrides or {}).items():
            assign(data, key, value)
        _anchor_paths(data, Path.cwd())
        return Study(validate(data), name, origin)


def _find(source: str) -> Path:
    bundled = bundled_scenarios()
    if source in bundled:
        return bundled[source]
    if not Path(source).is_file():
        raise InputError(
            f"{source}: there is no such scenario. "
            f"Give a TOML file or a bundled name: {', '.join(bundled)}."
        )
    return Path(source)


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"is not valid TOML: {error}. Text needs straight quotes, numbers a decimal point, "
            "and paths forward slashes."
        ) from None


def _is_path(section: str, source: Any) -> bool:
    return isinstance(source, str) and source not in BUNDLED[section]


def _anchor_paths(data: dict[str, Any], folder: Path) -> None:
    for section in BUNDLED:
        table = data.get(section)
        if isinstance(table, dict) and _is_path(section, table.get("source")):
            table["source"] = str((folder / Path(table["source"]).expanduser()).resolve())
