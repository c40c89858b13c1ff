"""CPU time and peak memory of `gridbazaar check` on outsize inputs, under a cap of 4 GB."""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import openpyxl
import pandapower as pp
from measure import head, row

SCENARIO = '[time]\nstart = 2022-07-10T00:00:00Z\n[grid]\nsource = "tpc84"\n'
FIRST = np.datetime64("2022-07-01T00:00:00")


def csv(path: Path, header: str, rows_at, minutes: int) -> None:
    """100 MB of the rows that `rows_at` gives for each time."""
    with path.open("w", encoding="utf-8") as file:
        size, time = file.write(header + "\n"), FIRST
        while size < 100e6:
            times = time + np.arange(500) * np.timedelta64(minutes, "m")
            prices = np.random.default_rng(size).uniform(10, 99, 500).round(2).tolist()
            size += file.write("".join(map(rows_at, times.astype(str).tolist(), prices)))
            time = times[-1] + np.timedelta64(minutes, "m")


def far_corner(path: Path, *rows) -> None:
    book = openpyxl.load_workbook(path) if path.exists() else openpyxl.Workbook()
    list(map(book.active.append, rows))
    book.worksheets[-1]["XFD1048576"].number_format = "0.00"
    book.save(path)


def check(title: str, scenario: Path, *assignments: str) -> None:
    command = [sys.executable, "-m", "gridbazaar", "check", scenario]
    process = subprocess.Popen(
        command + [f"--set={each}" for each in assignments],
        stdout=subprocess.DEVNULL,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9)),
    )
    _, status, usage = os.wait4(process.pid, 0)
    result = {0: "read", 2: "refused"}.get(os.waitstatus_to_exitcode(status), "FAILED")
    peak_gb = usage.ru_maxrss * 1024 / 1e9  # Linux counts in KiB
    row(title, result, f"{usage.ru_utime + usage.ru_stime:.1f}", f"{peak_gb:.2f}")


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    study, big = folder / "study.toml", folder / "big.csv"
    study.write_text(SCENARIO)
    head("Input", "Result", "CPU seconds", "Peak GB")
    check("No file", study)
    csv(big, "time,price", "{}Z,{}\n".format, 1)
    check("100 MB, a price each minute", study, f"prices.source={big}")
    with big.open("w") as file:
        file.writelines(
            f"{1657400000 + second},{second % 89 + 10}\n" for second in range(7_150_000)
        )
    check("100 MB, 7 million short rows", study, f"prices.source={big}")
    csv(big, "time,Temp (°F)", "{},{}\n".format, 1)
    check(
        "100 MB, local weather",
        study,
        f"weather.source={big}",
        "weather.timezone=Asia/Tokyo",
        "weather.unit=F",
    )
    csv(big, "time,node,price", lambda t, p: "".join(f"{t}Z,N{n},{p}\n" for n in range(200)), 60)
    check("100 MB, 200 nodes", study, f"prices.source={big}", "prices.location=N7")
    columns = ",".join(f"c{n}" for n in range(500))
    csv(big, f"time,{columns}", lambda t, p: f"{t}Z{f',{p}' * 500}\n", 15)
    check("100 MB, 500 columns", study, f"prices.source={big}", "prices.column=c7")
    days = [[f"2022-07-{day}T00:00Z", 40] for day in (10, 11)]
    far_corner(folder / "p.xlsx", ["time", "price"], *days)
    far_corner(folder / "d.xlsx", ["bus"], [5])
    pp.to_excel(pp.networks.case33bw(), str(folder / "n.xlsx"))
    far_corner(folder / "n.xlsx")
    check(
        "Three workbooks formatted at XFD1048576",
        study,
        f"prices.source={folder / 'p.xlsx'}",
        f"grid.source={folder / 'n.xlsx'}",
        "agents.hvac.kind=hvac",
        f"agents.hvac.file={folder / 'd.xlsx'}",
    )
    check("A million rounds of a day", study, "time.rounds=1000000", "time.step_minutes=1440")
    study.write_text(f"{SCENARIO}deep = {'[' * 100_000}{']' * 100_000}")
    check("TOML nested 100,000 deep", study)
