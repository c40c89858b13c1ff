"""The storage of agents that share a class and a scenario table. It decides nothing."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from gridbazaar.environment.arrays import Bools, Ints, joined, stream, total_of
from gridbazaar.kernel.cells import ALL
from gridbazaar.kernel.journal import Table
from gridbazaar.kernel.tables import AGENT, AGENTS, LEDGER, OWNED

T = TypeVar("T")


@dataclass(frozen=True)
class Places:
    """Where a population's agents stand, and any of their parameters that a file has `listed`."""

    buses: Ints
    labels: list[str] | None = None
    listed: dict[str, Any] = field(default_factory=dict)
    key: str = "buses"
    """The scenario key that gave the buses."""
    group: int = 1
    """How many agents in a row share out an even draw."""
    among: tuple[Ints, int] | None = None
    """If they are some of a larger number, for all of whom draws are made: which, and how many."""
    owners: Ints | None = None


class Group:
    """Any agents, by their sorted addresses, that read their messages together."""

    def __init__(self, numbers: Ints) -> None:
        self.numbers, self.count = numbers, numbers.size
        self._first, self._last = (int(numbers[0]), int(numbers[-1])) if self.count else (0, -1)
        self._gapless = self._last - self._first == self.count - 1

    def holds(self, numbers: Ints) -> Bools:
        if self._gapless:
            return np.asarray((numbers >= self._first) & (numbers <= self._last))
        return np.isin(numbers, self.numbers)

    def rows(self, numbers: Ints) -> Ints:
        if self._gapless:
            return np.asarray(numbers - self._first)
        return np.searchsorted(self.numbers, numbers)


class Population(Group):
    """It has a column for each of its class's cells, which can also be read as an attribute."""

    def __init__(self, model: Any, kind: Any, name: str, settings: Any, places: Places) -> None:
        super().__init__(len(model.agent_ids) + np.arange(places.buses.size))
        self.model, self.kind, self.name = model, kind, name
        self.settings, self.places = settings, places
        self.columns = {cell.name: np.full(self.count, cell.initial) for cell in kind.cells()}
        self.columns |= {"address": self.numbers, "bus": places.buses.copy()}
        self.owned = places.owners is not None
        """Whether each is behind the meter of another, who pays for it."""
        self.columns["owner"][:] = places.owners if self.owned else -1
        serials, self.enrolled = places.among or (np.arange(self.count), self.count)
        """How many it has ever had. A draw is made for them all, so a departure disturbs none."""
        self.columns["serial"] = serials.copy()
        self.edits = 0
        """Counts the changes from outside, after which what was worked out ahead is stale."""
        self._worked_out: dict[str, tuple[Any, Any]] = {}
        self.agents: list[Any] = []
        self.strategy: type | None = None
        self.rng = stream(model.seed, name, "strategy")
        self.asked: Any = None
        self.amend: Any = None
        """If set, it has the last word on the decisions of a kind that comes in thousands."""
        self.introduced = False
        self.whole = self.bare(kind.built_in, ALL)

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("columns", ()):
            raise AttributeError(f"a population has no '{name}'")
        return self.columns[name]

    @property
    def actors(self) -> list[Any]:
        """What the kernel calls: one view of all, for a kind that comes in thousands."""
        return [self.whole] if self.kind.many and self.count else self.agents

    def bare(self, kind: Any, row: Any) -> Any:
        """An object that sees those rows, and that Mesa does not know of."""
        agent = kind.__new__(kind)
        agent.population, agent.row, agent.model = self, row, self.model
        return agent

    def view(self, rows: Ints | slice, kind: Any = None) -> Any:
        """Some rows as one agent. What is not a cell, it shares with the view of all."""
        view = self.bare(kind or self.kind.built_in, rows)
        view.__dict__ = vars(self.whole)
        return view

    def worked_out(self, name: str, key: Any, make: Callable[[], T]) -> T:
        """What `make` gives, which is kept under that name for as long as `key` stays the same."""
        entry: tuple[Any, T] | None = self._worked_out.get(name)
        if entry is None or entry[0] != key:
            entry = self._worked_out[name] = key, make()
        return entry[1]

    def open_bills(self) -> None:
        """For a new round."""
        self.columns["billed_kwh"].fill(0.0)
        self.columns["round_amount"].fill(0.0)

    def pay(self, market: str, energy_kwh: Any, amount: Any, rows: Any = slice(None)) -> None:
        """Enter a bill for each agent. Money received is positive."""
        columns, journal = self.columns, self.model.journal
        columns["balance"][rows] += amount
        columns["round_amount"][rows] += amount
        columns["billed_kwh"][rows] += energy_kwh
        if journal.events_only:
            return
        journal.add(
            LEDGER, market=market, agent_id=self.numbers[rows], energy_kwh=energy_kwh, amount=amount
        )
        kwh, paid = self.model.totals.get(key := (market, self.name), (0.0, 0.0))
        self.model.totals[key] = kwh + total_of(energy_kwh), paid + total_of(amount)

    def introduce(self) -> None:
        """Record who the agents are."""
        journal, (self._history, parameters) = self.model.journal, self.kind.tables()
        journal.declare(self._history)
        who = {"kind": self.kind.kind, "population": self.name, "bus": self.bus}
        if self.owned:
            journal.declare(OWNED)
            who["owner"] = self.owner
        journal.add(AGENTS, agent_id=self.numbers, **who)
        if len(parameters.columns) > 1:
            journal.declare(parameters)
            self._record(parameters)
        self.introduced = True

    def record_history(self) -> None:
        self._record(self._history)

    def absorb(self, other: "Population") -> None:
        """Take in later agents with the same settings, before any of them has seen a round."""
        self.columns = {n: np.concatenate([c, other.columns[n]]) for n, c in self.columns.items()}
        self.enrolled += other.count
        self._seat(other.agents, len(self.agents))

    def drop(self, rows: Iterable[int]) -> None:
        """Those that leave keep their last values, in a population that the model does not have."""
        leaves, agents, columns = (
            np.isin(np.arange(self.count), list(rows)),
            self.agents,
            self.columns,
        )
        for population, kept in ((copy.copy(self), leaves), (self, ~leaves)):
            population.columns, population.agents = {n: c[kept] for n, c in columns.items()}, []
            population._seat([agents[row] for row in np.flatnonzero(kept)], 0)

    def _seat(self, agents: list[Any], first: int) -> None:
        Group.__init__(self, self.columns["address"])
        self.edits += 1
        self.agents += agents
        for row, agent in enumerate(agents, first):
            agent.population, agent.row = self, row

    def _record(self, table: Table) -> None:
        if self.model.journal.wants(table):
            names = table.names[table.names.index(AGENT.name) + 1 :]
            cells = {name: self.columns[name].copy() for name in names}
            self.model.journal.put(table, self.count, {AGENT.name: self.numbers, **cells})


def addresses(agents: Iterable[Any]) -> Ints:
    """Of single agents and of views alike."""
    return joined(np.atleast_1d(each.address) for each in agents)
