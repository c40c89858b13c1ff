"""The network's own loads and static generators, as one agent for each bus."""

import numpy as np

from gridbazaar.environment.arrays import Floats, Phasors
from gridbazaar.environment.clock import Day
from gridbazaar.environment.environment import Conditions
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.population import Parameter, World
from gridbazaar.kernel.settings import Settings
from gridbazaar.markets.messages import Demand
from gridbazaar.markets.roles import Trader, Traders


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

    def send_bids(self, post: Post) -> None:
        post.send(Demand.of(self.numbers, self.dso, self._wanted_kva(post.now.load_factor)))

    def fallback_kw(self, now: Conditions) -> Floats:
        return self._wanted_kva(now.load_factor).real

    def forecast_kva(self, day: Day) -> Phasors:
        environment = self.world.environment
        factors = day.hourly(environment.load_shape) * environment.load_scale
        return np.column_stack([self._wanted_kva(factor) for factor in factors])

    def operate(self, now: Conditions, hours: float) -> tuple[Floats, Floats]:
        wanted = self._wanted_kva(now.load_factor)
        power_kw = self.power_within_kw(wanted.real, wanted.real, now)
        served = np.divide(power_kw, wanted.real, out=1.0 - self.shed, where=wanted.real != 0)
        return power_kw, served * wanted.imag

    def _wanted_kva(self, load_factor: float) -> Phasors:
        factor = load_factor if self.name == "load" else 1.0
        return np.asarray(factor * (self.nominal_kw + 1j * self.nominal_kvar))
