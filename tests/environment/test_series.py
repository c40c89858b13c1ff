import zipfile
from datetime import datetime

import numpy as np
import pytest

from gridbazaar import InputError
from gridbazaar.environment.clock import Clock
from gridbazaar.environment.inputs.readers.options import Options
from gridbazaar.environment.inputs.series import load_factors, prices_per_mwh

PLAIN = """timestamp,price
2022-07-19T00:00:00-05:00,10.5
2022-07-19T01:00:00-05:00,-2.25
2022-07-19T02:00:00-05:00,1689.33
"""
VALUES = [10.5, -2.25, 1689.33]


def clock(rounds=3, minutes=60, start="2022-07-19T00:00-05:00"):
    return Clock(datetime.fromisoformat(start), rounds, minutes)


@pytest.fixture
def filled():
    return []


@pytest.fixture
def read(tmp_path, filled):
    def prices(text, over=None, encoding="utf-8", reader=prices_per_mwh, **settings):
        (tmp_path / "p.csv").write_bytes(text.encode(encoding))
        return reader(
            str(tmp_path / "p.csv"), over or clock(), Options(**settings), filled.append
        ).tolist()

    return prices


def test_hourly_prices_are_held_to_the_last_digit(read):
    assert read(PLAIN, clock(12, 15)) == np.repeat(VALUES, 4).tolist()


def test_finer_data_is_averaged_by_time(read):
    assert read(PLAIN, clock(2, 90)) == pytest.approx([(21 - 2.25) / 3, (-2.25 + 2 * 1689.33) / 3])


def test_a_run_in_another_zone_reads_the_same_instants(read):
    assert read(PLAIN, clock(2, start="2022-07-19T08:00+02:00")) == VALUES[1:]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLAIN, "utf-8-sig"),
        (PLAIN, "utf-16"),
        (PLAIN.replace("price", "price €"), "cp1252"),
        (PLAIN.replace("\n", "\r\n\r\n"), "utf-8"),
        (PLAIN.replace(",", ";").replace(".", ",").replace("1689", "1.689"), "utf-8"),
        (PLAIN.replace("1689.33", '"1,689.33"'), "utf-8"),
        ("Prices, as downloaded\n\n" + PLAIN, "utf-8"),
        ("\n".join(PLAIN.splitlines()[:0:-1]), "utf-8"),
    ],
)
def test_files_as_people_save_them_read_alike(read, text, encoding):
    assert read(text, encoding=encoding) == VALUES


@pytest.mark.parametrize(("header", "factor"), [("EUR/kWh", 1000), ("ct/kWh", 10), ("$/MWh", 1)])
def test_units_in_the_header_are_converted(read, header, factor):
    assert read(PLAIN.replace("price", header)) == pytest.approx(np.multiply(VALUES, factor))


def test_a_header_that_says_ending_moves_each_value_back(read):
    assert read(PLAIN.replace("timestamp", "Hour Ending"), clock(2)) == VALUES[1:]


def test_a_row_of_units_hides_neither_the_names_nor_the_unit(read):
    text = PLAIN.replace("timestamp,price", "Hour Ending,price\n,EUR/kWh")
    assert read(text, clock(2)) == pytest.approx(np.multiply(VALUES[1:], 1000))


def test_the_hour_that_comes_twice_is_read_in_file_order(read):
    text = "t,p\n" + "".join(f"2022-11-06 {h}:00,{i}\n" for i, h in enumerate([0, 1, 1, 2]))
    over = clock(4, start="2022-11-06T00:00-04:00")
    assert read(text, over, timezone="America/Toronto") == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (PLAIN.replace("-05:00", ""), "`timezone` key"),
        (PLAIN.replace("T02", "T03"), "no rows from 2022-07-19T02:00"),
        (PLAIN.replace("T02", "T01"), "lines 3 and 4 have the same time"),
        (PLAIN.replace("-2.25", ""), "line 3 has no value"),
        (PLAIN.replace("-2.25", "inf"), "line 3: 'inf' is not a number"),
        (PLAIN.replace("-2.25", "-2,25"), "line 3 has more cells"),
        (PLAIN.replace("07-19", "07-20"), "covers 2022-07-20T00:00-05:00 to"),
        (PLAIN.replace("2022-07-19T", "01/02/2022 "), "`date_order` key"),
        (PLAIN.replace("price", "a,b").replace("0,", "0,1,"), "`column` key"),
        ("t;p\n2022-07-19T00:00Z;1.234\n2022-07-20T00:00Z;2.345", "thousands separator"),
        (PLAIN.replace("2022", "٢٠٢٢"), "line 3: .* is not a timestamp"),
        pytest.param("2022-07-19T00:00Z,x\n" + "[" * 5000 + "x\n" + PLAIN[-35:], "line", id="[[["),
        ("", "no row holds a timestamp"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_cause(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


@pytest.mark.parametrize(("fill", "value"), [("hold", 10.5), ("linear", 15.25)])
@pytest.mark.parametrize("hole", ["2022-07-19T01:00:00-05:00,\n", ""])
def test_a_gap_is_filled_on_request_and_shifts_nothing(read, filled, hole, fill, value):
    text = PLAIN.replace("2022-07-19T01:00:00-05:00,-2.25\n", hole).replace("1689.33", "20")
    text += "2022-07-19T03:00:00-05:00,7\n"
    assert read(text, clock(4), fill_gaps=fill) == [10.5, value, 20, 7]
    assert "from 2022-07-19T01:00-05:00 to 2022-07-19T02:00-05:00" in filled[0]


def test_a_load_shape_is_scaled_by_the_peak_of_the_whole_file(read):
    text = PLAIN.replace("-2.25", "21").replace("1689.33", "42")
    assert read(text, clock(2), reader=load_factors) == [0.25, 0.5]


def test_the_bundled_profile_repeats_by_local_time():
    day = prices_per_mwh("synthetic_summer", clock(96, 15), Options(), print)
    later = prices_per_mwh(
        "synthetic_summer", clock(200, 15, "2031-01-01T06:00+08:00"), Options(), print
    )
    assert later.tolist() == np.tile(day, 3)[24:224].tolist()


def test_a_workbook_of_an_unknown_zip_version_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "p.xlsx", "w") as archive:
        entry = zipfile.ZipInfo("sheet")
        entry.extract_version = 218
        archive.writestr(entry, "")
    with pytest.raises(InputError, match="not a readable xlsx"):
        prices_per_mwh(str(tmp_path / "p.xlsx"), clock(), Options(), print)
