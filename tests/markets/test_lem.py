import socket

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import assert_sound, forged_failures

import gridbazaar
from gridbazaar.kernel.errors import ClearingError
from gridbazaar.markets.lem import protocol as lem


def rooms_of(run):
    return run.table("history_hvac").merge(run.table("parameters_hvac"))


def test_the_bundled_scenario_runs_offline_with_the_papers_agents(simulate, monkeypatch):
    monkeypatch.setattr(socket, "socket", lambda *_, **__: pytest.fail("a socket was opened"))
    run = simulate("lem", time__start="2022-07-10T15:15:00-05:00", time__rounds=5)
    buses = run.table("agents").groupby("population").bus.agg(["size", "nunique"])
    assert buses.loc["hvac"].tolist() == [11_600, 29]
    assert buses.loc[["pv", "wind", "diesel"], "nunique"].tolist() == [9, 3, 3]
    assert run.summary["congested_rounds"] > 0
    assert_sound(run)


@pytest.mark.parametrize(
    ("start", "extreme"),
    [("2022-08-07T19:00:00-05:00", 689.33), ("2022-06-05T02:00:00-05:00", -4.12)],
)
def test_real_spikes_and_negative_prices_pass_the_audit(simulate, shared_data, start, extreme):
    run = simulate(
        "lem",
        time={"start": start, "rounds": 10},
        agents__hvac__count_per_bus=20,
        prices__source=shared_data / "series/ieso_hoep_hourly_2022-06_08.csv",
        load__source=shared_data / "series/ieso_ontario_demand_hourly_2022-06_08.csv",
    )
    assert extreme in run.table("environment").wholesale_per_mwh.values
    assert_sound(run)


def test_congestion_calls_the_diesel_and_prices_its_bus_at_its_offer(small_run):
    assert_sound(small_run)
    offers = small_run.table("bids", where={"agent_id": "diesel-0"})
    marginal = offers[offers.cleared_kw.between(1e-3, offers.quantity_kw - 1e-3)]
    prices = small_run.table("prices", where={"bus": 69}).set_index("round").price_per_mwh
    assert len(marginal) > 0
    assert prices[marginal["round"]].values == pytest.approx(marginal.price_per_mwh.values)


def test_the_summary_follows_from_the_histories(small_run):
    summary, prices = small_run.summary, small_run.table("prices")
    rooms = small_run.table("history_hvac").merge(small_run.table("agents"))
    rooms = rooms.drop(columns="price_per_mwh").merge(prices)
    assert summary["hvac_cost"] == pytest.approx(
        (rooms.power_kw * rooms.price_per_mwh).sum() / 4000
    )
    assert summary["diesel_mwh"] == pytest.approx(
        small_run.history("diesel-0").output_kw.sum() / 4000
    )
    full = small_run.table("lines").query("loading_percent > 99.999")
    assert summary["congested_rounds"] == full["round"].nunique() > 0


def test_the_exchange_is_the_papers_steps_in_order(small_run):
    messages = small_run.table("messages", where={"round": 1}).drop_duplicates("step")
    assert messages[["step", "latency_ms"]].values.tolist() == [
        ["wholesale price", 50],
        ["offers", 50],
        ["room readings", 10],
        ["bids", 50],
        ["clearing", 50],
    ]


def test_first_bids_go_by_the_wholesale_price_and_later_ones_by_the_bus(small_run):
    bids = small_run.table("bids").query("block == 2 and side == 'buy' and bus == 9")
    wholesale = small_run.table("environment").wholesale_per_mwh[0]
    first = small_run.table("prices", where={"round": 0, "bus": 9}).price_per_mwh[0]
    assert bids.groupby("round").price_per_mwh.unique()[:2].tolist() == [wholesale, first]


def test_a_controller_with_no_award_holds_its_setpoint_and_pays_for_it(simulate):
    run = simulate(messages__loss_rate=0.2, agents__hvac__rated_kw=9.0, seed=3)
    assert_sound(run)
    messages = run.table("messages")
    assert (messages.status == "lost").mean() == pytest.approx(0.2, abs=0.02)
    awards = messages.query("kind == 'award' and status == 'delivered'")
    rooms = rooms_of(run).merge(
        awards[["round", "recipient"]],
        how="left",
        left_on=["round", "agent_id"],
        right_on=["round", "recipient"],
    )
    assert rooms.recipient.isna().equals(rooms.awarded_kw.isna())
    alone = rooms[rooms.on & rooms.recipient.isna()].merge(run.table("ledger"))
    assert len(alone) > 300
    assert alone.indoor_c.values == pytest.approx(alone.setpoint_c.values)
    assert (alone.amount < 0).all()
    lost = messages.query("kind == 'bid' and status == 'lost'").rename(
        columns={"sender": "agent_id"}
    )
    assert run.table("bids").merge(lost[["round", "agent_id"]]).empty


def test_a_message_past_the_deadline_is_late_and_unread(simulate):
    run = simulate(messages={"jitter_ms": 100, "deadline_ms": 250})
    bids = run.table("messages", where={"kind": "bid"})
    assert (bids.status == "late").equals(bids.latency_ms > 250)
    assert (bids.status == "late").mean() == pytest.approx(np.exp(-2), abs=0.03)
    booked = run.table("bids").query("block == 5")
    assert len(booked) == (bids.status == "delivered").sum()


def test_with_every_message_lost_all_fall_back_and_pay_wholesale(simulate):
    run = simulate(messages__loss_rate=1.0)
    assert_sound(run)
    assert run.summary["failed_rounds"] == run.summary["events"]["limit_exceeded"] == 6
    assert run.summary["diesel_mwh"] == 0


