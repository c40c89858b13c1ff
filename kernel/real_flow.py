"""The AC power flow of what the devices really did."""

import numpy as np

from gridbazaar.environment.arrays import Phasors
from gridbazaar.environment.grid.breaches import breaches
from gridbazaar.environment.grid.powerflow import Flow, PowerFlowError
from gridbazaar.kernel.flow_tables import record_flow, record_taps
from gridbazaar.kernel.model import Model
from gridbazaar.kernel.tables import FEEDER


def solve_real_flow(model: Model) -> float:
    """Record the round's flows, and return the import in MW."""
    network, journal = model.environment.network, model.journal
    grid, taps_before = network.real.grid, dict(network.taps.positions)
    load_mva = np.zeros(grid.buses.size, dtype=np.complex128)
    for each in model.populations.values():
        load_mva += grid.by_bus(each.bus, (each.power_kw + 1j * each.reactive_kvar) / 1000)
    flow = None
    try:
        flow, rested = network.solve(load_mva)
        load_mva = load_mva + _holding_mva(flow)
        if not rested:
            journal.event("taps_unsettled", "a tap controller hunts; its last position holds")
    except PowerFlowError as error:
        journal.event("power_flow_failed", f"{error}; the round is settled without losses")
    record_flow(journal, network, load_mva, flow)
    if taps_before:
        record_taps(journal, taps_before, network.taps.positions)

    load_mw = float(load_mva.real.sum())
    unserved_mw = model.unserved_kw / 1000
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
    for words in breaches(network.real, flow).values():
        journal.event("limit_exceeded", words)
    return total.real


def _holding_mva(flow: Flow) -> Phasors | float:
    """By bus, what generators draw to hold their voltages. Those of one node share it equally."""
    grid = flow.grid
    if "gen" not in grid.elements:
        return 0.0
    buses = grid.elements["gen"].bus
    buses = buses[~grid.dead[grid.positions(buses)]]
    nodes = grid.node_of_bus[grid.positions(buses)]
    return grid.by_bus(buses, -1j * flow.supplied_mva.imag[nodes] / np.bincount(nodes)[nodes])
