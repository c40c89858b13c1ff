"""The state of a grid under a load, and what can be read from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from gridbazaar.environment.arrays import Floats, Phasors
from gridbazaar.environment.grid.grid import Branches, Grid


class PowerFlowError(ArithmeticError):
    """No voltages were found at which the network carries the load."""


def entry_powers(admittance: sparse.coo_array, voltage: Phasors) -> Phasors:
    """Each entry's part in the power that an admittance matrix takes."""
    return np.asarray(voltage[admittance.row] * (admittance.data * voltage[admittance.col]).conj())


@dataclass(frozen=True)
class Flow:
    """A solved state, by node. Load is consumption less generation, at rated voltage."""

    grid: Grid
    load_mva: Phasors
    voltage: Phasors

    @cached_property
    def current(self) -> Phasors:
        return np.asarray(self.grid.nodes.quick_admittance @ self.voltage)

    @cached_property
    def supplied_mva(self) -> Phasors:
        """By node, what must be fed in: by a substation, or as the Mvar that hold a voltage."""
        grid, voltage = self.grid, self.voltage
        supplied_mva = voltage * self.current.conj() + grid.drawn_mva(self.load_mva, voltage)
        for place, source in enumerate(grid.sources):
            supplied_mva[grid.slack[place]] -= entry_powers(source, voltage).sum()
        return np.asarray(supplied_mva)

    @property
    def import_mva(self) -> Phasors:
        """What each substation takes from the main grid."""
        return self.supplied_mva[self.grid.slack]

    @property
    def vm_pu(self) -> Floats:
        """By bus."""
        return self.grid.at_buses(np.abs(self.voltage))

    def loading_percent(self, branches: Branches) -> Floats:
        return self.loading_and_loss(branches)[0]

    def loss_mw(self, branches: Branches) -> Floats:
        return self.loading_and_loss(branches)[1]

    def loading_and_loss(self, branches: Branches) -> tuple[Floats, Floats]:
        ends = branches.all_ends
        into = (ends.current @ self.voltage).reshape(ends.node.shape)
        loading_percent = np.maximum.reduce(np.abs(into) * ends.percent_per_pu)
        return loading_percent, np.add.reduce((self.voltage[ends.node] * into.conj()).real)
