"""What a Mesa user writes, on every kind of agent and in every market."""

import copy
import pickle

import mesa
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from checks import assert_sound, forged_failures
from coupled import coupled

import gridbazaar
from gridbazaar import InputError
from gridbazaar import agents as kinds
from gridbazaar.extend import columnwise

FIXED = {"markets__dayahead__behaviour": "fixed"}
MIDNIGHT = {"time__start": "2022-07-10T23:00:00-05:00", "time__rounds": 6}
OFFERS = [{"quantity_kw": 80, "price_per_mwh": 1}]


def agent(model, agent_id):
    return next(each for each in model.agents if getattr(each, "agent_id", None) == agent_id)


def steps(model, count):
    for _ in range(count):
        model.step()


def finished(model):
    model.run_model()
    run = model.finish()
    assert_sound(run)
    return run


def everywhere(tmp_path, **more):
    return gridbazaar.build(coupled(**FIXED, **MIDNIGHT, **more), out=tmp_path / "run")


def test_agents_of_every_kind_leave_and_neither_bid_draw_nor_pay(tmp_path):
    model = everywhere(tmp_path)
    steps(model, 2)
    leavers = ["hvac-0", "microturbine-0", "flexible-0", "tcl-0", "ev-0", "switched_hvac-0"]
    leavers += ["hub1", "load-5", *model.agents.select(lambda a: a.kind == "svc").get("agent_id")]
    for aggregator in (agent(model, "agg1"), agent(model, "ev_aggregator-1")):
        fleet = [a for a in model.agents if getattr(a, "aggregator", -1) == aggregator.address]
        leavers += [each.agent_id for each in (*fleet, aggregator) if each.agent_id not in leavers]
    gone = [agent(model, name) for name in leavers]
    balances = [each.balance for each in gone]
    for each in gone:
        each.remove()
    run = finished(model)

    assert not set(gone) & set(model.agents)
    assert [each.balance for each in gone] == balances
    later = {"round": range(2, 6)}
    for table in ("bids", "ledger", *(name for name in run.tables if "history_" in name)):
        assert run.table(table, where=later | {"agent_id": leavers}).empty
    assert not set(run.table("messages", where=later).sender) & set(leavers)
    assert run.history("microturbine-0")["round"].tolist() == [0, 1]


def test_agents_of_every_kind_join_and_take_part(tmp_path):
    model = everywhere(tmp_path)
    steps(model, 2)
    bus = {name: agent(model, name).bus for name in ("flexible-0", "agg1")}
    new = [
        kinds.HVACController(model, bus=5, setpoint_c=24, occupancy=1.0),
        kinds.Generator(model, bus=5, offers=OFFERS),
        kinds.ECC(model, bus=bus["flexible-0"]),
        kinds.TCL(model, bus=bus["agg1"]),
        kinds.TCLAggregator(model, bus=6, load_kw=30),
        kinds.EnergyHub(model, bus=5, electric_kw=40),
        kinds.EVAggregator(model, bus=5),
        kinds.HVACAggregator(model, bus=5),
        kinds.SVC(model, bus=5),
        kinds.EV(model, bus=5, initial_soc=0.2),
        kinds.HVACController(model, bus=5, compressor="on_off"),
    ]
    run = finished(model)

    for each in new:
        assert run.history(each.agent_id)["round"].tolist() == [2, 3, 4, 5]
    hvac, generator, household = (run.history(each.agent_id) for each in new[:3])
    assert run.table("bids", where={"round": 2, "agent_id": new[0].agent_id}).block.max() == 5
    assert (new[0].setpoint_c, *hvac[["min_c", "max_c"]].iloc[0]) == (24, 22, 26)
    assert generator.output_kw.tolist() == pytest.approx([80] * 4)
    assert household.amount.sum() == pytest.approx(new[2].balance)
    assert new[4].balance < 0 > new[5].balance
    assert len({each.unique_id for each in model.agents}) == len(model.agents)


