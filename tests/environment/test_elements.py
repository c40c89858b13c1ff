"""Whatever pandapower solves: its elements, tap controllers, switches and options."""

import copy
import pickle
import warnings
from unittest.mock import patch

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import assert_sound, forged_failures
from feeders import chain, network
from pandapower import control
from pandapower.control.util.characteristic import Characteristic
from shortcuts import READ_GRID

import gridbazaar
from gridbazaar import InputError

pytestmark = pytest.mark.filterwarnings("ignore")

TAP = {"tap_side": "hv", "tap_neutral": 0, "tap_min": -9, "tap_max": 9, "tap_pos": 0}
TAP |= {"tap_step_percent": 1.5, "tap_changer_type": "Ratio"}


def feeder():
    """110 kV at bus 4, a transformer to bus 0, and 10 kV lines from there to bus 3."""
    net = chain(4, max_i_ka=0.4)
    net.ext_grid["bus"] = pp.create_bus(net, 110.0)
    pp.create_transformer_from_parameters(net, 4, 0, 8, 110, 10, 0.5, 12, 5, 0.1, 150, **TAP)
    pp.create_loads(net, [1, 2, 3], [1.0, 0.5, 0.8], [0.5, 0.2, 0.3])
    return net


def three_windings(net):
    ends = [pp.create_bus(net, kv) for kv in (20.0, 10.0)]
    ratings = (110, 20, 10, 6, 4, 2, 10, 11, 12, 0.3, 0.3, 0.3, 5, 0.2)
    pp.create_transformer3w_from_parameters(net, 4, *ends, *ratings, shift_lv_degree=150, **TAP)
    pp.create_loads(net, ends, [2.0, 1.0], [1.0, 0.3])
    pp.create_switch(net, ends[1], 0, "t3", in_ka=0.2)


def with_every_element():
    net = feeder()
    three_windings(net)
    far = [pp.create_bus(net, 10.0) for _ in range(3)]
    pp.create_impedance(net, 3, far[0], 0.01, 0.02, 5.0, rtf_pu=0.012)
    pp.create_switch(net, far[0], far[1], "b", z_ohm=0.1, in_ka=0.5)
    pp.create_switch(net, 1, far[2], "b", in_ka=0.3)
    pp.create_switch(net, 1, 1, "l", in_ka=0.35)
    pp.create_switch(net, 0, 0, "t", in_ka=0.6)
    pp.create_gen(net, 2, 0.4, 0.96, scaling=0.5)
    pp.create_gen(net, 4, 0.3, 1.0)
    pp.create_storage(net, far[1], 0.2, 1.0, q_mvar=-0.1)
    pp.create_motor(net, far[2], 0.3, 0.85, efficiency_percent=90, loading_percent=80)
    pp.create_ward(net, 1, 0.1, 0.05, 0.08, -0.02)
    pp.create_xward(net, 3, 0.1, 0.02, 0.03, 0.01, 2.0, 20.0, 0.99)
    pp.create_asymmetric_load(net, 3, 0.01, 0.05, 0.02, q_b_mvar=0.02)
    pp.create_asymmetric_sgen(net, 1, 0.03, 0.0, 0.01)
    return net


def zip_loads(net):
    net.load[["const_z_p_percent", "const_i_p_percent", "const_z_q_percent"]] = 40.0, 30.0, 100.0
    pp.create_load(net, 3, 0.1, const_i_q_percent=50)
    pp.create_sgen(net, 2, 0.7)


def slack_gen(net):
    net.ext_grid["in_service"] = False
    pp.create_gen(net, 4, 5.0, 1.02, slack=True)


def coupled_grids(net):
    pp.create_ext_grid(net, 4)
    pp.create_ext_grid(net, 3, 0.99, -151.0)


def saved_options(net):
    pp.set_user_pf_options(net, trafo_model="pi", trafo_loading="power", tolerance_mva=1e-7)


