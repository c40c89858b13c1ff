"""Each decision, taken by a user's strategy."""

import sys

import numpy as np
import pytest
from checks import assert_sound
from coupled import coupled

import gridbazaar
from gridbazaar.extend import StrategyError


def strategy(**methods):
    return type("Mine", (), {"__qualname__": "<locals>.Mine", **methods})


def state(kind, agent_id, column):
    return lambda model: model.table(f"history_{kind}").set_index("agent_id")[column][agent_id]


def offered(agent_id):
    return lambda model: model.table("bids").set_index("agent_id").price_per_mwh[agent_id]


def flat(value):
    return lambda agent, now, usual: 0 * usual + value


# The market, the population, the method and its answer; then where it shows, and as what.
DECISIONS = [
    ("lem", "microturbine", "offer", lambda *_: [(5, 11)], offered("microturbine-0"), 11),
    ("dayahead", "pv", "offer_day", lambda *_: [(5, 12)], offered("pv-0"), 12),
    (
        "dayahead",
        "ev_aggregator",
        "schedule",
        flat(13),
        state("ev_aggregator", "ev_aggregator-0", "scheduled_kw"),
        13,
    ),
    (
        "microgrid",
        "flexible",
        "purchase",
        flat(1.4),
        state("ecc", "flexible-0", "purchased_kw"),
        1.4,
    ),
    (
        "microgrid",
        "flexible",
        "setpoint",
        flat(22.5),
        state("ecc", "flexible-0", "planned_setpoint_c"),
        22.5,
    ),
    ("microgrid", "mgo", "purchase", flat(15), state("dno", "dno", "purchased_kw"), 15),
    ("microgrid", "dno", "buy_price", flat(160), state("mgo", "mgo", "buy_price_per_mwh"), 160),
    ("microgrid", "dno", "sell_price", flat(1.7), state("dno", "dno", "sell_price_per_mwh"), 1.7),
    ("p2p", "tcl", "switch_price", flat(1.8), lambda m: m.table("tcl_bids").price.max(), 1.8),
    ("p2p", "agg1", "generation", flat(19), state("tcl_aggregator", "agg1", "generator_kw"), 19),
    ("p2p", "agg1", "expected_prices", flat(1), state("tcl_aggregator", "agg1", "generator_kw"), 0),
    # At 20 per MWh and a discomfort of 2000 P², it drops 5 kW.
    ("hubs", "hub3", "expected_prices", flat(20), state("hub", "hub3", "curtailed_kw"), 5),
]


def stepped(market, population, method, answer, **overrides):
    scenario = coupled(market, **overrides)
    table = scenario["agents"].setdefault(population, {"kind": population})
    table["strategy"] = strategy(**{method: staticmethod(answer)})
    model = gridbazaar.build(scenario)
    model.step()
    return model


@pytest.mark.parametrize("case", DECISIONS, ids=lambda case: f"{case[1]}.{case[2]}")
def test_each_decision_can_be_taken_by_a_strategy(case):
    *decision, read, expected = case
    assert read(stepped(*decision)) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("case", DECISIONS, ids=lambda case: f"{case[1]}.{case[2]}")
def test_nan_from_any_decision_stops_the_run(case):
    market, population, method = case[:3]
    with pytest.raises(StrategyError, match=rf"{population}(-\d+)? in round 0: Mine.{method} "):
        stepped(market, population, method, lambda agent, now, usual: np.nan * np.array(usual))


def test_on_off_units_run_in_the_order_of_their_strategy():
    wide = {"agents__switched_hvac__band_c": 4.0, "markets__dayahead__behaviour": "fixed"}
    model = stepped("dayahead", "switched_hvac", "priority", lambda unit, *_: -unit.row, **wide)
    running = model.table("history_hvac").running[:40]
    assert running[:5].sum() >= 4
    assert running[20:].sum() <= 1


