"""The tables of the real flow, and a round's rows in them."""

from dataclasses import replace
from typing import Any

import numpy as np

from gridbazaar.environment.arrays import Phasors
from gridbazaar.environment.grid.network import Network
from gridbazaar.environment.grid.phases.network import PhaseNetwork
from gridbazaar.environment.grid.powerflow import Flow
from gridbazaar.environment.grid.taps import Positions
from gridbazaar.kernel.journal import ROUND, Column, Journal, Labels, Table
from gridbazaar.kernel.phase_tables import declare_phases, record_plan
from gridbazaar.kernel.tables import BUS, BUSES, LINES, TRANSFORMERS

TRANSFORMERS3W = Table(
    "transformers3w",
    "The same as `transformers`, in a network that has some with three windings",
    (
        ROUND,
        Column("transformer3w", "int", "Pandapower's index of the transformer"),
        *TRANSFORMERS.columns[2:],
    ),
)
SWITCHES = Table(
    "switches",
    "What really happened in each switch that has a rating, if any has",
    (
        ROUND,
        Column("switch", "int", "Pandapower's index of the switch"),
        Column("in_service", "bool", "Whether it is closed and energised"),
        Column("loading_percent", "float", "Current as a share of the rating"),
    ),
)
CLOSED_TIES = Table(
    "closed_ties",
    "The lines whose open switches the DSO has closed, in a network that has such lines",
    (ROUND, Column("line", "int", "Pandapower's index of the line")),
)
TAPS = Table(
    "taps",
    "The taps that a controller moves, if any does",
    (
        ROUND,
        Column("element", "text", "`trafo` or `trafo3w`; in OpenDSS `transformer` or `capacitor`"),
        Column("transformer", "int", "The index in that table"),
        Column("start_position", "float", "Where the tap stood while the markets cleared"),
        Column("position", "float", "Where it stood in the real flow"),
    ),
)
VOLTAGE_DEPENDENCE = Table(
    "voltage_dependence",
    "The parts of each bus's load, at 1 pu, that the markets took to vary with the voltage, if any",
    (
        ROUND,
        BUS,
        Column("current_mw", "float", "The part that is proportional to the voltage"),
        Column("current_mvar", "float", "The same for reactive power"),
        Column("impedance_mw", "float", "The part that is proportional to its square"),
        Column("impedance_mvar", "float", "The same for reactive power"),
    ),
)
_CONTROL = Column("control", "text", "The name of the RegControl or the CapControl")

_BY_KIND = {
    table.columns[1].name: table for table in (LINES, TRANSFORMERS, TRANSFORMERS3W, SWITCHES)
}


def declare_flows(journal: Journal, network: Network) -> None:
    """Those of the occasional tables that this network needs."""
    grid = network.real.grid
    journal.declare(*(_BY_KIND[kind] for kind in grid.branches))
    if isinstance(network, PhaseNetwork):
        declare_phases(journal, network)
        if network.positions:
            journal.declare(TAPS, replace(TAPS, columns=(_CONTROL,)))
        return
    needs = (network.ties.size, network.taps.positions, network.dependence)
    for table, need in zip((CLOSED_TIES, TAPS, VOLTAGE_DEPENDENCE), needs, strict=True):
        if need:
            journal.declare(table)


def record_buses(journal: Journal, network: Network, load_mva: Phasors, flow: Flow | None) -> None:
    """`load_mva` is what each bus really drew."""
    grid = network.real.grid
    live = ~grid.dead if grid.any_dead else slice(None)
    journal.add(
        BUSES,
        bus=grid.buses[live],
        p_mw=load_mva.real[live],
        q_mvar=load_mva.imag[live],
        vm_pu=flow.vm_pu[live] if flow else np.nan,
    )


def record_branches(journal: Journal, network: Network, flow: Flow | None) -> None:
    for kind, branches in network.real.grid.branches.items():
        if not branches.index.size:
            continue
        loading_percent, loss_mw = flow.loading_and_loss(branches) if flow else (np.nan, np.nan)
        values: dict[str, Any] = {kind: branches.index, "in_service": branches.in_service}
        values["loading_percent"] = loading_percent
        if kind != "switch":
            values["loss_mw"] = loss_mw
        if kind == "line":
            values["limit_a"] = network.line_limits_a
        journal.add(_BY_KIND[kind], **values)
    if network.closed_ties.size:
        journal.add(CLOSED_TIES, line=network.closed_ties)


def record_taps(journal: Journal, before: Positions, network: Network) -> None:
    after, names = network.positions, {}
    if isinstance(network, PhaseNetwork):
        names = {"control": [each.name for each in network.grid.wiring.feeder.controls]}
    elements, indices = zip(*after, strict=True)
    journal.add(
        TAPS,
        element=Labels(np.arange(len(elements)), elements),
        transformer=np.array(indices),
        start_position=np.array(list(before.values())),
        position=np.array(list(after.values())),
        **names,
    )


def record_dependence(journal: Journal, network: Network) -> None:
    if isinstance(network, PhaseNetwork):
        record_plan(journal, network.grid)
    elif network.dependence:
        grid, (current, impedance) = network.real.grid, network.dependence
        some = ((current != 0) | (impedance != 0)) & ~grid.dead
        journal.add(
            VOLTAGE_DEPENDENCE,
            bus=grid.buses[some],
            current_mw=current.real[some],
            current_mvar=current.imag[some],
            impedance_mw=impedance.real[some],
            impedance_mvar=impedance.imag[some],
        )
