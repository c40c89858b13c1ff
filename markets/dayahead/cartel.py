"""The flexible aggregators' joint choice of schedules, which the first of them works out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from gridbazaar.environment.arrays import Floats, Ints
from gridbazaar.kernel.journal import ROUND, Column, Table
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.model import Model
from gridbazaar.kernel.population import Group
from gridbazaar.kernel.settings import KindSettings
from gridbazaar.kernel.tables import MARKET
from gridbazaar.markets.dayahead.bilevel import Strategy
from gridbazaar.markets.dayahead.hour import Hour, Outcome
from gridbazaar.markets.dayahead.roles import Fleet, Scheduling
from gridbazaar.markets.dayahead.schedules import Game, price_taking_mw
from gridbazaar.markets.dayahead.tightening import best_strategy
from gridbazaar.markets.messages import Disclosure, Schedule
from gridbazaar.markets.programme import Programme

STRATEGIES = Table(
    "strategies",
    "Each day's last bilevel MILP, and how well it foresaw the DSO",
    (
        ROUND,
        MARKET,
        Column("predicted_payment", "float", "What the flexible aggregators expected to pay"),
        Column("price_taking_payment", "float", "What price takers would pay in that pass"),
        Column("gap", "float", "The most by which a pass may have missed its optimum, as a share"),
        Column("binaries", "int", "Binary variables in the MILP"),
        Column("price_error_per_mwh", "float", "The largest gap to the DSO's price at their buses"),
        Column("dispatch_error_kw", "float", "The largest gap to the DSO's dispatch"),
    ),
)


class DayAheadSettings(KindSettings):
    kind: Literal["dayahead"]
    behaviour: Literal["strategic", "price_taker", "fixed"] = "strategic"
    """How flexible aggregators choose. `fixed` is the paper's Case 0."""
    flexible: list[str] | None = None
    """The ids or populations of the flexible aggregators; all of them if not given."""
    forecast_deviation: float = Field(0.15, ge=0)
    """The standard deviation of PV and wind output, as a share of the forecast."""
    confidence: float = Field(0.95, ge=0.5, lt=1)
    """They offer what they have with this probability."""
    gap: float = Field(0.001, ge=0)
    """The MILP stops within this share of its optimum ..."""
    time_limit_s: float = Field(120.0, gt=0)
    """... or after so long, which is an event and makes the run depend on the machine."""
    excess_per_mwh: float = Field(1000.0, gt=0)
    """What the DSO counts for passing a limit, at the bus that moves it most."""
    reactive_price_per_mvarh: float = Field(0.0, ge=0, le=1e6)
    """What the DSO counts for each Mvar that the main grid supplies or absorbs."""
    max_passes: int = Field(15, ge=1, le=100)
    """The most times that the aggregators plan, each on the DSO's latest linear model."""
    dispatch_minutes: Literal[1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60] = 10
    """How often aggregators dispatch their devices."""


