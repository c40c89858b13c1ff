"""From a name, a file or a mapping to a validated scenario with absolute paths."""

import os
import re
import tempfile
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import pandapower as pp
import pandas as pd

from gridbazaar.agents.home import DEVICES, SYNTHETIC
from gridbazaar.environment.errors import InputError, located
from gridbazaar.environment.grid.networks import is_named
from gridbazaar.environment.inputs.readers.text import read_text
from gridbazaar.environment.inputs.sources import BUNDLED
from gridbazaar.simulation.scenario.catalogue import bundled_scenarios
from gridbazaar.simulation.scenario.kinds import keys_for_class, market_for
from gridbazaar.simulation.scenario.overrides import assign, is_data, plain
from gridbazaar.simulation.scenario.plugins import Plugins
from gridbazaar.simulation.scenario.schema import Scenario
from gridbazaar.simulation.scenario.validation import validate

ScenarioLike = str | os.PathLike[str] | Mapping[str, Any]

_MOST_LEVELS = 100
_TOO_DEEP = f"is nested too deeply, by more than {_MOST_LEVELS} levels. Flatten it."
# The TOML parser takes memory by the square of a dotted key's length.
_LONG_KEY = re.compile(
    r"""(?<![\w-])(?:(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+)""" + f"{{{_MOST_LEVELS}}}"
)


@dataclass(frozen=True)
class Study:
    """A scenario, and what to call it: `name` in folder names and `origin` in errors."""

    scenario: Scenario
    name: str
    origin: str
    plugins: Plugins

    spool: tempfile.TemporaryDirectory[str] | None = None
    """Holds the files that stand for objects given from Python."""

    @property
    def input_files(self) -> dict[str, Path]:
        places = _file_keys(self.scenario.model_dump())
        return {name: Path(table[key]) for name, table, key in places if _is_path(name, table[key])}


def load_study(source: ScenarioLike, overrides: Mapping[str, Any] | None = None) -> Study:
    """Paths in a file are relative to it; those in `overrides`, to the working directory."""
    folders = []
    if isinstance(source, Mapping):
        name = origin = "scenario"
        with located(origin):
            data = plain(_shallow(source))
    else:
        origin = os.fspath(source)
        path = _find(origin)
        with located(origin):
            data, name = _read_toml(path), path.stem
            _anchor_paths(data, path.parent)
        folders.append(str(path.parent.resolve()))
    with located(origin):
        markets = _markets_with_kinds(data)
        for key, value in (overrides or {}).items():
            assign(data, key, _shallow(value))
        _shallow(data)
        spool = _spool(data)
        _anchor_paths(data, Path.cwd())
        _name_classes(data)
        listed = data.get("import_paths", [])
        if not isinstance(listed, list) or not all(isinstance(each, str) for each in listed):
            raise InputError('import_paths: give a list of folders, like ["strategies"].')
        if missing := [each for each in listed if not Path(each).is_dir()]:
            raise InputError(
                f"import_paths: there is no folder {missing[0]}. Correct or remove it."
            )
        plugins = Plugins([*listed, *folders, str(Path.cwd().resolve())])
        for market, kind in markets:
            _drop_defaults_of(kind, market, overrides or {}, plugins)
        return Study(validate(data, plugins), name, origin, plugins, spool)


def _markets_with_kinds(data: dict[str, Any]) -> list[tuple[dict[str, Any], str]]:
    """Each market's table, which overrides change in place, and the kind that it has now."""
    markets = data.get("markets")
    tables = markets.values() if isinstance(markets, dict) else ()
    return [(each, each["kind"]) for each in tables if isinstance(each, dict) and "kind" in each]


def _drop_defaults_of(
    old_kind: str, market: dict[str, Any], overrides: Mapping[str, Any], plugins: Plugins
) -> None:
    """If an override changed a market's kind, drop the old kind's keys that hold their defaults.

    A run folder's scenario lists every default. A key with another value stays, as does one that
    an override names, and is refused if the new kind does not have it.
    """
    if market.get("kind", old_kind) == old_kind:
        return
    try:
        old, new = (
            market_for({"kind": str(kind)}, plugins).settings_class
            for kind in (old_kind, market["kind"])
        )
    except InputError:  # `validate` reports an unknown kind, with its place
        return
    kept = {*new.model_fields, *(part for key in overrides for part in key.split("."))}
    for key, default in plain(old.model_construct().model_dump()).items():
        if key not in kept and market.get(key) == default:
            del market[key]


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


