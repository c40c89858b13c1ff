"""Runs a scenario into a run folder, from its start or from where it stopped."""

import hashlib
import json
import platform
import shutil
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandapower as pp
import pandas as pd
import tomli_w

from gridbazaar._version import __version__
from gridbazaar.environment.errors import InputError
from gridbazaar.simulation.model import GridModel
from gridbazaar.simulation.scenario.overrides import assign
from gridbazaar.simulation.scenario.study import Study, load_study
from gridbazaar.simulation.store import folder as layout
from gridbazaar.simulation.store.recorder import Recorder

OnRound = Callable[[Path, int, int], None]  # the folder, rounds done, rounds in all

_LIBRARIES = ("mesa", "numpy", "scipy", "pandas", "pandapower", "pvlib", "daqp", "highspy", "cvxpy")


def simulate(study: Study, out: Path | None, on_round: OnRound | None = None) -> Path:
    """Nothing is written until the scenario has proved sound. Finished rounds are always kept."""
    if out is not None:
        layout.refuse_if_used(out)
    model = GridModel(study)
    folder = layout.create_folder(out, study.name)
    with layout.locked(folder):
        _record(model, folder, _describe(model, folder), on_round)
    return folder


def carry_on(folder: Path, on_round: OnRound | None = None) -> None:
    """A run is repeatable, so its state is rebuilt by running its stored rounds again."""
    with layout.locked(folder):
        manifest = json.loads((folder / layout.MANIFEST).read_text(encoding="utf-8"))
        if manifest["status"] == "complete":
            return
        study = load_study(folder / layout.SCENARIO)
        for key, path in study.input_files.items():
            if path.is_file() and _sha256(path) != manifest["inputs"][key]["sha256"]:
                raise InputError(
                    f"{path}: has changed since the run began. Restore it, or run anew."
                )
        model = GridModel(study)
        stored = pd.read_parquet(folder / "feeder", columns=["import_mw"]).import_mw
        for round_ in range(manifest["rounds_done"]):
            if on_round:
                on_round(folder, round_, manifest["rounds"])
            model.step()
            if abs(model.table("feeder").import_mw[0] - stored[round_]) > 1e-9:
                raise InputError(
                    f"{folder}: round {round_} does not come out as it was stored, so the run "
                    "cannot be continued. "
                    f"Use the versions in its {layout.MANIFEST}, or run anew."
                )
        for name, path in study.plugins.files.items():  # a strategy that failed may be mended
            if (entry := manifest["inputs"].get(name)) and entry["sha256"] != _sha256(path):
                entry |= {"sha256": _sha256(path), "edited_before_round": manifest["rounds_done"]}
        _record(model, folder, manifest, on_round)


def _record(
    model: GridModel, folder: Path, manifest: dict[str, Any], on_round: OnRound | None
) -> None:
    recorder = Recorder(folder, model.world, manifest, model.setup_rows)
    try:
        while True:
            if on_round:
                on_round(folder, model.round, manifest["rounds"])
            if not model.running:
                break
            model.step()
            recorder.add_round(model.latest_rows)
        recorder.finish("complete")
    except BaseException as error:
        with suppress(OSError):  # a full disk must not hide the error that stopped the run
            recorder.finish("stopped" if isinstance(error, KeyboardInterrupt) else "failed")
        raise


def _describe(model: GridModel, folder: Path) -> dict[str, Any]:
    """Write the scenario, the user's code and the network, and return the manifest."""
    study, inputs = model.study, {}
    scenario = study.scenario.model_dump(exclude_none=True)
    for key, path in study.input_files.items():
        inputs[key] = {"path": str(path), "sha256": _sha256(path)}
        if study.spool and path.parent == Path(study.spool.name).resolve():
            (folder / "inputs").mkdir(exist_ok=True)
            shutil.copy(path, folder / "inputs")
            inputs[key]["path"] = f"inputs/{path.name}"
            assign(scenario, key, inputs[key]["path"])
    for name, path in study.plugins.files.items():
        copy = folder / layout.CODE / name
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, copy)
        inputs[name] = {"path": f"{layout.CODE}/{name}", "sha256": _sha256(copy)}
    scenario["import_paths"] = [layout.CODE] if study.plugins.files else []
    layout.write_text(folder / layout.SCENARIO, tomli_w.dumps(scenario))
    layout.write_text(folder / layout.NETWORK, pp.to_json(model.world.environment.grid.net))
    return {
        "format_version": layout.FORMAT_VERSION,
        "status": "running",
        "name": study.name,
        "seed": study.scenario.seed,
        "rounds": study.scenario.time.rounds,
        "rounds_done": 0,
        "priced_by": model.world.closer,
        "tables": sorted(model.world.journal.tables),
        "versions": {
            "gridbazaar": __version__,
            "python": platform.python_version(),
            **{library: version(library) for library in _LIBRARIES},
        },
        "inputs": inputs,
    }


def _sha256(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()
