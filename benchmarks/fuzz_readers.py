"""Feeds damaged files to every reader, which may raise nothing but InputError.

    python benchmarks/fuzz_readers.py [SECONDS] [FIRST_SEED]

Each case follows from its seed alone. A file that fails is kept in the folder that is printed.
"""

import io
import json
import logging
import random
import re
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
from collections import Counter
from datetime import datetime
from functools import partial
from pathlib import Path

import measure
import pandapower as pp
import pandas as pd
from layouts import DEVICES, JULY, SERIES, WEATHER

from gridbazaar import InputError
from gridbazaar.agents.device_file import read_devices
from gridbazaar.agents.hvac.settings import HVACSettings
from gridbazaar.environment.clock import Clock
from gridbazaar.environment.grid.networks import load_network
from gridbazaar.environment.inputs.cuts import write_cut
from gridbazaar.environment.inputs.readers.options import Options
from gridbazaar.environment.inputs.readers.pandapower_files import (
    read_excel_network,
    read_json_network,
)
from gridbazaar.environment.inputs.series import load_factors, open_series, prices_per_mwh
from gridbazaar.environment.inputs.weather import open_weather
from gridbazaar.simulation.scenario.catalogue import bundled_scenarios
from gridbazaar.simulation.scenario.study import load_study

SPELLINGS = (
    "0 -1 24 25 60 99 1e308 1e999 nan inf null true 0000 9999 1.000 1,5 24:00 02X UTC CET "
    "Total time end hour ct/kWh °F 2024-03-31 2024-10-27 29.02.2023 1700000000 +23:59 "
    "_module _class _object DataFrame Europe/Berlin location \\ud800 \\u0000"
)
WORDS = [
    *SPELLINGS.split(),
    *",;\t|\"'\n\r\0\x1b#:-/.()[]{}= ²٣İß",
    *("", "9" * 30, "9" * 5000, "[" * 2000, "a." * 300, "\n\n", " - "),
]
KEYS = {
    "timezone": ["UTC", "Europe/Berlin", "America/Santiago", "Australia/Lord_Howe", None],
    "fill_gaps": ["hold", "linear"],
    "timestamps": ["start", "end"],
    "date_order": ["day_first", "month_first"],
    "decimal": [".", ","],
    "location": ["A", "", "p"],
    "column": ["p", "", "value"],
}
CASE = """function mpc = two
mpc.baseMVA = 10;
mpc.bus = [1 3 0 0 0 0 1 1 0 10 1 1 1; 2 1 1 0 0 0 1 1 0 10 1 1.1 0.9];
mpc.gen = [1 0 0 10 -10 1 100 1 10 0 0 0 0 0 0 0 0 0 0 0 0];
mpc.branch = [1 2 0.5 0.1 0 0 0 0 0 0 1 -360 360];
"""


def damaged_text(text: str, rng: random.Random) -> str:
    for _ in range(rng.choice([1, 1, 1, 2, 3, 8])):
        how = rng.randrange(8)
        pattern = r"[^\n]*\n" if how < 3 else rng.choice([r"\w+|\W", r"[^,;\n]+|.|\n"])
        parts = re.findall(pattern, text) or [""]
        one, other = rng.randrange(len(parts)), rng.randrange(len(parts))
        if how in (0, 3):
            del parts[one : one + rng.choice([1, 1, 2, 1000])]
        elif how in (1, 4):
            parts.insert(one, parts[other])
        elif how == 2:
            parts[one], parts[other] = parts[other], parts[one]
        elif how == 5:
            old, new = parts[one], rng.choice(WORDS)[:40]
            parts = [new if part == old else part for part in parts]
        else:
            parts[one] = rng.choice(WORDS)
        text = "".join(parts)
    return text


def damaged(content: bytes, rng: random.Random) -> bytes:
    if content.startswith(b"PAR1") or rng.random() < 0.05:
        raw = bytearray(content)
        for _ in range(rng.randrange(1, 4)):
            raw[rng.randrange(len(raw))] = rng.randrange(256)
        return bytes(raw)
    if not content.startswith(b"PK"):
        encoding = rng.choice(["utf-8"] * 8 + ["utf-16", "cp1252"])
        return damaged_text(content.decode(), rng).encode(encoding, "replace")
    with (
        zipfile.ZipFile(io.BytesIO(content)) as old,
        zipfile.ZipFile(out := io.BytesIO(), "w") as new,
    ):
        chosen = rng.choice([name for name in old.namelist() if "heet" in name or "Str" in name])
        for name in old.namelist():
            xml = old.read(name).decode()
            spots = list(re.finditer(r'(?<=>)[^<]+|(?<= r=")\w+', xml)) if name == chosen else []
            if spots:
                spot = rng.choice(spots)
                xml = xml[: spot.start()] + damaged_text(spot[0], rng) + xml[spot.end() :]
            new.writestr(name, xml)
    return out.getvalue()


def options_of(layout, rng: random.Random) -> Options:
    odd = {key: rng.choice(values) for key, values in KEYS.items() if rng.random() < 0.1}
    return Options(**layout.keys | odd)


