"""The radial topologies of a network, and power flows of thousands of them at once."""

from dataclasses import dataclass

import numpy as np

from gridbazaar.environment.arrays import Bools, Floats, Ints, Phasors, sum_power_by
from gridbazaar.environment.errors import InputError
from gridbazaar.environment.grid.balanced import as_grid, two_ports
from gridbazaar.environment.grid.grid import BranchEnd, Grid
from gridbazaar.environment.grid.switches import (
    behind_open_switches,
    close_lines,
    editable,
    open_lines,
)

_MOST_CELLS = 20_000_000
_SWEEPS, _TOLERANCE_PU = 40, 1e-9


@dataclass(frozen=True)
class Trees:
    """Many trees, as arrays by place and tree.

    Each tree puts its nodes in an order of places: substations first, and parents before children.
    A place has its `node`, its `parent`'s place and the `branch` from there. A branch is numbered
    twice, once for each direction.
    """

    node: Ints
    parent: Ints
    branch: Ints

    def __getitem__(self, chosen: Ints) -> "Trees":
        # `take` keeps rows contiguous, so that the sweeps can write through `ravel`.
        return Trees(*(each.take(chosen, axis=1) for each in (self.node, self.parent, self.branch)))

    @property
    def parent_cell(self) -> Ints:
        """Where each parent stands in an array by place and tree, once that is flattened."""
        return np.asarray(self.parent * self.node.shape[1] + np.arange(self.node.shape[1]))


