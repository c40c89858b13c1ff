"""Each decision, taken by a subclass of the agent that makes it."""

import functools
from dataclasses import replace

import mesa
import numpy as np
import pandas as pd
import pytest
from checks import assert_sound
from coupled import coupled

import gridbazaar
from gridbazaar import InputError
from gridbazaar import agents as kinds
from gridbazaar.extend import Settings, State, StrategyError, columnwise
from gridbazaar.simulation.store.arrow import ArrowTables, Packed

EVENING = {"time__start": "2022-07-10T18:00:00-05:00", "time__rounds": 8}
SWITCHING = {"markets__hubs__reconfigure": True, "markets__hubs__max_switchings": 2}
SCENARIOS = {
    "lem": coupled("lem", time__rounds=2),
    "microgrid": coupled("microgrid", time__start=EVENING["time__start"], time__rounds=24),
    "p2p": coupled("p2p", time__rounds=2),
    "dayahead": coupled("dayahead", markets__dayahead__behaviour="price_taker", **EVENING),
    "hubs": coupled("hubs", time__rounds=16),
    "switching": coupled("hubs", **SWITCHING),
}


def dearer(blocks):
    return [(kw, price + 40) for kw, price in blocks]


# The class, where it is tried, its method, and how another mind changes the usual answer.
DECISIONS = [
    (kinds.HVACController, "lem", "hvac", "bid", lambda blocks: blocks[:1]),
    (kinds.Generator, "lem", "microturbine", "offer", dearer),
    (kinds.Generator, "dayahead", "pv", "offer_day", lambda blocks: []),
    (kinds.DSO, "lem", "dso", "clear", lambda usual: (usual.cleared_kw, 12.0)),
    (kinds.DSO, "switching", "dso", "open_lines", lambda _: [[7, 32, 33, 35, 36]]),
    (kinds.ECC, "microgrid", "flexible", "purchase", lambda kw: kw / 2),
    (kinds.ECC, "microgrid", "flexible", "setpoint", lambda _: 22.5),
    (kinds.ECC, "microgrid", "flexible", "run_appliances", lambda on: dict.fromkeys(on, True)),
    (kinds.ECC, "microgrid", "flexible", "offer", lambda block: (0.0, block.price_per_mwh)),
    (kinds.MGO, "microgrid", "mgo", "purchase", lambda kw: kw / 2),
    (kinds.MGO, "microgrid", "mgo", "clear", lambda usual: (0 * usual[0], usual[1])),
    (kinds.DNO, "microgrid", "dno", "buy_price", lambda price: price + 9),
    (kinds.TCL, "p2p", "tcl", "switch_price", lambda price: -price),
    (kinds.TCLAggregator, "p2p", "agg1", "expected_prices", lambda prices: 0 * prices),
    (kinds.TCLAggregator, "p2p", "agg1", "generation", lambda kw: 0 * kw + 19),
    (kinds.EV, "dayahead", "ev", "priority", lambda priority: -priority),
    (kinds.OnOffHVAC, "dayahead", "switched_hvac", "priority", lambda priority: -priority),
    (kinds.EVAggregator, "dayahead", "ev_aggregator", "schedule", lambda kw: kw + 7),
    (kinds.HVACAggregator, "dayahead", "hvac_aggregator", "schedule", lambda kw: kw + 7),
    (kinds.EnergyHub, "hubs", "hub3", "expected_prices", lambda prices: prices / 2),
    (kinds.EnergyHub, "hubs", "hub3", "claimed_gain", lambda gain: gain - 0.3),
]


def subclass(base, **members):
    return type("Mine", (base,), {"__qualname__": "<locals>.Mine", **members})


def tables(scenario, overrides=None):
    """Every table of every round."""
    model, rounds = gridbazaar.build(scenario, overrides), []
    while model.running:
        model.step()
        rounds.append(model.latest_rows)
    stored = ArrowTables(model).contents(
        list(map(Packed.of, [model.setup_rows, *rounds])), model.journal.tables, {}
    )
    frames = {name: table.to_pandas() for name, table in stored if name in set().union(*rounds)}
    return {n: f.astype(dict.fromkeys(f.select_dtypes("category"), str)) for n, f in frames.items()}


@functools.cache
def built_in(scenario):
    return tables(SCENARIOS[scenario])


def changed_tables(base, scenario, population, method, change):
    def own(self, *arguments):
        return change(getattr(base, method)(self, *arguments))

    ours = built_in(scenario)
    theirs = tables(
        SCENARIOS[scenario], {f"agents.{population}.kind": subclass(base, **{method: own})}
    )
    return {name for name in ours if not ours[name].equals(theirs.get(name))}


@pytest.mark.parametrize("case", DECISIONS, ids=lambda case: f"{case[0].__name__}.{case[3]}")
def test_a_subclass_changes_the_outcome_only_if_it_decides_otherwise(case):
    assert not changed_tables(*case[:4], lambda usual: usual)
    assert changed_tables(*case)


