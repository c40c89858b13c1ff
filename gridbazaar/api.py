"""The public Python API."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gridbazaar.analysis.run import Run, finished_run
from gridbazaar.environment.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from gridbazaar.simulation.model import GridModel
    from gridbazaar.simulation.runner import OnRound
    from gridbazaar.simulation.scenario.study import ScenarioLike

__all__ = ["InputError", "Run", "build", "open_run", "resume", "run", "sweep"]


def run(
    scenario: "ScenarioLike",
    out: str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Run:
    """Run a bundled scenario, a TOML file or a mapping of the same shape.

    `overrides` maps dotted keys to values, as `--set` does. Results go to `out`, which must be new
    or empty, or else to runs/<name>-<stamp>. Bad input raises `InputError`.
    """
    return _run(scenario, out, overrides)


def build(
    scenario: "ScenarioLike",
    overrides: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
) -> "GridModel":
    """The scenario's `mesa.Model`, to step by hand.

    With `out` it keeps a run folder there, and `model.finish()` gives its `Run`.
    """
    from gridbazaar.simulation.model import GridModel
    from gridbazaar.simulation.scenario.study import load_study

    model = GridModel(load_study(scenario, overrides))
    if out is not None:
        model.keep_folder(Path(out), finished_run)
    return model


def resume(path: str | os.PathLike[str]) -> Run:
    """Finish a stopped run or mend a damaged one. Its tables become those of an unbroken run."""
    return _resume(path)


def open_run(path: str | os.PathLike[str]) -> Run:
    return Run(path)


def sweep(
    scenario: "ScenarioLike",
    vary: Mapping[str, Sequence[Any]],
    *,
    out: str | os.PathLike[str],
    seeds: int = 1,
    workers: int = 1,
    scheduler: str | None = None,
    overrides: Mapping[str, Any] | None = None,
    on_case: Callable[[int, int], None] | None = None,
) -> "pd.DataFrame":
    """Run every combination of `vary` for each seed, and return a row for each case.

    Cases already in `out` are not run again. `scheduler` is the address of a Dask cluster, and
    `on_case` is told the cases done and their total.
    """
    from gridbazaar.analysis.sweep import run_sweep
    from gridbazaar.simulation.sweeps.cases import plan_cases

    cases = plan_cases(scenario, vary, seeds, overrides or {})
    return run_sweep(cases, Path(out), workers, scheduler, on_case)


def _run(
    scenario: "ScenarioLike",
    out: str | os.PathLike[str] | None,
    overrides: Mapping[str, Any] | None,
    on_round: "OnRound | None" = None,
) -> Run:
    from gridbazaar.simulation.runner import simulate
    from gridbazaar.simulation.scenario.study import load_study

    return finished_run(
        simulate(load_study(scenario, overrides), None if out is None else Path(out), on_round)
    )


def _resume(path: str | os.PathLike[str], on_round: "OnRound | None" = None) -> Run:
    from gridbazaar.simulation.runner import carry_on

    carry_on(Path(path), on_round)
    return finished_run(Path(path))
