"""AC power flow with constant-power loads, and its derivatives with respect to those loads."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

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


class Sensitivity:
    """The power-flow equations, linearised at one solved state."""

    def __init__(self, flow: Flow) -> None:
        self._grid = grid = flow.grid
        # dS = conj(I)·dV + V·conj(Y·dV), split into real and imaginary parts.
        entries = grid.free_admittance
        size = grid.free.size
        own = np.arange(size)
        a = flow.current[grid.free].conj()
        b = flow.voltage[grid.free][entries.row] * entries.data.conj()
        row, column = np.concatenate([own, entries.row]), np.concatenate([own, entries.col])
        values = np.concatenate([a.real, b.real, -a.imag, b.imag, a.imag, b.imag, a.real, -b.real])
        rows = np.concatenate([row, row, row + size, row + size])
        columns = np.concatenate([column, column + size, column, column + size])
        try:
            self._jacobian = splu(sparse.csc_array((values, (rows, columns))))
        except RuntimeError:
            raise PowerFlowError("the network is at the point of voltage collapse") from None

    def voltage_change(self, load_change_mva: Phasors) -> Phasors:
        """The change in node voltages for each column of changes in node loads."""
        return self._solve(load_change_mva, "N")

    def load_gradient(self, voltage_gradient: Phasors) -> Phasors:
        """Turn each column d/dRe V + j d/dIm V of some quantity into its d/dP + j d/dQ."""
        return self._solve(voltage_gradient, "T")

    def curvature(self, node_prices: Phasors, voltage_change: Phasors) -> Floats:
        """Second derivative of the priced power balance along each pair of voltage changes."""
        priced = node_prices.conj()[:, None] * voltage_change
        half = (priced.T @ (self._grid.admittance @ voltage_change).conj()).real
        return np.asarray(half + half.T)

    def _solve(self, columns: Phasors, transpose: str) -> Phasors:
        free = self._grid.free
        parts = self._jacobian.solve(np.vstack([columns[free].real, columns[free].imag]), transpose)
        result = np.zeros(columns.shape, dtype=complex)
        result[free] = -parts[: free.size] - 1j * parts[free.size :]
        return result
