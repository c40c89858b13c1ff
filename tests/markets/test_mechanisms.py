import numpy as np
import pandapower as pp
import pytest
from checks import assert_sound, forged_failures
from homes import MECHANISMS, cars, drawn_kw, street

import gridbazaar
from gridbazaar.extend import Auction
from gridbazaar.markets.lem.meters import ahead_kw

PRICES = [100.0, 90.0, 20.0, 50.0, 100.0]
EVERY_KIND = {
    "home": {
        "kind": "home",
        "buses": [1, 2],
        **{each: {"share": 1} for each in ("hvac", "ev", "battery", "water_heater", "pv")},
    },
    "house": {"kind": "hvac", "building": "house"},
    "rooms": {"kind": "hvac"},
    "on_off": {"kind": "hvac", "compressor": "on_off"},
    "tcl": {"kind": "tcl"},
    "ev": {"kind": "ev"},
    "battery": {"kind": "battery"},
    "water_heater": {"kind": "water_heater"},
    "pv": {"kind": "pv"},
}


@pytest.mark.parametrize("kind", MECHANISMS)
def test_every_kind_of_device_runs_under_every_mechanism(simulate, tmp_path, kind):
    agents = {name: {"buses": [2], "count_per_bus": 2} | keys for name, keys in EVERY_KIND.items()}
    agents["diesel"] = {
        "kind": "generator",
        "buses": [1],
        "offers": [{"quantity_kw": 3, "price_per_mwh": 150}],
    }
    scenario = street(tmp_path, [20.0, 400.0], 60.0, 30, **agents)
    hot = {"time__start": "2024-01-15T20:00:00+00:00", "weather__source": "greensboro"}
    run = simulate(
        scenario,
        **hot,
        markets__main={"kind": kind, "network_charge_per_mwh": 30.0},
        prices__export=15.0,
    )
    assert_sound(run)
    assert not run.summary["failed_rounds"]
    drawn = run.table("costs").groupby("population").energy_kwh.agg(lambda kwh: kwh.abs().sum())
    assert (drawn[["home", "home_hvac", "house", "rooms", "tcl", "on_off"]] > 0).all()


@pytest.mark.parametrize(
    ("keys", "due_kw", "bill"),
    [
        ({"kind": "flat"}, [0, 30, 0, 0, 0], 30 * 0.072),
        ({"kind": "flat", "price_per_mwh": 200.0}, [0, 30, 0, 0, 0], 30 * 0.2),
        ({"kind": "time_of_use"}, [0, 0, 30, 0, 0], 30 * 0.072 * 0.7),
        ({"kind": "dynamic", "network_charge_per_mwh": 80.0}, [0, 0, 30, 0, 0], 30 * 0.1),
    ],
)
def test_cars_charge_in_a_tariffs_first_cheapest_hour(simulate, tmp_path, keys, due_kw, bill):
    run = simulate(street(tmp_path, PRICES, 20.0, ev=cars(tmp_path, 3)), markets__main=keys)
    assert drawn_kw(run, "ev") == pytest.approx(due_kw, abs=1e-6)
    assert -run.table("totals").query("population == 'ev'").amount.sum() == pytest.approx(bill)
    assert run.summary["overloaded_rounds"] == 1
    assert run.summary["peak_loading_percent"] == pytest.approx(150, abs=0.1)


def test_direct_control_dims_to_the_limit_and_no_lower_than_the_floor(simulate, tmp_path):
    scenario = street(tmp_path, PRICES, 18.0, ev=cars(tmp_path, 3))
    run = simulate(scenario, markets__main__kind="direct_control")
    assert drawn_kw(run, "ev").max() == pytest.approx(18, abs=0.05)
    assert run.summary["overloaded_rounds"] == run.summary["ev_shortfall_kwh"] == 0
    stiff = simulate(scenario, markets__main={"kind": "direct_control", "floor_kw": 8.0})
    assert drawn_kw(stiff, "ev").max() == pytest.approx(24)
    assert stiff.summary["overloaded_rounds"] == 1
    failed = forged_failures(stiff, tmp_path, [("dimmings", "round >= 0", {"allowed_kw": -1.0})])
    assert {"No device is dimmed below the floor", "Blocks clear by their price"} <= failed


def test_the_local_market_keeps_the_limit_and_every_trip(simulate, tmp_path):
    run = simulate(street(tmp_path, PRICES, 20.0, ev=cars(tmp_path, 3)))
    assert drawn_kw(run, "ev").sum() == pytest.approx(30)
    assert run.summary["overloaded_rounds"] == run.summary["ev_shortfall_kwh"] == 0
    assert run.summary["system_cost"] == pytest.approx(20 * 0.02 + 10 * 0.05, rel=0.01)


