"""The mixed-integer cone model of reconfiguration (Y. Wang et al., 2020, eqs. 47-64), in SCIP.

It is written in branch flows. On a radial network that is the same relaxation as the paper's in
voltage products, and it does not take small losses as differences of large numbers.
"""

import cvxpy as cp
import numpy as np

from gridbazaar.environment.arrays import Bools, Phasors
from gridbazaar.environment.grid.radial import Switchable
from gridbazaar.markets.convex import solve
from gridbazaar.markets.hubs.topology.search import Switching


def plan_by_cones(
    network: Switchable, loads_mva: Phasors, start: Bools, most_changes: int, seconds: float
) -> Switching:
    """Hour by hour, each from the one before. That is optimal unless the switching limit binds."""
    topologies, proved = [start], True
    for load_mva in loads_mva:
        topology, optimal = best_topology(network, load_mva, topologies[-1], most_changes, seconds)
        topologies.append(topology)
        proved &= optimal
    return Switching(np.array(topologies[1:]), "optimal_by_hour" if proved else "time_limit")


def best_topology(
    network: Switchable, load_mva: Phasors, before: Bools, most_changes: int, seconds: float
) -> tuple[Bools, bool]:
    """For a plain network. Also returns whether SCIP proved it."""
    grid, lines = network.meshed, np.flatnonzero(network.usable)
    base_mva = max(float(np.abs(load_mva).sum()), 1e-6)
    load, z, free = load_mva / base_mva, network.impedance[lines] * base_mva, grid.free
    upper, lower = (np.eye(grid.node_count)[end[lines]] for end in (network.upper, network.lower))
    down, up = cp.Variable(lines.size, boolean=True), cp.Variable(lines.size, boolean=True)
    p, q, reach = cp.Variable(lines.size), cp.Variable(lines.size), cp.Variable(lines.size)
    current2, voltage2 = cp.Variable(lines.size, nonneg=True), cp.Variable(grid.node_count)
    closed, sent2 = down + up, upper @ voltage2
    drop = 2 * (cp.multiply(z.real, p) + cp.multiply(z.imag, q)) - cp.multiply(
        np.abs(z) ** 2, current2
    )
    most_pu = np.minimum(1 / np.maximum(network.share_per_pu[lines] * base_mva, 1e-9), 2.0)
    min_pu, max_pu = network.min_pu.copy(), network.max_pu.copy()
    min_pu[grid.slack] = max_pu[grid.slack] = np.abs(grid.idle_voltage[grid.slack])
    parents = lower.T @ down + upper.T @ up
    mismatch = sent2 - lower @ voltage2 - drop
    leeway = (max_pu.max() ** 2 - min_pu.min() ** 2) * (1 - closed)
    was_closed = (~before[lines]).astype(float)
    rules = [
        closed <= 1,
        parents[free] == 1,
        parents[grid.slack] == 0,
        # One parent each still allows a detached loop, so a token must reach every node.
        ((lower - upper).T @ reach)[free] == 1,
        reach <= free.size * down,
        reach >= -free.size * up,
        (lower.T @ (p - cp.multiply(z.real, current2)) - upper.T @ p)[free] == load.real[free],
        (lower.T @ (q - cp.multiply(z.imag, current2)) - upper.T @ q)[free] == load.imag[free],
        mismatch <= leeway,
        mismatch >= -leeway,
        cp.SOC(current2 + sent2, cp.vstack([2 * p, 2 * q, current2 - sent2])),
        *(sign * flow <= 1.5 * closed for flow in (p, q) for sign in (1, -1)),
        current2 <= cp.multiply(most_pu**2, closed),
        voltage2 >= min_pu**2,
        voltage2 <= max_pu**2,
        2 * (was_closed @ (1 - closed)) <= most_changes,
    ]
    problem = cp.Problem(cp.Minimize(1000 * z.real @ current2), rules)
    solve(problem, time=seconds)
    topology = np.ones(before.size, dtype=bool)
    topology[lines] = closed.value < 0.5
    return topology, problem.status == cp.OPTIMAL