class Switchable:
    """A network whose lines can all be switched. A topology is True for each open line."""

    def __init__(self, grid: Grid) -> None:
        self._first, net = grid, editable(grid.net)
        supplied, line = grid.buses[~grid.dead], net.line
        usable = line.from_bus.isin(supplied) & line.to_bus.isin(supplied)
        close_lines(net, line.index[usable])
        line["in_service"] = usable
        self.meshed = meshed = as_grid(net, grid.buses)
        self.usable, self.start = meshed.lines.in_service, ~grid.lines.in_service
        self._lines = self.usable.size
        ends, own, mutual, self.share_per_pu = _without_parallels(two_ports(net), self._lines)
        self.upper, self.lower = ends.ravel(), ends[::-1].ravel()
        self._live = np.append(self.usable, np.ones(ends.shape[1] - self._lines, dtype=bool))
        live = np.tile(self._live, 2)
        mutual = np.where(live, mutual, 1)
        far_own, far_mutual = np.roll(own, self._live.size), np.roll(mutual, self._live.size)
        # As a two-port: V_upper = a·V + b·I and I_upper = c·V + d·I; I leaves the lower end.
        self._a, self._b = -far_own / far_mutual, -1 / far_mutual
        self._c, self._d = own * self._a + mutual, own * self._b
        self._shunt = meshed.admittance.diagonal()
        np.subtract.at(self._shunt, self.upper, own)
        self.impedance: Phasors = np.where(live, self._b, 0)
        ratios = np.concatenate([self._a[live] - 1, self._c[live], self._shunt])
        self.is_plain = bool(np.abs(ratios).max() < 1e-7 and (self.impedance.imag >= 0).all())
        """Whether it has nothing but series impedances."""
        self.is_exact = not (
            meshed.held.size
            or grid.depends_on_voltage
            or len(net.controller)
            or behind_open_switches(grid.net).size
        )
        """Whether `solve` gives the real flow. It leaves out held voltages, voltage dependence,
        moving taps and the charging of open ties."""
        self.min_pu, self.max_pu = np.zeros(meshed.node_count), np.full(meshed.node_count, np.inf)
        np.maximum.at(self.min_pu, meshed.node_of_bus, meshed.min_vm_pu)
        np.minimum.at(self.max_pu, meshed.node_of_bus, meshed.max_vm_pu)
        self._roots = meshed.slack.size
        if self._live.sum() - (self.start & self.usable).sum() != meshed.node_count - self._roots:
            raise InputError(
                "the network does not start radial. Take a line of each loop out of service."
            )
        self._loops = self._loop_marks()

    def grid(self, topology: Bools) -> Grid:
        net = editable(self._first.net)
        close_lines(net, net.line.index[~topology])
        open_lines(net, net.line.index[topology])
        return as_grid(net, self._first.buses)

    def every_topology(self) -> Bools | None:
        """A row for each radial topology, or None if there are too many."""
        marks, last = self._loops[None], np.full(1, -1)
        opened = ~self.usable[None]
        for _ in range((self.start & self.usable).sum()):
            tree, last = np.nonzero((marks != 0) & (np.arange(self._lines) > last[:, None]))
            if tree.size * self._lines > _MOST_CELLS:
                return None
            marks, opened = _open(marks[tree], last), opened[tree]
            opened[np.arange(tree.size), last] = True
        return opened

    def neighbours(self, topology: Bools) -> Bools:
        """The topologies that close one open line, and open another in the loop that it makes."""
        opened = np.flatnonzero(topology & self.usable)
        marks = np.tile(self._loops, (opened.size, 1))
        for shift in range(1, opened.size):
            marks = _open(marks, np.roll(opened, -shift))
        closing, opening = np.nonzero((marks != 0) & ~topology)
        result, rows = np.tile(topology, (closing.size, 1)), np.arange(closing.size)
        result[rows, opened[closing]], result[rows, opening] = False, True
        return result

    def trees(self, topologies: Bools) -> Trees:
        count, nodes, every = len(topologies), self.meshed.node_count, np.arange(len(topologies))
        closed = np.tile(self._live, (count, 1))
        closed[:, : self._lines] &= ~topologies
        first, second = self.upper[: self._live.size], self.lower[: self._live.size]
        touches = (np.arange(nodes)[:, None] == first) ^ (np.arange(nodes)[:, None] == second)
        node, parent, branch = np.zeros((3, nodes, count), dtype=np.int64)
        node[: self._roots] = self.meshed.slack[:, None]
        place = np.full((count, nodes), -1)
        place[:, self.meshed.slack] = np.arange(self._roots)
        leaving = np.tile(np.logical_xor.reduce(touches[self.meshed.slack]), (count, 1))
        for step in range(self._roots, nodes):
            line = (leaving & closed).argmax(axis=1)
            branch[step] = line + self._live.size * (place[every, first[line]] < 0)
            node[step] = self.lower[branch[step]]
            parent[step] = place[every, self.upper[branch[step]]]
            place[every, node[step]] = step
            leaving ^= touches[node[step]]
        return Trees(node, parent, branch)

    def solve(self, trees: Trees, load_mva: Phasors) -> tuple[Floats, Floats]:
        """Each tree's loss in MW, and by how much it passes its worst limit, in pu or as a share.

        A sweep that has not converged shows falsely low losses, so its loss is infinite.
        """
        places = range(self._roots, len(trees.node))
        up, load = trees.parent_cell, load_mva[trees.node]
        a, b, c, d = (each[trees.branch] for each in (self._a, self._b, self._c, self._d))
        voltage, shunt = self.meshed.idle_voltage[trees.node], self._shunt[trees.node]
        with np.errstate(all="ignore"):
            for _ in range(_SWEEPS):
                before, current = voltage.copy(), (load / voltage).conj() + shunt * voltage
                for place in reversed(places):
                    current.ravel()[up[place]] += (
                        c[place] * voltage[place] + d[place] * current[place]
                    )
                for place in places:
                    upper = voltage.take(up[place])
                    voltage[place] = (upper - b[place] * current[place]) / a[place]
                settled = np.abs(voltage - before).max(axis=0) < _TOLERANCE_PU
                if settled.all():
                    break
            import_mw = (voltage * current.conj())[: self._roots].real.sum(axis=0)
            loss_mw = import_mw - load_mva.real.sum()
            far = (trees.branch + self._live.size) % self.upper.size
            loading = np.maximum(
                np.abs(c * voltage + d * current) * self.share_per_pu[trees.branch],
                np.abs(current) * self.share_per_pu[far],
            )
            size = np.abs(voltage)
            excess = np.maximum.reduce(
                [loading - 1, self.min_pu[trees.node] - size, size - self.max_pu[trees.node]]
            )
            worst = excess[self._roots :].max(axis=0).clip(min=0)
        return np.where(settled, loss_mw, np.inf), np.where(settled, worst, 0)

    def bound(self, trees: Trees, load_mva: Phasors) -> tuple[Floats, Floats]:
        """Lower bounds on the two results of `solve`, for a network that `is_plain`.

        They come from a flow without losses, in which no line carries more towards its loads than
        it really does, and no voltage is lower than it really is.
        """
        up, flow = trees.parent_cell, load_mva[trees.node]
        places = range(self._roots, len(trees.node))
        for place in reversed(places):
            flow.ravel()[up[place]] += flow[place]
        squared = np.abs(self.meshed.idle_voltage[trees.node[: self._roots]]) ** 2
        squared = np.vstack([squared, np.zeros((len(places), flow.shape[1]))])
        loss_mw, excess = np.zeros((2, flow.shape[1]))
        for place in places:
            z, p, q = self.impedance[trees.branch[place]], flow[place].real, flow[place].imag
            squared[place] = np.maximum(
                squared.take(up[place]) - 2 * (z.real * p + z.imag * q), 1e-6
            )
            loss_mw += z.real * (p.clip(min=0) ** 2 + q.clip(min=0) ** 2) / squared[place]
            excess = np.maximum(excess, self.min_pu[trees.node[place]] - np.sqrt(squared[place]))
        return loss_mw, excess

    def _loop_marks(self) -> Ints:
        """For each line, a bit for each basic loop that it lies on."""
        ties = np.flatnonzero(self.start & self.usable)
        if ties.size > 62:
            raise InputError("the network has more than 62 open lines. Remove some of them.")
        marks = np.zeros(self._live.size, np.int64)
        at_node = np.zeros(self.meshed.node_count, np.int64)
        marks[ties] = 1 << np.arange(ties.size)
        for end in (self.upper, self.lower):
            np.bitwise_xor.at(at_node, end[ties], marks[ties])
        for branch in self.trees(self.start[None]).branch[: self._roots - 1 : -1, 0]:
            marks[branch % self._live.size] = at_node[self.lower[branch]]
            at_node[self.upper[branch]] ^= at_node[self.lower[branch]]
        return marks[: self._lines]


