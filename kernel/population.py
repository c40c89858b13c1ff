"""Agents of one kind that keep their state in shared columns, each agent a view of its row."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Generic, TypeVar

import mesa
import numpy as np

from gridbazaar.agents.device_file import DeviceSettings, Listing, read_devices
from gridbazaar.environment.arrays import Bools, Floats, Ints, Phasors, joined, stream
from gridbazaar.environment.clock import Day
from gridbazaar.environment.environment import Conditions, Environment
from gridbazaar.environment.errors import InputError, located, suggest
from gridbazaar.environment.inputs.ceilings import MOST_AGENTS, refuse_above
from gridbazaar.kernel.decisions import Strategies
from gridbazaar.kernel.journal import ROUND, Column, ColumnType, Journal, Table
from gridbazaar.kernel.settings import Normal, Settings, within
from gridbazaar.kernel.tables import AGENT, AGENTS, LEDGER, TOTALS

S = TypeVar("S", bound=Settings)
P = TypeVar("P", bound="Population[Any]")


class Cell:
    """An agent's attribute that lives in its population's column of the same name."""

    def __init__(self, meaning: str, type_: ColumnType = "float") -> None:
        self._meaning, self._type = meaning, type_

    def __set_name__(self, owner: type, name: str) -> None:
        self.column = Column(name, self._type, self._meaning)

    def __get__(self, agent: "Member | None", owner: type) -> Any:
        if agent is None:
            return self
        return getattr(agent.population, self.column.name)[agent.row].item()

    def __set__(self, agent: "Member", value: Any) -> None:
        getattr(agent.population, self.column.name)[agent.row] = value


class State(Cell):
    """Recorded in `history_<kind>` after each round."""


class Parameter(Cell):
    """Recorded once, in `parameters_<kind>`."""


class Member(mesa.Agent):  # type: ignore[misc]
    """A Mesa agent whose attributes are its row of a population."""

    kind: ClassVar[str]

    bus = Cell("Where it is connected", "int")
    balance = Cell("Money received so far, less money paid")
    power_kw = State("Mean power drawn from the grid; negative if fed into it")

    def __init__(self, population: "Population[Any]", row: int) -> None:
        super().__init__(population.world.model)
        self.population, self.row = population, row

    @property
    def agent_id(self) -> str:
        return self.population.world.agent_ids[self.population.first + self.row]

    @property
    def rng(self) -> np.random.Generator:
        """Its population's own stream, so that its draws disturb no others."""
        return self.population.rng

    @property
    def day_ahead_per_mwh_by_hour(self) -> Floats:
        """Today's day-ahead wholesale prices, which are public."""
        environment = self.population.world.environment
        return environment.day_ahead_per_mwh(
            environment.clock.day(self.population.world.journal.round)
        )

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.agent_id}>"

    @classmethod
    def cells(cls) -> list[Cell]:
        attributes = {k: v for base in reversed(cls.__mro__) for k, v in vars(base).items()}
        return [value for value in attributes.values() if isinstance(value, Cell)]

    @classmethod
    def tables(cls) -> tuple[Table, Table]:
        """The kind's history and its parameters."""
        cells = cls.cells()
        states = (cell.column for cell in cells if isinstance(cell, State))
        parameters = (cell.column for cell in cells if isinstance(cell, Parameter))
        return (
            Table(
                f"history_{cls.kind}",
                f"Each `{cls.kind}` agent in each round",
                (ROUND, AGENT, *states),
                detail="history",
            ),
            Table(
                f"parameters_{cls.kind}",
                f"What is fixed about each `{cls.kind}` agent",
                (AGENT, *parameters),
            ),
        )


class Group:
    """Any agents, by their sorted numbers, that read their messages together."""

    def __init__(self, numbers: Ints) -> None:
        self.numbers = numbers

    def holds(self, numbers: Ints) -> Bools:
        return np.asarray(self.numbers.take(self.rows(numbers), mode="clip") == numbers)

    def rows(self, numbers: Ints) -> Ints:
        return np.searchsorted(self.numbers, numbers)