def test_create_agents_makes_one_population_with_a_value_for_each(small):
    model = gridbazaar.build(small)
    made = kinds.HVACController.create_agents(model, 3, bus=[5, 5, 7], setpoint_c=[21, 22, 23])
    model.step()
    listed = model.table("agents").merge(model.table("parameters_hvac")).tail(3)
    assert listed.agent_id.tolist() == made.get("agent_id") == ["hvac_1-0", "hvac_1-1", "hvac_1-2"]
    assert listed[["bus", "setpoint_c"]].values.tolist() == [[5, 21], [5, 22], [7, 23]]
    assert listed.cop.nunique() == 3


class Dicey(kinds.HVACController):
    def step(self):
        self.thrown = self.rng.random()


def test_those_who_come_and_go_leave_the_others_draws_as_they_were():
    scenario = coupled(
        "lem", "microgrid", **MIDNIGHT | {"time__rounds": 40}, messages__loss_rate=0.3
    )
    same, other = (gridbazaar.build(scenario, {"agents.hvac.kind": Dicey}) for _ in range(2))
    for name in ("hvac-0", "flexible-0"):
        agent(other, name).remove()
    kinds.HVACController(other, bus=5)
    for model in (same, other):
        steps(model, 5)
    assert agent(same, "hvac-3").thrown == agent(other, "hvac-3").thrown
    assert (agent(same, "flexible-2").slots_left > 0).any()
    assert (agent(same, "flexible-2")._task_slots == agent(other, "flexible-2")._task_slots).all()
    keys = ["market", "step", "iteration", "kind", "sender", "recipient"]
    both = same.table("messages").merge(other.table("messages"), on=keys)
    assert both.status_x.equals(both.status_y)
    assert 0.2 < (both.status_x == "lost").mean() < 0.4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: agent(m, "dso").remove(), "dso cannot be removed .* would have no dso"),
        (lambda m: agent(m, "mgo").remove(), "would have no mgo"),
        (lambda m: agent(m, "agg1").remove(), "30 devices would have no aggregator"),
        (lambda m: [agent(m, f"hub{i}").remove() for i in (1, 2, 3)], "hub3 .* have no hub"),
        (lambda m: kinds.DSO(m), "'dso' is already the dso"),
        (lambda m: kinds.EV(m, bus=5), "bus 5, where there is no ev_aggregator"),
        (lambda m: kinds.HVACController(m, bus=99), "bus 99 is not in"),
        (lambda m: kinds.HVACController(m), "needs a bus"),
        (lambda m: kinds.HVACController(m, bus=5, setpoint=3), "Did you mean 'setpoint_c'"),
        (lambda m: setattr(agent(m, "hvac-0"), "bus", 3), "bus cannot be set .* setpoint_c, "),
        (lambda m: setattr(agent(m, "hvac-0"), "alpha", 0.1), "alpha cannot be set .* band_c"),
        (lambda m: setattr(agent(m, "hvac-0"), "cop", -1), "cop must be a number from"),
        (lambda m: setattr(agent(m, "hvac-0"), "max_c", 10), "outside its band"),
        (lambda m: setattr(agent(m, "tcl-0"), "on", False), "on cannot be set"),
        (lambda m: setattr(agent(m, "mgo"), "shortage_kw", 1), "What can: nothing"),
        (lambda m: m.override(price=3.0), "'price' is not an input"),
        (lambda m: m.override(outdoor_c=np.nan), "outdoor_c must be None, or a number"),
        (lambda m: m.override(wholesale_per_mwh=5000.0), "not within the cap"),
        (lambda m: m.finish(), "keeps no run folder"),
    ],
)
def test_a_change_that_makes_no_sense_raises_at_once_and_leaves_nothing(unstepped, change, message):
    model = copy.deepcopy(unstepped)
    with pytest.raises(InputError, match=message):
        change(model)
    assert model.agent_ids == unstepped.agent_ids
    assert (repr(model.now), model.joining) == (repr(unstepped.now), {})  # a NaN equals nothing


