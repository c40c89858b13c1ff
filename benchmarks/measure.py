"""Timers that the benchmarks share. Importing this also makes the tests' references importable."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import gridbazaar

sys.path += [str(Path(__file__).parents[1] / folder) for folder in ("tests", "tests/agents")]


def seconds(action, *arguments, **keywords) -> float:
    start = time.perf_counter()
    action(*arguments, **keywords)
    return time.perf_counter() - start


def whole_run(scenario: str, *assignments: str) -> tuple[float, float]:
    """Seconds and peak GB of `gridbazaar run`, start-up included."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "gridbazaar", "run", scenario, "--no-report", "--out", out]
        command += [f"--set={assignment}" for assignment in assignments]
        start = time.perf_counter()
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit("The run failed.")
        bytes_per_unit = 1 if sys.platform == "darwin" else 1024
        return time.perf_counter() - start, usage.ru_maxrss * bytes_per_unit / 1e9


_SCRATCH = tempfile.TemporaryDirectory()


def scratch_run(scenario: str, overrides: dict | None = None) -> gridbazaar.Run:
    """A run whose folder goes when the benchmark ends."""
    return gridbazaar.run(scenario, tempfile.mkdtemp(dir=_SCRATCH.name), overrides)


def row(*cells) -> None:
    print(f"| {' | '.join(map(str, cells))} |")


def head(*cells) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")
