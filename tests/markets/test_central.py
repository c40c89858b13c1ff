from unittest import mock

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import assert_sound
from homes import MECHANISMS, START, cars, drawn_kw, street
from scipy.optimize import linprog

import gridbazaar
from gridbazaar.kernel.errors import ClearingError
from gridbazaar.markets.central.programme import Programme

PRICES = [100.0, 90.0, 20.0, 50.0, 100.0]
CENTRAL = {"markets__main__kind": "central"}


def test_the_plan_fills_the_cheapest_hours_up_to_the_limit(simulate, tmp_path):
    run = simulate(street(tmp_path, PRICES, 12.0, ev=cars(tmp_path, 3)), **CENTRAL)
    assert drawn_kw(run, "ev") == pytest.approx([0, 6, 12, 12, 0], abs=0.06)
    assert run.summary["overloaded_rounds"] == 0
    assert run.summary["system_cost"] == pytest.approx(0.54 + 0.24 + 0.6, rel=0.005)


def test_what_the_grid_cannot_carry_is_gone_without_and_said(simulate, tmp_path):
    run = simulate(street(tmp_path, PRICES, 8.0, ev=cars(tmp_path, 3)), **CENTRAL)
    assert run.summary["ev_shortfall_kwh"] == pytest.approx(30 - 3 * 8, abs=0.1)
    assert run.summary["overloaded_rounds"] == 0


def test_firm_load_beyond_the_limit_is_shed(simulate, tmp_path):
    home = {"kind": "home", "buses": [2], "annual_kwh": 200_000}
    run = simulate(street(tmp_path, PRICES, 5.0, home=home), **CENTRAL)
    assert run.summary["overloaded_rounds"] == 0
    assert run.summary["peak_loading_percent"] > 99
    assert run.summary["homes_without"] == 1
    assert "load_shed" in set(run.table("events").kind)
    assert_sound(run)


@pytest.mark.parametrize(("limit_kw", "fed_kw"), [(1000.0, 20.0), (8.0, 8.0)])
def test_firm_generation_is_cut_for_a_limit_and_not_for_a_price(
    simulate, tmp_path, limit_kw, fed_kw
):
    scenario = street(tmp_path, [50.0, -80.0], limit_kw)
    net = pp.from_json(scenario["grid"]["source"])
    pp.create_sgen(net, 2, 0.02)
    pp.to_json(net, scenario["grid"]["source"])
    run = simulate(scenario, **CENTRAL)
    costs = run.table("costs").query("population == 'sgen'")
    assert -costs.energy_kwh.to_numpy() == pytest.approx([fed_kw] * 2, rel=0.005)
    assert ("generation_cut" in set(run.table("events").kind)) == (fed_kw < 20)


def test_a_full_battery_does_not_burn_power_by_going_both_ways(simulate, tmp_path):
    battery = {"kind": "battery", "buses": [1], "capacity_kwh": 2, "rated_kw": 10}
    run = simulate(street(tmp_path, [-900.0, 100.0, 2000.0], battery=battery), **CENTRAL)
    planned_kw = run.table("history_battery").awarded_kw
    assert drawn_kw(run, "battery") == pytest.approx([1 / 0.95, 0, -2 * 0.95], abs=1e-3)
    assert planned_kw.to_numpy() == pytest.approx(drawn_kw(run, "battery"), abs=1e-3)


@pytest.mark.parametrize(("horizon_hours", "share"), [(None, 1e-3), (24, 0.01)])
def test_a_battery_earns_what_a_plain_lp_finds(simulate, tmp_path, horizon_hours, share):
    prices = np.random.default_rng(3).uniform(10, 200, 60).round(2)
    battery = {"kind": "battery", "buses": [1], "capacity_kwh": 10, "rated_kw": 4}
    keys = {"kind": "central"} | ({"horizon_hours": horizon_hours} if horizon_hours else {})
    run = simulate(street(tmp_path, prices, battery=battery), markets__main=keys)
    gain = np.hstack([0.95 * np.tri(60), -np.tri(60) / 0.95])
    cost = (np.append(prices, 20 - prices) - prices.mean() * gain[-1]) / 1000
    least = linprog(cost, np.vstack([gain, -gain]), np.full(120, 5.0), bounds=(0, 4)).fun
    assert run.summary["system_cost"] == pytest.approx(least, rel=share)
    assert ("24 hours at a time" in "".join(run.table("events").detail)) == bool(horizon_hours)


def test_no_mechanism_that_keeps_the_limits_costs_less(simulate, tmp_path):
    devices = {each: {"share": 0.5} for each in ("hvac", "ev", "battery", "water_heater")}
    home = {"kind": "home", "buses": [1, 2], "count_per_bus": 2, **devices}
    scenario = street(tmp_path, np.random.default_rng(1).uniform(10, 200, 14).round(), home=home)
    costs = [simulate(scenario, markets__main__kind=k).summary["system_cost"] for k in MECHANISMS]
    assert min(costs[:-1]) > costs[-1]


