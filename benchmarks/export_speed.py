"""The CPU time of `export` for each round, as a run grows to 48,000 rounds.

To spare the simulation, each folder holds the rows of one round, stored again for every round.
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

from measure import head, row

import gridbazaar
from gridbazaar.analysis.export import export
from gridbazaar.kernel.journal import Rows
from gridbazaar.simulation.store.recorder import Recorder

SCENARIO = {
    "grid": {"source": "ieee33", "load_scale": 0.5},
    "prices": {"source": 40.0},
    "weather": {"source": 30.0},
    "agents": {"hvac": {"kind": "hvac", "buses": [9], "count_per_bus": 5}},
}


def repeated(rounds: int, folder: Path) -> Path:
    model = gridbazaar.build(SCENARIO, {"time.rounds": rounds})
    recorder = Recorder.open(model, folder)
    model.step()
    for number in range(rounds):
        recorder.add_round(
            {
                name: [Rows(each.count, each.values | {"round": number}) for each in batches]
                for name, batches in model.latest_rows.items()
            }
        )
    return recorder.finish()


head("Rounds", "Export", "For each round", "Peak memory so far")
for rounds in (480, 4_800, 48_000):
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as out:
        run = gridbazaar.open_run(repeated(rounds, Path(folder)))
        start_s = time.process_time()
        export(run, Path(out))
        taken_s = time.process_time() - start_s
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak_mb = peak / (1e6 if sys.platform == "darwin" else 1e3)
    row(f"{rounds:,}", f"{taken_s:.1f} s", f"{1000 * taken_s / rounds:.2f} ms", f"{peak_mb:.0f} MB")