def test_vehicles_get_the_one_charger_in_the_order_of_their_strategy():
    model = stepped(
        "dayahead",
        "ev",
        "priority",
        lambda car, now, usual: float(car.row == 5),
        agents__ev__chargers_per_bus=1,
        agents__ev__count_per_bus=8,
        markets__dayahead__behaviour="fixed",
    )
    charging = model.table("history_ev").query("power_kw > 0").agent_id
    assert [each for each in charging if int(each[3:]) < 8] == ["ev-5"]


def test_households_that_put_off_every_task_and_offer_for_nothing_still_pass_the_audit(simulate):
    lazy = strategy(
        run_appliances=lambda self, home, now, usual: dict.fromkeys(usual, False),
        purchase=lambda self, home, now, usual: 0 * usual,
        offer=lambda self, home, now, usual: (home.curtailable_kw, 0.0),
    )
    late = {"time__start": "2022-07-10T17:00:00-05:00", "time__rounds": 28}
    run = simulate(coupled("microgrid", **late), agents__flexible__strategy=lazy)
    assert_sound(run)
    tasks = run.table("tasks").query("agent_id.str.startswith('flexible')")
    assert len(tasks)
    assert tasks.finished_round.equals(tasks.deadline_round)
    assert set(run.table("bids", where={"agent_id": "flexible-0"}).price_per_mwh) == {0}


def test_a_hub_that_understates_its_gain_keeps_two_thirds_of_the_difference():
    def payment(less):
        model = stepped(
            "hubs", "hub3", "claimed_gain", lambda hub, now, usual: usual - less, time__rounds=16
        )
        return model.table("bargains").set_index("agent_id").payment["hub3"]

    assert payment(0.0) - payment(0.3) == pytest.approx(0.2)


def test_the_dso_can_be_told_which_lines_to_open():
    switching = {"markets__hubs__reconfigure": True, "markets__hubs__max_switchings": 2}
    lines = [7, 32, 33, 35, 36]
    model = stepped("hubs", "dso", "open_lines", lambda *_: [lines], **switching)
    assert model.table("lines").query("not in_service").line.tolist() == lines
    with pytest.raises(StrategyError, match=r"dso in round 0: .* leaves no connected tree"):
        stepped("hubs", "dso", "open_lines", lambda *_: [[0, 32, 33, 35, 36]], **switching)


@pytest.mark.parametrize(
    ("answer", "complaint"),
    [
        (lambda: 1 / 0, r"raised ZeroDivisionError: division by zero \(.*test_strategies.py, line"),
        (lambda: sys.exit(0), "raised SystemExit: 0"),
        (lambda: [(-1.0, 50.0)], "returned -1 as a quantity in kW, which must be at least 0"),
        (lambda: [(1.0, np.nan)], "returned nan as a price per MWh, which must be a finite number"),
        (lambda: [(1.0, 1e9)], r"returned 1e\+09 as a price per MWh, which must be at most 3000"),
        (lambda: [(2.0, 50.0)] * 9, "returned 18 kW in all, and the most is"),
        (lambda: None, "returned None, where a list of blocks is due"),
        (lambda: (1.0, 50.0), r"returned 1.0 as a block, which is \(kW, price per MWh\)"),
    ],
)
def test_a_failing_strategy_is_named_with_its_agent_and_round_and_the_rounds_are_kept(
    small, tmp_path, answer, complaint
):
    def bid(self, hvac, now, usual):
        return answer() if (now.round, hvac.agent_id) == (3, "hvac-7") else usual

    small["agents"]["hvac"] |= {"strategy": strategy(bid=bid), "occupancy": 1.0}
    with pytest.raises(StrategyError, match=f"^hvac-7 in round 3: Mine.bid {complaint}"):
        gridbazaar.run(small, tmp_path)
    run = gridbazaar.open_run(tmp_path)
    assert run.manifest["status"] == "failed"
    assert run.history("hvac-7")["round"].tolist() == [0, 1, 2]
