"""A network with some of its lines out or derated."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandapower as pp
from pandapower.topology import unsupplied_buses

from gridbazaar.environment.errors import InputError
from gridbazaar.environment.grid.balanced import as_grid
from gridbazaar.environment.grid.grid import Grid
from gridbazaar.environment.grid.powerflow import PowerFlowError, solve_flow
from gridbazaar.environment.grid.switches import close_lines, editable, open_at_an_end, open_lines


@dataclass(frozen=True)
class Fault:
    """Lines, by their indices, that are out, or else rated at `limit_a`."""

    lines: tuple[int, ...]
    limit_a: float | None = None
    restore: bool = False


def with_faults(intact: Grid, faults: Sequence[Fault]) -> Grid:
    """It keeps all the buses, and marks those that lose their supply as `dead`."""
    net = editable(intact.net)
    for fault in sorted(faults, key=lambda fault: -(fault.limit_a or 0)):
        if fault.limit_a is not None:
            net.line.loc[list(fault.lines), "max_i_ka"] = fault.limit_a / 1000
    outages = [fault for fault in faults if fault.limit_a is None]
    failed = [line for fault in outages for line in fault.lines]
    open_lines(net, [line for fault in outages if fault.restore for line in fault.lines])
    while ties := _ties_to_islands(net, intact, failed):
        close_lines(net, [min(ties, key=lambda tie: _strain(net, intact, tie))])
    open_lines(net, failed)
    fed = intact.positions(np.setdiff1d(intact.buses, list(unsupplied_buses(net))))
    if np.unique(intact.node_of_bus[fed]).size <= intact.slack.size:
        raise InputError(
            "the outage cuts off every bus but the substation, which leaves nothing to simulate. "
            "Take out another line, or derate this one."
        )
    return as_grid(net, intact.buses)


def _ties_to_islands(net: pp.pandapowerNet, intact: Grid, failed: list[int]) -> list[int]:
    dead, line, supplied = list(unsupplied_buses(net)), net.line, intact.buses[~intact.dead]
    usable = line.from_bus.isin(supplied) & line.to_bus.isin(supplied) & ~line.index.isin(failed)
    reaching = line.from_bus.isin(dead) != line.to_bus.isin(dead)
    return list(line.index[usable & reaching & (~line.in_service | open_at_an_end(net))])


def _strain(net: pp.pandapowerNet, intact: Grid, tie: int) -> float:
    """The losses in MW with a tie closed, at a light load under which any tie has a solution."""
    net = editable(net)
    close_lines(net, [tie])
    grid = as_grid(net, intact.buses)
    load_mva = 0.1 * grid.by_bus(*intact.nominal_mva("load")) * ~grid.dead
    try:
        flow = solve_flow(grid, grid.by_node(load_mva))
    except PowerFlowError:
        return np.inf
    return float(flow.import_mva.real.sum() - load_mva.real.sum())
