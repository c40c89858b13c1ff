"""The yardstick: a planner who knows the future and every device tells each what to draw."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, Literal

import numpy as np
from pydantic import Field

from gridbazaar.environment.arrays import Floats
from gridbazaar.environment.environment import Conditions
from gridbazaar.environment.errors import InputError
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.market import Step
from gridbazaar.kernel.population import Population
from gridbazaar.markets.central.planner import Fleet, Planner, drawn_kva, refuse_too_large
from gridbazaar.markets.flexibility import Ahead
from gridbazaar.markets.lem.protocol import MechanismSettings
from gridbazaar.markets.messages import Demand
from gridbazaar.markets.party import Party
from gridbazaar.markets.roles import Trader
from gridbazaar.markets.tariffs.protocol import Tariff


class CentralSettings(MechanismSettings):
    kind: Literal["central"]
    horizon_hours: float | None = Field(None, ge=1, le=1e6)
    """How far it plans at once, of which it keeps the first half. By default that is the whole run
    if it is small, and at least two days."""


class Central(Tariff):
    """It bills as `dynamic` does. Its orders are not sent as messages, so they are never lost.

    It plans the rest of the run anew after any change from outside, and after a fault.
    """

    settings_class = CentralSettings
    settings: CentralSettings
    _planned_for: Any = None

    def post_prices(self) -> Floats:
        return self._day_ahead_per_mwh()

    def admit(self, population: Population) -> None:
        super().admit(population)
        kind, model = population.kind, self.model
        if issubclass(kind, Party):
            raise InputError(
                f"it plans everyone, and agents.{population.name} trades in another market. "
                "Remove that market, or choose another kind for this one."
            )
        if not issubclass(kind, Trader):
            return
        agents = sum(each.count for each in {*model.having(Trader), population})
        refuse_too_large(agents, model.environment.clock.rounds - model.round)
        if not is_planned(kind):
            words = "is of your own kind, so it is left out of the plan and bids as under `dynamic`"
        elif kind.own_methods & kind.decisions().keys() or population.strategy:
            words = "follows the plan, so its own decisions are not asked for"
            if kind.owns_devices:
                words = "decides its own base load, which the plan does not foresee"
        elif getattr(population.settings, "participation", 1) < 1:
            words = "follows the plan, whatever its participation"
        else:
            return
        model.journal.event("notice", f"{population.name} {words}")

    def _orders(self, dso: int) -> Iterator[Step]:
        yield Step("plan", partial(self._direct, to=dso))
        for each in self.model.playing(Trader):
            if not is_planned(type(each)):
                yield Step("offers", lambda post, each=each: each.send_offer(post, dso))
                yield Step("bids", lambda post, each=each: each.send_bid(post, dso))

    def _direct(self, post: Post, to: int) -> None:
        """Tell each agent what to draw, planning first if need be. Each reports that to the DSO."""
        traders = [each for each in self.model.playing(Trader) if is_planned(type(each))]
        environment, now = self.model.environment, post.now
        edits = [(each.population.name, each.population.edits) for each in traders]
        if (key := (edits, environment.overrides, environment.network.faults)) != self._planned_for:
            self._plan(traders, now)
            self._planned_for = key
        at = now.round - self._first_round
        for each, (inlets_kw, kva) in zip(traders, self._plans, strict=True):
            each.follow_plan(inlets_kw[:, at], kva[at].real, now)
            post.send(Demand.of(each.address, to, kva[at]))
        for kind, kw in zip(("generation_cut", "load_shed"), self._cuts_kw[:, at], strict=True):
            if kw > 0:
                self.model.journal.event(kind, f"{kw:.3f} kW, for the limits in the central plan")

    def _plan(self, traders: list[Trader], now: Conditions) -> None:
        environment = self.model.environment
        ahead = Ahead.of(environment, np.arange(now.round, environment.clock.rounds), true=True)
        fleets = [
            Fleet(each.flexibility(ahead), environment.grid.positions(each.bus)) for each in traders
        ]
        planner = Planner(environment, fleets, ahead, self.stated_values)
        hours, self._first_round = self.settings.horizon_hours, now.round
        plans = planner.plan(None if hours is None else math.ceil(hours / now.hours))
        if planner.horizon_rounds < ahead.rounds.size:
            self.model.journal.event(
                "notice",
                f"central plans {planner.horizon_rounds * now.hours:g} hours at a time; "
                "horizon_hours sets that",
            )
        if count := planner.two_sided.sum():
            self.model.journal.event(
                "notice",
                f"export pays more than import costs in {count} rounds, so central's plan may "
                "not be the cheapest of all",
            )
        self._plans = [
            (plan, drawn_kva(fleet.model, plan))
            for fleet, plan in zip(planner.fleets, plans, strict=True)
        ]
        self._cuts_kw = np.zeros((2, ahead.rounds.size))
        for fleet, plan in zip(fleets, plans, strict=True):
            if not fleet.model.inlets:
                self._cuts_kw[: len(plan)] += plan.sum(axis=2)


def is_planned(kind: type[Trader]) -> bool:
    return kind.flexibility is not Trader.flexibility
