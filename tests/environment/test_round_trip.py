"""Seeded property tests: what pandas writes, in any supported form, reads back the same."""

import numpy as np
import pandas as pd
import pytest

from gridbazaar.environment.clock import Clock
from gridbazaar.environment.inputs.readers.options import Options
from gridbazaar.environment.inputs.series import prices_per_mwh
from gridbazaar.environment.inputs.weather import open_weather

# Each span but the last crosses a clock change.
STARTS = [
    ("2022-03-12", "America/Chicago"),
    ("2022-11-05", "America/Toronto"),
    ("2024-10-26", "Europe/Berlin"),
    ("2024-10-05", "Australia/Sydney"),
    ("2024-02-28", "Asia/Kolkata"),
]
SPELLINGS = [
    ("%Y-%m-%dT%H:%M:%S%z", None),
    ("%Y-%m-%d %H:%M", None),
    ("%Y/%m/%d %H:%M:%S", None),
    ("%d.%m.%Y %H:%M", None),
    ("%d/%m/%Y %H:%M", "day_first"),
    ("%m/%d/%y %I:%M:%S %p", "month_first"),
    ("%d-%b-%Y %H:%M", None),
    ("%B %d, %Y %I:%M %p", None),
]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def write(rng, times, header, values, folder):
    """The file and the options that it needs."""
    zone, (spelling, order) = str(times.tz), pick(rng, SPELLINGS)
    form = pick(rng, ["csv", "csv", "csv", "xlsx", "parquet"])
    path, header = folder / f"file.{form}", pick(rng, [str, str.upper, str.lower])(header)
    table = pd.DataFrame({"Time": times.strftime(spelling), header: values})
    if "%z" in spelling:
        table, zone = table.sample(frac=1, random_state=rng), None
    elif rng.random() < 0.3:
        table = table[::-1]
    if form == "parquet":
        pd.DataFrame({header: values}, times).to_parquet(path)
    elif form == "xlsx":
        if zone:
            table["Time"] = times.tz_localize(None)[table.index]
        table.to_excel(path, index=False, startrow=pick(rng, [0, 2]))
    else:
        sep, decimal = pick(rng, [(",", "."), (";", ","), ("\t", "."), ("\t", ",")])
        text = pick(rng, ["", "Données, as saved\n\n"]) + table.to_csv(
            index=False, sep=sep, decimal=decimal, lineterminator=pick(rng, ["\n", "\r\n", "\n\n"])
        )
        path.write_bytes(text.encode(pick(rng, ["utf-8", "utf-8-sig", "utf-16", "cp1252"])))
    return str(path), Options(timezone=zone, date_order=order)


def three_days(rng):
    (day, zone), minutes = pick(rng, STARTS), pick(rng, [15, 30, 60])
    times = pd.date_range(day, periods=72 * 60 // minutes + 1, freq=f"{minutes}min", tz=zone)
    start = pd.Timestamp(times[0].isoformat()).to_pydatetime()
    return times, Clock(start, len(times) - 1, minutes)


@pytest.mark.parametrize("seed", range(80))
def test_prices_read_back_the_same(seed, tmp_path):
    rng = np.random.default_rng(seed)
    times, clock = three_days(rng)
    prices = rng.normal(50, 900, clock.rounds).round(2)
    header, factor = pick(rng, [("Price", 1), ("Price (EUR/MWh)", 1), ("Price (EUR/kWh)", 1000)])
    source, options = write(rng, times[:-1], header, prices, tmp_path)
    assert prices_per_mwh(source, clock, options, pytest.fail) == pytest.approx(prices * factor)


@pytest.mark.parametrize("seed", range(100, 130))
def test_weather_reads_back_the_same(seed, tmp_path):
    rng = np.random.default_rng(seed)
    times, clock = three_days(rng)
    written = rng.uniform(-20, 45, len(times)).round(1)
    header = pick(rng, ["outdoor_c", "Temperature (°C)", "Temperature (°F)"])
    outdoor_c = (written - 32) * 5 / 9 if "F" in header else written
    source, options = write(rng, times, header, written, tmp_path)
    read = open_weather(source, options, pytest.fail)(clock)
    assert read.outdoor_c == pytest.approx((outdoor_c[:-1] + outdoor_c[1:]) / 2)
