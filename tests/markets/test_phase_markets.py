"""Markets on three-phase feeders: prices by node, limits by phase, and the run folder."""

import json
import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from opendss import (
    ANSWERS,
    FEEDERS,
    HELD,
    by_node,
    costs_in_opendss,
    diesel,
    scenario,
    stepped,
    write,
)

import gridbazaar
from gridbazaar import InputError
from gridbazaar.analysis.audit.audit import audit
from gridbazaar.analysis.topology import Topology

LEM = {"markets": {"lem": {"kind": "lem"}}, "prices": {"source": 50.0}}


NODES = ["101.1", "102.2", "103.1", "103.3", "pair.3", "single.1", "house.2", "end.2"]
CASES = {
    "no limit": ({}, None),
    "a voltage": ({"min_vm_pu": 0.934}, lambda dss: dss.vm_pu["house.1"]),
    "a current": ({"line_limits_a": {"one": 35}}, lambda dss: dss.amps("line.one").max()),
    "the import": ({"max_import_mw": 2.4}, lambda dss: dss.import_kw),
}


@pytest.mark.parametrize(("grid", "limited"), CASES.values(), ids=CASES)
def test_a_price_is_the_cost_of_one_more_kilowatt_at_that_node_in_opendss(tmp_path, grid, limited):
    master = write(
        tmp_path,
        f"{HELD}\nEdit Load.lamp kw=20\nEdit Load.flat kw=8 vminpu=0.8\nEdit Load.shop vminpu=0.8",
    )
    model = stepped(master, grid=grid, agents=diesel("single.1"), **LEM)
    assert (model.table("limits").shadow_price > 0).sum() == bool(limited)
    prices = by_node(model.table("nodes"), "price_per_mwh")[NODES].tolist()
    paid = model.table("connection_prices").set_index("connection")
    prices += paid.price_per_mwh[["street.1", "works.1.2 delta", "house.1.2 delta"]].tolist()
    due = costs_in_opendss(model, master, [*NODES, "street.1.4", "works.1.2", "house.1.2"], limited)
    assert np.abs(prices / due - 1).max() < 2e-3
    parts = paid[[f"{part}_per_mwh" for part in ("energy", "loss", "congestion", "voltage")]]
    assert parts.sum(axis=1).to_numpy() == pytest.approx(paid.price_per_mwh)
    assert (parts.voltage_per_mwh.abs().max() > 1) == ("min_vm_pu" in grid)


@pytest.mark.skipif(not ANSWERS, reason="needs the IEEE feeders")
@pytest.mark.parametrize(
    ("name", "node", "vm_pu"),
    [("ieee13", "611.3", 0.965), ("ieee123", "65.1", 0.981), ("european_lv", "562.1", 1.0268)],
)
def test_so_it_is_on_the_ieee_feeders_where_a_phase_is_at_its_voltage_limit(name, node, vm_pu):
    master, grid = (
        FEEDERS / ANSWERS[name]["master"],
        {"min_vm_pu": vm_pu, "max_loading_percent": 200},
    )
    model = stepped(master, grid=grid, load={"source": 1.0}, agents=diesel(node), **LEM)
    (bound,) = model.table("limits").query("shadow_price > 0").connection[:1]
    prices = by_node(model.table("nodes"), "price_per_mwh").iloc[6:].sample(12, random_state=0)
    due = costs_in_opendss(model, master, list(prices.index), lambda dss: dss.vm_pu[bound])
    assert np.ptp(due) > 20
    assert prices.to_numpy() == pytest.approx(due, rel=5e-3)


def test_a_limit_holds_in_the_real_flow_though_the_load_that_is_shed_varies_with_voltage(tmp_path):
    master = write(tmp_path, f"{HELD}\nEdit Load.m4 model=2")
    model = stepped(master, grid={"line_limits_a": {"one": 15}}, **LEM)
    assert model.table("clearings").shed_kw.item() > 100
    assert model.table("lines").loading_percent[4] == pytest.approx(100, abs=0.1)


def test_agents_sit_on_the_phases_that_are_named_or_on_those_of_the_loads(tmp_path):
    buses = ["102.2", "END", 103, "pair.3.2", "single", "works.2.1", "street.3"]
    named = {"kind": "hvac", "buses": buses, "count_per_bus": 1}
    agents = {"named": named, "each": {"kind": "hvac", "buses": "loads"}}
    model = stepped(write(tmp_path), load={"source": 0.0}, agents=agents)
    placed = model.table("agents").groupby("population").connection.agg(list)
    assert placed["named"] == [
        *("102.2", "end", "103", "pair", "single.1", "works.1.2 delta", "street.3")
    ]
    assert placed["each"][:7] == [
        *("house.1", "house.1.2 delta", "street.1", "street", "works", "works.1.2 delta"),
        "end.1.2.3 delta",
    ]
    assert set(model.table("agents").bus) <= set(model.table("buses").bus)
    assert "load-pair.2.3 delta" in model.agent_ids


