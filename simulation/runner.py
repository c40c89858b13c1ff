"""Runs a scenario from start to end into a run folder."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from gridbazaar.simulation.folder import create_folder, refuse_if_used
from gridbazaar.simulation.model import GridModel
from gridbazaar.simulation.recorder import Recorder
from gridbazaar.simulation.scenario import Study

OnRound = Callable[[Path, int, int], None]  # the folder, rounds done, rounds in all


def simulate(study: Study, out: Path | None, on_round: OnRound | None = None) -> Path:
    """Nothing is written until the scenario has proved sound. Finished rounds are always kept."""
    if out is not None:
        refuse_if_used(out)
    model = GridModel(study)
    folder = create_folder(out, study.name)
    resolved = study.scenario.model_dump(exclude_none=True)
    recorder = Recorder(folder, model.world, study.name, resolved, study.input_files)
    recorder.start(model.setup_rows)
    try:
        while True:
            if on_round:
                on_round(folder, model.round, study.scenario.time.rounds)
            if not model.running:
                break
            model.step()
            recorder.add_round(model.latest_rows)
        recorder.finish("complete")
    except BaseException as error:
        with suppress(OSError):  # a full disk must not hide the error that stopped the run
            recorder.finish("stopped" if isinstance(error, KeyboardInterrupt) else "failed")
        raise
    return folder
