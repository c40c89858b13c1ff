import json
import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import assert_sound
from feeders import chain, network
from scipy.io import savemat

import gridbazaar
from gridbazaar import InputError
from gridbazaar.environment.grid.balanced import as_grid
from gridbazaar.environment.grid.networks import load_network
from gridbazaar.environment.grid.powerflow import solve_flow
from gridbazaar.environment.inputs import ceilings

# Ohms and kW, converted at the end as MATPOWER's distribution cases do.
CASE = """function mpc = three
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [ % bus, type, P, Q, G, B, area, Vm, Va, kV, zone, Vmax, Vmin
    1 3 0 0 0 0 1 1 0 10 1 1 1;
    2 1 0 0 0 0 1 1 0 10 1 1.1 0.9;
    7 1 1000 0 0 0 1 1 0 10 1 1.1 0.9;
];
mpc.gen = [1 0 0 10 -10 1 100 1 10 0 0 0 0 0 0 0 0 0 0 0 0];
mpc.branch = [
    1 2 0.5 0 0 0 0 0 0 0 1 -360 360;
    2 7 0.5 0 0 0 0 0 0 0 1 -360 360;
];
[PQ, PV, REF, PD, QD, BASE_KV] = idx_bus;
Vbase = mpc.bus(1, BASE_KV) * 1e3;
Sbase = mpc.baseMVA * 1e6;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
""".replace(" 0.5 0 ", " 0.5 1e-4 ")


@pytest.fixture
def lem_on(simulate, small):
    def run(source, buses, **grid):
        agents = {"hvac": {"kind": "hvac", "buses": [int(b) for b in buses], "count_per_bus": 5}}
        time = {"start": "2022-07-10T15:30:00-05:00", "rounds": 3}
        return simulate(
            small | {"time": time, "grid": {"source": source, **grid}, "agents": agents}
        )

    return run


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("mv_oberrhein", {}),  # two substations, taps, line switches, cables, gaps in the index
        ("create_cigre_network_mv", {"with_der": "pv_wind"}),  # phase shifts, static generators
        ("create_cigre_network_lv", {}),  # bus-bus switches, three transformers
        ("simple_mv_open_ring_net", {}),
        ("simple_four_bus_system", {}),
        ("create_kerber_dorfnetz", {}),
        ("create_synthetic_voltage_control_lv_network", {}),
        ("case33bw", {}),  # lines out of service, and no ratings
    ],
)
def test_lem_passes_the_audit_on_pandapowers_networks(lem_on, name, arguments):
    buses = load_network(name, arguments).load.bus.unique()[-3:]
    run = lem_on(name, buses, arguments=arguments, load_scale=0.6)
    assert_sound(run)
    assert run.summary["events"] == {}


def test_lem_prices_congestion_on_a_meshed_network_with_every_odd_element(lem_on):
    net = load_network("create_cigre_network_mv", {"with_der": "pv_wind"})
    net.switch["closed"] = True
    net.line.loc[0, "parallel"] = 2
    pp.create_line_from_parameters(net, 12, 13, 4.89, 0.5, 0.37, 10, 0.2)
    pp.create_shunt(net, 5, -0.3)
    pp.create_bus(net, 20.0, index=40)
    pp.create_line_from_parameters(net, 6, 40, 1, 0, 0, 0, 1)
    pp.create_bus(net, 20.0, index=50)
    pp.create_line_from_parameters(net, 40, 50, 1, 0.5, 0.5, 0, 0.0001)
    pp.create_load(net, pp.create_bus(net, 20.0, in_service=False), 5.0)
    run = lem_on(net, [40, 50, 10], load_scale=0.6)
    assert_sound(run)
    assert run.summary["failed_rounds"] == 0
    prices = run.table("prices").pivot(index="round", columns="bus", values="price_per_mwh")
    assert prices[40].equals(prices[6])
    assert (prices[50] - prices[40]).max() > 1


@pytest.mark.parametrize("form", ["object", "json", "xlsx"])
def test_every_form_of_a_network_gives_the_same_run(lem_on, tmp_path, form):
    source = network("ieee33")
    if form != "object":
        (pp.to_json if form == "json" else pp.to_excel)(source, str(tmp_path / f"net.{form}"))
        source = str(tmp_path / f"net.{form}")
    expected = lem_on("ieee33", [5], load_scale=0.5).table("prices")
    pd.testing.assert_frame_equal(lem_on(source, [5], load_scale=0.5).table("prices"), expected)


@pytest.mark.parametrize("form", ["m", "mat"])
def test_a_matpower_case_keeps_its_bus_numbers_and_units(simulate, tmp_path, form):
    path = tmp_path / f"three.{form}"
    path.write_text(CASE)
    if form == "mat":
        case = {
            "baseMVA": 10,
            "bus": [
                [bus, kind, p_mw, 0, 0, 0, 1, 1, 0, 10, 1, 1.1, 0.9]
                for bus, kind, p_mw in [(1, 3, 0), (2, 1, 0), (7, 1, 1)]
            ],
            "gen": [[1, 0, 0, 10, -10, 1, 100, 1, 10] + [0] * 12],
            "branch": [[*ends, 0.05, 1e-5, *[0] * 6, 1, -360, 360] for ends in [(1, 2), (2, 7)]],
        }
        savemat(path, {"mpc": case})
    run = simulate({"grid": {"source": str(path)}, "time": {"rounds": 1}})
    # 1 MW through 1 ohm from 10 kV: V (10 - V) = 1.
    assert run.table("buses", where={"bus": 7}).vm_pu[0] == pytest.approx((5 + 24**0.5) / 10)
    assert_sound(run)


