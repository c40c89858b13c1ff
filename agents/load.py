"""The network's own loads and generators, as one agent for each bus."""

from typing import Any

import numpy as np

from gridbazaar.environment.arrays import Floats, Phasors
from gridbazaar.environment.clock import Day
from gridbazaar.environment.environment import Conditions
from gridbazaar.environment.own_loads import OwnLoads, scaled
from gridbazaar.kernel.cells import Parameter
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.model import Model
from gridbazaar.kernel.population import Places
from gridbazaar.markets.messages import Demand
from gridbazaar.markets.roles import NetworkLoad


class FixedLoad(NetworkLoad):
    """Draws what the load shape or its own profile says, unless the DSO cuts it.

    Its population is named after its pandapower table.
    """

    kind = "load"
    nominal_kw = Parameter("The network's figure for the bus; negative for generators")
    nominal_kvar = Parameter("The same for reactive power")

    @classmethod
    def places(cls, name: str, settings: Any, model: Model) -> Places:
        buses = model.environment.own[name].buses
        return Places(buses, [f"{name}-{bus}" for bus in buses])

    def equip(self) -> None:
        kva = 1000 * self._own.nominal_mva
        self.nominal_kw, self.nominal_kvar = kva.real, kva.imag

    def report_demand(self, post: Post, to: int) -> None:
        post.send(Demand.of(self.address, to, self._wanted_kva(post.now)))

    def fallback_kw(self, now: Conditions) -> Floats:
        return self._wanted_kva(now).real

    def forecast_kva(self, day: Day) -> Phasors:
        environment = self.model.environment
        grid = environment.network.intact.grid
        kva = (self.nominal_kw + 1j * self.nominal_kvar) * ~grid.dead[grid.positions(self.bus)]
        shares = self._own.hourly_shares(day, environment.load_shape * environment.load_scale)
        return scaled(kva[:, None], shares[self.serial])

    def act(self, now: Conditions, hours: float) -> tuple[Floats, Floats]:
        wanted = self._wanted_kva(now)
        power_kw = self.power_within_kw(wanted.real, wanted.real, now)
        served = np.divide(power_kw, wanted.real, out=1.0 - self.shed, where=wanted.real != 0)
        return power_kw, served * wanted.imag

    @property
    def _own(self) -> OwnLoads:
        return self.model.environment.own[self.population.name]

    def _wanted_kva(self, now: Conditions) -> Phasors:
        shares = self._own.shares(now.round, now.load_factor)
        return scaled(self.nominal_kw + 1j * self.nominal_kvar, shares[self.serial])