CHANGES = {
    "zip": zip_loads,
    "slack gen": slack_gen,
    "coupled grids": coupled_grids,
    "saved options": saved_options,
    "rated at zero": lambda net: pp.create_line_from_parameters(net, 0, 3, 1, 1, 1, 0, 0),
    "dc line": lambda net: pp.create_dcline(net, 1, 3, 0.4, 2.0, 0.01, 0.98, 0.97),
    "svc": lambda net: pp.create_svc(net, 3, 10, -100, 0.97, 145),
    "fixed svc": lambda net: pp.create_svc(net, 3, 10, -100, 0.97, 145, controllable=False),
    "ssc": lambda net: pp.create_ssc(net, 3, 0, 5, 0.97),
}


def study(net, rounds=1, **tables):
    time = {"start": "2022-07-10T15:00:00-05:00", "rounds": rounds}
    return {"time": time, "grid": {"source": net}, "weather": {"source": 34.0}, **tables}


def build(net, rounds=1, **tables):
    """From the live object, which spares the trip through a file."""
    with (
        patch("gridbazaar.simulation.scenario.grid.load_network", lambda *_: copy.deepcopy(net)),
        patch("gridbazaar.simulation.scenario.environment.build_grid", READ_GRID),
    ):
        return gridbazaar.build(study("ieee33", rounds, **tables))


def market(buses, count=100):
    agents = {"hvac": {"kind": "hvac", "buses": buses, "count_per_bus": count}}
    return {"markets": {"lem": {"kind": "lem"}}, "agents": agents}


def assert_as_pandapower(model, net, **options):
    pp.runpp(net, numba=False, **options)
    buses = model.table("buses")
    assert buses.vm_pu.to_numpy() == pytest.approx(net.res_bus.vm_pu[buses.bus], abs=1e-6)


def notices(model):
    return " | ".join(model.table("events").query("kind == 'notice'").detail)


@pytest.mark.parametrize("name", CHANGES)
def test_voltages_are_pandapowers(name):
    net = feeder()
    if "svc" in name or name == "ssc":
        net.trafo["shift_degree"] = 0.0  # pandapower starts these from flat angles
    CHANGES[name](net)
    model = build(net)
    model.step()
    assert_as_pandapower(model, net)


def test_every_element_at_once_has_pandapowers_flows():
    net = with_every_element()
    model = build(net)
    assert "the phases of each asymmetric_load are summed" in notices(model)
    model.step()
    assert_as_pandapower(model, net)
    imported_mw = net.res_ext_grid.p_mw.sum()
    assert model.table("feeder").import_mw[0] == pytest.approx(imported_mw, abs=1e-5)
    assert model.table("buses").q_mvar[2] == pytest.approx(net.res_bus.q_mvar[2], abs=1e-5)
    loading = model.table("transformers3w").loading_percent[0]
    assert loading == pytest.approx(net.res_trafo3w.loading_percent[0], abs=1e-3)
    known = net.res_switch.loading_percent.dropna()
    switches = model.table("switches").set_index("switch").loading_percent
    assert len(known) == 3
    assert switches[known.index].to_numpy() == pytest.approx(known, abs=1e-3)
    # The ideal switch feeds the motor alone.
    motor_ka = np.hypot(*net.res_motor.iloc[0]) / (3**0.5 * 10 * net.res_bus.vm_pu[1])
    assert switches[2] == pytest.approx(100 * motor_ka / 0.3, rel=1e-4)


def test_a_market_on_every_element_passes_the_audit_and_a_forged_one_does_not(simulate, tmp_path):
    net = with_every_element()
    zip_loads(net)
    saved_options(net)
    control.DiscreteTapControl(net, 0, 0.99, 1.01)
    control.ContinuousTapControl(net, 0, 1.0, element="trafo3w", side="mv")
    run = simulate(study(net, 2, **market([3, 6, 9])))
    assert run.summary["failed_rounds"] == 0
    assert_sound(run)
    forgeries = [
        ("taps", "round == 0 and element == 'trafo3w'", {"position": 1}),
        ("switches", "round == 1", {"loading_percent": 1}),
        ("buses", "round == 1 and bus == 2", {"q_mvar": 0.01}),
    ]
    assert forged_failures(run, tmp_path, forgeries) >= {
        "Voltages match pandapower",
        "Loadings match pandapower",
        "Generators give what holds their voltage",
    }


