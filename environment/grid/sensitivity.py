"""The derivatives of a power flow with respect to its loads."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridbazaar.environment.arrays import Floats, Phasors
from gridbazaar.environment.grid.powerflow import Flow, PowerFlowError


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
