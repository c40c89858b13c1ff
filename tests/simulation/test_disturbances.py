import numpy as np
import pandapower as pp
import pytest
from brief import BRIEF
from checks import assert_sound
from coupled import coupled
from pandapower.networks import case33bw

import gridbazaar
from gridbazaar.environment.inputs.forecasts import drifting_error

AFTERNOON = {"time__start": "2022-07-10T14:00:00-05:00", "time__rounds": 6}


def during(kind, start=2, hours=0.5, **keys):
    return {"disturbances__it": {"kind": kind, "start": start, "hours": hours, **keys}}


def test_an_outage_is_fed_around_through_the_tie_with_the_least_losses(simulate):
    run = simulate(coupled("lem"), **during("line_outage", line="8-9", hours=0.25))
    assert_sound(run)
    closed = run.table("lines").pivot(index="round", columns="line", values="in_service")
    assert closed[8].tolist() == [True, True, False, True]

    losses_mw, net = {}, case33bw()
    for tie in range(32, 37):
        net.line["in_service"] = net.line.index.isin([*range(8), *range(9, 32), tie])
        pp.runpp(net, numba=False)
        if net.res_bus.vm_pu.notna().all():
            losses_mw[tie] = net.res_line.pl_mw.sum()
    assert len(losses_mw) > 1
    assert closed.columns[closed.loc[2] > closed.loc[1]].tolist() == [
        min(losses_mw, key=losses_mw.get)
    ]
    assert "unserved_mwh" not in run.summary


@pytest.mark.parametrize("markets", [("lem",), ("lem", "dayahead")])
def test_buses_that_are_cut_off_draw_nothing_and_their_load_is_counted(simulate, markets):
    run = simulate(coupled(*markets), **during("line_outage", line="30-31", restore=False))
    assert_sound(run)
    assert set(range(33)) - set(run.table("buses", where={"round": 2}).bus) == {31, 32}
    for agent_id in ("load-31", "hvac-55", "microturbine-1"):
        assert run.history(agent_id).power_kw[2:].tolist() == [0, 0]
    rooms = run.table("history_hvac", where={"agent_id": [f"hvac-{i}" for i in range(50, 60)]})
    assert (rooms.query("on and round == 3").indoor_c > 28).all()
    fixed_mw = 0.27 * run.table("environment").load_factor[2]
    assert fixed_mw < run.table("feeder").unserved_mw[2] < fixed_mw + 10 * 0.003
    assert run.table("events", where={"kind": "supply_lost"})["round"].tolist() == [2, 3]
    assert "feeder" in run.figures(2)


def test_an_outage_holds_on_the_topology_that_the_dso_switched_to(simulate):
    scenario = coupled("hubs", "lem", markets__hubs__reconfigure=True)
    run = simulate(scenario, **during("line_outage", line="2-22", start=1))
    assert_sound(run)
    closed = run.table("lines").pivot(index="round", columns="line", values="in_service")
    assert closed[21].tolist() == [True, False, False, True]
    assert closed.sum(axis=1).tolist() == [32] * 4


def test_a_derated_line_is_held_to_its_new_rating_at_a_price(simulate):
    run = simulate(coupled("lem"), **during("line_derating", line="5-25", limit_a=10.0))
    assert_sound(run)
    assert run.table("limits", where={"kind": "line"})["round"].tolist() == [2, 3]
    line = run.table("lines", where={"line": 24, "round": 2}).iloc[0]
    assert (line.limit_a, line.loading_percent) == pytest.approx((10, 100), rel=1e-4)


def test_a_tripped_generator_gives_nothing_and_ramps_back(simulate):
    run = simulate(
        prices__source=200.0,
        agents__diesel__ramp_up_kw_per_min=20.0,
        agents__diesel__ramp_down_kw_per_min=1.0,
        **during("generator_trip", agents=["diesel"]),
    )
    assert_sound(run)
    assert run.history("diesel-0").output_kw.values == pytest.approx([300, 600, 0, 0, 300, 600])


