"""A pandapower network as matrices, for power flows that take microseconds.

Pandapower builds the admittance matrix, so taps, phase shifts, switches and shunts mean here what
they mean there. A node is a set of buses joined by closed switches. Per-unit values are on a base
of 1 MVA, which makes per-unit power read as MW and Mvar.
"""

import copy
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from gridbazaar.environment.arrays import Bools, Floats, Ints, Phasors, sum_power_by
from gridbazaar.environment.errors import InputError

DEFAULT_VM_PU = (0.9, 1.1)

_MODELLED = {"bus", "line", "trafo", "load", "sgen", "shunt", "ext_grid"}


@dataclass(frozen=True)
class BranchEnd:
    """One end of each branch. `current @ voltage` is what flows in there."""

    node: Ints
    current: sparse.csr_array
    percent_per_pu: Floats


@dataclass(frozen=True)
class Branches:
    """The lines or the transformers, in the order of their pandapower table."""

    index: Ints
    names: tuple[str, ...]
    in_service: Bools
    ends: tuple[BranchEnd, BranchEnd]
    max_loading_percent: Floats


class Grid:
    """The supplied part of a network. Arrays "by bus" follow `buses`."""

    def __init__(self, net: pp.pandapowerNet, buses: Ints | None = None) -> None:
        """Those of `buses` that have no supply are `dead`. Nothing may be drawn there."""
        _refuse_unmodelled(net)
        idle = _solve_without_load(net)
        case = idle._ppc["internal"]
        self.net = net
        self.admittance = sparse.csr_array(case["Ybus"]) * float(case["baseMVA"])
        self.node_count: int = self.admittance.shape[0]
        supplied = np.sort(idle.res_bus.index[idle.res_bus.vm_pu.notna()].to_numpy(int))
        self.buses: Ints = supplied if buses is None else buses
        self.dead: Bools = ~np.isin(self.buses, supplied)
        self.node_of_bus: Ints = idle._pd2ppc_lookups["bus"][self.buses]
        self.min_vm_pu = _column(net.bus.loc[self.buses], "min_vm_pu", DEFAULT_VM_PU[0])
        self.max_vm_pu = _column(net.bus.loc[self.buses], "max_vm_pu", DEFAULT_VM_PU[1])
        self.lines = _branches(idle, "line")
        self.transformers = _branches(idle, "trafo")
        self.branches = {"line": self.lines, "transformer": self.transformers}
        """All that has a rating, by the kind of its limit."""

        self.substations = net.ext_grid[net.ext_grid.in_service & net.ext_grid.bus.isin(self.buses)]
        self.slack: Ints = self.node_of_bus[self.positions(self.substations.bus.to_numpy(int))]
        self.node_of_bus[self.dead] = self.slack[0]  # where no limit and no loss depends on it
        if len(set(self.slack)) < len(self.slack):
            raise InputError("two external grids feed one bus. Take one out of service.")
        self.free: Ints = np.setdiff1d(np.arange(self.node_count), self.slack)
        self.free_admittance = self.admittance[self.free][:, self.free].tocoo()
        self.impedance = splu(self.free_admittance.tocsc())
        self.idle_voltage: Phasors = np.array(case["V"], dtype=complex)
        self.idle_voltage[self.free] = -self.impedance.solve(
            self.admittance[self.free][:, self.slack] @ self.idle_voltage[self.slack]
        )

    def positions(self, buses: Ints) -> Ints:
        """Where each bus stands in `self.buses`."""
        first, last = self.buses[0], self.buses[-1]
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

    def substation_limit(self, column: str) -> Floats:
        """`min_p_mw`, `max_q_mvar` and so on for each substation; NaN where there is none."""
        return _column(self.substations, column, np.nan)

    def nominal_mva(self, element: str) -> tuple[Ints, Phasors]:
        """The buses that have a "load" or an "sgen", and the total of those at each."""
        table = self.net[element]
        table = table[table.in_service & table.bus.map(self.net.bus.in_service).astype(bool)]
        if (stranded := table.index[~table.bus.isin(self.buses)]).size:
            raise InputError(
                f"{element} {stranded[0]} is on bus {table.bus[stranded[0]]}, which is cut off "
                "from the substation. Connect the bus, or take one of them out of service."
            )
        power = (table.p_mw + 1j * table.q_mvar) * table.scaling
        if power.isna().any():
            raise InputError(
                f"{element} {power.index[power.isna()][0]} has no p_mw, q_mvar or scaling. "
                "Give it a number."
            )
        totals = power.groupby(table.bus).sum()
        totals = totals[totals != 0]
        return totals.index.to_numpy(int), totals.to_numpy(complex)


