"""Pandapower's files are read as plain tables, with pandapower's own reader as the referee."""

import json
import random
import sys
from pathlib import Path

import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from pandapower import control, networks, timeseries

import gridbazaar
from gridbazaar import InputError
from gridbazaar.environment.inputs.readers.pandapower_files import (
    read_excel_network,
    read_json_network,
)

FORMS = {
    "json": (pp.to_json, pp.from_json, read_json_network),
    "xlsx": (pp.to_excel, pp.from_excel, read_excel_network),
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A network with every common element and two controllers, in both forms."""
    net = networks.example_multivoltage()
    pp.create_storage(net, 40, 0.01, 0.1)
    pp.create_motor(net, 40, 0.01, 0.9)
    pp.create_ward(net, 40, 0.01, 0, 0, 0)
    pp.create_asymmetric_load(net, 40, 0.001)
    net.bus.loc[0, "geo"] = '{"coordinates": [1.0, 2.0], "type": "Point"}'
    control.DiscreteTapControl(net, 1, 0.99, 1.01)
    profile = timeseries.DFData(pd.DataFrame({"a": [1.0, 2.0]}))
    control.ConstControl(net, "load", "p_mw", [0], "a", profile)
    folder = tmp_path_factory.mktemp("saved")
    for form, (write, _, _) in FORMS.items():
        write(net, str(folder / f"net.{form}"))
    return folder


def assert_same_tables(ours, theirs):
    for name, table in theirs.items():
        if isinstance(table, pd.DataFrame) and len(table) and name != "controller":
            pd.testing.assert_frame_equal(
                ours[name].astype(object).where(ours[name].notna(), None),
                table.astype(object).where(table.notna(), None),
                check_exact=True,
                obj=name,
            )
    assert (ours.sn_mva, ours.f_hz, ours.std_types) == (
        theirs.sn_mva,
        theirs.f_hz,
        theirs.std_types,
    )


@pytest.mark.parametrize("form", FORMS)
def test_every_table_is_what_pandapower_reads(saved, form):
    _, theirs, ours = FORMS[form]
    assert_same_tables(ours(saved / f"net.{form}"), theirs(str(saved / f"net.{form}")))


def test_an_old_format_is_converted_as_pandapower_does(tmp_path):
    old = json.loads((Path(networks.__file__).parent / "mv_oberrhein.json").read_text())
    old["_object"] |= {"version": "2.14.0", "format_version": "2.14.0"}
    (tmp_path / "old.json").write_text(json.dumps(old))
    ours = read_json_network(tmp_path / "old.json")
    assert_same_tables(ours, pp.from_json(str(tmp_path / "old.json")))
    assert ours.format_version != "2.14.0"


@pytest.mark.parametrize("form", FORMS)
def test_controllers_are_plain_dicts_which_can_be_saved_and_read_again(saved, tmp_path, form):
    net = FORMS[form][2](saved / f"net.{form}")
    tap, constant = net.controller.object
    assert (tap["class"], tap["element_index"], tap["vm_lower_pu"]) == (
        "DiscreteTapControl",
        1,
        0.99,
    )
    assert constant["data_source"]["df"]["data"] == [[1.0], [2.0]]
    pp.to_json(net, str(tmp_path / "again.json"))
    again = read_json_network(tmp_path / "again.json").controller.object[0]
    assert again.keys() == tap.keys()
    assert (again["class"], again["vm_upper_pu"]) == ("DiscreteTapControl", 1.01)


def spelt(key, rng):
    """The key as JSON text, with escapes, and perhaps with something that a parser may drop."""
    letters = [f"\\u{ord(c):04x}" if rng.random() < 0.3 else c for c in key]
    extra = rng.choice(["", "", "\\ud800", "\\udc00", "\\u0000", "\\u0000x", "\\ufeff", " "])
    letters.insert(rng.choice([0, len(letters), rng.randrange(len(letters))]), extra)
    return f'"{"".join(letters)}"'


def table_with(column, cell):
    text = f'{{"columns": ["{column}"], "index": [0], "data": [[{cell}]]}}'
    marks = {"_module": "pandas.core.frame", "_class": "DataFrame", "orient": "split"}
    return json.dumps(marks | {"_object": text})


def test_no_spelling_of_a_key_imports_a_module(tmp_path, monkeypatch):
    (tmp_path / "named_by_a_file.py").write_text("class Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    rng, outcomes = random.Random(1), set()
    for _ in range(150):
        thing = (
            f'{{{spelt("_module", rng)}: "named_by_a_file", {spelt("_class", rng)}: "Thing", '
            '"_object": "{}"}'
        )
        name, column = rng.choice([("load", "name"), ("bus", "geo"), ("controller", "object")])
        if rng.random() < 0.2:
            book = openpyxl.Workbook()
            for sheet, rows in {
                "bus": [[None, "vn_kv"]],
                name: [[None, column], [0, thing]],
            }.items():
                list(map(book.create_sheet(sheet).append, rows))
            book.save(tmp_path / "net")
            read = read_excel_network
        else:
            entry = rng.choice([f'"{name}": {table_with(column, thing)}', f'"name": {thing}'])
            (tmp_path / "net").write_text(f'{{"bus": {table_with("vn_kv", 1)}, {entry}}}')
            read = read_json_network
        try:
            outcomes.add(type(read(tmp_path / "net")))
        except InputError:
            outcomes.add(InputError)
    assert outcomes == {pp.pandapowerNet, InputError}
    assert "named_by_a_file" not in sys.modules


def test_a_formatted_cell_in_the_far_corner_costs_nothing(saved, tmp_path):
    book = openpyxl.load_workbook(saved / "net.xlsx")
    book["bus"]["XFD1048576"].number_format = "0.00"
    book.save(tmp_path / "far.xlsx")
    assert read_excel_network(tmp_path / "far.xlsx").bus.shape[0] == 57


def test_deep_nesting_is_refused(tmp_path):
    (tmp_path / "net.json").write_text("[" * 100_000)
    with pytest.raises(InputError, match="nested too deeply"):
        read_json_network(tmp_path / "net.json")


@pytest.mark.parametrize(
    ("table", "column"), [("bus", "in_service"), ("load", "q_mvar"), ("line", "length_km")]
)
def test_a_table_that_lacks_a_column_is_refused_with_its_name(tmp_path, table, column):
    net = networks.simple_four_bus_system()
    net[table] = net[table].rename(columns={column: column.upper()})
    pp.to_json(net, tmp_path / "net.json")
    with pytest.raises(InputError, match=f"{table} has no column '{column}'"):
        gridbazaar.build({"grid": {"source": tmp_path / "net.json"}})
