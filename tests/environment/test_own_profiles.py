"""Loads and generators that follow profiles of their own: SimBench's, or a wide file's."""

import copy
from datetime import datetime

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import assert_sound
from feeders import chain

import gridbazaar
from gridbazaar import InputError
from gridbazaar.environment.clock import Clock
from gridbazaar.environment.grid.networks import load_network
from gridbazaar.environment.grid.profiles import simbench_series

CODE = "simbench:1-LV-rural1--2-sw"
NOON = {"start": "2016-07-13T12:00:00+02:00", "rounds": 2}


@pytest.fixture(scope="module")
def simbench_mw():
    """By bus, what each table's elements draw at noon, as SimBench itself reads its profiles."""
    simbench = pytest.importorskip("simbench")
    net = load_network(CODE)
    noon = net.profiles["load"].time == "13.07.2016 12:00"
    net.profiles = {name: rows[noon].reset_index(drop=True) for name, rows in net.profiles.items()}
    return {
        key: values.iloc[0].groupby(net[key[0]].bus).sum() * (-1 if key[0] == "sgen" else 1)
        for key, values in simbench.get_absolute_values(net, True).items()
    }


def drawn_mw(history, population):
    rows = history[history.agent_id.str.startswith(f"{population}-")]
    return rows.power_kw.to_numpy() / 1000


def test_each_element_follows_its_own_simbench_profile(simbench_mw, simulate):
    hvac = {"kind": "hvac", "buses": "loads"}
    scenario = {"time": NOON, "grid": {"source": CODE}, "markets": {"lem": {"kind": "lem"}}}
    run = simulate(scenario | {"agents": {"hvac": hvac}}, grid__max_loading_percent=500)
    history = run.table("history_load", where={"round": 0})
    for name in ("load", "sgen", "storage"):
        assert drawn_mw(history, name) == pytest.approx(simbench_mw[name, "p_mw"], abs=1e-9)
    assert sorted(run.table("agents", where={"kind": "hvac"}).bus) == sorted(
        load_network(CODE).load.bus
    )
    assert run.scenario["load"]["source"] == "simbench"
    assert (run.path / "network.json").stat().st_size < 1e6
    assert_sound(run)


def test_reactive_power_has_its_own_profile(simbench_mw):
    model = gridbazaar.build({"time": NOON, "grid": {"source": CODE}})
    model.step()
    expected = simbench_mw["load", "q_mvar"]
    found = model.table("buses").set_index("bus").q_mvar[expected.index]
    assert found.to_numpy() == pytest.approx(expected, abs=1e-9)


def test_a_scenarios_own_shape_replaces_the_loads_profiles(simbench_mw):
    net = load_network(CODE)
    nominal_mw = {name: net[name].groupby("bus").p_mw.sum() for name in ("load", "sgen")}
    for source, sgen_mw in (
        (0.5, -nominal_mw["sgen"]),
        ("synthetic_summer", simbench_mw["sgen", "p_mw"]),
    ):
        model = gridbazaar.build(
            {"time": NOON, "grid": {"source": CODE}, "load": {"source": source}}
        )
        model.step()
        history, factor = model.table("history_load"), model.table("environment").load_factor[0]
        assert drawn_mw(history, "load") == pytest.approx(factor * nominal_mw["load"])
        assert drawn_mw(history, "sgen") == pytest.approx(sgen_mw)


def test_an_unknown_code_gets_the_nearest():
    pytest.importorskip("simbench")
    with pytest.raises(InputError, match="Did you mean '1-LV-rural1--0-sw'"):
        load_network("simbench:1-LV-rural1-0-sw")