def test_a_whole_bus_shares_its_power_equally_among_its_phases(tmp_path):
    agents = {"hvac": {"kind": "hvac", "buses": ["101", "100.3"], "count_per_bus": 20}}
    model = stepped(write(tmp_path), agents=agents)
    total_mw = model.table("buses").set_index("bus").p_mw
    drawn_mw = by_node(model.table("nodes"), "p_mw")
    assert total_mw[[100, 101]].min() > 0
    assert drawn_mw[["101.1", "101.2", "101.3"]].tolist() == pytest.approx([total_mw[101] / 3] * 3)
    assert drawn_mw[["100.1", "100.2", "100.3"]].tolist() == pytest.approx([0, 0, total_mw[100]])


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"agents": diesel("pear")}, "no bus 'pear'.*Did you mean 'pair'"),
        ({"agents": diesel("pair.1")}, "no connection 'pair.1'. Choose from: pair, pair.2"),
        ({"agents": diesel("works.1")}, "no neutral"),
        ({"agents": diesel(7)}, "bus 7 is not in zoo"),
        ({"markets": {"m": {"kind": "lem", "solver": "cone"}}}, "needs a balanced network"),
        *(
            ({"markets": {"m": {"kind": kind}}}, f'markets.m: .*"{kind}" needs a balanced')
            for kind in ("dayahead", "hubs", "microgrid", "p2p")
        ),
    ],
)
def test_what_cannot_run_on_phases_says_so_before_the_run(tmp_path, tables, words):
    with pytest.raises(InputError, match=words):
        gridbazaar.build(scenario(write(tmp_path), **tables))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Taps move, a limit binds, and lines fail. The script's own folder is then gone."""
    home, out = tmp_path_factory.mktemp("script"), tmp_path_factory.mktemp("phases")
    (home / "day.csv").write_text("0.3\n1.2\n0.8\n1\n")
    (home / "more.dss").write_text(
        "New Loadshape.day npts=4 minterval=15 mult=(file=day.csv)\nBatchEdit Load..* daily=day\n"
        "Show voltages\nSetBusXY 102 3 4\nNew Load.stray bus1=single.2 phases=1 kv=7.2"
    )
    tables = scenario(
        write(home, "Redirect more.dss"),
        4,
        grid={"line_limits_a": {"one": 35}},
        agents={**diesel("single.1"), "hvac": {"kind": "hvac", "buses": "loads"}},
        disturbances={
            "around": {"kind": "line_outage", "line": "102-103", "start": 2, "hours": 0.25},
            "lost": {"kind": "line_outage", "line": "two", "start": 3},
        },
        **LEM,
    )
    run = gridbazaar.run(tables, out)
    shutil.rmtree(home)
    return run


def copy_of(run, folder):
    return shutil.copytree(run.path, folder / "copy")


def test_the_folder_stands_alone_and_passes_the_audit_in_opendss(run):
    findings = audit(run)
    assert findings.passed, findings.describe()
    assert findings.checks["Voltages match OpenDSS"].worst < 1e-6
    assert findings.checks["Priced limits bind"].checked
    taps, buses = run.table("taps"), run.table("buses")
    assert (taps.position != taps.start_position).any()
    assert run.summary["max_voltage_unbalance_percent"] == buses.unbalance_percent.max()
    assert run.summary["min_vm_pu"] == buses.min_vm_pu.min() < buses.vm_pu.min()
    topology = Topology(run)
    assert topology.coordinates() == {102: (3, 4)}
    assert topology.name("line", 4, "103.1") == "line one at 103.1"


def test_the_map_colours_each_phase_by_its_price_and_names_it(run):
    dots = run.figure("feeder", 1).data[4]
    due = by_node(run.table("nodes", {"round": 1}).query("phase < 4"), "price_per_mwh").dropna()
    shown = dict(zip(dots.ids, dots.marker.color, strict=True))
    assert shown == pytest.approx(due.to_dict(), rel=1e-6)
    x = dict(zip(dots.ids, dots.x, strict=True))
    assert x["102.1"] < x["102.2"] < x["102.3"]


def test_a_lost_part_and_a_lost_network_are_made_again_from_the_folder(run, tmp_path):
    folder = copy_of(run, tmp_path)
    next((folder / "nodes").iterdir()).unlink()
    (folder / "network.json").unlink()
    mended = gridbazaar.resume(folder)
    pd.testing.assert_frame_equal(mended.table("nodes"), run.table("nodes"))
    assert (folder / "network.json").read_text() == (run.path / "network.json").read_text()


@pytest.mark.parametrize(
    ("table", "column", "check"),
    [
        ("nodes", "vm_pu", "Voltages match OpenDSS"),
        ("nodes", "price_per_mwh", "Buses and nodes show the prices paid"),
        ("taps", "position", "Voltages match OpenDSS"),
        ("limits", "shadow_price", "Prices are marginal costs"),
        ("connections", "p_mw", "Agents add up to their bus"),
    ],
)
def test_the_audit_finds_a_column_that_was_changed(run, tmp_path, table, column, check):
    folder = copy_of(run, tmp_path)
    (part,) = (folder / table).iterdir()
    rows = pq.read_table(part)
    changed = pa.array(rows[column].to_numpy() * 0.9)
    pq.write_table(rows.set_column(rows.column_names.index(column), column, changed), part)
    assert audit(gridbazaar.open_run(folder)).checks[check].failed


@pytest.mark.parametrize(
    "line",
    ["DOScmd touch made", "Redirect scenario.toml", 'Edit Generator.mill bus1=[103.1.2.3" 1 2]'],
)
def test_the_audit_filters_a_strangers_script_again(run, tmp_path, line):
    network = copy_of(run, tmp_path) / "network.json"
    feeder = json.loads(network.read_text())
    network.write_text(json.dumps(feeder | {"script": [*feeder["script"], line]}))
    with pytest.raises(InputError, match=r"network\.json, line \d+: |has a quote in its name"):
        audit(gridbazaar.open_run(network.parent))


def test_the_audit_passes_right_prices_behind_a_limit_of_a_few_watts(simulate):
    grid = {"source": "hillside", "max_loading_percent": 0.1}
    run = simulate({"time": {"rounds": 1}, "grid": grid, **LEM})
    assert "load_shed" in run.summary["events"]
    assert run.audit()
