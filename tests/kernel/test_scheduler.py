"""The kernel, driven by a market that it has never heard of."""

from dataclasses import FrozenInstanceError

import numpy as np
import pytest

import gridbazaar
from gridbazaar.kernel.agent import Agent
from gridbazaar.kernel.market import Market, Progress, Repeat, Stage, Step
from gridbazaar.kernel.population import Places
from gridbazaar.markets.messages import Price
from gridbazaar.simulation.scenario import kinds


class Lamp(Agent):
    """Draws as many kW as the last price that it heard."""

    kind, heard_kw = "lamp", 0.0

    @classmethod
    def places(cls, name, settings, model):
        return Places(np.array([5]))

    def listen(self, post):
        self.heard_kw = post.heard(Price, self).price_per_mwh[0]

    def act(self, now, hours):
        return self.heard_kw, 0.0


Lamp._claim_methods()


class Toy(Market):
    """Halves a gap until it is under 0.2, and counts upward every ten minutes."""

    steers, control_minutes = (Lamp,), 10
    most_iterations, count = 10, 0

    def exchange(self, now):
        self.gap = 1.0
        halve = Step("halve", lambda post: setattr(self, "gap", self.gap / 2))
        return [Repeat([halve], lambda: Progress(self.gap, self.gap < 0.2), self.most_iterations)]

    def control(self, now):
        lamps = self.model.populations["lamp"].numbers

        def announce(post):
            self.count += 1
            post.send(Price(lamps, lamps, self.count))

        return [Step("count", announce, Lamp.listen)]

    def settle(self, now, import_mw):
        pass


class Early(Market):
    stage = Stage.DAY_AHEAD

    def exchange(self, now):
        hello = Step("hello", lambda post: post.send(Price([0], [0], [1.0])))
        return [hello] if now.round == 0 else []

    def settle(self, now, import_mw):
        pass


@pytest.fixture
def toy(small, monkeypatch):
    monkeypatch.setitem(kinds.AGENT_KINDS, "lamp", Lamp)
    monkeypatch.setitem(kinds.MARKET_KINDS, "toy", Toy)
    monkeypatch.setitem(kinds.MARKET_KINDS, "early", Early)
    small["agents"]["lamp"] = {"kind": "lamp"}
    small["markets"] |= {"toy": {"kind": "toy"}, "early": {"kind": "early"}}
    return small


def test_ten_minute_control_runs_across_fifteen_minute_rounds(toy, simulate):
    run = simulate(toy, time__rounds=3)
    assert run.history("lamp-0").power_kw.values == pytest.approx([4 / 3, 8 / 3, 13 / 3])
    at_bus_kw = 1000 * run.table("buses", where={"bus": 5}).p_mw.values
    assert at_bus_kw == pytest.approx(0.35 * 220 + np.array([4, 8, 13]) / 3)
    assert run.table("iterations", where={"round": 1}).residual.tolist() == [0.5, 0.25, 0.125]
    assert run.table("messages").market.unique().tolist() == ["early", "lem", "toy"]


def test_a_loop_that_hits_its_cap_is_an_event(toy, monkeypatch):
    monkeypatch.setattr(Toy, "most_iterations", 2)
    model = gridbazaar.build(toy)
    model.step()
    assert "no_convergence" in model.table("events").kind.values


def test_a_message_cannot_be_changed_once_made():
    prices = np.array([1.0, 2.0])
    batch = Price(np.array([0]), np.array([1, 2]), prices)
    prices[0] = 9
    assert batch.price_per_mwh.tolist() == [1, 2]
    with pytest.raises(ValueError, match="read-only"):
        batch.price_per_mwh[0] = 9
    with pytest.raises(FrozenInstanceError):
        batch.price_per_mwh = prices