@pytest.mark.parametrize(
    ("start", "minutes", "rows"),
    [
        ("2016-01-01T00:00+01:00", 60, [1.5, 5.5]),
        ("2016-01-01T00:10+01:00", 10, [0.5, 1]),
        ("2016-07-01T00:00+02:00", 15, [182 * 96 - 4, 182 * 96 - 3]),
        ("2022-07-01T00:00-05:00", 15, [182 * 96 - 4, 182 * 96 - 3]),  # by the run's own clock
        ("2023-02-28T23:45+01:00", 15, [59 * 96 - 1, 60 * 96]),  # past the leap day
        ("2016-12-31T23:45+01:00", 15, [366 * 96 - 1, 0]),
    ],
)
def test_a_round_takes_the_mean_of_its_quarter_hours_of_2016(start, minutes, rows):
    profiles = {"load": pd.DataFrame({"count": np.arange(366 * 96.0)})}
    clock = Clock(datetime.fromisoformat(start), 2, minutes)
    assert simbench_series(profiles, "load", {"count"}, clock)["count"] == pytest.approx(rows)


@pytest.fixture(scope="module")
def street():
    net = chain(4)
    pp.create_loads(net, [1, 1, 2, 3], [0.1, 0.2, 0.3, 0.4], 0.05, name=["Mill", "b", "c", "d"])
    return net


def wide(street, columns):
    times = pd.date_range("2016-07-13 10:00Z", periods=3, freq="15min")
    load = {"source": pd.DataFrame(columns, times)}
    return {"time": NOON, "grid": {"source": copy.copy(street)}, "load": load}


def test_a_wide_file_gives_each_load_its_own_shape(street, simulate):
    run = simulate(wide(street, {"Mill": [1, 2, 4], "1": [5, 0, 1], "bus 2": [3, 6, 6]}))
    buses = run.table("buses").pivot(index="round", columns="bus")
    expected_mw = [[0, 0.025 + 0.2, 0.15, 0.4], [0, 0.05, 0.3, 0.4]]
    assert buses.p_mw.to_numpy() == pytest.approx(np.array(expected_mw))
    assert buses.q_mvar[1].tolist() == pytest.approx([0.05 * 1.25, 0.05 * 0.5])
    assert "no column for load 3" in run.table("events").detail[0]
    again = gridbazaar.build(run.path / "scenario.toml")
    again.step()
    assert again.table("buses").p_mw.tolist() == pytest.approx(expected_mw[0])


@pytest.mark.parametrize(
    ("headers", "cause"),
    [(["0", "1", "Mil"], "'Mil' names no load"), (["Mill", "load_0"], "both name load 0")],
)
def test_a_wide_file_with_a_wrong_header_is_refused(street, headers, cause):
    with pytest.raises(InputError, match=cause):
        gridbazaar.build(wide(street, {header: [1, 2, 3] for header in headers}))


def test_a_lone_column_that_names_a_load_shapes_all_loads_with_a_notice(tmp_path):
    rows = "".join(f"2022-07-10T0{hour}:00-05:00,{hour + 1},\n" for hour in range(3))
    (tmp_path / "loads.csv").write_text(f"time,bus 3,bus 7\n{rows}")
    scenario = {"time": {"rounds": 1}, "grid": {"source": "tpc84"}}
    model = gridbazaar.build(scenario, {"load.source": tmp_path / "loads.csv"})
    (notice,) = model.table("events").detail
    assert "'bus 3', so it shapes every load" in notice


@pytest.mark.parametrize("market", ["lem", "central"])
def test_loads_that_cancel_on_their_bus_still_follow_their_own_shapes(simulate, market):
    net = chain(2)
    pp.create_loads(net, [1, 1], [0.1, -0.1], [0.05, -0.05])
    scenario = wide(net, {"0": [4, 2, 4], "1": [1, 4, 4]})
    run = simulate(scenario, markets__main={"kind": market})
    bus = run.table("buses").query("bus == 1")
    assert bus.p_mw.tolist() == pytest.approx([0.1 - 0.025, 0.05 - 0.1])
    assert bus.q_mvar.tolist() == pytest.approx([0.05 - 0.0125, 0.025 - 0.05])
    assert run.table("prices").query("bus == 1").planned_mw.tolist() == pytest.approx(bus.p_mw)
    assert_sound(run)
