"""Kinds that come so many to a bus or from a file, and draw their parameters."""

from collections.abc import Callable, Iterable
from typing import Any, ClassVar, TypeVar, cast

import numpy as np

from gridbazaar.agents.device_file import Listing, read_devices
from gridbazaar.environment.arrays import Floats, Ints, stream
from gridbazaar.environment.environment import Conditions
from gridbazaar.environment.errors import InputError
from gridbazaar.kernel.agent import Agent
from gridbazaar.kernel.cells import ALL
from gridbazaar.kernel.model import Model
from gridbazaar.kernel.population import Places
from gridbazaar.kernel.settings import Normal, within

T = TypeVar("T")

_BLOCK_ROUNDS = 96


class Sampled(Agent):
    many = True
    flags: ClassVar[tuple[str, ...]] = ()
    """The columns of true or false that its file may have."""

    @classmethod
    def places(cls, name: str, settings: Any, model: Model) -> Places:
        if settings.file is not None:
            return listed_places(name, read_devices(settings, flags=cls.flags), model)
        if settings.buses is None:
            raise InputError("buses: is missing. Add it, or a `file` that lists the devices.")
        count = settings.count_per_bus
        return Places(np.repeat(settings.buses, count), group=count)

    def draw(self, purpose: str) -> Floats:
        """A uniform number for each agent, the same whatever else the scenario sets."""
        if self.population.places.among:
            return self.draw_rows(1, purpose)[:, 0]
        later = self.serial[:1][self.serial[:1] > 0].tolist()  # made by hand, after others
        rng = stream(self.model.seed, self.population.name, purpose, *later)
        return rng.random(len(self.bus))

    def draw_evenly(self, purpose: str) -> Floats:
        """Like `draw`, but the numbers of each bus, or of a file, cover 0 to 1 evenly."""
        if self.population.places.among:
            first, second = self.draw_rows(2, purpose, everyone=True).T
            return np.asarray((first.argsort().argsort() + second)[self.serial] / first.size)
        group = self.population.places.group
        ranks = Sampled.draw(self, purpose).reshape(-1, group).argsort(axis=1).ravel()
        return (ranks + Sampled.draw(self, f"{purpose} within rank")) / group

    def draw_rows(self, count: int, *purpose: str | int, everyone: bool = False) -> Floats:
        """`count` uniform numbers for each agent, which stay the same whoever comes or goes."""
        population = self.population
        rng = stream(self.model.seed, population.name, *purpose)
        rows = rng.random((max(population.enrolled, self.serial.max(initial=0) + 1), count))
        return rows if everyone else rows[self.serial]

    def hours_at(self, rounds: Ints) -> Floats:
        """When those rounds start, counted from the midnight before the run."""
        clock = self.model.environment.clock
        return clock.start.hour + (clock.start.minute + clock.step_minutes * rounds) / 60

    def looked_up(self, table: Callable[[Any, Ints], Any], now: Conditions) -> Any:
        """This round's part of `table(agents, rounds)`, whose last two axes are round and agent.

        It is made for many rounds and all agents at once.
        """
        place = now.round % _BLOCK_ROUNDS
        return self.kept(table, range(now.round - place, now.round - place + _BLOCK_ROUNDS))[
            ..., place, self.row
        ]

    def kept(self, make: Callable[..., T], rounds: range = range(0), *more: Any) -> T:
        """`make(all agents, rounds)`, cached until `rounds`, `more`, agents or inputs change."""
        population = self.population
        key = rounds, more, population.edits, self.model.environment.overrides
        return population.worked_out(
            make.__name__, key, lambda: make(population.whole, np.array(rounds))
        )

    def own_rows(self, columns: T) -> T:
        """These agents' rows of each array in a named tuple."""
        if self.row is ALL:
            return columns
        return type(columns)(*[each[self.row] for each in cast(Iterable[Any], columns)])

    def notice(self, words: str) -> None:
        self.model.journal.event("notice", f"{self.population.name} {words}")

    def notice_unused(self, keys: Iterable[str], reason: str) -> None:
        """Give a notice for each of those keys that its table or its file sets in vain."""
        fields, listed = type(self.settings).model_fields, self.population.places.listed
        for key in keys:
            if key in listed or getattr(self.settings, key) != fields[key].default:
                self.notice(f"{reason}, so {key} has no effect")

    def listed(self, setting: str, otherwise: Any) -> Any:
        return self.population.places.listed.get(setting, otherwise)

    def drawn(self, setting: str) -> Floats:
        """Each agent's value of a setting that is a range or a normal distribution."""
        spread, share = getattr(self.settings, setting), self.draw(setting)
        values = spread.quantile(share) if isinstance(spread, Normal) else within(spread, share)
        return np.asarray(self.listed(setting, values))

    def drawn_or(self, setting: str, otherwise: Floats) -> Floats:
        """The same for a setting that may be left out."""
        given = getattr(self.settings, setting) is not None
        return self.drawn(setting) if given else np.asarray(self.listed(setting, otherwise))


def listed_places(name: str, listing: Listing, model: Model) -> Places:
    count, given = listing.buses.size, ", ".join(["bus", *listing.columns])
    model.journal.event("notice", f"{name} is the {count} rows of its file, which sets {given}")
    return Places(listing.buses, listing.labels, listing.columns, "file", count)


class Sole(Agent):
    """A kind of which a model has one, at the substation."""

    @classmethod
    def places(cls, name: str, settings: Any, model: Model) -> Places:
        if (others := model.staying(cls.built_in)).size:
            raise InputError(f"'{model.agent_ids[others[0]]}' is already the {cls.kind}. Keep one.")
        return Places(model.environment.grid.substations.bus.to_numpy(int)[:1].copy(), [name])
