"""The network's own loads and static generators, as one agent for each bus."""

from typing import Any

import numpy as np

from gridbazaar.environment.arrays import Floats, Phasors
from gridbazaar.environment.clock import Day
from gridbazaar.environment.environment import Conditions
from gridbazaar.kernel.cells import Parameter
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.model import Model
from gridbazaar.kernel.population import Places
from gridbazaar.markets.messages import Demand
from gridbazaar.markets.roles import NetworkLoad


class FixedLoad(NetworkLoad):
    """Draws what the load shape says, unless the DSO cuts it.

    Its population is named after its pandapower table. "sgen" is constant.
    """

    kind = "load"
    nominal_kw = Parameter("The network's figure for the bus; negative for static generators")
    nominal_kvar = Parameter("The same for reactive power")

    @classmethod
    def places(cls, name: str, settings: Any, model: Model) -> Places:
        buses, power_mva = model.environment.grid.nominal_mva(name)
        kva = 1000 * (power_mva if name == "load" else -power_mva)
        return Places(buses, [f"{name}-{bus}" for bus in buses], {"kw": kva.real, "kvar": kva.imag})

    def equip(self) -> None:
        self.nominal_kw, self.nominal_kvar = self.population.places.listed.values()

    def report_demand(self, post: Post, to: int) -> None:
        post.send(Demand.of(self.address, to, self._wanted_kva(post.now.load_factor)))

    def fallback_kw(self, now: Conditions) -> Floats:
        return self._wanted_kva(now.load_factor).real

    def forecast_kva(self, day: Day) -> Phasors:
        environment = self.model.environment
        factors = day.hourly(environment.load_shape) * environment.load_scale
        return np.column_stack([self._wanted_kva(factor) for factor in factors])

    def act(self, now: Conditions, hours: float) -> tuple[Floats, Floats]:
        wanted = self._wanted_kva(now.load_factor)
        power_kw = self.power_within_kw(wanted.real, wanted.real, now)
        served = np.divide(power_kw, wanted.real, out=1.0 - self.shed, where=wanted.real != 0)
        return power_kw, served * wanted.imag

    def _wanted_kva(self, load_factor: float) -> Phasors:
        factor = load_factor if self.population.name == "load" else 1.0
        return np.asarray(factor * (self.nominal_kw + 1j * self.nominal_kvar))