@pytest.fixture(scope="module")
def unstepped():
    return gridbazaar.build(coupled())


def test_what_is_set_takes_effect_and_the_audit_follows(tmp_path):
    model = gridbazaar.build(coupled(**FIXED, agents__hvac__occupancy=1.0), out=tmp_path / "run")
    model.step()
    rooms = [agent(model, f"{name}-0") for name in ("hvac", "flexible", "tcl", "switched_hvac")]
    for each in rooms:
        each.setpoint_c += 3
        each.indoor_c += 1
    agent(model, "hvac-1").on = False
    agent(model, "hvac-2").cop = 4.0
    agent(model, "hvac-3").participates = False
    agent(model, "ev-0").soc = 0.7
    agent(model, "microturbine-0").capacity_kw = 10.0
    steps(model, 2)
    agent(model, "hvac-1").on = None
    run = finished(model)

    for each in rooms:
        history = run.history(each.agent_id)
        assert history[["min_c", "max_c"]].diff().iloc[1].tolist() == pytest.approx([3, 3])
        assert history.indoor_c[3] > history.min_c[0] + 1
    assert run.history("hvac-1").on.tolist() == [True, False, False, True]
    assert (run.history("hvac-1").power_kw > 0).tolist() == [True, False, False, True]
    assert run.table("bids", where={"agent_id": "hvac-3"})["round"].max() == 0
    assert run.history("microturbine-0").available_kw[1] == 10
    forgery = ("changes", "change == 'cop'", {"value": 1.0})
    assert "Rooms follow their heat balance" in forged_failures(run, tmp_path, [forgery])


def test_the_audit_finds_an_agent_that_acts_after_it_left(small, tmp_path):
    model = gridbazaar.build(small, out=tmp_path / "run")
    steps(model, 3)
    agent(model, "diesel-0").remove()
    forgery = ("changes", "change == 'left'", {"round": -1})
    assert "Only agents that are there act" in forged_failures(finished(model), tmp_path, [forgery])


class Restless(kinds.HVACController):
    def bid(self, now):
        self.setpoint_c -= 0.5
        if now.round == 1 and self.serial == 0:
            self.remove()
        return super().bid(now)


def test_what_is_done_within_a_round_waits_for_the_next(simulate):
    run = simulate(agents__hvac__kind=Restless, agents__hvac__occupancy=1.0, time__rounds=3)
    assert_sound(run)
    setpoint_c = run.table("parameters_hvac").setpoint_c[1]
    assert run.history("hvac-1").max_c.values == pytest.approx(setpoint_c + np.array([2, 1.5, 1]))
    assert len(run.history("hvac-0")) == 2


class Regulator(mesa.Agent):
    def step(self):
        self.model.override(wholesale_per_mwh=100.0 + self.model.round)


class Warming(kinds.HVACController):
    @columnwise
    def step(self):
        self.setpoint_c += 0.25


def test_step_is_called_once_a_round_before_the_markets(small):
    model = gridbazaar.build(small, {"agents.hvac.kind": Warming})
    regulator, max_c = Regulator(model), agent(model, "hvac-0").max_c
    steps(model, 2)
    assert set(model.table("prices").energy_per_mwh) == {101}
    assert model.table("history_hvac").max_c[0] == pytest.approx(max_c + 0.5)
    regulator.remove()
    model.step()
    assert set(model.table("prices").energy_per_mwh) == {101}


