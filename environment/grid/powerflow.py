"""AC power flow, on radial and meshed networks alike."""

import numpy as np

from gridbazaar.environment.arrays import Phasors
from gridbazaar.environment.grid.flow import Flow, PowerFlowError
from gridbazaar.environment.grid.grid import Grid
from gridbazaar.environment.grid.sensitivity import Sensitivity

__all__ = ["Flow", "PowerFlowError", "solve_flow"]

_TOLERANCE_PU = 1e-13
_ROUNDING_PU = 1e-8  # steps under this that have stopped shrinking are rounding error
_MOST_SWEEPS, _MOST_NEWTON_STEPS = 100, 30
_LONGEST_STEP = 0.5  # in radians, or as a share of a voltage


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
    voltage, last_step, growing = grid.idle_voltage, np.inf, 0
    if grid.held.size:
        size = np.abs(voltage)
        size[grid.free], size[grid.held] = grid.held_vm_pu.mean(), grid.held_vm_pu
        voltage = size * np.exp(1j * np.angle(voltage))
    for _ in range(_MOST_NEWTON_STEPS):
        flow = Flow(grid, load_mva, voltage)
        error = flow.supplied_mva.copy()
        error[grid.slack] = error.imag[grid.held] = 0
        try:
            sensitivity = Sensitivity(flow)
            change = sensitivity.layout.of_voltage(sensitivity.change(error))
        except PowerFlowError:
            break
        step = np.abs(change).max()
        change /= max(1.0, step / _LONGEST_STEP)
        voltage = voltage * (1 + change.real) * np.exp(1j * change.imag)
        if step < 1e-10 or _settled(step, last_step):  # the next step would be its square
            return np.asarray(voltage)
        growing += not step < last_step
        if growing > 3:
            break
        last_step = step
    return None
