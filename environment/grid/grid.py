"""A network as nodes and matrices, whatever format it came in.

A node is a set of buses joined by closed switches, or a point inside an element, such as the star
of a three-winding transformer. Per-unit values are on a base of 1 MVA, which makes per-unit power
read as MW and Mvar. At each node that is not a substation,

    V·conj(Y·V) + load + current·(|V| − 1) + impedance·(|V|² − 1) = 0,

so `load` is what is drawn at rated voltage, and `current` and `impedance` are the parts of it that
vary with the voltage. At a `held` node, |V| is given in place of the reactive equation.

A three-phase feeder has the same equations: see `phases.wiring` for what its nodes and buses are.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu

from gridbazaar.environment.arrays import Bools, Floats, Ints, Phasors, sum_power_by
from gridbazaar.environment.errors import InputError

DEFAULT_VM_PU = (0.9, 1.1)
GENERATORS = ("sgen", "gen")  # the populations whose power a network file counts as fed in
_MOST_DENSE = 20_000  # entries; up to here a dense product takes less than SciPy's preamble
_MOST_CONDITION = 1e6  # beyond it, a product with the inverse loses digits that a solve keeps


def quick(matrix: sparse.csr_array) -> Any:
    """The form of a matrix that multiplies a vector soonest."""
    rows, columns = matrix.shape
    return matrix.toarray().astype(complex) if rows * columns <= _MOST_DENSE else matrix


@dataclass(frozen=True)
class BranchEnd:
    """One end of a conductor of each branch. `current @ voltage` is what flows in there."""

    node: Ints
    current: sparse.csr_array
    percent_per_pu: Floats
    conductor: int = 0
    at: Sequence[str] = ()
    """On a three-phase feeder, the bus and phase of each, like "671.1"."""


@dataclass(frozen=True)
class Branches:
    """The elements of one kind. A line has two ends, and a transformer two or three.

    A line that is open at one end is not `in_service`, though its other end charges it.
    """

    index: Ints
    names: tuple[str, ...]
    in_service: Bools
    ends: tuple[BranchEnd, ...]
    max_loading_percent: Floats

    @cached_property
    def all_ends(self) -> BranchEnd:
        """All the ends as one. Its `node` and `percent_per_pu` are by end and branch."""
        return BranchEnd(
            np.array([end.node for end in self.ends]),
            quick(sparse.vstack([end.current for end in self.ends], format="csr")),
            np.array([end.percent_per_pu for end in self.ends]),
        )


@dataclass(frozen=True)
class Elements:
    """Loads or generators that come with the network. `table` and `index` say which each is."""

    table: NDArray[np.str_]
    index: Ints
    bus: Ints
    drawn_mva: Phasors


@dataclass(frozen=True)
class Gauges:
    """The voltages that have limits. Each is the size of a row of `matrix @ voltage`."""

    bus: Ints
    matrix: sparse.csr_array
    min_vm_pu: Floats
    max_vm_pu: Floats
    mw_per_pu: Callable[[], Floats]
    """For each voltage, about how much load at its bus would move it by 1 pu."""
    at: Sequence[str] = ()


class Impedance(NamedTuple):
    """The products of a vector with the inverse of the free nodes' admittance matrix."""

    times: Callable[[Phasors], Phasors]
    transposed_times: Callable[[Phasors], Phasors]


class Nodes:
    """The admittance matrix and its factors. The `free` nodes are all but the substations.

    Grids that differ only in their voltages or their loads share one of these.
    """

    def __init__(self, admittance: sparse.csr_array, slack: Ints) -> None:
        self.admittance, self.slack = admittance, slack
        self.free: Ints = np.setdiff1d(np.arange(admittance.shape[0]), slack)
        self.free_admittance = admittance[self.free][:, self.free].tocoo()
        self.quick_admittance = quick(admittance)

    @cached_property
    def impedance(self) -> Impedance:
        # The pattern is symmetric, and this order leaves a radial network without any fill.
        factors = splu(
            self.free_admittance.tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.01,
            options={"SymmetricMode": True},
        )
        if 0 < self.free.size**2 <= _MOST_DENSE:
            inverse = factors.solve(np.eye(self.free.size, dtype=complex))
            if np.abs(inverse).max() * np.abs(self.free_admittance.data).max() < _MOST_CONDITION:
                return Impedance(inverse.dot, inverse.T.dot)
        return Impedance(factors.solve, partial(factors.solve, trans="T"))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "impedance"}


@dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """The supplied part of a network. Arrays "by bus" follow `buses`. It never changes."""

    net: Any
    """The description that it was made from."""
    nodes: Nodes
    slack_voltage: Phasors
    substations: pd.DataFrame
    """A row for each slack node: its `bus`, and limits such as `max_p_mw` where it has them."""
    held: Ints
    """The nodes at which a generator holds the size of the voltage, at `held_vm_pu`."""
    held_vm_pu: Floats
    current_mva: Phasors
    impedance_mva: Phasors
    buses: Ints
    dead: Bools
    """The buses that have no supply. Nothing may be drawn there."""
    node_of_bus: Ints
    min_vm_pu: Floats
    max_vm_pu: Floats
    branches: dict[str, Branches]
    """Lines, transformers and rated switches, under the kind of their limit, such as "line"."""
    elements: dict[str, Elements]
    """Its own loads and generators, under the name of their population, such as "load"."""
    spread: sparse.csr_array | None = None
    """By bus and node, the node's share of the bus's power. If None, each bus has one node."""
    sources: tuple[sparse.coo_array, ...] = ()
    """For each substation, the admittance matrix of any impedance on the main grid's side of its
    meter. What is lost there is no part of the import."""

    @property
    def admittance(self) -> sparse.csr_array:
        return self.nodes.admittance

    @cached_property
    def node_count(self) -> int:
        return int(self.admittance.shape[0])

    @property
    def slack(self) -> Ints:
        return self.nodes.slack

    @property
    def free(self) -> Ints:
        return self.nodes.free

    @property
    def lines(self) -> Branches:
        return self.branches["line"]

    @property
    def transformers(self) -> Branches:
        return self.branches["transformer"]

    @cached_property
    def idle_voltage(self) -> Phasors:
        """The voltages when nothing is drawn and no generator holds a voltage."""
        voltage = np.zeros(self.node_count, dtype=complex)
        voltage[self.slack] = self.slack_voltage
        voltage[self.free] = -self.nodes.impedance.times((self.admittance @ voltage)[self.free])
        return voltage

    @cached_property
    def import_by_current(self) -> Phasors:
        """By free node: the import rises by the real part of this times the current drawn there."""
        weight = np.zeros(self.node_count, dtype=complex)
        weight[self.slack] = self.slack_voltage.conj()
        return -self.nodes.impedance.transposed_times((weight @ self.admittance)[self.free])

    @cached_property
    def any_dead(self) -> bool:
        return bool(self.dead.any())

    @cached_property
    def depends_on_voltage(self) -> bool:
        return bool(self.current_mva.any() or self.impedance_mva.any())

    def drawn_mva(self, load_mva: Phasors, voltage: Phasors) -> Phasors:
        """By node, what a load that is given at rated voltage draws at `voltage`."""
        if not self.depends_on_voltage:
            return load_mva
        size = np.abs(voltage)
        more_mva = self.current_mva * (size - 1) + self.impedance_mva * (size**2 - 1)
        return np.asarray(load_mva + more_mva)

    def load_slopes_mva(self, voltage: Phasors) -> tuple[Phasors, Phasors]:
        """By node, the first and second derivative of what is drawn by a relative rise in |V|."""
        size = np.abs(voltage)
        bend = 2 * self.impedance_mva * size**2
        return self.current_mva * size + bend, bend

    def smoothed(self, voltage: Phasors) -> "Grid":
        """This grid with each load held to the piece of its voltage law that it is on at `voltage`.

        Only the loads of a three-phase feeder have laws in pieces.
        """
        return self

    def as_served(self, positions: Ints, wanted_mw: Floats, served: Floats) -> "Grid":
        """This grid with its own loads cut by as much as the blocks that bid for them.

        Each block wants `wanted_mw` at a bus, and gets the share `served` of it. This matters only
        on a three-phase feeder, where each load has its own voltage law.
        """
        return self

    def gauges(self) -> Gauges:
        """They leave out a voltage that a substation or generator holds: no dispatch moves it."""
        movable = ~np.isin(self.node_of_bus, np.append(self.slack, self.held))
        nodes = self.node_of_bus[movable]
        return Gauges(
            self.buses[movable],
            picking(nodes, self.node_count),
            self.min_vm_pu[movable],
            self.max_vm_pu[movable],
            partial(stiffness, self.admittance, self.slack, nodes),
        )

    def at_substation_voltage(self, vm_pu: float) -> "Grid":
        return replace(self, slack_voltage=vm_pu * np.exp(1j * np.angle(self.slack_voltage)))

    def with_dependence(self, current_mva: Phasors, impedance_mva: Phasors) -> "Grid":
        return replace(self, current_mva=current_mva, impedance_mva=impedance_mva)

    def positions(self, buses: Ints) -> Ints:
        """Where each bus stands in `self.buses`."""
        first, last = self.buses.item(0), self.buses.item(-1)
        gaps = "" if last - first + 1 == self.buses.size else ", with gaps"
        positions = np.searchsorted(self.buses, buses) if gaps else buses - first
        strangers = buses[self.buses.take(positions, mode="clip") != buses]
        if strangers.size and strangers[0] in self.net.bus.index:
            raise InputError(
                f"bus {strangers[0]} is out of service or cut off from the substation. "
                "Connect it, or take what is on it away."
            )
        if strangers.size:
            raise InputError(
                f"bus {strangers[0]} is not in {self.net.name or 'the network'}, "
                f"whose buses are {first} to {last}{gaps}."
            )
        return positions

    def by_bus(self, buses: Ints, power: Phasors) -> Phasors:
        return sum_power_by(self.positions(buses), power, self.buses.size)

    def by_node(self, power_by_bus: Phasors) -> Phasors:
        return sum_power_by(self.node_of_bus, power_by_bus, self.node_count)

    def at_buses(self, by_node: NDArray[Any]) -> NDArray[Any]:
        """A voltage or a price by bus: that of its node, or the mean over its nodes."""
        return by_node[self.node_of_bus]

    def load_buses(self) -> Ints:
        """The bus of each load that is in service, also if it draws nothing."""
        tables = (self.net.load, self.net.asymmetric_load)
        return np.concatenate([table.bus[table.in_service].to_numpy(int) for table in tables])

    def extent(self) -> str:
        return f"{self.buses.size} buses"

    def label(self, bus: int) -> str:
        """What a user calls that bus."""
        return str(bus)

    def number(self, name: str) -> int:
        """The bus that a user's text stands for."""
        raise InputError(f"the buses of this network go by number. Write one in place of '{name}'.")

    def substation_limit(self, name: str) -> Floats:
        """`min_p_mw`, `max_q_mvar` and so on for each substation; NaN where there is none."""
        return column(self.substations, name, np.nan)

    def nominal_mva(self, population: str) -> tuple[Ints, Phasors]:
        """The buses that have such elements, and the total at each, signed as in the file."""
        if population not in self.elements:
            return np.zeros(0, dtype=int), np.zeros(0, dtype=complex)
        elements = self.elements[population]
        buses, place = np.unique(elements.bus, return_inverse=True)
        sign = -1 if population in GENERATORS else 1
        return buses, sign * sum_power_by(place, elements.drawn_mva, buses.size)


