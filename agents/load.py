"""The network's own loads and static generators, as one agent for each bus."""

import numpy as np

from gridbazaar.agents.mailbox import Post
from gridbazaar.agents.population import Parameter, World
from gridbazaar.agents.settings import Settings
from gridbazaar.agents.trader import Trader, Traders
from gridbazaar.environment.arrays import Floats, Phasors
from gridbazaar.environment.clock import Day
from gridbazaar.environment.world import Conditions
from gridbazaar.markets.messages import Demand


class FixedLoad(Trader):
    """Draws what the load shape says, unless the DSO cuts it."""

    kind = "load"
    nominal_kw = Parameter("The network's figure for the bus; negative for static generators")
    nominal_kvar = Parameter("The same for reactive power")


class FixedLoads(Traders[Settings]):
    """Named after their pandapower table: "load" follows the load shape, "sgen" is constant."""

    member = FixedLoad

    def __init__(self, name: str, world: World) -> None:
        super().__init__(name, Settings(), world)
        buses, power_mva = world.environment.grid.nominal_mva(name)
        self.enrol(buses, [f"{name}-{bus}" for bus in buses])
        drawn_kva = 1000 * (power_mva if name == "load" else -power_mva)
        self.nominal_kw: Floats = drawn_kva.real.copy()
        self.nominal_kvar: Floats = drawn_kva.imag.copy()

    def send_demand(self, post: Post) -> None:
        post.send(Demand(self.numbers, self.dso, *self._wanted(post.now)))

    def operate(self, now: Conditions, hours: float) -> tuple[Floats, Floats]:
        wanted_kw, wanted_kvar = self._wanted(now)
        power_kw = self.awarded_or(wanted_kw)
        served = np.divide(power_kw, wanted_kw, out=np.ones(self.count), where=wanted_kw != 0)
        return power_kw, served * wanted_kvar

    def wanted_kva(self, load_factor: float) -> Phasors:
        factor = load_factor if self.name == "load" else 1.0
        return np.asarray(factor * (self.nominal_kw + 1j * self.nominal_kvar))

    def _wanted(self, now: Conditions) -> tuple[Floats, Floats]:
        wanted_kva = self.wanted_kva(now.load_factor)
        return wanted_kva.real, wanted_kva.imag


def forecast_mva(world: World, day: Day) -> Phasors:
    """The DSO's forecast of the fixed loads, by hour and bus, which is exact."""
    environment = world.environment
    factors = day.hourly(environment.load_shape) * environment.load_scale
    load_mva = np.zeros((factors.size, environment.grid.buses.size), dtype=np.complex128)
    for loads in world.of_kind(FixedLoads):
        load_mva += [
            environment.grid.by_bus(loads.bus, loads.wanted_kva(f) / 1000) for f in factors
        ]
    return load_mva
