import json
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest

from gridbazaar import InputError
from gridbazaar.environment.clock import Clock
from gridbazaar.environment.devices.renewables import pv_share, wind_share
from gridbazaar.environment.inputs.readers.options import Options
from gridbazaar.environment.inputs.readers.weather_files import read_weather
from gridbazaar.environment.inputs.weather import Weather, open_weather

GREENSBORO = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"


def weather(start, rounds=24, minutes=60, source="greensboro", **options):
    return open_weather(str(source), Options(**options), print)(
        Clock(datetime.fromisoformat(start), rounds, minutes)
    )


def test_rounds_follow_the_rows_of_the_file():
    rows = pd.read_csv(GREENSBORO, skiprows=1)
    day = rows[rows.iloc[:, 0].str.startswith("07/10")]
    at_hour_ends = day["Dry-bulb (C)"].to_numpy()
    ours = weather("2022-07-10T00:00-05:00")
    assert ours.outdoor_c[1:] == pytest.approx((at_hour_ends[:-1] + at_hour_ends[1:]) / 2)
    ghi = day["GHI (W/m^2)"].to_numpy()
    assert ours.ghi_w_m2.sum() == pytest.approx(ghi.sum())
    assert ours.ghi_w_m2 @ np.arange(24) == pytest.approx(ghi @ np.arange(24))


def test_a_typical_year_serves_any_year_and_any_zone():
    usual = weather("2022-07-10T00:00-05:00").outdoor_c
    assert weather("2044-07-10T01:00-04:00").outdoor_c == pytest.approx(usual)


def test_a_leap_day_repeats_the_day_before_and_the_year_wraps():
    leap = weather("2024-02-28T00:00-05:00", 48).outdoor_c
    assert leap[25:] == pytest.approx(leap[1:24])
    wrapped = weather("2022-12-31T12:00-05:00").outdoor_c
    assert wrapped[12:] == pytest.approx(weather("2022-01-01T00:00-05:00", 12).outdoor_c)


def write_epw(path, temperature):
    head = ["LOCATION,Made up,,,,0,52.0,13.0,1.0,30"] + ["COMMENT"] * 7
    rows = [
        f"1999,{t.month},{t.day},{t.hour + 1},60,?,{temperature(t)}" + ",0" * 28
        for t in pd.date_range("1999-01-01", periods=8760, freq="h")
    ]
    path.write_text("\n".join(head + rows))
    return path


def test_an_epw_row_gives_the_temperature_at_the_end_of_its_hour(tmp_path):
    epw = write_epw(tmp_path / "w.epw", lambda t: t.hour + 1)
    assert weather("2022-07-10T10:00+01:00", 2, source=epw).outdoor_c == pytest.approx([10.5, 11.5])


def test_a_missing_value_in_the_run_is_refused(tmp_path):
    epw = write_epw(tmp_path / "w.epw", lambda t: 99.9 if t.month == 7 else 5)
    with pytest.raises(InputError, match="outdoor_c is missing"):
        weather("2022-07-10T10:00+01:00", source=epw)


NSRDB = """Source,Latitude,Time Zone,Local Time Zone
NSRDB,40,-7,-7
Year,Month,Day,Hour,Minute,Temperature,GHI,Wind Speed
2023,7,15,0,0,10,0,1
2023,7,15,0,30,12,100,1
2023,7,15,1,0,16,300,1
"""
OPEN_METEO = """latitude,longitude,elevation,utc_offset_seconds,timezone
52.5,13.4,38.0,7200,Europe/Berlin

time,temperature_2m (°F),shortwave_radiation (W/m²),wind_speed_10m (km/h)
2025-06-01T10:00,50,100,36
2025-06-01T11:00,68,300,36
2025-06-01T12:00,86,500,36
"""
PLAIN = "time,Temperature\n2022-01-01T00:00Z,1\n2022-01-01T01:00Z,3\n2022-01-01T03:00Z,7\n"


def saved(folder, text):
    (folder / "w.csv").write_text(text, encoding="utf-8")
    return folder / "w.csv"


def test_nsrdb_holds_instants_in_the_zone_above_its_header(tmp_path):
    ours = weather("2023-07-15T07:00Z", 2, 30, saved(tmp_path, NSRDB))
    assert (ours.outdoor_c.tolist(), ours.ghi_w_m2.tolist()) == ([11, 14], [50, 200])
    assert ours.wind_m_s == pytest.approx(5 ** (1 / 7))


def test_open_meteo_gives_its_units_and_the_sun_of_the_hour_before(tmp_path):
    ours = weather("2025-06-01T08:00Z", 1, source=saved(tmp_path, OPEN_METEO))
    assert (ours.outdoor_c[0], ours.ghi_w_m2[0], ours.wind_m_s[0]) == pytest.approx((15, 300, 10))


def test_a_gap_in_the_weather_is_filled_only_on_request(tmp_path):
    source = saved(tmp_path, PLAIN)
    with pytest.raises(InputError, match="fill_gaps"):
        weather("2022-01-01T00:00Z", 3, source=source)
    filled = weather("2022-01-01T00:00Z", 3, source=source, fill_gaps="linear")
    assert filled.outdoor_c.tolist() == [2, 4, 6]


def test_an_agent_that_needs_sun_says_that_the_file_has_none(tmp_path, simulate):
    with pytest.raises(InputError, match="needs ghi_w_m2"):
        simulate(
            "lem",
            time={"start": "2022-01-01T00:00:00Z", "rounds": 2},
            weather__source=str(saved(tmp_path, PLAIN)),
        )


@pytest.mark.parametrize("name", ["nsrdb_psm4_2023-07-15_17", "open-meteo_berlin_2025-06-01_03"])
def test_real_weather_downloads_read_to_their_answers(shared_data, name):
    answer = json.loads((shared_data / "answers.json").read_text())[f"downloads/{name}.csv"]
    samples = read_weather(shared_data / f"downloads/{name}.csv", Options())
    assert samples.times_s[0] == datetime.fromisoformat(answer["first_timestamp"]).timestamp()
    assert samples.values["outdoor_c"][:3] == pytest.approx(answer["first_values"])
    assert samples.times_s.size == answer["n_values"]


def test_pv_and_wind_follow_hand_calculations():
    at_hub_m_s = np.array([0.0, 2.9, 7.5, 12.0, 26.0])
    sky = Weather(np.full(5, 25.0), np.array([1000.0, 0, 0, 0, 0]), at_hub_m_s / 8 ** (1 / 7))
    # In still air the cells stand 1000 / 25 = 40 °C above it, which costs 16%.
    assert pv_share(sky) == pytest.approx([0.84 * 0.86, 0, 0, 0, 0])
    assert wind_share(sky) == pytest.approx([0, 0, (421.875 - 27) / (1728 - 27), 1, 0])