def test_a_matpower_case_may_hold_roots_kva_and_transformers_either_way_round(tmp_path):
    buses = [(1, 3, 0, "110/sqrt(3)"), (2, 1, 2000, "20"), (3, 1, 500, "0.4"), (4, 1, 900, "10")]
    branches = [(1, 2, 0.01, 0.1, 0, 0), (3, 2, 0.02, 0.3, 1.05, 0), (2, 4, 0.02, 0.2, 0.97, 30)]
    (tmp_path / "case.m").write_text(
        "mpc.baseMVA = 50/3;\nmpc.gen = [1 0 0 50/3 -50/3 1 100 1 10 0];\nmpc.bus = ["
        + ";".join(f"{i} {kind} {kva} 0 0 0 1 1 0 {kv} 1 1.1 0.9" for i, kind, kva, kv in buses)
        + "];\nmpc.branch = ["
        + ";".join("{} {} {} {} 0 5 0 0 {} {} 1 -360 360".format(*row) for row in branches)
        + "];\nmpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;\npf = 0.8;\n"
        "mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf));\nmpc.bus(:, PD) = mpc.bus(:, PD) * pf;"
    )
    grid = as_grid(load_network(str(tmp_path / "case.m")))
    flow = solve_flow(grid, grid.by_node(grid.by_bus(*grid.nominal_mva("load"))))
    voltage, current = flow.voltage[grid.node_of_bus], np.zeros(4, dtype=complex)
    for first, second, r, x, tap, shift in branches:  # MATPOWER's branch: a tap, then an impedance
        ratio = (tap or 1) * np.exp(1j * np.deg2rad(shift))
        series = (voltage[first - 1] / ratio - voltage[second - 1]) / complex(r, x)
        current[[first - 1, second - 1]] += series / ratio.conjugate(), -series
    drawn_mva = -50 / 3 * voltage * current.conj()
    assert drawn_mva[1:] == pytest.approx(np.array([2, 0.5, 0.9]) * (0.8 + 0.6j))
    assert grid.transformers.index.size == 3


def test_a_matpower_case_that_computes_is_refused(tmp_path):
    (tmp_path / "case.m").write_text(CASE + "mpc.bus(:, PD) = mpc.bus(:, PD) * 0.85;")
    with pytest.raises(InputError, match="code that gridbazaar cannot run"):
        load_network(str(tmp_path / "case.m"))


def test_an_agent_on_an_island_is_refused_by_name(lem_on):
    net = chain()
    island = pp.create_bus(net, net.bus.vn_kv[0])
    with pytest.raises(InputError, match=f"agents.hvac.buses: bus {island} .*cut off"):
        lem_on(net, [island])


@pytest.mark.parametrize("in_a_table", [False, True])
def test_a_run_folder_cannot_name_code_to_import(lem_on, tmp_path, monkeypatch, in_a_table):
    (tmp_path / "named_by_a_folder.py").write_text("class Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    run = lem_on(chain(), [1])
    saved = json.loads((run.path / "network.json").read_text())
    thing = {"_module": "named_by_a_folder", "_class": "Thing", "_object": "{}"}
    if in_a_table:
        buses = json.loads(saved["_object"]["bus"]["_object"])
        buses["data"][0][0] = thing
        saved["_object"]["bus"]["_object"] = json.dumps(buses)
    else:
        saved["_object"]["name"] = thing
    (run.path / "network.json").write_text(json.dumps(saved))
    with pytest.raises(InputError, match="named_by_a_folder:Thing"):
        assert_sound(gridbazaar.open_run(run.path))
    assert "named_by_a_folder" not in sys.modules


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("agents.hvac.count_per_bus", 10**12, "agents is over the limit of 5,000,000"),
        ("time.rounds", 10**9, "time.rounds.*1000000"),
    ],
)
def test_a_count_past_its_limit_is_refused(small, key, value, cause):
    with pytest.raises(InputError, match=cause):
        gridbazaar.build(small, {key: value})


def test_a_network_past_the_limit_is_refused(small):
    net = chain()
    pp.create_buses(net, ceilings.MOST_BUSES, 10.0)
    with pytest.raises(InputError, match="50,003 buses is over the limit"):
        gridbazaar.build(small, {"grid": {"source": net}})


@pytest.mark.parametrize("key", ["grid.source", "prices.source", "weather.source"])
def test_a_file_past_the_limit_is_refused_unread(small, tmp_path, key):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(600_000_000)
    with pytest.raises(InputError, match="600 MB, over the limit of 500 MB"):
        gridbazaar.build(small, {key: str(tmp_path / "huge")})
