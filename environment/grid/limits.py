"""Every operating limit of a grid in one list, for the clearing and for checking real flows."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gridbazaar.environment.arrays import Floats, Ints, Phasors
from gridbazaar.environment.grid.grid import Branches, Grid
from gridbazaar.environment.grid.powerflow import Flow
from gridbazaar.environment.grid.sensitivity import Sensitivity

_UNRATED_MVA = 50_000.0  # networks mark a missing rating with a huge one
_SUBSTATION = (
    ("import", "max_p_mw", 1.0, 1.0 + 0j, "MW"),
    ("export", "min_p_mw", -1.0, 1.0 + 0j, "MW"),
    ("reactive_import", "max_q_mvar", 1.0, 1j, "Mvar"),
    ("reactive_export", "min_q_mvar", -1.0, 1j, "Mvar"),
)


@dataclass(frozen=True)
class Limit:
    """`sign` is 1 for an upper bound and -1 for a lower one."""

    kind: str
    element: int
    name: str
    sign: float
    bound: float
    unit: str


class Limits:
    """Limits on the size of a phasor (currents, voltages) first, then those on substations."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.rows: list[Limit] = []
        blocks = [
            *(b for kind, each in grid.branches.items() for b in self._add_branches(kind, each)),
            *self._add_voltages(),
        ]
        self._phasors = sparse.vstack(blocks, format="csr")
        self._from_slack = grid.admittance[grid.slack].toarray().conj().T
        self._phasor_count = len(self.rows)
        self._substation, self._component = self._add_substations()
        self.sign = np.array([row.sign for row in self.rows])
        self.bound = np.array([row.bound for row in self.rows])
        self.on_voltage = np.array([row.unit == "pu" for row in self.rows])

    def values(self, flow: Flow) -> Floats:
        exchange = (flow.import_mva[self._substation] * self._component.conj()).real
        return np.concatenate([np.abs(self._phasors @ flow.voltage), exchange])

    def excess(self, flow: Flow) -> Floats:
        """How far each limit is exceeded, in its own unit; negative where there is room."""
        return np.asarray(self.sign * (self.values(flow) - self.bound))

    def gradients(self, flow: Flow, sensitivity: Sensitivity, rows: Ints) -> Phasors:
        """d/dP + j d/dQ by node load: of the total import, then of the excess of each of `rows`."""
        grid, sized = self.grid, rows < self._phasor_count
        weight = np.zeros((grid.node_count, rows.size + 1), dtype=complex)
        weight[grid.slack, 0] = 1
        others = rows[~sized] - self._phasor_count
        weight[grid.slack[self._substation[others]], 1 + np.flatnonzero(~sized)] = self._component[
            others
        ]
        by_voltage = self._from_slack @ (weight.conj() * flow.voltage[:, None])[grid.slack]
        if sized.any():
            matrix = self._dense(rows[sized])
            phase = np.exp(1j * np.angle(matrix @ flow.voltage))
            by_voltage[:, 1 + np.flatnonzero(sized)] = matrix.conj().T * phase
        gradients = sensitivity.load_gradient(by_voltage) + weight
        return np.asarray(gradients * np.append(1.0, self.sign[rows]))

    def curvature(self, flow: Flow, rows: Ints, weights: Floats, change: Phasors) -> Floats:
        """Second derivative of the weighted excess along each pair of voltage changes."""
        used = (rows < self._phasor_count) & (weights > 0)
        matrix = self._dense(rows[used])
        phasor = matrix @ flow.voltage
        turn = ((matrix @ change) * np.exp(-1j * np.angle(phasor))[:, None]).imag
        scale = weights[used] * self.sign[rows[used]] / np.maximum(np.abs(phasor), 1e-9)
        return np.asarray(turn.T @ (scale[:, None] * turn))

    def _dense(self, rows: Ints) -> Phasors:
        """For a few rows this is several times faster than SciPy's indexing."""
        matrix = self._phasors
        dense = np.zeros((rows.size, self.grid.node_count), dtype=complex)
        for into, start, stop in zip(
            dense, matrix.indptr[rows], matrix.indptr[rows + 1], strict=True
        ):
            into[matrix.indices[start:stop]] = matrix.data[start:stop]
        return dense

    def _add_branches(self, kind: str, branches: Branches) -> list[sparse.csr_array]:
        first, second = (
            end.current.multiply(end.percent_per_pu[:, None]).tocsr() for end in branches.ends
        )
        rated = branches.ends[0].percent_per_pu > 100 / _UNRATED_MVA
        # Without capacitance both ends carry one current, and one limit serves.
        differ = abs(first + second).sum(axis=1) > 1e-13 * abs(first).sum(axis=1)
        chosen = (np.flatnonzero(rated), np.flatnonzero(rated & differ))
        for i in np.concatenate(chosen):
            index, bound = int(branches.index[i]), float(branches.max_loading_percent[i])
            name = f"{kind} {index} (buses {branches.names[i]})"
            self.rows.append(Limit(kind, index, name, 1.0, bound, "%"))
        return [first[chosen[0]], second[chosen[1]]]

    def _add_voltages(self) -> list[sparse.csr_array]:
        grid = self.grid
        movable = np.flatnonzero(~np.isin(grid.node_of_bus, grid.slack))
        for kind, sign, bounds in (
            ("min_voltage", -1.0, grid.min_vm_pu),
            ("max_voltage", 1.0, grid.max_vm_pu),
        ):
            for bus, bound in zip(grid.buses[movable].tolist(), bounds[movable], strict=True):
                self.rows.append(Limit(kind, bus, f"voltage at bus {bus}", sign, bound, "pu"))
        select = sparse.eye_array(grid.node_count, format="csr")[grid.node_of_bus[movable]]
        return [select, select]

    def _add_substations(self) -> tuple[Ints, Phasors]:
        substations, components = [], []
        for kind, column, sign, component, unit in _SUBSTATION:
            bounds = self.grid.substation_limit(column)
            for i in np.flatnonzero(np.isfinite(bounds)):
                bus = int(self.grid.substations.bus.iloc[i])
                name = f"{'reactive ' * (unit == 'Mvar')}import at bus {bus}"
                self.rows.append(Limit(kind, bus, name, sign, float(bounds[i]), unit))
                substations.append(i)
                components.append(component)
        return np.array(substations, dtype=int), np.array(components, dtype=complex)
