"""What a run folder holds besides its tables: all that it takes to run it again."""

import hashlib
import json
import shutil
import tomllib
from pathlib import Path
from typing import Any

import pandapower as pp
import tomli_w

from gridbazaar.environment.grid.phases.description import describe
from gridbazaar.environment.grid.phases.wiring import PhaseGrid
from gridbazaar.environment.inputs.cuts import write_cut
from gridbazaar.kernel.journal import Rows
from gridbazaar.kernel.model import Model
from gridbazaar.simulation.scenario.overrides import assign
from gridbazaar.simulation.scenario.study import Study
from gridbazaar.simulation.store import folder as layout
from gridbazaar.simulation.store.versions import versions

_WHOLE_BYTES = 1_000_000  # a larger series or weather file is cut to what the run uses


class Recorded(Model):
    """A model, as the store sees it."""

    study: Study
    setup_rows: dict[str, list[Rows]]


def write_contents(model: Recorded, folder: Path) -> dict[str, Any]:
    """Write the scenario, its inputs, the user's code and the network, and return the manifest."""
    study, inputs = model.study, {}
    scenario = study.scenario.model_dump(exclude_none=True)
    taken: dict[str, Path | str] = {}
    for key, path in study.input_files.items():
        inputs[key] = _keep_input(model, key, path, folder, taken)
        assign(scenario, key, inputs[key]["path"])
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
        "priced_by": model.closer,
        "tables": sorted(model.journal.tables),
        "own_methods": {
            name: sorted(each.kind.own_methods) + ["amend"] * bool(each.amend)
            for name, each in model.populations.items()
            if each.kind.own_methods or each.amend
        },
        "versions": versions(model.study.scenario.grid.source),
        "inputs": inputs,
    }


def network_text(model: Recorded) -> str:
    if isinstance(grid := model.environment.network.intact.grid, PhaseGrid):
        return json.dumps(describe(grid.wiring), indent=0)
    return str(pp.to_json(model.environment.grid.net))


def digests(folder: Path) -> dict[str, str]:
    """Digests of the parsed scenario and network, so that line ends and comments do not count."""
    return {name: digest(folder, name) for name in (layout.SCENARIO, layout.NETWORK)}


def digest(folder: Path, name: str) -> str:
    content = layout.parse(folder, name, tomllib.loads if name == layout.SCENARIO else json.loads)
    return hashlib.sha256(json.dumps(content, default=str).encode()).hexdigest()


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _keep_input(
    model: Recorded, key: str, path: Path, folder: Path, taken: dict[str, Path | str]
) -> dict[str, str]:
    """Copy an input file under a name that is not yet `taken`. Returns its manifest entry."""
    environment = model.environment
    large = path.stat().st_size > _WHOLE_BYTES
    read = environment.files.get(key) if large else None
    name, owner = (path.name, path) if read is None else (f"{path.stem}.cut.csv", key)
    while taken.setdefault(name.casefold(), owner) != owner:
        name = f"{len(taken)}-{name}"
    copy = folder / layout.INPUTS / name
    copy.parent.mkdir(exist_ok=True)
    entry = {"path": f"{layout.INPUTS}/{name}", "sha256": sha256(path)}
    if key == "grid.source" and isinstance(environment.grid, PhaseGrid):
        layout.write_text(copy, environment.grid.net.script)
        return entry | {"cut_sha256": sha256(copy)}
    if read is None:
        _copy(path, copy)
        return entry
    markets = model.study.scenario.markets.values()
    days_before = max((getattr(market, "history_days", 0) for market in markets), default=0)
    with layout.atomically(copy) as draft:
        write_cut(read, environment.clock, draft, days_before)
    return entry | {"cut_sha256": sha256(copy)}


def _copy(path: Path, copy: Path) -> None:
    copy.parent.mkdir(parents=True, exist_ok=True)
    with layout.atomically(copy) as draft:
        shutil.copyfile(path, draft)