@pytest.mark.parametrize("kind", ["l", "t", "b"])
def test_a_market_keeps_to_a_switchs_rating(simulate, kind):
    net = feeder()
    bus = pp.create_bus(net, 10.0)
    pp.create_switch(net, 3, bus, "b", in_ka=0.002 if kind == "b" else np.nan)
    if kind != "b":
        pp.create_switch(net, 0, 0, kind, in_ka=0.155)
    run = simulate(study(net, **market([int(bus)])))
    assert set(run.table("limits").kind) == {"switch"}
    assert run.table("switches").loading_percent[0] == pytest.approx(100, abs=0.1)
    assert_sound(run)


def compensated(net):
    index = control.ContinuousTapControl(net, 0, 1.0).index
    control.VmSetTapControl(net, index, Characteristic(net, [0, 4], [0.98, 1.06]).index)


def on_the_low_side(net):
    net.trafo["tap_side"] = "lv"
    control.DiscreteTapControl.from_tap_step_percent(net, [0], 1.03)


@pytest.mark.parametrize(
    "regulate",
    [
        lambda net: control.DiscreteTapControl(net, 0, 1.01, 1.03),
        lambda net: control.DiscreteTapControl(net, 0, 1.3, 1.4),  # out of its reach
        lambda net: control.ContinuousTapControl(net, 0, 1.02),
        on_the_low_side,
        compensated,
    ],
)
def test_taps_move_as_pandapowers_do_from_round_to_round(regulate):
    net = feeder()
    regulate(net)
    shape = pd.Series([1.0, 0.1, 0.6], pd.date_range("2022-07-10 20:00Z", periods=3, freq="15min"))
    model = build(net, 3, load={"source": shape})
    for factor in shape:
        model.step()
        net.load["scaling"] = factor
        assert_as_pandapower(model, net, run_control=True)
        assert model.table("taps").position[0] == pytest.approx(net.trafo.tap_pos[0], abs=1e-4)


def test_a_hunting_tap_is_reported_and_other_controllers_are_dropped():
    net = feeder()
    control.DiscreteTapControl(net, 0, 1.0, 1.0001)
    control.ConstControl(net, "load", "p_mw", 0)
    model = build(net)
    assert "ConstControl is dropped" in notices(model)
    model.step()
    assert "taps_unsettled" in set(model.table("events").kind)


def test_a_load_on_a_cut_off_bus_is_unserved(simulate):
    net = feeder()
    pp.create_switch(net, 2, 2, "l", closed=False)
    run = simulate(study(net, 2, **market([1])))
    assert run.summary["unserved_mwh"] == pytest.approx(0.8 * 0.5)
    assert "buses 3 are cut off" in run.table("events").detail[0]
    assert_sound(run)
    with pytest.raises(InputError, match=r"agents.hvac.buses: bus 3 is cut off"):
        build(net, **market([3]))


def test_a_device_stands_beside_each_supplied_load_and_an_aggregator_on_each_such_bus():
    net = feeder()
    pp.create_loads(net, [1, 2, pp.create_bus(net, 10.0)], 0.0, in_service=[True, False, True])
    agents = {name: {"kind": name, "buses": "loads"} for name in ("ev", "ev_aggregator")}
    model = build(net, 4, agents=agents, markets={"day": {"kind": "dayahead"}})
    buses = model.table("agents").groupby("kind").bus.agg(sorted)
    assert (buses["ev"], buses["ev_aggregator"]) == ([1, 1, 2, 3], [1, 2, 3])