def test_a_price_that_follows_the_last_round_lags_and_is_smoothed(simulate, tmp_path):
    keys = {"kind": "dynamic", "follows": "last_round", "smoothing": 0.5}
    run = simulate(street(tmp_path, PRICES, ev=cars(tmp_path, 1)), markets__main=keys)
    posted = run.table("prices").groupby("round").price_per_mwh.first()
    assert posted.tolist() == pytest.approx([100, 100, 95, 57.5, 53.75])


def test_export_earns_the_export_price_and_pays_no_charge(simulate, tmp_path):
    diesel = {
        "kind": "generator",
        "buses": [1],
        "offers": [{"quantity_kw": 5, "price_per_mwh": 25}],
    }
    scenario = street(tmp_path, PRICES[:2], diesel=diesel)
    keys = {"kind": "flat", "network_charge_per_mwh": 80.0}
    for export, earned in ((30.0, 10 * 0.03), (20.0, 0.0)):
        run = simulate(scenario, markets__main=keys, prices__export=export)
        totals = run.table("totals").query("population == 'diesel'")
        assert totals.amount.sum() == pytest.approx(earned)


@pytest.mark.parametrize(
    ("table", "column"),
    [("prices", "price_per_mwh"), ("costs", "cost"), ("costs", "stored_kwh")],
)
def test_the_audit_finds_an_altered_tariff_or_cost(simulate, tmp_path, table, column):
    scenario = street(tmp_path, PRICES, ev=cars(tmp_path, 1))
    run = simulate(scenario, markets__main__kind="time_of_use")
    assert forged_failures(run, tmp_path, [(table, "round == 2", {column: 0.5})])


class Watching(Auction):
    seen = []

    def clear(self, book, wholesale_per_mwh, committed_kw):
        self.seen.append((self.now.time.hour, self.import_per_mwh, self.export_per_mwh))
        return np.zeros(book.bus.size), wholesale_per_mwh


def test_an_auction_of_ones_own_knows_the_time_and_both_prices(tmp_path):
    scenario = street(tmp_path, PRICES[:2], battery={"kind": "battery", "buses": [1]})
    model = gridbazaar.build(
        scenario, {"markets.main.kind": f"{__name__}:Watching", "prices.export": 7.0}
    )
    model.step()
    model.step()
    assert list(dict.fromkeys(Watching.seen)) == [(20, 100.0, 7.0), (21, 90.0, 7.0)]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"kind": "flat", "price_per_mwh": 5000.0}, "price_cap_per_mwh"),
        ({"kind": "dynamic", "smoothing": 0.5}, "smoothing needs follows"),
        ({"kind": "flat", "floor_kw": 3.0}, "floor_kw"),
        ({"kind": "lem", "network_charge_per_mwh": -1.0}, "network_charge_per_mwh"),
        (
            {
                "kind": "time_of_use",
                "periods": [{"from_hour": 1, "price_per_mwh": p} for p in (1, 2)],
            },
            "same from_hour",
        ),
    ],
)
def test_a_senseless_mechanism_is_refused(tmp_path, keys, words):
    with pytest.raises(gridbazaar.InputError, match=words):
        gridbazaar.build(street(tmp_path, PRICES, ev=cars(tmp_path, 1)), {"markets.main": keys})


def test_charge_that_is_set_by_hand_is_no_gain_of_the_system(tmp_path):
    battery = {"kind": "battery", "buses": [2], "capacity_kwh": 10.0, "initial_soc": 0.5}
    model = gridbazaar.build(street(tmp_path, PRICES, battery=battery))
    agent = model.populations["battery"].agents[0]
    for soc in (None, 0.1, None, 0.9):
        if soc:
            agent.soc = soc
        before = agent.soc
        model.step()
        gained_kwh = model.table("costs").set_index("population").stored_kwh["battery"]
        assert gained_kwh == pytest.approx(10 * (agent.soc - before))


def test_the_blocks_ahead_are_the_dearer_ones_of_the_same_meter():
    rng = np.random.default_rng(0)
    meter = rng.choice([0, 1, 4_999_999], 60)
    price, kw = rng.choice([-1e6, -5.0, 40.0, 40.001, 1e6], 60), rng.random(60)
    first = (price > price[:, None]) | (price == price[:, None]) & np.tri(60, k=-1, dtype=bool)
    assert ahead_kw(meter, price, kw) == pytest.approx((first & (meter == meter[:, None])) @ kw)


def test_direct_control_dims_to_the_limit_even_from_a_load_that_has_no_flow(simulate, tmp_path):
    ev = cars(tmp_path, 3, 40.0) | {"charge_kw": 50, "battery_kwh": 80}
    scenario = street(tmp_path, PRICES, ev=ev)
    net = pp.from_json(scenario["grid"]["source"])
    net.line.length_km = 1.5  # 0.6 Ω in all, which carries at most 64 kW
    pp.to_json(net, scenario["grid"]["source"])
    run = simulate(scenario, markets__main__kind="direct_control", grid__min_vm_pu=0.9)
    assert run.summary["min_vm_pu"] == pytest.approx(0.9, abs=1e-3)
