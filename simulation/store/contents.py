"""What a run folder holds besides its tables: all that it takes to run it again."""

import hashlib
import json
import shutil
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import pandapower as pp
import tomli_w

from gridbazaar.kernel.journal import Rows
from gridbazaar.kernel.population import World
from gridbazaar.simulation.scenario.overrides import assign
from gridbazaar.simulation.scenario.study import Study
from gridbazaar.simulation.store import folder as layout
from gridbazaar.simulation.store.versions import versions

RoundRows = Mapping[str, Sequence[Rows]]


class Recorded(Protocol):
    """A model, as the store sees it."""

    @property
    def study(self) -> Study: ...

    @property
    def world(self) -> World: ...

    @property
    def setup_rows(self) -> RoundRows: ...


def write_contents(model: Recorded, folder: Path) -> dict[str, Any]:
    """Write the scenario, its inputs, the user's code and the network, and return the manifest."""
    study, inputs = model.study, {}
    scenario = study.scenario.model_dump(exclude_none=True)
    names: dict[Path, str] = {}
    for key, path in study.input_files.items():
        if path not in names:
            name = f"{layout.INPUTS}/{path.name}"
            while name.casefold() in map(str.casefold, names.values()):
                name = name.replace("/", f"/{len(names)}-")
            names[path] = name
            _copy(path, folder / name)
        inputs[key] = {"path": names[path], "sha256": sha256(folder / names[path])}
        assign(scenario, key, names[path])
    for name, path in study.plugins.files.items():
        _copy(path, copy := folder / layout.CODE / name)
        inputs[name] = {"path": f"{layout.CODE}/{name}", "sha256": sha256(copy)}
    scenario["import_paths"] = [layout.CODE] if study.plugins.files else []
    layout.write_text(folder / layout.SCENARIO, tomli_w.dumps(scenario))
    layout.write_text(folder / layout.NETWORK, network_text(model))
    return new_manifest(model, inputs) | {"sha256": digests(folder)}


def new_manifest(model: Recorded, inputs: dict[str, dict[str, str]]) -> dict[str, Any]:
    return {
        "format_version": layout.FORMAT_VERSION,
        "status": "running",
        "name": model.study.name,
        "seed": model.study.scenario.seed,
        "rounds": model.study.scenario.time.rounds,
        "rounds_done": 0,
        "priced_by": model.world.closer,
        "tables": sorted(model.world.journal.tables),
        "versions": versions(),
        "inputs": inputs,
    }


def network_text(model: Recorded) -> str:
    return str(pp.to_json(model.world.environment.grid.net))


def digests(folder: Path) -> dict[str, str]:
    """Of what the scenario and the network say, so that line ends and comments do not count."""
    return {name: digest(folder, name) for name in (layout.SCENARIO, layout.NETWORK)}


def digest(folder: Path, name: str) -> str:
    content = layout.parse(folder, name, tomllib.loads if name == layout.SCENARIO else json.loads)
    return hashlib.sha256(json.dumps(content, default=str).encode()).hexdigest()


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _copy(path: Path, copy: Path) -> None:
    copy.parent.mkdir(parents=True, exist_ok=True)
    with layout.atomically(copy) as draft:
        shutil.copyfile(path, draft)