def with_ties_behind_switches():
    net = network("ieee33")
    net.line["c_nf_per_km"] = 300.0
    for line in net.line.index[~net.line.in_service]:
        pp.create_switch(net, net.line.to_bus[line], line, "l", closed=False)
    net.line["in_service"] = True
    net.ext_grid[["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = np.nan
    return net


def test_a_tie_behind_an_open_switch_restores_supply(simulate):
    outage = {"kind": "line_outage", "line": "14-15", "start": 1, "hours": 0.25, "restore": True}
    run = simulate(study(with_ties_behind_switches(), 3, disturbances={"cut": outage}))
    assert "unserved_mwh" not in run.summary
    assert run.table("closed_ties").to_numpy().tolist() == [[1, 35]]
    assert_sound(run)


def test_hubs_switch_ties_that_lie_behind_open_switches(simulate):
    overrides = {"time__rounds": 2, "markets__hubs__max_switchings": 2}
    run = simulate("hubs", grid__source=with_ties_behind_switches(), **overrides)
    assert run.summary["switchings"] > 0
    assert len(run.table("closed_ties"))
    assert_sound(run)


def test_a_blank_switch_row_is_left_out_and_a_half_filled_one_is_refused():
    net = feeder()
    pp.create_switch(net, 1, 1, "l")
    with warnings.catch_warnings(action="ignore"):
        net.switch.loc[5] = None
    assert "blank rows are left out: 5" in notices(build(net))
    net.switch.loc[5, "bus"] = 1
    with pytest.raises(InputError, match="switch 5 has no 'element'"):
        build(net)


def test_what_is_not_modelled_is_refused_by_name():
    net = feeder()
    pp.create_tcsc(net, 1, 2, 1, -10, 0.1, 150)
    with pytest.raises(InputError, match="'tcsc' elements"):
        build(net)


def test_the_base_case_names_each_broken_limit_and_its_key_lifts_it():
    net = feeder()
    net.line["max_i_ka"], net.trafo["sn_mva"], net.bus["min_vm_pu"] = 0.07, 2.4, 0.99
    net.ext_grid[["max_p_mw", "max_q_mvar"]] = 1.0, 0.0
    said = notices(build(net)).split(" | ")
    keys = {"line_limit_a": 900, "max_loading_percent": 200, "min_vm_pu": 0.5}
    keys |= {"max_import_mw": 9, "max_import_mvar": 9}
    assert len(said) == len(keys)
    assert all(any(f"grid.{key}" in each for each in said) for key in keys)
    assert any("line 0 (buses 0-1)" in each and "line 1 (buses 1-2)" in each for each in said)
    assert not notices(build(net, grid={"source": "ieee33", **keys}))


def test_the_summary_has_the_grids_figures(simulate):
    net = feeder()
    net.line["max_i_ka"], net.bus["min_vm_pu"] = 0.07, 0.97
    summary = simulate(study(net, 2)).summary
    pp.runpp(net, numba=False)
    assert summary["peak_loading_percent"] == pytest.approx(net.res_line.loading_percent.max())
    assert summary["min_vm_pu"] == pytest.approx(net.res_bus.vm_pu.min())
    assert summary["max_vm_pu"] == 1
    assert summary["overloaded_rounds"] == summary["voltage_violation_rounds"] == 2


def test_the_audit_follows_a_substation_voltage_that_is_overridden(tmp_path):
    net = feeder()
    control.DiscreteTapControl(net, 0, 0.99, 1.01)
    model = gridbazaar.build(study(net, 3, **market([3])), out=tmp_path)
    for vm_pu in (None, 1.06, None):
        model.override(substation_vm_pu=vm_pu)
        model.step()
    run = model.finish()
    assert run.table("buses", where={"bus": 4}).vm_pu.tolist() == pytest.approx([1, 1.06, 1])
    assert run.table("taps").position.nunique() > 1
    assert_sound(run)


def test_a_copied_network_solves_alike_and_takes_another_substation_voltage():
    net = with_every_element()
    control.DiscreteTapControl(net, 0, 0.99, 1.01)
    model = build(net)
    first = model.environment.network
    load_mva = first.real.grid.by_bus(*first.real.grid.nominal_mva("load"))
    first.solve(load_mva)
    second = copy.deepcopy(pickle.loads(pickle.dumps(first)))
    assert np.array_equal(first.solve(load_mva)[0].voltage, second.solve(load_mva)[0].voltage)
    second.substation_vm_pu = 1.05
    assert second.solve(load_mva)[0].vm_pu[4] == pytest.approx(1.05)
    assert second.taps.positions != first.taps.positions


@pytest.mark.parametrize(
    ("source", "unused"), [("tpc84", True), ("create_cigre_network_mv", False)]
)
def test_arguments_that_no_function_takes_get_a_notice(source, unused):
    model = gridbazaar.build(study(source), {"grid.arguments": {"with_der": "pv_wind"}})
    assert ("grid.arguments are not used" in notices(model)) == unused