def _without_parallels(
    ends: tuple[BranchEnd, BranchEnd], lines: int
) -> tuple[Ints, Phasors, Phasors, Floats]:
    """The branches' nodes by side, and three arrays by end: its own admittance, its mutual one,
    and the share of its limit that 1 pu of current takes.

    Transformers in parallel become one branch. They share its current by their admittances, and
    the first of them to be full sets its limit.
    """
    nodes = np.array([end.node for end in ends])
    rows = np.arange(nodes.shape[1])
    pair = np.where(rows < lines, rows, lines + nodes[0] * (nodes.max() + 1) + nodes[1])
    _, first, group = np.unique(pair, return_index=True, return_inverse=True)
    own, mutual, shares = [], [], np.zeros((2, first.size))
    for side, end in enumerate(ends):
        near, far = (np.ravel(end.current[rows, nodes[each]]) for each in (side, 1 - side))
        own.append(sum_power_by(group, near, first.size))
        mutual.append(sum_power_by(group, far, first.size))
        carried = np.abs(far / np.where(far == 0, 1, mutual[side][group]))
        np.maximum.at(shares[side], group, carried * end.percent_per_pu / 100)
    return nodes[:, first], np.concatenate(own), np.concatenate(mutual), shares.ravel()


def _open(marks: Ints, lines: Ints) -> Ints:
    """The loops that are left when each row opens one line: Gaussian elimination on bits."""
    own = marks[np.arange(lines.size), lines][:, None]
    return np.where(marks & own & -own, marks ^ own, marks)