@pytest.mark.parametrize("twin", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_goes_on_identically_and_alone(twin, tmp_path):
    model = everywhere(tmp_path, messages__loss_rate=0.1, agents__hvac__kind=Dicey)
    steps(model, 3)
    copied, altered = twin(model), twin(model)
    agent(altered, "hvac-0").remove()
    for each in (altered, copied, model):
        assert kinds.HVACController(each, bus=5).unique_id == len(model.agents) + (
            each is not model
        )
        steps(each, 2)
    for name in model.journal.tables:
        pd.testing.assert_frame_equal(copied.table(name), model.table(name), check_exact=True)
    assert copied.steps == model.steps == 5
    assert "hvac-0" not in altered.table("ledger").agent_id.values
    assert model.finish().manifest["rounds_done"] == 5


def test_an_override_holds_until_it_is_lifted_and_the_audit_passes(tmp_path):
    inputs = {"wholesale_per_mwh": 500.0, "outdoor_c": 38.0, "ghi_w_m2": 0.0, "wind_m_s": 2.0}
    inputs |= {"load_factor": 0.2, "forecast_outdoor_c": 20.0, "forecast_per_mwh": 70.0}
    model = gridbazaar.build(coupled(**FIXED), out=tmp_path / "run")
    usual = [model.environment.conditions(round_) for round_ in range(4)]
    model.step()
    model.override(**inputs, substation_vm_pu=1.01)
    steps(model, 2)
    model.override(**dict.fromkeys(inputs), substation_vm_pu=None)
    run = finished(model)

    for name, value in inputs.items():
        expected = [getattr(usual[0], name), value, value, getattr(usual[3], name)]
        assert run.table("environment")[name].tolist() == expected
    assert (run.history("pv-0").output_kw > 0).tolist() == [True, False, False, True]
    assert run.table("prices", where={"market": "lem", "round": 1}).energy_per_mwh.min() == 500
    vm_pu = run.table("buses", where={"bus": 0}).vm_pu
    assert vm_pu.tolist() == pytest.approx([vm_pu[0], 1.01, 1.01, vm_pu[0]])
    assert vm_pu[0] != pytest.approx(1.01)


def test_an_export_price_can_be_overridden_where_a_market_pays_it(small, tmp_path):
    small["agents"]["diesel"]["offers"] = [{"quantity_kw": 50_000, "price_per_mwh": 1}]
    model = gridbazaar.build(small, {"time.rounds": 2, "grid.load_scale": 0.01}, tmp_path / "run")
    model.step()
    model.override(export_per_mwh=0.0)
    assert finished(model).table("feeder").import_mw.lt(-0.01).tolist() == [True, False]
    with pytest.raises(InputError, match="needs a market"):
        gridbazaar.build(coupled("p2p")).override(export_per_mwh=0.0)


def test_the_graph_is_the_feeder_as_it_is_switched(small):
    outage = {"kind": "line_outage", "line": "65-66", "start": 1}
    model = gridbazaar.build(small, {"disturbances.it": outage})
    assert model.graph.has_edge(65, 66)
    steps(model, 2)
    assert not model.graph.has_edge(65, 66)
    assert nx.is_tree(model.graph)
    assert model.graph.number_of_edges() == model.table("lines").in_service.sum()


def test_a_model_stepped_by_hand_keeps_the_folder_of_a_whole_run(small, small_run, tmp_path):
    run = finished(gridbazaar.build(small, out=tmp_path / "run"))
    assert (run.tables, run.summary) == (small_run.tables, small_run.summary)


def test_a_tcl_aggregator_that_hears_nothing_does_not_know_the_wholesale_price():
    def output_kw(price_per_mwh):
        dark = {"kind": "blackout", "agents": ["agg1"]}
        spike = {"kind": "price_spike", "price_per_mwh": price_per_mwh}
        model = gridbazaar.build(coupled("p2p", disturbances={"dark": dark, "spike": spike}))
        model.step()
        return model.table("history_tcl_aggregator").generator_kw

    cheap, dear = output_kw(1.0), output_kw(900.0)
    assert cheap[0] == dear[0]
    assert cheap[1] < dear[1]


def test_cars_that_must_charge_and_hear_nothing_share_out_the_chargers():
    scenario = coupled("dayahead", disturbances={"dark": {"kind": "blackout"}})
    scenario["agents"]["ev"] |= {"initial_soc": 0.2, "return_hour": 15, "chargers_per_bus": 3}
    model = gridbazaar.build(scenario)
    model.step()
    assert (model.table("history_ev").power_kw[:30] > 0).sum() == 3
