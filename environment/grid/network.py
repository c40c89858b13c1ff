"""The network as it stands in a round: switched, faulted, and with its taps where they are."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pandapower.topology import create_nxgraph

from gridbazaar.environment.arrays import Floats, Ints, Phasors
from gridbazaar.environment.errors import InputError
from gridbazaar.environment.grid.balanced import as_grid
from gridbazaar.environment.grid.faults import Fault, with_faults
from gridbazaar.environment.grid.grid import Grid
from gridbazaar.environment.grid.limits import Limits
from gridbazaar.environment.grid.networks import lines_between
from gridbazaar.environment.grid.powerflow import Flow, solve_flow
from gridbazaar.environment.grid.switches import behind_open_switches
from gridbazaar.environment.grid.taps import Positions, Taps, with_taps

_ROUNDING_MVA = 1e-13
_MOST_KEPT = 8  # grids at other taps, between which a discrete controller goes back and forth


class Network:
    """`intact` is the network as the DSO has switched it.

    `real` adds the faults, the taps, any override of the substation's voltage, and the loads'
    dependence on their voltage.
    """

    def __init__(self, intact: Limits) -> None:
        self.intact = intact
        self.faults: tuple[Fault, ...] = ()
        self.taps = Taps(intact.grid.net)
        self.ties: Ints = behind_open_switches(intact.grid.net)
        """The lines that start behind an open switch."""
        self._substation_vm_pu: float | None = None
        self.dependence: tuple[Phasors, Phasors] | None = None
        self._switch()

    def change(self, intact: Limits | None = None, faults: Sequence[Fault] | None = None) -> None:
        state = (intact or self.intact, self.faults if faults is None else tuple(faults))
        if state != (self.intact, self.faults):
            self.intact, self.faults = state
            self._switch()

    @property
    def substation_vm_pu(self) -> float | None:
        """Replaces each substation's voltage, unless it is None."""
        return self._substation_vm_pu

    @substation_vm_pu.setter
    def substation_vm_pu(self, vm_pu: float | None) -> None:
        self._substation_vm_pu = vm_pu
        self._update()

    def depend_on_voltage(self, current_mva: Phasors, impedance_mva: Phasors) -> None:
        """Give, by bus, the parts of the load that vary with the voltage and with its square."""
        self.dependence = current_mva, impedance_mva
        self._update()

    @property
    def positions(self) -> Positions:
        """The positions of the taps that a controller moves."""
        return self.taps.positions

    def solve(
        self, load_mva: Phasors, hour: float | None = None, planned: Flow | None = None
    ) -> tuple[Flow, bool]:
        """The flow of a load by bus once the taps have moved, and whether they came to rest.

        The `hour` of the day is for controls that go by the clock. If the load is that of the
        `planned` flow, that flow is returned. Otherwise the search starts from it.
        """

        def at_present_taps() -> Flow:
            if self.taps.positions:
                self._update()
            grid = self.real.grid
            if not planned or planned.grid is not grid:
                return solve_flow(grid, grid.by_node(load_mva))
            by_node = grid.by_node(load_mva)
            off_mva = by_node - planned.load_mva
            if np.vdot(off_mva, off_mva).real < _ROUNDING_MVA**2:
                return planned
            return solve_flow(grid, by_node, planned.voltage)

        return self.taps.settle(at_present_taps)

    def faulted(self, faults: Sequence[Fault]) -> Grid:
        return with_faults(self.intact.grid, faults)

    def lines_between(self, ends: str) -> list[int]:
        """The lines that a disturbance names by their two buses, like "65-66"."""
        grid = self.intact.grid
        lines = lines_between(grid.net, ends)
        buses = grid.net.line.loc[lines[0], ["from_bus", "to_bus"]].to_numpy(int)
        positions = grid.positions(buses)
        if len(set(grid.node_of_bus[positions])) > 1:
            return lines
        if (dead := buses[grid.dead[positions]]).size:
            raise InputError(f"bus {dead[0]} is cut off from the substation. Name another line.")
        raise InputError(f"the buses '{ends}' are joined by a switch. Name another line.")

    def graph(self) -> Any:
        return create_nxgraph(self.real.grid.net, multi=False)

    def _switch(self) -> None:
        faulted = Limits(self.faulted(self.faults)) if self.faults else self.intact
        net = faulted.grid.net
        positions = tuple(net[table].tap_pos[index] for table, index in self.taps.positions)
        self._faulted, self._by_taps = faulted, {positions: faulted}
        self.closed_ties: Ints = np.setdiff1d(self.ties, behind_open_switches(net))
        self.line_limits_a: Floats = 1000 * net.line.max_i_ka.to_numpy(float)
        self._update()

    def _update(self) -> None:
        positions, faulted = tuple(self.taps.positions.values()), self._faulted.grid
        limits = self._by_taps.pop(positions, None)
        if limits is None:
            limits = Limits(as_grid(with_taps(faulted.net, self.taps.positions), faulted.buses))
        self._by_taps = dict([*self._by_taps.items(), (positions, limits)][-_MOST_KEPT:])
        grid = limits.grid
        if self._substation_vm_pu is not None:
            grid = grid.at_substation_voltage(self._substation_vm_pu)
        if self.dependence is not None:
            grid = grid.with_dependence(*(grid.by_node(p * ~grid.dead) for p in self.dependence))
        self.real = limits if grid is limits.grid else limits.on(grid)
