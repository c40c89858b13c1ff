"""Kinds that come so many to a bus or from a file, and draw their parameters."""

from typing import Any, ClassVar

import numpy as np

from gridbazaar.agents.device_file import Listing, read_devices
from gridbazaar.environment.arrays import Floats, stream
from gridbazaar.environment.errors import InputError
from gridbazaar.kernel.agent import Agent
from gridbazaar.kernel.model import Model
from gridbazaar.kernel.population import Places
from gridbazaar.kernel.settings import Normal, within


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
        later = self.serial[:1][self.serial[:1] > 0].tolist()  # made by hand, after others
        rng = stream(self.model.seed, self.population.name, purpose, *later)
        return rng.random(len(self.bus))

    def draw_evenly(self, purpose: str) -> Floats:
        """The same, but evenly spread, to within one agent, on each bus or over a file."""
        group = self.population.places.group
        ranks = Sampled.draw(self, purpose).reshape(-1, group).argsort(axis=1).ravel()
        return (ranks + Sampled.draw(self, f"{purpose} within rank")) / group

    def listed(self, setting: str, otherwise: Any) -> Any:
        return self.population.places.listed.get(setting, otherwise)

    def drawn(self, setting: str) -> Floats:
        """Each agent's value of a setting that is a range or a normal distribution."""
        spread, share = getattr(self.settings, setting), self.draw(setting)
        values = spread.quantile(share) if isinstance(spread, Normal) else within(spread, share)
        return np.asarray(self.listed(setting, values))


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