def read_table(layout, section: str, path: Path, rng: random.Random) -> None:
    """Reads it over a run, then cuts it and reads the cut, which must give the same."""
    options, cut = options_of(layout, rng), path.with_name("cut.csv")
    clock = Clock(datetime.fromisoformat(layout.start), rng.choice([1, 3]), rng.choice([15, 60]))
    section = rng.choice([section] * 9 + ["prices", "load", "weather"])
    if section == "weather":
        source = open_weather(str(path), options, id)
        first, read = source(clock).outdoor_c, source.samples
    else:
        reader = prices_per_mwh if section == "prices" else load_factors
        read = open_series(section, str(path), options)
        first = reader(str(path), clock, options, id, read)
    write_cut(read, clock, cut)
    try:
        if section == "weather":
            again = open_weather(str(cut), options, id)(clock).outdoor_c
        else:
            again = reader(str(cut), clock, options, id)
    except InputError as error:
        raise AssertionError(f"the cut is refused: {error}") from None
    assert first.tolist() == again.tolist(), "the cut gives other values"


def corpus(folder: Path) -> dict[str, list]:
    """By reader: a file's content, its suffix, and what reads it."""
    cases = {name: [] for name in ("series", "weather", "binary", "cuts", "devices", "networks")}
    for name, layouts in (("series", SERIES), ("weather", WEATHER)):
        for layout in layouts.values():
            section = name if name == "weather" else layout.quantity.replace("price", "prices")
            read = partial(read_table, layout, section)
            cases[name].append((layout.text.encode(), ".csv", read))
            (path := folder / "whole.csv").write_text(layout.text, encoding="utf-8")
            keys = Options(**layout.keys)
            whole = (
                open_weather(str(path), keys, id).samples
                if name == "weather"
                else open_series(section, str(path), keys)
            )
            write_cut(whole, Clock(datetime.fromisoformat(layout.start), 3, 60), path)
            cases["cuts"].append((path.read_bytes(), ".csv", read))
    table = pd.DataFrame({"temp": [1.5, 2, 3, 4]}, pd.date_range(JULY[:-1], periods=4, freq="h"))
    plain = SERIES["date in parts"]
    for write in (table.to_excel, table.to_parquet):
        write(out := io.BytesIO())
        cases["binary"] += [
            (out.getvalue(), ".dat", partial(read_table, plain, s)) for s in ("prices", "weather")
        ]

    def devices(path, _):
        read_devices(HVACSettings(kind="hvac", file=str(path)), flags=("participates",))

    pd.read_csv(io.StringIO(DEVICES)).to_excel(out := io.BytesIO(), index=False)
    cases["devices"] = [(DEVICES.encode(), ".csv", devices), (out.getvalue(), ".xlsx", devices)]
    net = pp.networks.simple_four_bus_system()
    pp.control.DiscreteTapControl(net, 0, 0.99, 1.01)
    saved = json.loads(pp.to_json(net))
    kept = ("bus", "line", "trafo", "controller", "version", "format_version", "name")
    saved["_object"] = {key: saved["_object"][key] for key in kept}
    pp.to_excel(net, str(folder / "net.xlsx"))
    cases["networks"] = [
        *[(json.dumps(saved).encode(), ".json", lambda path, _: read_json_network(path))] * 6,
        ((folder / "net.xlsx").read_bytes(), ".xlsx", lambda path, _: read_excel_network(path)),
        (CASE.encode(), ".m", lambda path, _: load_network(str(path))),
    ]
    cases["scenarios"] = [
        (re.sub(rb"(?m)#.*$", b"", file.read_bytes()), ".toml", lambda path, _: load_study(path))
        for file in bundled_scenarios().values()
    ]
    return cases


def main(seconds: float = 600, seed: int = 0) -> int:
    folder, outcomes, faults = Path(tempfile.mkdtemp(prefix="fuzz-")), Counter(), set()
    cases, end = corpus(folder), time.monotonic() + seconds
    logging.disable()
    warnings.simplefilter("error", RuntimeWarning)
    while time.monotonic() < end:
        rng = random.Random(seed)
        (reader,) = rng.choices(list(cases), [12, 8, 2, 2, 2, 1, 3])
        content, suffix, read = rng.choice(cases[reader])
        (path := folder / f"case{suffix}").write_bytes(damaged(content, rng))
        began = time.process_time()
        try:
            read(path, rng)
            outcome = "read"
        except InputError:
            outcome = "refused"
        except Exception as error:
            outcome, frames = "faults", traceback.extract_tb(error.__traceback__)
            ours = [frame for frame in frames if "site-packages" not in frame.filename][-1]
            if (place := f"{Path(ours.filename).name}:{ours.lineno}") not in faults:
                faults.add(place)
                print(f"{path.rename(folder / f'{seed}{suffix}')}: {place}: {error!r:.200}")
        if time.process_time() - began > 5:
            outcome = "faults"
            print(f"Seed {seed} took over five seconds.")
        outcomes[reader, outcome] += 1
        seed += 1
    measure.head("Reader", "Read", "Refused", "Faults")
    for reader in cases:
        measure.row(reader, *(outcomes[reader, each] for each in ("read", "refused", "faults")))
    return int(any(outcome == "faults" for _, outcome in outcomes))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
