"""A network with some of its lines out or derated."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandapower as pp
from pandapower.topology import unsupplied_buses

from gridbazaar.environment.arrays import Ints
from gridbazaar.environment.errors import InputError
from gridbazaar.environment.grid.balanced import as_grid
from gridbazaar.environment.grid.grid import Grid
from gridbazaar.environment.grid.powerflow import PowerFlowError, solve_flow
from gridbazaar.environment.grid.switches import close_lines, editable, open_at_an_end, open_lines


@dataclass(frozen=True)
class Fault:
    """Lines, by their indices, that are out, or else rated at `limit_a`.

    `restore` says whether ties may feed the buses that an outage cuts off.
    """

    lines: tuple[int, ...]
    limit_a: float | None = None
    restore: bool = False


def with_faults(intact: Grid, faults: Sequence[Fault]) -> Grid:
    """The grid with those faults, and with ties closed to feed around the outages.

    It keeps all the buses, and marks those that lose their supply as `dead`.
    """
    net = editable(intact.net)
    for fault in sorted(faults, key=lambda fault: -(fault.limit_a or 0)):
        if fault.limit_a is not None:
            net.line.loc[list(fault.lines), "max_i_ka"] = fault.limit_a / 1000
    outages = [fault for fault in faults if fault.limit_a is None]
    failed = [line for fault in outages for line in fault.lines]
    open_lines(net, failed)
    wanted = np.setdiff1d(intact.buses[~intact.dead], list(_left_dead(intact.net, outages)))
    while ties := _ties_to_islands(net, wanted, failed):
        close_lines(net, [min(ties, key=lambda tie: _strain(net, intact, tie))])
    fed = intact.positions(np.setdiff1d(intact.buses, list(unsupplied_buses(net))))
    if np.unique(intact.node_of_bus[fed]).size <= intact.slack.size:
        raise InputError(
            "the outage cuts off every bus but the substation, which leaves nothing to simulate. "
            "Take out another line, or derate this one."
        )
    return as_grid(net, intact.buses)


def _left_dead(net: pp.pandapowerNet, outages: Sequence[Fault]) -> set[int]:
    """The buses that no tie may feed. For a bus behind two outages, the nearer one decides."""

    def cut_off_by(*faults: Fault) -> set[int]:
        opened = editable(net)
        open_lines(opened, [line for fault in faults for line in fault.lines])
        return set(unsupplied_buses(opened))

    if not (unrestored := [fault for fault in outages if not fault.restore]):
        return set()
    dead, behind = cut_off_by(*unrestored), {fault: cut_off_by(fault) for fault in outages}
    for fault in sorted(outages, key=lambda fault: (-len(behind[fault]), fault.restore)):
        dead = dead - behind[fault] if fault.restore else dead | behind[fault]
    return dead


def _ties_to_islands(net: pp.pandapowerNet, wanted: Ints, failed: list[int]) -> list[int]:
    """The open lines between two `wanted` buses, of which just one has a supply."""
    dead, line = list(unsupplied_buses(net)), net.line
    usable = line.from_bus.isin(wanted) & line.to_bus.isin(wanted) & ~line.index.isin(failed)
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
