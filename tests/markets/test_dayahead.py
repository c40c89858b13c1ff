import numpy as np
import pytest
from checks import assert_sound, market_failures

import gridbazaar
from gridbazaar import InputError
from gridbazaar.kernel.errors import ClearingError
from gridbazaar.markets.dayahead import tightening

EVENING = {"time": {"start": "2022-07-10T18:00:00-05:00", "rounds": 8}}


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    return gridbazaar.run("dayahead", tmp_path_factory.mktemp("dayahead"))


@pytest.fixture
def market(simulate):
    return lambda **overrides: simulate("dayahead", **{**EVENING, **overrides})


def test_the_bundled_day_passes_the_audit_as_foreseen(day):
    assert_sound(day)
    assert set(day.summary["events"]) <= {"limit_exceeded"}
    assert day.table("agents").kind.value_counts()[["hvac", "ev"]].tolist() == [1280, 1200]
    assert day.table("buses").vm_pu.min() > 0.9495


def test_the_peak_is_the_days_highest_hour_which_flexibility_moves_off_19_00(day):
    loads = day.table("history_load").groupby("round").power_kw.sum()
    fleets = day.table("aggregator_payments").groupby("round").scheduled_kw.sum()
    hourly_mw = (loads + fleets).values.reshape(24, 4).mean(axis=1) / 1000
    assert day.summary["peak_load_mw"] == pytest.approx(hourly_mw.max())
    assert hourly_mw.max() > 1.05 * hourly_mw[19]