def _shallow(value: Any) -> Any:
    """The value, if it is not so deep that walking it would exhaust the stack."""
    level = [value]
    for _ in range(_MOST_LEVELS):
        nested = {id(each): each for each in level if isinstance(each, Mapping | list | tuple)}
        level = [
            item
            for each in nested.values()
            if not is_data(each)
            for item in (each.values() if isinstance(each, Mapping) else each)
        ]
        if not level:
            return value
    raise InputError(_TOO_DEEP)


def _read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    if _LONG_KEY.search(text):
        raise InputError(_TOO_DEEP)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except ValueError as error:
        raise InputError(
            f"is not valid TOML: {error}. Text needs straight quotes, numbers a decimal point, "
            "and paths forward slashes."
        ) from None


def _may_be_file(value: Any, folder: Path) -> bool:
    """A user's kind may have a key of the same name as one of ours, for something else."""
    return is_data(value) or (isinstance(value, str) and os.path.isfile(folder / value))  # noqa: PTH113


def _file_keys(
    data: dict[str, Any], folder: Path = Path()
) -> Iterator[tuple[str, dict[str, Any], str]]:
    """The dotted name, the table and the key of each place that can name a file."""
    agents = data.get("agents")
    tables = [(section, data.get(section), "source") for section in BUNDLED]
    tables += [("prices", data.get("prices"), "export"), ("replay", data.get("replay"), "source")]
    for name, table in agents.items() if isinstance(agents, dict) else ():
        tables.append((f"agents.{name}", table, "file"))
        if isinstance(table, dict):
            tables.append((f"agents.{name}.ev", table.get("ev"), "sessions"))
            tables += [
                (f"agents.{name}", table, key)
                for kind, key in (("home", "profiles"), ("ev", "sessions"))
                if table.get("kind") == kind or _may_be_file(table.get(key), folder)
            ]
    return (
        (f"{name}.{key}", table, key)
        for name, table, key in tables
        if isinstance(table, dict) and key in table
    )


def _is_path(name: str, source: Any) -> bool:
    if not isinstance(source, str) or source in BUNDLED.get(name.partition(".")[0], ()):
        return False
    if name.endswith(".profiles") and source == SYNTHETIC:
        return False
    return name != "grid.source" or not is_named(source)


def _anchor_paths(data: dict[str, Any], folder: Path) -> None:
    for name, table, key in _file_keys(data, folder):
        if _is_path(name, table[key]):
            table[key] = _anchored(table[key], folder)
    if isinstance(listed := data.get("import_paths"), list):
        listed[:] = [_anchored(each, folder) if isinstance(each, str) else each for each in listed]


def _anchored(path: str, folder: Path) -> str:
    # A scenario written on Windows has backslashes in its paths.
    try:
        return str((folder / Path(path.replace("\\", "/")).expanduser()).resolve())
    except (ValueError, RuntimeError, OSError) as error:
        raise InputError(f"'{path[:200]}' is no path ({error}). Correct it.") from None


def _name_classes(data: dict[str, Any]) -> None:
    """From Python a class can stand for its import path."""
    for tables in (data.get("agents"), data.get("markets")):
        for table in tables.values() if isinstance(tables, dict) else ():
            inner = [table, *map(table.get, DEVICES)] if isinstance(table, dict) else []
            for each, key in product(inner, ("kind", "strategy")):
                if isinstance(each, dict) and isinstance(each.get(key), type):
                    each |= keys_for_class(key, each[key])


def _spool(data: dict[str, Any]) -> tempfile.TemporaryDirectory[str] | None:
    """Write objects out as files, so that they are read, checked and kept as a user's files are."""
    spool = None
    for number, (name, table, key) in enumerate(_file_keys(data)):
        if not is_data(value := table[key]):
            continue
        spool = spool or tempfile.TemporaryDirectory()
        path = Path(
            spool.name,
            f"{name.partition('.')[0]}-{number}.{'json' if name == 'grid.source' else 'csv'}",
        )
        if isinstance(value, pp.pandapowerNet):
            pp.to_json(value, str(path))
        elif isinstance(value.index, pd.DatetimeIndex | pd.PeriodIndex):
            value = value.to_timestamp() if isinstance(value.index, pd.PeriodIndex) else value
            value.to_csv(path, index_label=value.index.name or "timestamp")
        elif isinstance(value, pd.DataFrame):
            value.to_csv(path, index=value.index.name is not None)
        else:
            raise InputError(f"{name}: the Series has no times. Give it a DatetimeIndex.")
        table[key] = str(path)
    return spool
