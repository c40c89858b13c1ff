"""AC power flow with constant-power loads."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridbazaar.environment.arrays import Floats, Phasors
from gridbazaar.environment.grid.grid import Branches, Grid

_TOLERANCE_PU = 1e-13
_MOST_ITERATIONS = 1000


class PowerFlowError(ArithmeticError):
    """No voltages were found at which the network carries the load."""


@dataclass(frozen=True)
class Flow:
    """A solved state, by node. Load is consumption less generation."""

    grid: Grid
    load_mva: Phasors
    voltage: Phasors

    @cached_property
    def current(self) -> Phasors:
        return np.asarray(self.grid.admittance @ self.voltage)

    @property
    def import_mva(self) -> Phasors:
        """What each substation takes from the main grid."""
        return (self.voltage * self.current.conj() + self.load_mva)[self.grid.slack]

    @property
    def vm_pu(self) -> Floats:
        """By bus."""
        return np.abs(self.voltage[self.grid.node_of_bus])

    def loading_percent(self, branches: Branches) -> Floats:
        first, second = (np.abs(e.current @ self.voltage) * e.percent_per_pu for e in branches.ends)
        return np.asarray(np.maximum(first, second))

    def loss_mw(self, branches: Branches) -> Floats:
        first, second = (
            self.voltage[end.node] * (end.current @ self.voltage).conj() for end in branches.ends
        )
        return np.asarray((first + second).real)


def solve_flow(grid: Grid, load_mva: Phasors) -> Flow:
    """Iterate V = V_idle − Z·conj(S/V), on radial and meshed networks alike.

    It always starts from the idle voltages, so a result depends on the load alone.
    """
    idle, load = grid.idle_voltage[grid.free], load_mva[grid.free]
    voltage = idle
    with np.errstate(all="ignore"):
        for _ in range(_MOST_ITERATIONS):
            previous, voltage = voltage, idle - grid.impedance.solve((load / voltage).conj())
            if np.abs(voltage - previous).max() < _TOLERANCE_PU:
                solved = grid.idle_voltage.copy()
                solved[grid.free] = voltage
                return Flow(grid, load_mva, solved)
    raise PowerFlowError(
        f"the power flow does not converge at a net load of {load_mva.real.sum():.4g} MW"
    )
