"""The network's own loads and generators, as one agent for each bus."""

from typing import Any

import numpy as np

from gridbazaar.environment.arrays import Floats, Ints, Phasors
from gridbazaar.environment.clock import Day
from gridbazaar.environment.environment import Conditions
from gridbazaar.environment.own_loads import OwnLoads, scaled
from gridbazaar.kernel.cells import Cell, Parameter
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.model import Model
from gridbazaar.kernel.population import Places
from gridbazaar.markets.flexibility import Ahead, Flexibility
from gridbazaar.markets.messages import Demand
from gridbazaar.markets.roles import NetworkLoad, Trader


class FirmLoad(Trader):
    """Draws what it wants, unless the DSO cuts it."""

    _wanted_kva = Cell("What it would draw in this round", initial=0j)

    def wanted_kva(self, now: Conditions) -> Phasors:
        return np.asarray(self._wanted_kva)

    def report_demand(self, post: Post, to: int) -> None:
        post.send(Demand.of(self.address, to, self.wanted_kva(post.now)))

    def fallback_kw(self, now: Conditions) -> Floats:
        return self.wanted_kva(now).real

    def follow_plan(self, inlets_kw: Floats, power_kw: Floats, now: Conditions) -> None:
        self.shed = inlets_kw.any(axis=0)
        self.awarded_kw = np.where(self.shed, power_kw, np.nan)

    def act(self, now: Conditions, hours: float) -> tuple[Floats, Floats]:
        wanted = self.wanted_kva(now)
        if not np.count_nonzero(self.shed):
            return wanted.real, wanted.imag
        power_kw = self.power_within_kw(wanted.real, wanted.real, now)
        served = np.divide(power_kw, wanted.real, out=1.0 - self.shed, where=wanted.real != 0)
        return power_kw, served * wanted.imag

    def went_without(self, now: Conditions) -> tuple[str, Any] | None:
        if not np.count_nonzero(self.shed):
            return None
        lost_kw = np.maximum(self.fallback_kw(now) - self.power_kw, 0.0)
        return "shed_kwh", lost_kw * self.shed * now.hours


class FixedLoad(FirmLoad, NetworkLoad):
    """Follows the load shape or its own profile. Its population is named after its table."""

    kind = "load"
    nominal_kw = Parameter(
        "The network's figure for the bus; negative for generators. Where loads with profiles "
        "cancel, it is the sum of the positive ones"
    )
    nominal_kvar = Parameter("The same for reactive power")

    @classmethod
    def places(cls, name: str, settings: Any, model: Model) -> Places:
        own, replaced = model.environment.own[name], model.environment.replaced_mva
        kept = np.flatnonzero([name != "load" or bus not in replaced for bus in own.buses.tolist()])
        labels = [f"{name}-{model.environment.grid.label(bus)}" for bus in own.buses[kept]]
        return Places(own.buses[kept], labels, among=(kept, own.buses.size))

    def equip(self) -> None:
        kva = 1000 * self._own.nominal_mva[self.serial]
        self.nominal_kw, self.nominal_kvar = kva.real, kva.imag

    def forecast_kva(self, day: Day) -> Phasors:
        environment = self.model.environment
        grid = environment.network.intact.grid
        kva = (self.nominal_kw + 1j * self.nominal_kvar) * ~grid.dead[grid.positions(self.bus)]
        shares = self._own.hourly_shares(day, environment.load_shape * environment.load_scale)
        return scaled(kva[:, None], shares[self.serial])

    def flexibility(self, ahead: Ahead) -> Flexibility:
        shares = own_shares(self.model, self._own, ahead.rounds)[:, self.serial]
        return Flexibility(fixed_kva=scaled(self.nominal_kw + 1j * self.nominal_kvar, shares))

    @property
    def _own(self) -> OwnLoads:
        return self.model.environment.own[self.population.name]

    def begin_round(self, now: Conditions) -> None:
        super().begin_round(now)
        shares, kva = self._own.shares(now.round, now.load_factor)[self.serial], self._wanted_kva
        kva.real, kva.imag = self.nominal_kw * shares.real, self.nominal_kvar * shares.imag


def own_shares(model: Model, own: OwnLoads, rounds: Ints) -> Phasors:
    """By round and bus."""
    environment, rounds = model.environment, rounds.clip(max=model.environment.clock.rounds - 1)
    factors = environment.load_shape[rounds] * environment.load_scale
    if environment.load_factor is not None:
        factors[:] = environment.load_factor
    return np.array([own.shares(*each) for each in zip(rounds, factors, strict=True)])