def test_it_plans_anew_after_an_override(tmp_path):
    scenario = street(tmp_path, PRICES, ev=cars(tmp_path, 1))
    model = gridbazaar.build(scenario, {"markets.main.kind": "central"}, out=tmp_path / "run")
    model.step()
    model.override(wholesale_per_mwh=-10.0)
    model.step()
    model.override(wholesale_per_mwh=None)
    for _ in range(3):
        model.step()
    assert drawn_kw(model.finish(), "ev").sum() == pytest.approx(10, abs=1e-3)


def test_a_run_that_is_too_large_is_refused_before_it_starts():
    with pytest.raises(gridbazaar.InputError, match=r"Lower time\.rounds to"):
        gridbazaar.build("neighbourhood", {"markets.main.kind": "central", "time.rounds": 9600})


def test_at_a_negative_price_the_plan_does_not_run_a_backup_before_its_heat_pump(
    simulate, tmp_path
):
    house = {"kind": "hvac", "building": "house", "buses": [1], "rated_kw": 5, "backup_kw": 8}
    scenario = street(tmp_path, [50.0, -100.0, -100.0, 50.0], house=house)
    run, bidding = (simulate(scenario, markets__main__kind=k) for k in ("central", "dynamic"))
    assert run.summary["discomfort_c_h"] == pytest.approx(0, abs=1e-3)
    assert run.summary["system_cost"] <= bidding.summary["system_cost"] + 1e-6


def test_where_export_pays_more_than_import_costs_each_has_its_own_price(simulate, tmp_path):
    run = simulate(
        street(tmp_path, [70.0, 70.0, 20.0, 50.0, 70.0], ev=cars(tmp_path, 1, hours=4)),
        prices__export=80.0,
        **CENTRAL,
    )
    assert drawn_kw(run, "ev") == pytest.approx([0, 0, 10, 0, 0], abs=1e-3)
    assert "export pays more" in "".join(run.table("events").detail)


def test_a_round_that_exports_anyway_is_valued_at_the_export_price(simulate, tmp_path):
    scenario = street(tmp_path, [70.0, 70.0, 20.0, 50.0, 70.0], ev=cars(tmp_path, 1, hours=4))
    kw = pd.DataFrame({"kw": [0, 0, -30.0, 0, 0]}, pd.date_range(START, periods=5, freq="h"))
    kw.rename_axis("time").to_csv(tmp_path / "kw.csv")
    home = {"kind": "home", "buses": [1], "profiles": str(tmp_path / "kw.csv")}
    run = simulate(scenario, prices__export=80.0, agents__home=home, **CENTRAL)
    assert drawn_kw(run, "ev") == pytest.approx([0, 0, 0, 10, 0], abs=1e-3)


@pytest.fixture
def starved(tmp_path):
    """Eight homes behind 10 kW, on a cable so long that the first plan needs mending."""
    home = {"kind": "home", "buses": [1, 2], "count_per_bus": 4}
    home |= {"hvac": {}, "ev": {}, "battery": {}}
    prices = np.random.default_rng(2).uniform(10, 200, 20).round()
    scenario = street(tmp_path, prices, 10.0, home=home)
    net = pp.from_json(scenario["grid"]["source"])
    net.line.length_km = 0.2
    pp.to_json(net, scenario["grid"]["source"])
    return scenario | {"seed": 2}


def test_a_plan_of_houses_in_hourly_rounds_can_be_mended(simulate, starved):
    run = simulate(starved, **CENTRAL)
    assert set(run.table("events").kind) <= {"notice", "load_shed"}
    assert run.summary["overloaded_rounds"] == 0


def test_a_plan_that_cannot_be_mended_is_kept_and_that_is_said(simulate, starved):
    with mock.patch.object(Programme, "mend", side_effect=ClearingError("no solver succeeded")):
        run = simulate(starved, **CENTRAL)
    assert "no_convergence" in set(run.table("events").kind)
    assert run.summary["peak_loading_percent"] < 110


def test_losses_do_not_hide_where_export_turns_into_import(simulate, tmp_path):
    """Export earns nothing, so a battery with energy to spare should leave no import at all."""
    home = {"kind": "home", "buses": [2], "annual_kwh": 20_000}
    battery = {"kind": "battery", "buses": [2], "capacity_kwh": 200, "rated_kw": 60}
    scenario = street(tmp_path, [10.0, 300.0, 10.0], home=home, battery=battery)
    net = pp.from_json(scenario["grid"]["source"])
    net.line.length_km = 0.3
    pp.to_json(net, scenario["grid"]["source"])
    run = simulate(scenario, prices__export=0.0, **CENTRAL)
    assert 1000 * run.table("feeder").import_mw[1] == pytest.approx(0, abs=0.2)


class SteadyHome(gridbazaar.agents.Home):
    def demand(self, now):
        return 3.0


def test_a_homes_own_demand_is_drawn_and_said_to_be_unforeseen(simulate, tmp_path):
    run = simulate(street(tmp_path, PRICES, home={"kind": SteadyHome, "buses": [2]}), **CENTRAL)
    assert drawn_kw(run, "home") == pytest.approx([3] * 5)
    assert "does not foresee" in "".join(run.table("events").detail)
