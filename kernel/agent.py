"""The base of every agent: its cells, its decisions, and the habits of Mesa."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from functools import cached_property, wraps
from numbers import Real
from typing import Any, ClassVar

import mesa
import numpy as np
from pydantic import create_model

from gridbazaar.environment.arrays import Bools, Floats, Ints, stream
from gridbazaar.environment.environment import Conditions
from gridbazaar.environment.errors import InputError
from gridbazaar.kernel.blame import users_code
from gridbazaar.kernel.cells import Cell, Parameter, State
from gridbazaar.kernel.decisions import decide_for_many, decide_for_one
from gridbazaar.kernel.journal import ROUND, Table
from gridbazaar.kernel.model import Model
from gridbazaar.kernel.population import Places, Population
from gridbazaar.kernel.settings import KindSettings, Settings
from gridbazaar.kernel.tables import AGENT


class Agent(mesa.Agent):  # type: ignore[misc]
    """A Mesa agent whose cells are its row of a population.

    The methods of a kind that comes in thousands (`many`) are written on NumPy values, and are
    called on a view of all its rows. The others are plain methods of one agent.
    """

    __slots__ = ("row",)

    kind: ClassVar[str]
    many: ClassVar[bool] = False
    needs_market: ClassVar[str | None] = None
    """The kind of market without which it cannot act."""
    settings_class: ClassVar[type[Settings]] = KindSettings
    Options: ClassVar[type[Settings]] = Settings
    """The scenario keys that a user's subclass adds."""

    picked_by: ClassVar[tuple[str, Any]]
    """Makes a class of ours a form of its kind, which a scenario key with this value picks."""
    forms: ClassVar[tuple[type["Agent"], ...]] = ()
    named: ClassVar[type["Agent"]]
    """The class as a user knows it: itself, or the one of which it is a form."""
    built_in: ClassVar[type["Agent"]]
    """The class itself, or the one of ours from which a user's class comes."""
    own_methods: ClassVar[frozenset[str]] = frozenset()
    own_cells: ClassVar[frozenset[str]] = frozenset()
    _fixed_keys: ClassVar[frozenset[str]] = frozenset()

    model: Model
    population: Population
    row: Any
    own_strategy: Any = None

    address = Cell("Its place in the model's `agent_ids`, to which messages go", "int")
    serial = Cell("Its place among all that its population has ever had", "int")
    bus = Cell("Where it is connected", "int")
    owner = Cell("The address of the agent behind whose meter it is; −1 if none", "int", initial=-1)
    balance = Cell("Money received so far, less money paid")
    round_amount = Cell("The same for this round")
    billed_kwh = Cell("The energy that markets have billed it for in this round")
    power_kw = State("Mean power drawn from the grid; negative if fed into it")
    reactive_kvar = Cell("The same for reactive power")

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.named, cls.forms = vars(cls).get("named", cls), ()
        if cls.__module__.startswith("gridbazaar."):
            cls._claim_methods()
            if "picked_by" in vars(cls):
                cls.named = next(base for base in cls.__bases__ if hasattr(base, "kind"))
                cls.named.forms += (cls,)
                for name in (name for name in cls.decisions() if not hasattr(cls.named, name)):
                    setattr(cls.named, name, _decided_by(cls, name))
        else:
            cls.built_in = next(c for c in cls.__mro__ if vars(c).get("built_in") is c)
            cls._extend(cls.built_in)
        keys = cls.built_in.settings_class.model_fields
        cls._fixed_keys = frozenset(key for key in keys if not hasattr(cls, key)).union(
            cls.decisions()
        )

    @classmethod
    def _claim_methods(cls) -> None:
        """Let a step name a method of ours to mean that method of all who have the role."""
        cls.built_in = cls
        for method in filter(inspect.isfunction, vars(cls).values()):
            vars(method)["role"] = cls

    @classmethod
    def _extend(cls, ours: type["Agent"]) -> None:
        """Find what a user's class has of its own, and give it a scenario table."""
        changed = (n for n in dir(ours) if getattr(cls, n, None) is not getattr(ours, n, None))
        cls.own_methods = frozenset(n for n in changed if inspect.isfunction(getattr(ours, n)))
        cls.own_cells |= {cell.name for cell in cls.cells() if cell not in ours.cells()}
        bases = (
            (ours.settings_class,)
            if cls.Options is Settings
            else (cls.Options, ours.settings_class)
        )
        cls.settings_class = create_model(
            f"{cls.__name__}Settings", __base__=bases, __module__=cls.__module__, kind=(str, ...)
        )
        cls.settings_class.__qualname__ = f"{cls.__qualname__}.settings_class"  # for pickle
        for form in ours.forms:
            name = f"_as_{form.__name__}"
            place = {"__module__": cls.__module__, "__qualname__": f"{cls.__qualname__}.{name}"}
            setattr(cls, name, type(cls.__name__, (cls, form), {"named": cls, **place}))
            cls.forms += (getattr(cls, name),)

    def __init__(self, model: Model, **keys: Any) -> None:
        """Join a model from its next round. `keys` are the kind's scenario keys, and `bus`."""
        if "population" not in vars(self):
            model.add_by_hand(self, keys)
        elif keys:
            raise InputError(f"the scenario sets its keys, so pass on none, not {', '.join(keys)}")
        super().__init__(model)
        if "setup" in self.own_methods:
            with users_code(model, self.agent_id, f"{type(self).__name__}.setup"):
                self.setup()

    def __repr__(self) -> str:
        name = self.agent_id if type(self.row) is int else f"view of {self.population.name}"
        return f"<{type(self).__name__} {name}>"

    # What a user reads, writes and overrides.

    @property
    def agent_id(self) -> str:
        return str(self.model.agent_ids[self.address])

    @cached_property
    def settings(self) -> Any:
        return self.population.settings

    @property
    def options(self) -> Any:
        return self.population.settings

    @cached_property
    def rng(self) -> np.random.Generator:
        """Its own random stream. Under a `strategy`, and in a view, that of its population."""
        population = self.population
        if population.strategy or type(self.row) is not int:
            return population.rng
        return stream(self.model.seed, population.name, "agent", self.serial)

    @property
    def day_ahead_per_mwh_by_hour(self) -> Floats:
        """Today's day-ahead wholesale prices, which are public."""
        return self.model.environment.day_ahead_per_mwh(self.model.now.day)

    def setup(self) -> None:
        """For a subclass: set its own state, before its first round."""

    def observe(self, now: Conditions, amount: float) -> None:
        """For a subclass: learn from a round, and the money received in it."""

    def remove(self) -> None:
        self.model.dismiss(self)
        super().remove()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._fixed_keys:
            raise self._cannot_set(name)
        object.__setattr__(self, name, value)

    def change(self, name: str, value: Any) -> None:
        """Set a cell for a user. Within a round it waits for the next."""
        cell = getattr(type(self), name)
        if cell.settable is None:
            raise self._cannot_set(name)
        if type(self.row) is not int:
            rows = np.arange(self.population.count)[self.row]
            for row, each in zip(rows, np.broadcast_to(value, rows.size).tolist(), strict=True):
                self.population.agents[row].change(name, each)
            return
        (least, most), flag = cell.settable, cell.column.type == "bool"
        number = value if isinstance(value, Real | np.bool_) else math.nan
        if not (value in (0, 1) if flag else least <= number <= most):
            due = "True or False" if flag else f"a number from {least:g} to {most:g}"
            raise InputError(f"{self.agent_id}.{name} must be {due}, not {value!r}.")
        self.model.change(self, self.changed(name, bool(value) if flag else float(value)))

    def changed(self, name: str, value: Any) -> Mapping[str, Any]:
        """The cells that move when a user sets this one."""
        return {name: value}

    def _cannot_set(self, name: str) -> InputError:
        names = [c.name for c in self.cells() if c.settable or c.name in self.own_cells]
        names += [n for n, each in inspect.getmembers(type(self)) if getattr(each, "fset", None)]
        return _CannotSetError(
            f"{name} cannot be set on an agent of kind {self.kind}. What can: "
            f"{', '.join(names) or 'nothing'}. To change more, remove the agent and make another."
        )

    # What a kind says about itself.

    @classmethod
    def places(cls, name: str, settings: Any, model: Model) -> Places:
        """By default one stands at each of `buses`, and if alone takes its population's name."""
        return Places(np.array(settings.buses), [name] if len(settings.buses) == 1 else None)

    @classmethod
    def variant(cls, table: Mapping[str, Any]) -> type["Agent"]:
        """The class that a scenario table of this kind asks for."""
        picked = (each for each in cls.forms if table.get(each.picked_by[0]) == each.picked_by[1])
        return next(picked, cls)

    @classmethod
    def implied(cls, table: Mapping[str, Any], markets: Collection[str | None]) -> dict[str, Any]:
        """The keys whose defaults depend on the kinds of market that the scenario has."""
        return {}

    @classmethod
    def cells(cls) -> list[Cell]:
        attributes = {k: v for base in reversed(cls.__mro__) for k, v in vars(base).items()}
        return [value for value in attributes.values() if isinstance(value, Cell)]

    @classmethod
    def decisions(cls) -> dict[str, str]:
        """The methods that a subclass or a strategy can have, and the market that calls each."""
        methods = {k: v for base in reversed(cls.built_in.__mro__) for k, v in vars(base).items()}
        marked = {k: vars(v).get("market") for k, v in methods.items() if inspect.isfunction(v)}
        return {name: market for name, market in marked.items() if market}

    @classmethod
    def tables(cls) -> tuple[Table, Table]:
        """The kind's history and its parameters."""
        states, parameters = (
            [cell.column for cell in cls.cells() if isinstance(cell, sort)]
            for sort in (State, Parameter)
        )
        who = f"`{cls.kind}` agent"
        return (
            Table(
                f"history_{cls.kind}",
                f"Each {who} in each round",
                (ROUND, AGENT, *states),
                "history",
            ),
            Table(
                f"parameters_{cls.kind}", f"What is fixed about each {who}", (AGENT, *parameters)
            ),
        )

    # What the kernel and the markets call.

    def equip(self) -> None:
        """Draw its parameters and set its state. No market exists yet."""

    def begin_round(self, now: Conditions) -> None:
        """Take in the new round's conditions, and forget the last round's instructions."""

    def act(self, now: Conditions, hours: float) -> tuple[Any, Any]:
        """Run for all or part of a round, and return the kW and kvar drawn."""
        return 0.0, 0.0

    def end_round(self, now: Conditions) -> None:
        """Close the round, before its history is recorded."""

    def decide(self, name: str, now: Conditions, form: Any) -> Any:
        """Call a decision, with any strategy after it, and check a user's answer by its form."""
        if self.many:
            return decide_for_many(self, name, now, form)
        return decide_for_one(self, name, now, getattr(form, "check", form))

    def follows_strategy(self, name: str) -> bool:
        marked = getattr(getattr(self.built_in, name), "market", True)
        return bool(marked) and callable(getattr(self.population.strategy, name, None))

    def among(self, chosen: Bools) -> Any:
        """From the view of all, a view of some."""
        rows = chosen.nonzero()[0]
        return self if rows.size == chosen.size else self.population.view(rows)

    def holds(self, addresses: Ints) -> Bools:
        return self.population.holds(addresses) if self.many else addresses == self.address

    def rows(self, addresses: Ints) -> Ints:
        return self.population.rows(addresses)

    def pay(self, market: str, energy_kwh: Any, amount: Any) -> None:
        self.population.pay(market, energy_kwh, amount, self.row)

    @property
    def drawn_kva(self) -> Any:
        return self.power_kw + 1j * self.reactive_kvar

    @property
    def metered_kva(self) -> Any:
        """All that is behind its meter, with any devices for which it pays."""
        return self.drawn_kva

    def unbilled_kwh(self, hours: float) -> Any:
        """The metered energy of this round, less what markets have billed for it so far."""
        return self.metered_kva.real * hours - self.billed_kwh


Agent._claim_methods()


def _decided_by(form: type[Agent], name: str) -> Callable[[Agent, Conditions], Any]:
    """Lets the class that a user knows show a decision that only one of its forms makes."""
    usual, (key, value) = getattr(form, name), form.picked_by

    @wraps(usual, updated=())
    def method(agent: Agent, now: Conditions) -> Any:
        if not isinstance(agent, form):
            raise InputError(f"{name}() is only for one with {key} = {str(value).lower()}.")
        return usual(agent, now)

    return method


class _CannotSetError(InputError, AttributeError):
    """Bad input, and also what Python raises for an attribute that cannot be set."""