class Cartel:
    """Every aggregator gives the leader its usual load, and a flexible one its whole model.

    Loss factors rise with load, so plans on successive models would chase each other round the
    cheap hours. Each pass therefore moves a schedule by at most half as much as the last did.
    """

    def __init__(self, settings: DayAheadSettings, flexible: Ints, model: Model) -> None:
        self._settings, self._flexible, self._model = settings, flexible, model
        self.leader = flexible[:1]
        self._hours: list[Hour] = []
        self._fleets: dict[int, Fleet] = {}
        self._strategy: Strategy | None = None
        self._schedule_mw: Floats | None = None
        self._reach_mw, self._worst_gap = np.inf, 0.0
        self._failure = ""
        """That of the pass with the worst gap."""

    def pool(self, post: Post) -> None:
        for each in self._model.playing(Scheduling):
            if each.fleet is not None:
                post.send(Disclosure(each.address, self.leader, np.array([each.fleet])))

    def choose(self, post: Post) -> None:
        """Without the DSO's model there is no plan, and all keep to their usual load."""
        grid, buses = self._model.environment.grid, self._model.agent_buses
        fleets = self._fleets
        for _, batch in post.receive(Disclosure, Group(self.leader)):
            if batch.content.ndim == 2:
                self._hours = list(batch.content[0])
            else:
                fleets |= dict(zip(batch.sender.tolist(), batch.content, strict=True))
        members = np.array(
            [number for number in fleets if number in self._flexible], dtype=np.int64
        )
        if not (hours := self._hours) or members.size == 0:
            self._model.journal.event("plan_missing", "the aggregators keep to their usual load")
            return
        others_mw = np.zeros((len(hours), grid.buses.size))
        for number in fleets.keys() - set(members.tolist()):
            others_mw[:, grid.positions(buses[[number]])[0]] += fleets[number].usual_kw / 1000
        last_mw = self._schedule_mw
        if last_mw is None:
            last_mw = np.array([fleets[number].usual_kw for number in members.tolist()]) / 1000
        programmes = [
            _within(fleets[number].programme, mw, self._reach_mw)
            for number, mw in zip(members.tolist(), last_mw, strict=True)
        ]
        self.game = game = Game(hours, programmes, grid.positions(buses[members]), others_mw)
        schedule_mw = price_taking_mw(game)
        if self._settings.behaviour == "strategic":
            self._price_taking_payment = game.payment(schedule_mw)
            self._strategy = best_strategy(
                game, schedule_mw, self._settings.gap, self._settings.time_limit_s
            )
            schedule_mw = self._strategy.schedule_mw
            if self._strategy.gap > self._worst_gap:
                self._worst_gap, self._failure = self._strategy.gap, self._strategy.failure
        self._schedule_mw, self._reach_mw = schedule_mw, np.abs(schedule_mw - last_mw).max() / 2
        post.send(Schedule(self.leader, members, 1000 * schedule_mw))

    def compare(self, market: str, outcomes: Sequence[Outcome]) -> None:
        """Record the prediction against what the DSO then did on its own."""
        strategy, journal = self._strategy, self._model.journal
        if strategy is None:
            return
        price_error, dispatch_error_kw = 0.0, 0.0
        for hour, x, shadow, outcome in zip(
            self.game.hours, strategy.dispatches, strategy.shadows, outcomes, strict=True
        ):
            gaps = (hour.prices(shadow).price_per_mwh - outcome.prices.price_per_mwh)[
                self.game.positions
            ]
            price_error = max(price_error, np.abs(gaps).max())
            dispatch_error_kw = max(
                dispatch_error_kw, 1000 * np.abs(hour.unit_mva(x) - outcome.unit_mva).max(initial=0)
            )
        journal.add(
            STRATEGIES,
            market=market,
            predicted_payment=strategy.payment,
            price_taking_payment=self._price_taking_payment,
            gap=self._worst_gap,
            binaries=strategy.binaries,
            price_error_per_mwh=price_error,
            dispatch_error_kw=dispatch_error_kw,
        )
        if self._worst_gap > self._settings.gap + 1e-6:
            # Programs look for this kind to learn of an unproved schedule, whatever the cause.
            ended = "stopped"
            if self._failure:
                ended = f"failed ({self._failure}), so a pass kept the price takers' schedule"
            journal.event("time_limit", f"the MILP {ended} with a gap of {self._worst_gap:.3%}")
        if price_error > 0.01 or dispatch_error_kw > 1:
            journal.event(
                "prediction_missed",
                f"the DSO's own result differs by up to {price_error:.3g} per MWh "
                f"and {dispatch_error_kw:.3g} kW",
            )


def _within(own: Programme, last_mw: Floats, reach_mw: float) -> Programme:
    last_mw, reach_mw = last_mw.clip(own.lower, own.upper), max(reach_mw, 1e-5)
    return replace(
        own,
        lower=np.maximum(own.lower, last_mw - reach_mw),
        upper=np.minimum(own.upper, last_mw + reach_mw),
    )
