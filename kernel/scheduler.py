"""Advances one round. It knows no market by name."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import pairwise
from typing import Any

import numpy as np

from gridbazaar.environment.environment import Conditions
from gridbazaar.environment.errors import InputError
from gridbazaar.kernel.decisions import blamed_on
from gridbazaar.kernel.errors import ClearingError
from gridbazaar.kernel.mailbox import Mailbox, Post
from gridbazaar.kernel.market import Market, Repeat, Step
from gridbazaar.kernel.population import Population, World
from gridbazaar.kernel.real_flow import solve_real_flow
from gridbazaar.kernel.tables import ENVIRONMENT, ITERATIONS
from gridbazaar.simulation.scenario.disturbances import Disturbances


class Scheduler:
    def __init__(
        self,
        world: World,
        mailbox: Mailbox,
        markets: Sequence[Market[Any]],
        disturbances: Disturbances,
    ) -> None:
        """`markets` are in the order in which they settle."""
        self._world, self._mailbox, self._disturbances = world, mailbox, disturbances
        self._settling, self._markets = markets, sorted(markets, key=lambda market: market.stage)
        self._market_of: dict[str, Market[Any]] = {}
        for market in markets:
            for population in market.devices:
                other = self._market_of.setdefault(population.name, market)
                if other is not market:
                    raise InputError(
                        f"markets.{market.name}: '{population.name}' is already billed by "
                        f"markets.{other.name}. Remove one of the two markets."
                    )

    def run_round(self, round_: int) -> None:
        world = self._world
        now = world.environment.conditions(round_)
        populations = list(world.populations.values())
        world.journal.round = round_
        columns = (column.name for column in ENVIRONMENT.columns)
        world.journal.add(ENVIRONMENT, **{name: getattr(now, name) for name in columns})
        self._mailbox.open_round(round_)
        self._disturbances.begin_round(round_, self._mailbox)
        for population in populations:
            population.begin_round(now)

        for market in self._markets:
            with _answering_for(market, "prepare", now):
                self._run(market, market.prepare(now), now)
        for market in self._markets:
            with _answering_for(market, "exchange", now):
                self._exchange(market, now)
        self._disturbances.cut_supply(now)

        for market in self._markets:
            self._operate(market.devices, market, now)
        self._operate([p for p in populations if p.name not in self._market_of], None, now)

        import_mw = solve_real_flow(world)
        for market in self._settling:
            with _answering_for(market, "settle", now):
                market.settle(now, import_mw)
        for population in populations:
            population.end_round(now)

    def _exchange(self, market: Market[Any], now: Conditions) -> None:
        try:
            for step in market.exchange(now):
                if isinstance(step, Repeat):
                    self._repeat(market, step, now)
                else:
                    self._run(market, [step], now)
        except ClearingError as error:
            self._world.journal.event("clearing_failed", f"{market.name}: {error}")
            market.abandon(now)

    def _run(
        self,
        market: Market[Any],
        steps: Iterable[Step],
        now: Conditions,
        iteration: int = 0,
        minute: int = 0,
    ) -> None:
        for step in steps:
            post = Post(self._mailbox, now, market.name, step.name, iteration, minute)
            for action in step.actions:
                action(post)

    def _repeat(self, market: Market[Any], repeat: Repeat, now: Conditions) -> None:
        journal = self._world.journal
        for iteration in range(repeat.first, repeat.first + repeat.most_iterations):
            self._run(market, repeat.steps, now, iteration)
            progress = repeat.progress()
            journal.add(
                ITERATIONS,
                market=market.name,
                iteration=iteration,
                residual=progress.residual,
                **progress.columns,
            )
            if progress.done:
                return
        journal.event(
            "no_convergence",
            f"{market.name} stopped at its cap of {repeat.most_iterations} iterations, "
            f"with a residual of {progress.residual:.3g}",
        )

    def _operate(
        self, populations: Sequence[Population[Any]], market: Market[Any] | None, now: Conditions
    ) -> None:
        """Let devices act through the round, pausing whenever their market's control is due."""
        period = market.control_minutes if market else None
        start = now.round * now.minutes
        due = range(-start % period, now.minutes, period) if period else range(0)
        edges = sorted({0, *due, now.minutes})
        means = [np.zeros((2, population.count)) for population in populations]
        for minute, until in pairwise(edges):
            if market and minute in due:
                self._run(market, market.control(now), now, due.index(minute), minute)
            for population, mean in zip(populations, means, strict=True):
                drawn = population.operate(now, (until - minute) / 60)
                mean += np.multiply(drawn, (until - minute) / now.minutes)
        for population, mean in zip(populations, means, strict=True):
            population.power_kw, population.reactive_kvar = mean


def _answering_for(
    market: Market[Any], method: str, now: Conditions
) -> AbstractContextManager[None]:
    """An error in a user's market is bad input. One in a built-in market keeps its traceback."""
    if market.kind:
        return nullcontext()
    return blamed_on(f"markets.{market.name}", f"{type(market).__name__}.{method}", now.round)
