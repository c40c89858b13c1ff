"""AC power flow, on radial and meshed networks alike."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridbazaar.environment.arrays import Floats, Phasors
from gridbazaar.environment.grid.grid import Branches, Grid

_TOLERANCE_PU = 1e-13
_ROUNDING_PU = 1e-8  # steps under this that have stopped shrinking are rounding error
_MOST_SWEEPS, _MOST_NEWTON_STEPS = 100, 30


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


def solve_flow(grid: Grid, load_mva: Phasors) -> Flow:
    """It always starts from the idle voltages, so a result depends on the load alone."""
    with np.errstate(all="ignore"):
        voltage = None if grid.held.size else _by_sweeps(grid, load_mva)
        if voltage is None:
            voltage = _by_newton(grid, load_mva)
    if voltage is None:
        raise PowerFlowError(
            f"the power flow does not converge at a net load of {load_mva.real.sum():.4g} MW"
        )
    return Flow(grid, load_mva, voltage)


def _settled(step_pu: float, last_step_pu: float) -> bool:
    return step_pu < _TOLERANCE_PU or last_step_pu <= step_pu < _ROUNDING_PU


def _by_sweeps(grid: Grid, load_mva: Phasors) -> Phasors | None:
    """Iterate V = V_idle − Z·conj(S/V), which needs no new factors but is slow near collapse."""
    free, solve = grid.free, grid.nodes.impedance.solve
    voltage, last_step = grid.idle_voltage.copy(), np.inf
    idle = now = voltage[free]
    drawn = load_mva[free]
    for _ in range(_MOST_SWEEPS):
        if grid.depends_on_voltage:
            voltage[free] = now
            drawn = grid.drawn_mva(load_mva, voltage)[free]
        before, now = now, idle - solve((drawn / now).conj())
        step = np.abs(now - before).max()
        if _settled(step, last_step):
            voltage[free] = now
            return voltage
        if not step < 2 * last_step:
            break
        last_step = step
    return None


def _by_newton(grid: Grid, load_mva: Phasors) -> Phasors | None:
    """Newton's method on the angles of the free nodes, and the sizes of those that are not held."""
    free, loose = grid.free, np.setdiff1d(grid.free, grid.held)
    size, angle = np.abs(grid.idle_voltage), np.angle(grid.idle_voltage)
    if grid.held.size:
        size[loose], size[grid.held] = grid.held_vm_pu.mean(), grid.held_vm_pu
    unknown, last_step = np.concatenate([free, grid.node_count + loose]), np.inf
    for _ in range(_MOST_NEWTON_STEPS):
        flow = Flow(grid, load_mva, size * np.exp(1j * angle))
        error = np.concatenate([flow.supplied_mva.real, flow.supplied_mva.imag])[unknown]
        try:
            change = splu(_jacobian(flow)[unknown][:, unknown].tocsc()).solve(error)
        except RuntimeError:  # singular, or not finite
            break
        step = np.abs(change).max()
        change *= min(1.0, 0.5 / step) if step else 1.0
        angle[free] -= change[: free.size]
        size[loose] -= change[free.size :]
        if step < 1e-10 or _settled(step, last_step):  # the next step would be its square
            return np.asarray(size * np.exp(1j * angle))
        if not size.min() > 0:
            break
        last_step = step
    return None


def _jacobian(flow: Flow) -> sparse.csr_array:
    """Of the real and then the reactive balances, by the angles and then the sizes."""
    grid, voltage, size = flow.grid, flow.voltage, np.abs(flow.voltage)
    diagonal, own = sparse.diags_array, voltage * flow.current.conj()
    mutual = diagonal(voltage) @ grid.admittance.conj() @ diagonal(voltage.conj())
    by_angle = 1j * (diagonal(own) - mutual)
    by_size = mutual @ diagonal(1 / size) + diagonal(
        own / size + grid.current_mva + 2 * grid.impedance_mva * size
    )
    return sparse.block_array(
        [[by_angle.real, by_size.real], [by_angle.imag, by_size.imag]], format="csr"
    )
