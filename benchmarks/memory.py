"""Whether memory grows with a run's length, or with the number of runs in one process."""

import gc

import mesa
from measure import head, row, scratch_run, whole_run

head("Days of `lem`", "Seconds", "Peak GB", "Against 3 days")
peaks_gb = []
for days in (3, 30):
    taken_s, peak_gb = whole_run("lem", f"time.rounds={96 * days}")
    peaks_gb.append(peak_gb)
    row(days, f"{taken_s:.0f}", f"{peak_gb:.2f}", f"{peak_gb / peaks_gb[0] - 1:+.0%}")

head("Runs of two rounds", "Models alive", "Python objects")
for done in range(1, 51):
    scratch_run("lem", {"time.rounds": 2, "seed": done})
    if done in (1, 10, 50):
        gc.collect()
        objects = gc.get_objects()
        row(done, sum(issubclass(type(each), mesa.Model) for each in objects), f"{len(objects):,}")
        del objects