def test_fleets_follow_their_schedules_rooms_keep_their_band_and_vehicles_their_charge(day):
    for kind in ("hvac", "ev"):
        fleets = day.table(f"history_{kind}_aggregator")
        hourly = fleets.groupby([fleets["round"] // 4, "agent_id"])[
            ["actual_kw", "scheduled_kw"]
        ].mean()
        assert hourly.actual_kw.values == pytest.approx(
            hourly.scheduled_kw.values, rel=0.03, abs=0.5
        )
    assert day.table("history_hvac").excursion_c.max() == 0
    cars = day.table("history_ev")
    assert cars.soc.between(0.2, 0.8 + 1e-9).all()
    driven_kwh = cars.groupby("agent_id", sort=False).driven_kwh.sum()
    assert driven_kwh.values == pytest.approx(2 * day.table("parameters_ev").trip_kwh.values)


def test_algorithm_1_finds_the_typical_house(day):
    kept = np.exp(-1 / (3.6 * 3.75))
    fit = day.history("h2").iloc[0]
    assert [fit.fit_a, fit.fit_b, fit.fit_g_c] == pytest.approx(
        [kept, 1 - kept, -(1 - kept) * 15 * 3.6], rel=0.01
    )


def test_pv_offers_its_firm_share_of_the_hours_mean(day):
    offers = day.table("bids", where={"agent_id": "pv-0"}).quantity_kw.values
    available_kw = day.history("pv-0").available_kw.values.reshape(24, 4).mean(axis=1)
    assert offers[::4] == pytest.approx(0.7533 * available_kw, rel=1e-4)


def test_devices_are_dispatched_every_ten_minutes_within_the_rounds(day):
    commands = day.table("messages", where={"recipient": "hvac1-0", "kind": "command"})
    assert commands.groupby("round").size().tolist() == [2, 1] * 48


def test_the_summarys_parts_add_up_to_what_the_aggregators_paid(day):
    paid = (
        day.table("ledger")
        .merge(day.table("agents"))
        .query("kind.str.endswith('aggregator')")
        .amount.sum()
    )
    parts = day.summary["aggregator_payment"]
    assert parts["energy"] + parts["loss"] + parts["voltage"] == pytest.approx(-paid)


def test_each_step_of_flexibility_lowers_the_payment(market):
    def paid(**overrides):
        return market(
            time={"start": "2022-07-10T13:00:00-05:00", "rounds": 24}, **overrides
        ).summary["aggregator_payment"]["total"]

    fixed, some = (
        paid(markets__dayahead__behaviour="fixed"),
        paid(markets__dayahead__flexible=["h1", "h2", "e1"]),
    )
    assert fixed > some > paid(markets__dayahead__behaviour="price_taker")


def test_mild_nights_and_negative_prices_over_midnight_pass_the_audit(market, shared_data):
    run = market(
        time={"start": "2022-06-04T12:00:00-05:00", "rounds": 24, "step_minutes": 60},
        prices__source=shared_data / "series/ieso_hoep_hourly_2022-06_08.csv",
    )
    assert_sound(run)
    assert run.table("prices").price_per_mwh.min() < 0
    assert len(run.table("strategies")) == 2
    assert set(run.summary["events"]) == {"bound_relaxed"}


@pytest.mark.parametrize(
    ("overrides", "event"),
    [
        ({"weather.source": 5}, "bound_relaxed"),
        ({"weather.source": 65, "time.rounds": 12}, "bound_relaxed"),
        ({"grid.load_scale": 2.2}, "limit_relaxed"),
        ({"grid.load_scale": 9}, "clearing_failed"),
        (
            {"grid.load_scale": 1.4, "markets.dayahead.time_limit_s": 1e-6, "time.rounds": 20},
            "time_limit",
        ),
        ({"messages.loss_rate": 1.0}, "clearing_failed"),
        ({"messages.loss_rate": 0.3, "seed": 2}, None),
        ({"agents.pv": None, "agents.svc": None, "agents.microturbine": None}, "limit_relaxed"),
    ],
)
def test_trouble_is_recorded_and_the_run_goes_on(market, overrides, event):
    run = market(**overrides)
    assert_sound(run)
    assert event is None or event in run.summary["events"]


def test_a_failed_milp_is_not_said_to_have_run_out_of_time(market, monkeypatch):
    def fail(*_):
        raise ClearingError("a linear programme ended as Infeasible")

    monkeypatch.setattr(tightening, "solve_bilevel", fail)
    run = market(grid__load_scale=1.4, time__rounds=20)
    (detail,) = run.table("events", where={"kind": "time_limit"}).detail
    assert detail.startswith("the MILP failed (a linear programme ended as Infeasible)")


def test_a_line_limit_binds_and_is_priced_as_congestion(market):
    run = market(
        grid__line_limits_a={"6-7": 70}, grid__min_vm_pu=0.9, markets__dayahead__behaviour="fixed"
    )
    assert_sound(run)
    assert set(run.table("limits", where={"kind": "line"}).element) == {6}
    assert run.summary["aggregator_payment"]["congestion"] > 0


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("markets.dayahead.flexible", ["h9"], "'h9' is not an aggregator"),
        ("agents.ev.chargers_per_bus", 10, "agents.ev.chargers_per_bus: they can give"),
        ("agents.ev.miles_per_day", 400, "a trip takes more"),
        ("agents.ev.buses", [3], "where there is no ev_aggregator"),
        ("agents.microturbine.ramp_up_kw_per_min", 5, "cannot keep the ramp limits"),
        ("time.step_minutes", 45, "it trades by the hour"),
        ("agents.hvac1.resistance_c_per_kw.sigma", 1, "unknown key"),
    ],
)
def test_what_cannot_work_is_refused_before_the_run(key, value, cause):
    with pytest.raises(InputError, match=cause):
        gridbazaar.build("dayahead", {key: value})


def test_inverter_and_on_off_units_share_one_history(market):
    run = market(agents__more={"kind": "hvac", "buses": [3], "count_per_bus": 5})
    rooms = run.table("history_hvac")
    assert rooms.switch_count.isna().equals(rooms.agent_id.str.startswith("more"))
    assert_sound(run)


def test_the_audit_finds_forgeries(market, tmp_path):
    forgeries = {
        "Devices add up to their aggregator": (
            "aggregator_payments",
            "round == 1",
            {"actual_kw": 1},
        ),
        "Blocks clear by their price": ("bids", "round == 1", {"price_per_mwh": 50}),
        "Batteries follow their energy balance": ("history_ev", "round == 2", {"soc": 0.01}),
        "No vehicle lacks charge unreported": ("history_ev", "round == 3", {"lacking_kwh": 1}),
        "Chargers are not overbooked": ("history_ev", "round == 4", {"power_kw": 1}),
        "Vehicles keep their limits": ("history_ev", "round == 5", {"soc": 1}),
        "Strategy costs no more than price taking": (
            "strategies",
            "round == 0",
            {"predicted_payment": 99},
        ),
        "The DSO's prices are those foreseen": (
            "strategies",
            "round == 0",
            {"price_error_per_mwh": 1},
        ),
    }
    assert set(forgeries) <= market_failures(market(), tmp_path, forgeries.values())