class Thrifty(kinds.HVACController):
    def bid(self, now):
        must, *flexible = super().bid(now)
        return [must, *((kw, 0.9 * price) for kw, price in flexible)]


class ThriftyAtOnce(kinds.HVACController):
    @columnwise
    def bid(self, now):
        assert self.setpoint_c.size > 100
        must, *flexible = super().bid(now)
        return [must, *((kw, 0.9 * price) for kw, price in flexible)]


def test_a_method_for_whole_columns_gives_what_the_same_for_one_agent_does(simulate, small_run):
    one, all_ = (simulate(agents__hvac__kind=kind) for kind in (Thrifty, ThriftyAtOnce))
    pd.testing.assert_frame_equal(one.table("bids"), all_.table("bids"), check_exact=True)
    assert 0 < one.summary["hvac_cost"] < small_run.summary["hvac_cost"]
    assert_sound(one)


def test_a_model_steps_on_after_an_agents_step_has_raised(small):
    class Once(mesa.Agent):
        def step(self):
            self.remove()
            raise ValueError("once")

    Once(model := gridbazaar.build(small))
    with pytest.raises(StrategyError, match="once"):
        model.step()
    for done in (1, 2):
        model.step()
        assert model.round == done


def test_a_wrong_answer_for_whole_columns_names_its_agent(small):
    def bid(self, now):
        return [(np.where(self.serial == 7, -1.0, 0.0), 50.0)]

    own = subclass(kinds.HVACController, bid=columnwise(bid))
    model = gridbazaar.build(small, {"agents.hvac.kind": own, "agents.hvac.occupancy": 1.0})
    with pytest.raises(StrategyError, match=r"^hvac-7 in round 0: Mine.bid returned -1 as a"):
        model.step()
    with pytest.raises(InputError, match="broke off halfway"):
        model.step()


def test_a_built_in_bid_can_be_called_and_is_what_the_agent_sends(small):
    model = gridbazaar.build(small, {"agents.hvac.occupancy": 1.0})
    model.step()
    blocks = model.agents_by_type[kinds.HVACController][7].bid(model.now)
    model.step()
    sent = model.table("bids").query("agent_id == 'hvac-7'")
    assert blocks == pytest.approx(sent[["quantity_kw", "price_per_mwh"]].to_numpy())


class Counting(kinds.HVACController):
    spent = State("Money paid so far")

    class Options(Settings):
        start: float = 0.0

    def __init__(self, model, **keys):
        super().__init__(model, **keys)
        self.rounds_seen = []

    def setup(self):
        self.spent = self.options.start

    def observe(self, now, amount):
        self.spent -= amount
        self.rounds_seen.append(now.round)


def test_a_subclass_has_keys_states_and_a_memory_of_its_own(small):
    model = gridbazaar.build(small, {"agents.hvac.kind": Counting, "agents.hvac.start": 5.0})
    model.step()
    late = Counting(model, bus=9, start=1.0)
    model.step()
    first = model.agents_by_type[Counting][0]
    assert (first.rounds_seen, late.rounds_seen) == ([0, 1], [1])
    spent = model.table("history_hvac").set_index("agent_id").spent
    assert spent[["hvac-0", late.agent_id]].tolist() == pytest.approx(
        [5 - first.balance, 1 - late.balance]
    )


def test_a_dso_that_keeps_blocks_from_its_own_clearing_is_audited_but_for_its_rule(simulate):
    def clear(self, now, book):
        return kinds.DSO.clear(self, now, replace(book, max_kw=book.max_kw * ~book.sells))

    run = simulate(agents__dso={"kind": subclass(kinds.DSO, clear=clear)})
    assert run.summary["diesel_mwh"] == 0
    assert_sound(run)


@pytest.mark.parametrize(
    ("members", "more", "message"),
    [
        ({"act": lambda *_: (0, 0)}, {}, r"replaces act\(\), which is not a decision.*bid"),
        ({"__init__": lambda *_: None}, {}, r"must call super\(\).__init__"),
        ({"kind": "mine"}, {}, "Give it no `kind` of its own"),
        ({}, {"agents.hvac.compressor": "on_off"}, "Subclass gridbazaar.agents.OnOffHVAC"),
    ],
)
def test_a_subclass_that_could_not_work_is_refused(small, members, more, message):
    with pytest.raises(InputError, match=message):
        gridbazaar.build(
            small, {"agents.hvac.kind": subclass(kinds.HVACController, **members)} | more
        )


def test_a_decision_that_no_market_calls_is_noticed(small):
    own = subclass(kinds.Generator, offer_day=lambda self, now: [])
    model = gridbazaar.build(small, {"agents.diesel.kind": own})
    assert "calls its offer_day()" in model.table("events").detail.item()