def scaled(power: Phasors, shares: Phasors) -> Phasors:
    """Active power times the real part of `shares`, and reactive power times the imaginary."""
    return np.asarray(power.real * shares.real + 1j * power.imag * shares.imag)


def picking(nodes: Ints, count: int) -> sparse.csr_array:
    """The matrix that picks those `nodes` from a vector of `count` nodes."""
    entries = (np.ones(nodes.size), nodes, np.arange(nodes.size + 1))
    return sparse.csr_array(entries, shape=(nodes.size, count))


def stiffness(admittance: sparse.csr_array, slack: Ints, nodes: Ints) -> Floats:
    """One over the impedance of the shortest path from each of `nodes` to a substation."""
    lengths = abs(admittance)
    lengths.data = 1 / np.maximum(lengths.data, 1e-12)
    # SciPy 1.13 searches only graphs with 32-bit indices.
    lengths.indices, lengths.indptr = (a.astype(np.intc) for a in (lengths.indices, lengths.indptr))
    return np.asarray(1 / dijkstra(lengths, directed=False, indices=slack, min_only=True)[nodes])


def column(table: pd.DataFrame, name: str, default: float) -> Floats:
    """A column of numbers, with `default` for each blank, or throughout if it is missing."""
    values = table[name].to_numpy(float, na_value=np.nan) if name in table else np.nan
    return np.where(np.isnan(values), np.full(len(table), default), values)
