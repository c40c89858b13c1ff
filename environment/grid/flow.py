"""The state of a grid under a load, and what can be read from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridbazaar.environment.arrays import Floats, Phasors
from gridbazaar.environment.grid.grid import Branches, Grid


class PowerFlowError(ArithmeticError):
    """No voltages were found at which the network carries the load."""


@dataclass(frozen=True)
class Flow:
    """A solved state, by node. Load is consumption less generation, at rated voltage."""

    grid: Grid
    load_mva: Phasors
    voltage: Phasors

    @cached_property
    def current(self) -> Phasors:
        return np.asarray(self.grid.admittance @ self.voltage)

    @cached_property
    def supplied_mva(self) -> Phasors:
        """By node, what must be fed in: by a substation, or as the Mvar that hold a voltage."""
        drawn_mva = self.grid.drawn_mva(self.load_mva, self.voltage)
        return np.asarray(self.voltage * self.current.conj() + drawn_mva)

    @property
    def import_mva(self) -> Phasors:
        """What each substation takes from the main grid."""
        return self.supplied_mva[self.grid.slack]

    @property
    def vm_pu(self) -> Floats:
        """By bus."""
        return np.abs(self.voltage[self.grid.node_of_bus])

    def loading_percent(self, branches: Branches) -> Floats:
        ends = [np.abs(end.current @ self.voltage) * end.percent_per_pu for end in branches.ends]
        return np.asarray(np.maximum.reduce(ends))

    def loss_mw(self, branches: Branches) -> Floats:
        ends = [self.voltage[e.node] * (e.current @ self.voltage).conj() for e in branches.ends]
        return np.asarray(np.add.reduce(ends).real)
