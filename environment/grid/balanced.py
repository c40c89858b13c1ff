"""A pandapower network as a `Grid`.

Pandapower builds the admittance matrix, so taps, phase shifts, switches and shunts mean here what
they mean there.
"""

import copy
import warnings
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from scipy import sparse

from gridbazaar.environment.arrays import Bools, Ints
from gridbazaar.environment.errors import InputError
from gridbazaar.environment.grid.grid import (
    DEFAULT_VM_PU,
    BranchEnd,
    Branches,
    Grid,
    Nodes,
    column,
)

_MODELLED = {"bus", "line", "trafo", "load", "sgen", "shunt", "ext_grid", "gen"}


def as_grid(net: pp.pandapowerNet, buses: Ints | None = None) -> Grid:
    """Those of `buses` that have no supply are `dead`."""
    _refuse_unmodelled(net)
    idle = _solve_without_load(net)
    case, lookup = idle._ppc["internal"], idle._pd2ppc_lookups["bus"]
    admittance = sparse.csr_array(case["Ybus"]) * float(case["baseMVA"])
    supplied = np.sort(idle.res_bus.index[idle.res_bus.vm_pu.notna()].to_numpy(int))
    buses = supplied if buses is None else buses
    dead = ~np.isin(buses, supplied)
    substations = net.ext_grid[net.ext_grid.in_service & net.ext_grid.bus.isin(buses)]
    slack = lookup[substations.bus.to_numpy(int)]
    if len(set(slack)) < len(slack):
        raise InputError("two external grids feed one bus. Take one out of service.")
    none = np.zeros(admittance.shape[0], dtype=complex)
    return Grid(
        net=net,
        nodes=Nodes(admittance, slack),
        slack_voltage=np.array(case["V"][slack], dtype=complex),
        substations=substations,
        held=case["pv"].astype(int),
        held_vm_pu=np.abs(case["V"][case["pv"]]),
        current_mva=none,
        impedance_mva=none,
        buses=buses,
        dead=dead,
        node_of_bus=np.where(dead, slack[0], lookup[buses]),  # no limit or loss depends on it there
        min_vm_pu=column(net.bus.loc[buses], "min_vm_pu", DEFAULT_VM_PU[0]),
        max_vm_pu=column(net.bus.loc[buses], "max_vm_pu", DEFAULT_VM_PU[1]),
        branches={"line": _branches(idle, "line"), "transformer": _branches(idle, "trafo")},
    )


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
            rated_mva = np.sqrt(3) * bus_kv * column(table, "max_i_ka", np.inf)
        else:
            rated_mva = column(table, "sn_mva", np.inf) * bus_kv / table[f"vn_{side}_kv"].values
        rated_mva = rated_mva * column(table, "df", 1) * column(table, "parallel", 1)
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
        max_loading_percent=column(table, "max_loading_percent", 100.0),
    )
