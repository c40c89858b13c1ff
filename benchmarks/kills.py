"""Kills a run at 50 random moments, and checks that each ends in the tables of an unbroken one.

Half of the moments are in the first second of the run folder, ten of those in its first 50 ms. Five
more kills fall in the first second of the process. Each folder is moved and its original inputs are
deleted before it is resumed. It needs `fork`, which spares each run the imports.
"""

import gc
import multiprocessing
import random
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import pandas as pd
from measure import head, row

import gridbazaar
from gridbazaar.simulation import runner  # noqa: F401 - imported once, before the forks

SETTINGS = {"time.rounds": 40, "agents.hvac.count_per_bus": 2, "messages.loss_rate": 0.02}
fork, rng = multiprocessing.get_context("fork"), random.Random(0)
gc.disable()  # or each fork would search the imports' objects for garbage


def inputs_in(home: Path) -> dict:
    hours = pd.date_range("2022-07-09", periods=96, freq="h", tz="UTC", name="time")
    prices = pd.Series([20 + 37 * hour % 90 for hour in range(96)], hours, name="price_per_mwh")
    prices.to_csv(home / "prices.csv")
    return SETTINGS | {"prices.source": str(home / "prices.csv")}


def apart(action, *arguments) -> bool:
    child = fork.Process(target=action, args=arguments)
    child.start()
    child.join()
    return child.exitcode == 0


def start(home: Path):
    """Returns when the run first shows in its folder."""
    child = fork.Process(target=gridbazaar.run, args=("lem", home / "run", inputs_in(home)))
    child.start()
    while not any((home / "run").glob("[!.]*")) and child.is_alive():
        time.sleep(0.001)
    return child


def compare(path: Path, whole: Path) -> None:
    ours, theirs = gridbazaar.open_run(path), gridbazaar.open_run(whole)
    assert (ours.tables, ours.summary) == (theirs.tables, theirs.summary)
    for name in theirs.tables:
        assert pd.read_parquet(path / name).equals(pd.read_parquet(whole / name)), name


def outcome(home: Path, whole: Path) -> str:
    run = home / "run"
    if any(run.glob("[!.]*")):
        (home / "prices.csv").unlink()
        run = run.rename(home / "moved")
        how, ended = "Resumed", apart(gridbazaar.resume, run)
    else:
        how = "No folder yet, so started again"
        ended = apart(gridbazaar.run, "lem", run, inputs_in(home))
    same = ended and apart(compare, run, whole)
    shutil.rmtree(home)
    print("." if same else "F", end="", file=sys.stderr, flush=True)
    return f"{how}: {'the same tables' if same else 'FAILED'}"


with tempfile.TemporaryDirectory() as scratch:
    unbroken, outcomes = Path(tempfile.mkdtemp(dir=scratch)), Counter()
    child, began = start(unbroken), time.perf_counter()
    child.join()
    whole_s = time.perf_counter() - began
    for number, latest_s in enumerate([0.05] * 10 + [1.0] * 15 + [whole_s] * 25):
        home = Path(tempfile.mkdtemp(dir=scratch))
        if number % 2:  # a folder that is there already is filled in another way
            (home / "run").mkdir()
        child = start(home)
        time.sleep(rng.uniform(0, latest_s))
        child.kill()
        child.join()
        late = " (it had ended)" * (child.exitcode == 0)
        outcomes[outcome(home, unbroken / "run") + late] += 1
    for _ in range(5):
        home = Path(tempfile.mkdtemp(dir=scratch))
        command = [sys.executable, "-m", "gridbazaar", "run", "lem", "--out", home / "run"]
        with subprocess.Popen(
            command + [f"--set={k}={v}" for k, v in inputs_in(home).items()]
        ) as p:
            time.sleep(rng.random())
            p.kill()
        outcomes[outcome(home, unbroken / "run")] += 1

head("Outcome", "Kills")
for each in outcomes.items():
    row(*each)
sys.exit(any("FAILED" in each for each in outcomes))
