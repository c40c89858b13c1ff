"""Units and zones that a file states outside its header, and the `unit` key."""

import pytest

import gridbazaar
from gridbazaar import InputError
from gridbazaar.environment.inputs.readers.options import Options
from gridbazaar.environment.inputs.readers.series_files import read_columns
from gridbazaar.environment.inputs.readers.weather_files import read_weather


@pytest.fixture
def write(tmp_path):
    def table(head, cells="50", name="table.csv"):
        rows = "".join(f"2022-07-10T{hour:02}:00-05:00,{cells}\n" for hour in range(4))
        (path := tmp_path / name).write_text(f"{head}\n{rows}", encoding="utf-8")
        return path

    return table


def first(path, quantity="price", **options):
    return read_columns(path, quantity, Options(**options), None)[0].values[0]


def build(overrides):
    scenario = {"time": {"rounds": 1}, "grid": {"source": "tpc84"}}
    return gridbazaar.build(scenario | {"markets": {"lem": {"kind": "lem"}}}, overrides)


@pytest.mark.parametrize(
    ("title", "per_mwh"),
    [
        ("Preise in Cent pro kWh", 500),
        ("Prices in cents per kilowatt-hour", 500),
        ("Prices in ct EUR/kWh", 500),
        ("Prices in pence (inc VAT) per kWh", 500),
        ("Prices in EUR/GWh", 0.05),
        ("Prices in EUR/Wh", 5e7),
        ("Prices in EUR/MWh rounded to the cent", 50),
        ("Who buys what and/where", 50),
        ("Gas is in $/MMBtu\nPower is in $/MWh", 50),
    ],
)
def test_a_title_gives_a_price_its_unit(write, title, per_mwh):
    assert first(write(f"{title}\ntime,price")) == pytest.approx(per_mwh)


@pytest.mark.parametrize(
    "head", ["Prices in cents\ntime,price", "Prices in $/MMBtu\ntime,price", "time,Price (p)"]
)
def test_a_unit_that_is_no_price_of_electricity_is_refused_wherever_it_stands(write, head):
    with pytest.raises(InputError, match="is not understood"):
        first(write(head))
    assert first(write(head), unit="ct/kWh") == 500


@pytest.mark.parametrize("unit", ["ct", "c", "p"])
def test_the_unit_key_is_refused_if_it_names_cents_of_nothing(write, unit):
    with pytest.raises(InputError, match="is not understood"):
        first(write("time,price"), unit=unit)


def test_a_title_gives_a_profile_its_unit(write):
    assert first(write("All values in W\ntime,flat"), "profile") == 0.05
    with pytest.raises(InputError, match="several units"):
        first(write("Peak in kW\nValues in Wh\ntime,flat"), "profile")


@pytest.mark.parametrize(
    ("head", "cells", "outdoor_c", "wind_m_s"),
    [
        ("Temperatures in °F\ntime,temperature,wind", "50,9", 10, 9),
        ("Units: degrees Fahrenheit and km/h\ntime,temperature,wind", "50,9", 10, 2.5),
        ("time,temperature,wind,unit", "50,9,°F", 10, 9),
        ("Converted from °F to °C\ntime,temperature,wind", "20,9", 20, 9),
        ("Temperatures in °F\ntime,temperature (°C),wind", "20,9", 20, 9),
        ("Weather of site F\ntime,temperature,wind", "20,9", 20, 9),
    ],
)
def test_a_title_or_a_column_gives_weather_its_units(write, head, cells, outdoor_c, wind_m_s):
    values = read_weather(write(head, cells), Options()).values
    assert (values["outdoor_c"][0], values["wind_m_s"][0]) == pytest.approx((outdoor_c, wind_m_s))


def test_titles_that_name_two_units_of_temperature_are_refused(write):
    with pytest.raises(InputError, match="several units"):
        read_weather(write("Air in °F and soil in °C\ntime,temperature"), Options())


@pytest.mark.parametrize(
    ("column", "winter", "summer"),
    [
        ("timezone", "UTC+1", "UTC+2"),
        ("tz", "GMT+01:00", "GMT+02:00"),
        ("utc_offset", "+01:00", "+02:00"),
    ],
)
def test_each_row_takes_its_own_offset_from_a_column_of_zones(tmp_path, column, winter, summer):
    rows = [f"2022-03-27 0{hour}:00,{hour},{winter if hour < 2 else summer}" for hour in (1, 3, 4)]
    (path := tmp_path / "p.csv").write_text("\n".join([f"time,price,{column}", *rows]))
    (series,) = read_columns(path, "price", Options(), None)
    assert (series.starts_s % 86_400 / 3600).tolist() == [0, 1, 2]


def test_a_column_of_several_named_zones_is_refused(tmp_path):
    rows = ["2022-07-10 01:00,1,Europe/London", "2022-07-10 03:00,2,Europe/Berlin"]
    (path := tmp_path / "p.csv").write_text("\n".join(["time,price,timezone", *rows]))
    with pytest.raises(InputError, match="several zones"):
        first(path)


def test_a_plain_table_may_share_the_name_of_a_publishers_time_column(write):
    assert first(write("GMTIntervalEnd,price")) == 50


def test_a_unit_key_that_overrules_the_export_files_header_gives_a_notice(write):
    files = {"source": write("time,price"), "export": write("time,EUR/MWh", name="export.csv")}
    (notice,) = build({"prices": files | {"unit": "ct/kWh"}}).table("events").detail
    assert notice.startswith("prices.export: its header says money per MWh")


@pytest.mark.parametrize(
    ("table", "source", "unit"),
    [("prices", 30.0, "ct/kWh"), ("weather", 60.0, "F"), ("weather", "greensboro", "F")],
)
def test_a_unit_key_without_a_file_changes_nothing_and_gives_a_notice(table, source, unit):
    plain, keyed = (build({table: {"source": source} | more}) for more in ({}, {"unit": unit}))
    (notice,) = keyed.table("events").detail
    assert notice.startswith(f"{table}.unit is not used")
    plain.step(), keyed.step()
    assert keyed.table("environment").equals(plain.table("environment"))


def test_a_prefix_may_stand_apart_from_its_unit(write):
    assert first(write("time,Flat (k W)"), "profile") == 50
