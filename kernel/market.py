"""What a market gives the scheduler: its steps, its members and its settlement."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, ClassVar, Generic, TypeVar

from gridbazaar.environment.environment import Conditions
from gridbazaar.environment.errors import InputError
from gridbazaar.kernel.agent import Agent
from gridbazaar.kernel.journal import Table
from gridbazaar.kernel.model import Model
from gridbazaar.kernel.population import Population
from gridbazaar.kernel.settings import KindSettings, Settings

S = TypeVar("S", bound=Settings)


class Step:
    """One exchange. Each action reads what has come and sends what it has to say.

    An action is called with the `Post`. A role's method is called on all who have that role.
    """

    def __init__(self, name: str, *actions: Callable[..., None]) -> None:
        self.name, self.actions = name, actions


@dataclass(frozen=True)
class Progress:
    """Where one iteration got to. `columns` are further entries of the `iterations` table."""

    residual: float
    done: bool
    columns: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Repeat:
    """Steps that run again until `progress` says that they are done."""

    steps: Sequence[Step]
    progress: Callable[[], Progress]
    most_iterations: int
    first: int = 0
    """The number of its first iteration, if a market repeats steps more than once in a round."""


class Stage(IntEnum):
    """The order in which markets run their steps in a round."""

    TOPOLOGY = 0
    DAY_AHEAD = 1
    REAL_TIME = 2
    LOCAL = 3


class Market(ABC, Generic[S]):
    kind: ClassVar[str | None] = None
    """The built-in market that it is or stands in for, of which a scenario can have one."""
    settings_class: ClassVar[type[Settings]] = KindSettings
    stage: ClassVar[Stage] = Stage.LOCAL
    prices_every_bus: ClassVar[bool] = False
    tables: ClassVar[tuple[Table, ...]] = ()
    """Those that it adds to the common ones."""
    needs: ClassVar[tuple[type[Agent], ...]] = ()
    """The roles that someone must keep."""
    steers: ClassVar[tuple[type[Agent], ...]] = ()
    """The roles that pause for its `control`, which runs every `control_minutes`."""
    control_minutes: int = 0

    def __init__(self, name: str, settings: S, world: Model) -> None:
        self.name, self.settings, self.model = name, settings, world
        self.model.journal.declare(*self.tables)

    @property
    def world(self) -> Model:
        """Another name for `model`, which users' markets rely on."""
        return self.model

    def admit(self, population: Population) -> None:
        """Meet a population, at the start or when it joins. Raise `InputError` if it cannot."""

    def release(self, agent: Agent) -> None:
        """Raise `InputError` if the market cannot do without an agent that is to leave."""
        for role in self.needs:
            if isinstance(agent, role) and self.model.staying(role).size == 1:
                raise InputError(f"the market would have no {agent.kind}. Keep one.")

    def check_inputs(self) -> None:
        """Raise `InputError` if it cannot run on the environment's series as they now are."""

    def prepare(self, now: Conditions) -> Iterable[Step]:
        """The steps that come before any market clears."""
        return ()

    @abstractmethod
    def exchange(self, now: Conditions) -> Iterable[Step | Repeat]:
        """The steps that are due at the start of this round, which may be none.

        Each is run before the next is asked for, so a generator can act on what it brought.
        """

    def abandon(self, now: Conditions) -> None:
        """A step raised `ClearingError`, and the rest were left out. Set the fallbacks."""

    def control(self, now: Conditions) -> Sequence[Step]:
        """The steps that steer its devices between rounds."""
        return ()

    @abstractmethod
    def settle(self, now: Conditions, import_mw: float) -> None:
        """Bill what was really drawn, so that the amounts sum to zero."""
