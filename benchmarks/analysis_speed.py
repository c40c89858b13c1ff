"""Reading one agent out of the bundled `lem` day, and writing that day's report."""

import subprocess
import sys

import pyarrow as pa
from measure import head, row, scratch_run, seconds

import gridbazaar

if len(sys.argv) == 1:
    # A fresh process, so that Arrow's peak is that of reading alone.
    subprocess.run([sys.executable, __file__, scratch_run("lem").path], check=True)
else:
    run, pool = gridbazaar.open_run(sys.argv[1]), pa.default_memory_pool()
    head("Measure", "Result")
    taken_s = seconds(run.history, "hvac-9000")
    row("One agent's history", f"{taken_s:.2f} s, {pool.max_memory() / 1e6:.0f} MB")
    taken_s = seconds(lambda: [run.table(name) for name in ("history_hvac", "ledger")])
    row("The two tables that it comes from", f"{taken_s:.2f} s, {pool.max_memory() / 1e6:.0f} MB")
    command = [sys.executable, "-m", "gridbazaar", "report", run.path]
    taken_s = seconds(subprocess.run, command, check=True, stdout=subprocess.DEVNULL)
    size_mb = (run.path / "report.html").stat().st_size / 1e6
    row("`gridbazaar report`, with start-up", f"{taken_s:.1f} s, a file of {size_mb:.1f} MB")
