"""The AC power flow of what the devices really did."""

import numpy as np

from gridbazaar.environment.grid.powerflow import Flow, PowerFlowError, solve_flow
from gridbazaar.kernel.population import World
from gridbazaar.kernel.tables import BUSES, FEEDER, LINES, TRANSFORMERS
from gridbazaar.markets.roles import Traders

_EXCESS_SHARE = 0.001
_EXCESS_FLOOR = 1e-5  # for a limit of zero, such as a ban on export


def solve_real_flow(world: World) -> float:
    """Record the round's flows, and return the import in MW."""
    grid, journal = world.environment.grid, world.journal
    load_mva = np.zeros(grid.buses.size, dtype=np.complex128)
    for population in world.populations.values():
        load_mva += grid.by_bus(population.bus, population.drawn_kva / 1000)
    load_mw = float(load_mva.real.sum())
    flow = None
    try:
        flow = solve_flow(grid, grid.by_node(load_mva))
    except PowerFlowError as error:
        journal.event("power_flow_failed", f"{error}; the round is settled without losses")

    live = ~grid.dead
    journal.add(
        BUSES,
        bus=grid.buses[live],
        p_mw=load_mva.real[live],
        q_mvar=load_mva.imag[live],
        vm_pu=flow.vm_pu[live] if flow else np.nan,
    )
    ratings = {"limit_a": 1000 * grid.net.line.max_i_ka.to_numpy(float)}
    for table, branches, more in (
        (LINES, grid.lines, ratings),
        (TRANSFORMERS, grid.transformers, {}),
    ):
        journal.add(
            table,
            **{table.columns[1].name: branches.index},
            in_service=branches.in_service,
            loading_percent=flow.loading_percent(branches) if flow else np.nan,
            loss_mw=flow.loss_mw(branches) if flow else np.nan,
            **more,
        )
    unserved_mw = sum(each.unserved_kw for each in world.of_kind(Traders)) / 1000
    if flow is None:
        journal.add(FEEDER, solved=False, import_mw=load_mw, unserved_mw=unserved_mw)
        return load_mw
    total = complex(flow.import_mva.sum())
    journal.add(
        FEEDER,
        solved=True,
        import_mw=total.real,
        import_mvar=total.imag,
        loss_mw=total.real - load_mw,
        unserved_mw=unserved_mw,
    )
    _report_excess(world, flow)
    return total.real


def _report_excess(world: World, flow: Flow) -> None:
    """One event for each kind of limit, which names the worst case."""
    limits = world.environment.limits
    excess = limits.excess(flow)
    broken = np.flatnonzero(excess > _EXCESS_SHARE * np.abs(limits.bound) + _EXCESS_FLOOR)
    for kind in sorted({limits.rows[row].kind for row in broken}):
        rows = [row for row in broken if limits.rows[row].kind == kind]
        worst = max(rows, key=lambda row: excess[row])
        limit, others = limits.rows[worst], len({limits.rows[row].element for row in rows}) - 1
        world.journal.event(
            "limit_exceeded",
            f"{limit.name} is {limit.bound + limit.sign * excess[worst]:.4g} {limit.unit} "
            f"against a limit of {limit.bound:g}" + (f", with {others} more" if others else ""),
        )