def test_load_that_the_grid_cannot_carry_is_shed_and_recorded(simulate):
    run = simulate(
        grid__max_import_mw=0.2,
        grid__load_scale=0,
        agents__diesel=None,
        agents__hvac__power_factor=1,
    )
    assert_sound(run)
    assert run.summary["events"] | {"notice": 0} == {"load_shed": 6, "notice": 0}
    assert run.table("feeder").import_mw.values == pytest.approx(0.2)
    assert run.table("prices").groupby("round").price_per_mwh.max().values == pytest.approx(3000)
    rooms = run.table("history_hvac")
    assert (rooms.indoor_c > rooms.max_c + 0.1)[rooms.shed].any()
    firm = run.table("bids").query("block == 1")
    assert run.summary["shed_mwh"] == pytest.approx(
        (firm.quantity_kw - firm.cleared_kw).sum() / 4000
    )


def test_fixed_loads_and_thermostats_are_shed_too(simulate):
    run = simulate(grid__load_scale=8, agents__hvac__participation=0, time__rounds=2)
    assert_sound(run)
    assert run.summary["events"] | {"notice": 0} == {"load_shed": 2, "notice": 0}
    assert run.table("history_load").shed.any()
    assert run.table("history_hvac").shed.any()


def test_a_failed_clearing_is_marked_reuses_nothing_and_the_run_goes_on(simulate, monkeypatch):
    real, calls = lem.clear_on_network, []

    def third_call_fails(*arguments):
        calls.append(1)
        if len(calls) == 3:
            raise ClearingError("made to fail")
        return real(*arguments)

    monkeypatch.setattr(lem, "clear_on_network", third_call_fails)
    run = simulate()
    assert_sound(run)
    prices = run.table("prices")
    assert prices.cleared.equals(prices["round"] != 2)
    assert set(prices[~prices.cleared].price_per_mwh) == {
        run.table("environment").wholesale_per_mwh[2]
    }
    assert run.table("history_hvac", where={"round": 2}).awarded_kw.isna().all()
    assert run.table("events", where={"kind": "clearing_failed"})["round"].tolist() == [2]


def test_a_failed_power_flow_leaves_no_voltages_and_the_run_goes_on(simulate, tmp_path):
    shape = "t,v\n" + "".join(
        f"2022-07-10T14:{m}:00-05:00,{v}\n" for m, v in [("00", 1), (15, 99), (30, 1)]
    )
    (tmp_path / "load.csv").write_text(shape)
    run = simulate(
        load__source=tmp_path / "load.csv",
        grid__load_scale=30,
        time__rounds=3,
        messages__loss_rate=1,
    )
    assert_sound(run)
    buses = run.table("buses")
    assert buses.vm_pu.isna().equals(buses["round"] == 1)


def test_a_diesel_keeps_to_its_ramps_through_a_spike(simulate, tmp_path):
    times = pd.date_range("2022-07-10T14:00-05:00", periods=6, freq="15min")
    pd.Series([500, 500, 500, 20, 20, 20], times).to_csv(tmp_path / "p.csv")
    run = simulate(
        prices__source=tmp_path / "p.csv",
        grid__line_limits_a={},
        agents__diesel__ramp_up_kw_per_min=20,
        agents__diesel__ramp_down_kw_per_min=16,
        agents__diesel__power_factor=0.8,
    )
    assert_sound(run)
    assert run.history("diesel-0").output_kw.values == pytest.approx([300, 600, 650, 410, 170, 0])
    at_bus = run.table("buses", where={"bus": 69})
    assert at_bus.q_mvar.values == pytest.approx(0.75 * at_bus.p_mw.values)


def test_the_step_length_changes_bills_but_no_price(small):
    def first_round(minutes):
        changes = {"time.step_minutes": minutes, "prices.source": 40, "agents.hvac": None}
        model = gridbazaar.build(small, changes | {"grid.line_limits_a.65-66": 50})
        model.step()
        return model.table("prices"), model.table("ledger").amount.values

    (short_prices, short_bills), (long_prices, long_bills) = first_round(5), first_round(60)
    assert short_prices.congestion_per_mwh.max() > 50
    assert short_prices.equals(long_prices)
    assert long_bills == pytest.approx(12 * short_bills)


def test_the_same_seed_gives_the_same_tables_and_another_seed_does_not(simulate):
    first, second, other = (simulate(seed=seed, messages__loss_rate=0.1) for seed in (7, 7, 8))
    for name in first.tables:
        assert first.table(name).equals(second.table(name)), name
    assert not first.table("history_hvac").equals(other.table("history_hvac"))


def test_a_bid_under_the_floor_counts_as_a_bid_at_the_floor(simulate, tmp_path):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 10.0)
    pp.create_ext_grid(net, 0, min_p_mw=0.0)
    pp.create_line_from_parameters(net, 0, 1, 1, 0.3, 0.3, 0, 0.4)
    pp.create_sgen(net, 1, 1.0)
    hvac = {"kind": "hvac", "buses": [0, 1], "count_per_bus": 5}
    run = simulate(grid={"source": net}, agents={"hvac": hvac}, time__rounds=2)
    under = run.table("bids").query("side == 'buy' and price_per_mwh < -3000 and quantity_kw > 0")
    assert len(under) > 0
    assert under.cleared_kw.tolist() == pytest.approx(under.quantity_kw.tolist())
    assert_sound(run)
    rounded = [("prices", "round == 1", {"price_per_mwh": 1e-9})]
    assert "Blocks clear by their price" not in forged_failures(run, tmp_path, rounded)