def _column(table: pd.DataFrame, name: str, default: float) -> Floats:
    values = table[name].to_numpy(float, na_value=np.nan) if name in table else np.nan
    return np.where(np.isnan(values), np.full(len(table), default), values)


def _refuse_unmodelled(net: pp.pandapowerNet) -> None:
    for name, table in net.items():
        is_element = isinstance(table, pd.DataFrame) and "in_service" in table
        if is_element and name not in _MODELLED and table.in_service.any():
            raise InputError(
                f"the network has '{name}' elements, which gridbazaar does not model. "
                "Take them out of service, or replace them with loads or static generators."
            )
    loads = net.load[net.load.in_service]
    if (dependent := loads.filter(regex="^const_").fillna(0).any(axis=1)).any():
        raise InputError(
            f"load {dependent.idxmax()} depends on voltage, but loads are modelled at constant "
            "power. Set its const_z and const_i shares to 0."
        )
    if not net.ext_grid.in_service.any():
        raise InputError("the network has no external grid in service. Add one at its substation.")


def run_pandapower(net: pp.pandapowerNet, **options: float) -> None:
    """Its usual start is a DC flow, which a line with no reactance does not have."""
    no_reactance = (net.line.in_service & (net.line.x_ohm_per_km == 0)).any()
    if no_reactance:
        reactance = net.line.x_ohm_per_km.copy()
        net.line["x_ohm_per_km"] = reactance.where(reactance != 0, net.line.r_ohm_per_km)
        pp.rundcpp(net, numba=False)
        net.line["x_ohm_per_km"], angles = reactance, net.res_bus.va_degree.fillna(0)
        pp.runpp(net, numba=False, init_va_degree=angles, init_vm_pu="flat", **options)
    else:
        pp.runpp(net, numba=False, **options)


def _solve_without_load(net: pp.pandapowerNet) -> pp.pandapowerNet:
    idle = copy.deepcopy(net)
    idle.load["in_service"] = idle.sgen["in_service"] = False
    try:
        with warnings.catch_warnings(action="ignore"):
            run_pandapower(idle)
    except Exception as error:  # pandapower has no common base for its errors
        raise InputError(
            f"pandapower cannot solve the network even without load ({error}). "
            "pandapower.diagnostic can find the cause."
        ) from None
    if "V" not in idle._ppc["internal"]:
        raise InputError("the network has no bus beyond its substation. Add a line.")
    return idle


def _branches(net: pp.pandapowerNet, element: str) -> Branches:
    table, case = net[element], net._ppc["internal"]
    rows = net._pd2ppc_lookups["branch"].get(element, (0, 0))[0] + np.arange(len(table))
    live: Bools = case["branch_is"][rows]
    case_rows = (np.cumsum(case["branch_is"]) - 1)[rows] * live
    sides = ("from", "to") if element == "line" else ("hv", "lv")

    def end(position: int, side: str, admittance: Any) -> BranchEnd:
        bus_kv = net.bus.vn_kv.loc[table[f"{side}_bus"]].to_numpy(float)
        if element == "line":
            rated_mva = np.sqrt(3) * bus_kv * _column(table, "max_i_ka", np.inf)
        else:
            rated_mva = _column(table, "sn_mva", np.inf) * bus_kv / table[f"vn_{side}_kv"].values
        rated_mva = rated_mva * _column(table, "df", 1) * _column(table, "parallel", 1)
        if (unusable := live & (rated_mva <= 0)).any():
            raise InputError(
                f"{element} {table.index[unusable][0]} is rated at zero. "
                "Give it a rating, or NaN for none."
            )
        current = sparse.csr_array(admittance)[case_rows].multiply(live[:, None] * case["baseMVA"])
        node = case["branch"][case_rows, position].real.astype(int)
        return BranchEnd(node, current.tocsr(), 100 / np.where(live, rated_mva, np.inf))

    pairs = zip(table[f"{sides[0]}_bus"], table[f"{sides[1]}_bus"], strict=True)
    return Branches(
        index=table.index.to_numpy(int),
        names=tuple(f"{first}-{second}" for first, second in pairs),
        in_service=live,
        ends=(end(0, sides[0], case["Yf"]), end(1, sides[1], case["Yt"])),
        max_loading_percent=_column(table, "max_loading_percent", 100.0),
    )