@pytest.mark.parametrize("foreseen", [False, True])
def test_the_forecast_knows_of_a_disturbance_only_if_it_is_foreseen(foreseen):
    tables = {
        "heat": {"kind": "heat_wave", "rise_c": 5.0},
        "spike": {"kind": "price_spike", "price_per_mwh": 500.0},
        "trip": {"kind": "generator_trip", "agents": ["microturbine-0"]},
    }
    start = {"start": "2022-07-10T19:00:00+00:00", "foreseen": foreseen}
    tables = {name: table | start for name, table in tables.items()}
    inputs = {"weather__source": 30.0, "prices__source": 100.0}
    model = gridbazaar.build(coupled("lem", "dayahead", **inputs, disturbances=tables))
    model.step()
    now = model.table("environment").iloc[0]
    assert (now.outdoor_c, now.wholesale_per_mwh) == (35, 500)
    assert (now.forecast_outdoor_c, now.forecast_per_mwh) == ((35, 500) if foreseen else (30, 100))
    energy = model.table("prices").groupby("market").energy_per_mwh.first()
    assert (energy["dayahead"], energy["lem"]) == (now.forecast_per_mwh, 500)
    sold = model.table("bids").query("market == 'dayahead' and agent_id == 'microturbine-0'")
    assert sold.cleared_kw.sum() == pytest.approx(0 if foreseen else 300)


def test_a_day_that_is_hotter_than_forecast_makes_aggregators_buy_in_real_time(simulate):
    scenario = coupled("lem", "dayahead", "microgrid", time__rounds=8)
    exact = simulate(scenario).summary["deviation_mwh"]["hvac_aggregator"]
    error = {"kind": "forecast_error", "outdoor_bias_c": -8.0}
    run = simulate(scenario, disturbances__error=error)
    assert_sound(run)
    assert run.summary["deviation_mwh"]["hvac_aggregator"] > abs(exact) + 0.02


def test_a_forecasts_error_has_the_stated_spread_and_memory():
    error = drifting_error(np.random.default_rng(1), 200_000, 8.0)
    assert (error.mean(), error.std()) == pytest.approx((0, 1), abs=0.03)
    assert np.corrcoef(error[:-8], error[8:])[0, 1] == pytest.approx(np.exp(-1), abs=0.03)


def test_a_blackout_of_some_agents_loses_their_messages_and_no_others(simulate):
    run = simulate(**during("blackout", agents=["diesel", "hvac-7"]))
    sent = run.table("messages").query("kind != 'room_reading'")
    theirs = sent.sender.isin(["diesel-0", "hvac-7"]) | sent.recipient.isin(["diesel-0", "hvac-7"])
    assert (sent.status == "lost").equals(theirs & sent["round"].isin([2, 3]))
    assert run.table("disturbances")["round"].tolist() == [2, 3]


def assert_fallbacks_hold(run, rounds):
    """What each kind does when it hears nothing."""

    def rows(kind):
        if f"history_{kind}" not in run.tables:
            return None
        return run.table(f"history_{kind}", where={"round": rounds})

    if (hvacs := rows("hvac")) is not None and "awarded_kw" in hvacs:
        hvacs = hvacs.merge(run.table("parameters_hvac")).dropna(subset="shed")
        assert hvacs.awarded_kw.isna().all()
        holding = hvacs[hvacs.on & (hvacs.power_kw < hvacs.rated_kw)]
        assert holding.indoor_c.values == pytest.approx(holding.setpoint_c.values)
    if (homes := rows("ecc")) is not None:
        assert not homes.curtailed_kw.any()
    if (tcls := rows("tcl")) is not None:
        assert (tcls.groupby("agent_id").forced_count.nunique() == 1).all()
        assert not rows("tcl_aggregator").traded_kw.any()
    if (cars := rows("ev")) is not None:
        assert not cars.lacking_kwh.any()
        # A command holds for ten minutes, so into the first round.
        assert not cars.power_kw[(cars["round"] > rounds[0]) & (cars.soc > 0.4)].any()
    if (hubs := rows("hub")) is not None:
        assert (hubs.chp_heat_kw + hubs.boiler_heat_kw + hubs.heat_discharge_kw > 0).all()


@pytest.mark.parametrize("name", BRIEF)
def test_every_scenario_survives_lost_messages_and_an_hours_blackout(simulate, name):
    trouble = {"messages__loss_rate": 0.1, **during("blackout", start=1, hours=1.0)}
    run = simulate(name, **BRIEF[name], **AFTERNOON, **trouble)
    assert_sound(run)
    assert run.table("ledger").groupby("round").amount.sum().abs().max() < 1e-9
    sent = run.table("messages").query("kind != 'room_reading'")
    dark = sent["round"].between(1, 4)
    assert (sent.status[dark] == "lost").all()
    assert 0.03 < (sent.status[~dark] == "lost").mean() < 0.2
    assert_fallbacks_hold(run, range(1, 5))


