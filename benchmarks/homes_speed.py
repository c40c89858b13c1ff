"""What a round of `neighbourhood` under `lem` costs, and how that grows with homes and with time.

    python benchmarks/homes_speed.py [round] [homes] [year]

Times are CPU time unless they say otherwise, and include recording. What is compared takes turns
within one run.
"""

import copy
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
from measure import head, row, whole_run

import gridbazaar
from gridbazaar.environment.grid.networks import load_network

TURN_ROUNDS = 16  # the devices plan once in so many


def cpu_ms(action):
    start = time.process_time()
    action()
    return 1000 * (time.process_time() - start)


def week_beside_runpp(out):
    """A call's CPU time, a round's with its share of the summary, and the latter on the clock."""
    model = gridbazaar.build("neighbourhood", out=out)
    net, rounds = copy.deepcopy(model.environment.grid.net), model.environment.clock.rounds
    pp.runpp(net, numba=False)
    calls_s, start = [], np.array([time.process_time(), time.perf_counter()])
    while model.running:
        for _ in range(TURN_ROUNDS):
            model.step()
        # The clock of this thread alone, since the recorder's may be writing meanwhile.
        own = time.thread_time()
        pp.runpp(net, numba=False)
        calls_s.append(time.thread_time() - own)
    model.finish()
    week_s = [time.process_time(), time.perf_counter()] - start - sum(calls_s)
    return 1000 * np.array([np.mean(calls_s), *week_s / rounds])


def against_runpp(folder):
    """Each week has a new process, as a user's run has."""
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        folders = [folder / f"week-{turn}" for turn in range(9)]
        weeks_ms = np.array(list(pool.map(week_beside_runpp, folders)))
    head("A round of the week", "ms", "Share of a `runpp` call", "Least and most of nine")
    for name, round_ms in zip(("CPU time", "On the clock"), weeks_ms.T[1:], strict=True):
        shares = round_ms / weeks_ms[:, 0]
        spread = f"{shares.min():.3f} to {shares.max():.3f}"
        row(name, f"{np.median(round_ms):.1f}", f"{np.median(shares):.3f}", spread)


def suburbs(count, folder):
    """So many copies of `lv100`, each with its own transformer, on one substation."""
    net = load_network("lv100")
    step = len(net.bus)

    def copies(table, *columns):
        shifted = (
            table.assign(**{c: table[c] + step * k * (table[c] > 0) for c in columns})
            for k in range(count)
        )
        return pd.concat(shifted, ignore_index=True)

    net.bus, net.load = copies(net.bus), copies(net.load, "bus")
    net.line = copies(net.line, "from_bus", "to_bus")
    net.trafo = copies(net.trafo, "hv_bus", "lv_bus")
    pp.to_json(net, path := str(folder / f"suburbs-{count}.json"))
    return path


def by_homes(folder, rounds=2 * TURN_ROUNDS):
    """The first eight hours, in which a limit seldom binds."""
    models = {
        100 * count: gridbazaar.build(
            "neighbourhood",
            {"grid.source": suburbs(count, folder), "time.rounds": rounds},
            folder / f"run-{count}",
        )
        for count in (10, 100)
    }
    taken_ms = dict.fromkeys(models, 0.0)
    for _ in range(rounds):
        for homes, model in models.items():
            taken_ms[homes] += cpu_ms(model.step)
    head("Homes", "A round, ms", "For each home, µs", "Congested rounds")
    for homes, model in models.items():
        runs = []
        round_ms = (taken_ms[homes] + cpu_ms(lambda m=model, r=runs: r.append(m.finish()))) / rounds
        congested = runs[0].summary["congested_rounds"]
        row(f"{homes:,}", f"{round_ms:.0f}", f"{1000 * round_ms / homes:.0f}", congested)


def by_days(_folder):
    head("Days", "Seconds", "Peak GB, with the summary")
    for days in (30, 365):
        taken_s, peak_gb = whole_run("neighbourhood", f"time.rounds={96 * days}")
        row(days, f"{taken_s:.0f}", f"{peak_gb:.2f}")


PARTS = {"round": against_runpp, "homes": by_homes, "year": by_days}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[1:] or PARTS:
            PARTS[name](Path(scratch))