@dataclass
class World:
    """What populations are made in. An agent's number is its index in `agent_ids`."""

    model: mesa.Model
    environment: Environment
    seed: int
    journal: Journal
    populations: dict[str, "Population[Any]"] = field(default_factory=dict)
    agent_ids: list[str] = field(default_factory=list)
    agent_buses: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    closer: str | None = None
    """The market that settles last, and bills at each bus's price whatever no other has."""
    real_time: bool = False
    """Whether that market clears in every round, which makes the others' results commitments."""

    def of_kind(self, kind: type[P]) -> list[P]:
        return [p for p in self.populations.values() if isinstance(p, kind)]

    def named(self, names: Sequence[str], among: Sequence["Population[Any]"], what: str) -> Ints:
        """The sorted numbers of the agents that `names` mean, each an id or a population's name."""
        known = {each.name: each.numbers for each in among}
        if not known.keys() >= set(names):
            known |= {self.agent_ids[n]: n for each in among for n in each.numbers}
        for name in names:
            if name not in known:
                others = suggest(name, known) if known else "The scenario has none."
                raise InputError(f"'{name}' is not {what}. {others}")
        return np.unique(joined(np.atleast_1d(known[name]) for name in names))


class Population(Generic[S]):
    """A subclass names its `member` class and sets a column for each of that class's cells."""

    member: ClassVar[type[Member]]
    settings_class: ClassVar[type[Settings]]
    needs_market: ClassVar[str | None] = None
    """The kind of market without which it cannot act."""
    decisions: ClassVar[Mapping[str, str]] = {}
    """The methods that a strategy can have, each with the kind of market that calls it."""

    def __init__(self, name: str, settings: S, world: World) -> None:
        self.name, self.settings, self.world = name, settings, world
        self.listed: dict[str, Floats] = {}
        self.strategies = Strategies()

    def enrol(self, buses: Ints, labels: list[str] | None = None, key: str = "buses") -> None:
        """Create an agent at each of `buses`, called <name>-<row> unless `labels` are given."""
        world = self.world
        if self.name in world.populations:
            raise InputError(f"the name '{self.name}' is taken. Give the population another.")
        refuse_above(MOST_AGENTS, len(world.agent_ids) + buses.size, "agents")
        with located(key):
            world.environment.grid.positions(buses)
        self.bus, self.count, self.first = buses, buses.size, len(world.agent_ids)
        self.numbers: Ints = self.first + np.arange(self.count)
        self.power_kw: Floats = np.zeros(self.count)
        self.reactive_kvar: Floats = np.zeros(self.count)
        self.balance: Floats = np.zeros(self.count)
        self._billed_kwh, self._received = np.zeros((2, self.count))
        self._history, self._parameters = self.member.tables()
        world.populations[self.name] = self
        world.agent_ids += labels or [f"{self.name}-{row}" for row in range(self.count)]
        world.agent_buses = np.concatenate([world.agent_buses, buses])
        self.agents = [self.member(self, row) for row in range(self.count)]

    def enrol_one_per_bus(self, buses: Sequence[int]) -> None:
        """One that is alone takes the population's name."""
        self.enrol(np.array(buses), [self.name] if len(buses) == 1 else None)

    def enrol_devices(self, settings: DeviceSettings, flags: tuple[str, ...] = ()) -> None:
        """From the file, or else so many at each bus."""
        if settings.file is not None:
            self.enrol_listed(read_devices(settings, flags=flags))
        elif settings.buses is not None:
            self.enrol(np.repeat(settings.buses, settings.count_per_bus))
        else:
            raise InputError("buses: is missing. Add it, or a `file` that lists the devices.")
        self._even_group = self.count if settings.file else settings.count_per_bus

    def enrol_listed(self, listing: Listing) -> None:
        self.enrol(listing.buses, listing.labels, key="file")
        self.listed = listing.columns
        given = ", ".join(["bus", *listing.columns])
        self.world.journal.event(
            "notice", f"{self.name} is the {self.count} rows of its file, which sets {given}"
        )

    @property
    def drawn_kva(self) -> Phasors:
        return np.asarray(self.power_kw + 1j * self.reactive_kvar, dtype=np.complex128)

    @property
    def metered_kva(self) -> Phasors:
        """All that is behind its meter, with any devices for which it pays."""
        return self.drawn_kva

    @cached_property
    def rng(self) -> np.random.Generator:
        return stream(self.world.seed, self.name, "strategy")

    def holds(self, numbers: Ints) -> Bools:
        return (numbers >= self.first) & (numbers < self.first + self.count)

    def rows(self, numbers: Ints) -> Ints:
        return numbers - self.first

    def draw(self, purpose: str) -> Floats:
        """A uniform number for each agent, the same whatever else the scenario sets."""
        return stream(self.world.seed, self.name, purpose).random(self.count)

    def draw_evenly(self, purpose: str) -> Floats:
        """The same, but evenly spread, to within one agent, on each bus or over a file."""
        group = self._even_group
        ranks = Population.draw(self, purpose).reshape(-1, group).argsort(axis=1).ravel()
        return (ranks + Population.draw(self, f"{purpose} within rank")) / group

    def drawn(self, setting: str) -> Floats:
        """Each agent's value of a setting that is a range or a normal distribution."""
        if setting in self.listed:
            return self.listed[setting].copy()
        spread, share = getattr(self.settings, setting), self.draw(setting)
        return spread.quantile(share) if isinstance(spread, Normal) else within(spread, share)

    def forecast_kva(self, day: Day) -> Phasors | None:
        """What each agent expects to draw in each hour if it ignores local prices."""
        return None

    def begin_round(self, now: Conditions) -> None:
        """Take in the new round's conditions, and forget the last round's instructions."""

    def operate(self, now: Conditions, hours: float) -> tuple[Floats, Floats]:
        """Act for all or part of a round, and return the kW and kvar that each agent draws."""
        return np.zeros(self.count), np.zeros(self.count)

    def end_round(self, now: Conditions) -> None:
        self._record(self._history)
        self.strategies.observe(now, self._received)
        self._billed_kwh, self._received = np.zeros((2, self.count))

    def unbilled_kwh(self, hours: float) -> Floats:
        """The metered energy of this round, less what markets have billed for it so far."""
        return self.metered_kva.real * hours - self._billed_kwh

    def pay(self, market: str, energy_kwh: Floats, amount: Floats) -> None:
        """Enter a bill for each agent. Money received is positive."""
        self.balance += amount
        self._received += amount
        self._billed_kwh += energy_kwh
        journal = self.world.journal
        journal.add(
            LEDGER, market=market, agent_id=self.numbers, energy_kwh=energy_kwh, amount=amount
        )
        journal.add(
            TOTALS,
            market=market,
            population=self.name,
            energy_kwh=energy_kwh.sum(),
            amount=amount.sum(),
        )

    def introduce(self) -> None:
        """Record who the agents are."""
        journal = self.world.journal
        journal.declare(self._history)
        journal.add(
            AGENTS, agent_id=self.numbers, kind=self.member.kind, population=self.name, bus=self.bus
        )
        if len(self._parameters.columns) > 1:
            journal.declare(self._parameters)
            self._record(self._parameters)

    def _record(self, table: Table) -> None:
        names = (column.name for column in table.columns if column not in (ROUND, AGENT))
        self.world.journal.add(table, agent_id=self.numbers, **{n: getattr(self, n) for n in names})


def numbers_of(populations: Iterable[Population[Any]]) -> Ints:
    return joined(each.numbers for each in populations)