def test_a_blackout_while_the_day_is_planned_leaves_everything_to_real_time(simulate):
    run = simulate(coupled(), **during("blackout", start=0, hours=0.25))
    assert_sound(run)
    assert not run.table("ledger", where={"market": "dayahead"}).energy_kwh.any()
    assert run.table("prices", where={"market": "lem", "bus": 5}).cleared.tolist() == [0, 1, 1, 1]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"kind": "black_out"}, "it.kind: 'black_out' is not known. Did you mean 'blackout'"),
        ({"kind": "blackout", "hours": 0.1}, "it.hours: falls within a round"),
        ({"kind": "blackout", "start": "2022-07-10T14:05:00-05:00"}, "it.start: falls within"),
        ({"kind": "blackout", "start": "14:00"}, "it.start: give a date, .* or the number of a"),
        ({"kind": "blackout", "agents": ["hvacs"]}, "it.agents: 'hvacs' is not an agent. Did you"),
        ({"kind": "generator_trip", "agents": ["hvac"]}, "it.agents: 'hvac' is not a generator"),
        ({"kind": "line_outage", "line": "3-9"}, "it.line: no line joins the buses '3-9'"),
        ({"kind": "line_outage", "line": "0-1"}, "it: the outage cuts off every bus but the subst"),
        (
            {"kind": "line_outage", "line": "5-25", "restore": False},
            "it: the outage leaves bus 28 without supply, which agents.hub3",
        ),
        ({"kind": "price_spike", "price_per_mwh": 5000.0}, "is 5000 at .* Raise the cap"),
    ],
)
def test_a_disturbance_that_cannot_be_is_refused_before_the_run(table, message):
    with pytest.raises(gridbazaar.InputError, match=message):
        gridbazaar.build(coupled("lem", "hubs", disturbances__it=table))


def test_a_disturbance_beyond_the_run_is_noticed(small):
    model = gridbazaar.build(small, {"disturbances.late": {"kind": "blackout", "start": 99}})
    assert "disturbances.late lies outside the run" in model.table("events").detail.values


def forked_feeder():
    """Buses 1, 2 and 4 hang on the substation, and bus 3 on bus 2."""
    net = pp.create_empty_network()
    pp.create_buses(net, 5, 10.0)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, [0, 0, 2, 0], [1, 2, 3, 4], [1, 1, 1, 9], 0.3, 0.3, 0, 0.4)
    pp.create_loads(net, [1, 2, 3, 4], [0.5, 0.2, 2.0, 0.1], [0.1, 0.0, 1.0, 0.0])
    return net


def with_outages(net, restore_by_line):
    outages = {
        line: {"kind": "line_outage", "line": line, "restore": restore}
        for line, restore in restore_by_line.items()
    }
    tables = {"time": {"rounds": 1}, "load": {"source": 1.0}, "markets": {"lem": {"kind": "lem"}}}
    return {**tables, "grid": {"source": net}, "disturbances": outages}


@pytest.mark.parametrize("behind_a_switch", [True, False])
def test_a_tie_of_no_impedance_feeds_around_an_outage_like_a_switch(simulate, behind_a_switch):
    net = forked_feeder()
    tie = pp.create_line_from_parameters(net, 1, 3, 1, 0, 0, 0, 0.4, in_service=behind_a_switch)
    if behind_a_switch:
        pp.create_switch(net, 3, tie, "l", closed=False)
    run = simulate(with_outages(net, {"2-3": True}))
    assert_sound(run)

    switched = forked_feeder()
    switched.line.loc[2, "in_service"] = False
    pp.create_switch(switched, 1, 3, "b")
    pp.runpp(switched, numba=False)
    assert run.table("buses").vm_pu.tolist() == pytest.approx(switched.res_bus.vm_pu, abs=1e-6)


@pytest.mark.parametrize(
    ("ties", "restore_by_line", "dead"),
    [
        ([(1, 3), (4, 3)], {"2-3": True, "0-1": False}, {1}),  # the better tie's bus is dead
        ([(1, 3), (4, 2)], {"0-2": True, "2-3": False}, {3}),
        ([(1, 3), (4, 2)], {"0-2": False, "2-3": True}, {2}),
    ],
)
def test_of_two_outages_only_the_one_that_is_not_restored_leaves_buses_dead(
    ties, restore_by_line, dead
):
    net = forked_feeder()
    for ends in ties:
        pp.create_line_from_parameters(net, *ends, 1, 0.3, 0.3, 0, 0.4, in_service=False)
    model = gridbazaar.build(with_outages(net, restore_by_line))
    model.step()
    assert set(range(5)) - set(model.table("buses").bus) == dead


def test_an_outage_of_a_line_that_never_had_supply_is_refused_for_that_reason():
    net = forked_feeder()
    net.line.loc[1, "in_service"] = False
    with pytest.raises(gridbazaar.InputError, match="bus 2 is cut off from the substation"):
        gridbazaar.build(with_outages(net, {"2-3": True}))
