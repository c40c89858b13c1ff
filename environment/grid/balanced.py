"""A pandapower network as a `Grid`.

Pandapower builds the admittance matrix, so taps, phase shifts, switches and shunts mean here what
they mean there.
"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.pypower.idx_bus import BASE_KV
from scipy import sparse

from gridbazaar.environment.arrays import Bools, Floats, Ints
from gridbazaar.environment.errors import InputError
from gridbazaar.environment.grid.elements import read_elements
from gridbazaar.environment.grid.grid import (
    DEFAULT_VM_PU,
    BranchEnd,
    Branches,
    Grid,
    Nodes,
    column,
)
from gridbazaar.environment.grid.switches import editable, open_at_an_end

TABLE_OF_KIND = {
    "line": "line",
    "transformer": "trafo",
    "transformer3w": "trafo3w",
    "switch": "switch",
}
WINDINGS = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}


def as_grid(net: pp.pandapowerNet, buses: Ints | None = None) -> Grid:
    """The grid of those `buses`, among which any that has no supply is marked as `dead`.

    By default it has every bus with a supply, a load or a generator.
    """
    if not net.ext_grid.in_service.any():
        raise InputError("the network has no external grid in service. Add one at its substation.")
    case, elements = _Case(net), read_elements(net)
    if buses is None:
        buses = np.unique(np.concatenate([case.supplied, *(e.bus for e in elements.values())]))
    dead = ~np.isin(buses, case.supplied)
    substations = net.ext_grid[net.ext_grid.in_service & net.ext_grid.bus.isin(case.supplied)]
    slack = case.node_of[substations.bus.to_numpy(int)]
    none = np.zeros(case.admittance.shape[0], dtype=complex)
    branches = {kind: case.branches(table) for kind, table in TABLE_OF_KIND.items()}
    grid = Grid(
        net=net,
        nodes=Nodes(case.admittance, slack),
        slack_voltage=case.voltage[slack],
        substations=substations,
        held=case.held,
        held_vm_pu=np.abs(case.voltage[case.held]),
        current_mva=none,
        impedance_mva=none,
        buses=buses,
        dead=dead,
        node_of_bus=np.where(dead, slack[0], case.node_of[buses]),  # where it changes no flow
        min_vm_pu=column(net.bus.loc[buses], "min_vm_pu", DEFAULT_VM_PU[0]),
        max_vm_pu=column(net.bus.loc[buses], "max_vm_pu", DEFAULT_VM_PU[1]),
        branches={
            kind: each
            for kind, each in branches.items()
            if each.index.size or kind in ("line", "transformer")
        },
        elements=elements,
    )
    try:
        if np.isfinite(grid.idle_voltage).all():
            return grid
    except RuntimeError:
        pass
    raise _unsolvable("its admittance matrix is singular, or has a blank in it")


def two_ports(net: pp.pandapowerNet) -> tuple[BranchEnd, BranchEnd]:
    """The two ends of every branch between two nodes of `as_grid`: lines first, then the rest.

    Here 100 percent is the tightest limit on an end, be it its own or that of a switch.
    """
    case = _Case(net)
    for table in TABLE_OF_KIND.values():
        case.branches(table)  # which fills in `most_ka`
    rows = np.union1d(case.rows("line"), np.flatnonzero(case.live))
    first, second = (case.end(rows, side, case.most_ka[side, rows]) for side in (0, 1))
    return first, second


def _unsolvable(cause: object) -> InputError:
    return InputError(
        f"pandapower cannot solve the network even without load ({cause}). "
        "pandapower.diagnostic can find the cause."
    )


class _Case:
    """Pandapower's internal matrices.

    A "row" is one of its branches, which has two ends. A three-winding transformer has three rows.
    """

    def __init__(self, net: pp.pandapowerNet) -> None:
        self._net, started = net, editable(net)
        started.load["in_service"] = False
        started["user_pf_options"] = {**net.user_pf_options, "voltage_depend_loads": False}
        try:
            with warnings.catch_warnings(action="ignore"):
                # Any start meets this tolerance, so it builds the matrices and solves nothing.
                pp.runpp(started, numba=False, init="flat", tolerance_mva=np.inf)
        except Exception as error:  # pandapower has no common base for its errors
            raise _unsolvable(error) from None
        case, self._lookups = started._ppc["internal"], started._pd2ppc_lookups
        if "V" not in case:
            raise InputError("the network has no bus beyond its substation. Add a line.")
        base_mva = float(case["baseMVA"])
        self.admittance = sparse.csr_array(case["Ybus"]) * base_mva
        self.voltage, self.held = np.array(case["V"], dtype=complex), case["pv"].astype(int)
        self.supplied = np.sort(started.res_bus.index[started.res_bus.vm_pu.notna()].to_numpy(int))
        self.node_of: Ints = self._lookups["bus"]
        self.live: Bools = case["branch_is"]
        self.most_ka = np.full((2, self.live.size), np.inf)
        """By side and row, the tightest limit among the `branches` that have been made."""
        self._place = np.cumsum(self.live) - 1
        self._currents = sparse.csr_array(sparse.vstack([case["Yf"], case["Yt"]])) * base_mva
        self._nodes = case["branch"][:, :2].real.astype(int)
        self._node_kv = case["bus"][:, BASE_KV].real
        self._bus_switches = net.switch.index[np.flatnonzero(started._impedance_bb_switches)]

    def rows(self, table: str) -> Ints:
        return np.arange(*self._lookups["branch"].get(table, (0, 0)))

    def end(self, rows: Ints, side: Ints | int, rated_ka: Floats | float) -> BranchEnd:
        live = self.live[rows]
        place = self._place[rows] * live
        current = self._currents[place + side * len(self._nodes)].multiply(live[:, None])
        node = self._nodes[place, side]
        rated_mva = np.sqrt(3) * self._node_kv[node] * np.where(live, rated_ka, np.inf)
        return BranchEnd(node, current.tocsr(), 100 / rated_mva)

    def branches(self, name: str) -> Branches:
        table = self._net[name]
        if name == "switch":
            return self._switches(table[np.isfinite(column(table, "in_ka", np.inf))])
        rows, share = self.rows(name), column(table, "df", 1) * column(table, "parallel", 1)
        if name == "line":
            sides: tuple[str, ...] = ("from", "to")
            ends = [(rows, side, column(table, "max_i_ka", np.inf) * share) for side in (0, 1)]
        else:
            sides, ends = WINDINGS[name], []
            parts = np.split(rows, 3) if name == "trafo3w" else [rows, rows]
            for side, part in zip(sides, parts, strict=True):
                mva = column(table, f"sn_{side}_mva" if name == "trafo3w" else "sn_mva", np.inf)
                rated_ka = share * mva / np.sqrt(3) / table[f"vn_{side}_kv"].to_numpy(float)
                ends.append((part, int(side != "hv"), rated_ka))
        branches = self._described(name, table, [table[f"{side}_bus"] for side in sides], ends)
        if name == "line":
            return replace(branches, in_service=branches.in_service & ~open_at_an_end(self._net))
        return branches

    def _switches(self, table: pd.DataFrame) -> Branches:
        """As in pandapower, a switch on a line carries the larger of the line's two currents."""
        net, found = self._net, []
        for index, bus, element, kind in table[["bus", "element", "et"]].itertuples():
            if kind == "b" and index in self._bus_switches:
                found.append((self.rows("switch")[self._bus_switches.get_loc(index)], 0, 1))
            elif kind == "b":
                found.append((-1, 0, 0))
            elif kind == "l":
                found.append((self.rows("line")[net.line.index.get_loc(element)], 0, 1))
            else:
                name = "trafo" if kind == "t" else "trafo3w"
                winding = [net[name][f"{side}_bus"][element] for side in WINDINGS[name]].index(bus)
                place = net[name].index.get_loc(element) + (kind == "t3") * winding * len(net[name])
                found.append((self.rows(name)[place], min(winding, 1), min(winding, 1)))
        rows, *sides = np.array(found, dtype=int).reshape(-1, 3).T
        closed = table.closed.to_numpy(bool) & (rows >= 0)
        rated_ka = np.where(closed, column(table, "in_ka", np.inf), np.inf)
        switches = self._described(
            "switch", table, [table.bus], [(rows, s, rated_ka) for s in sides]
        )
        return replace(switches, in_service=switches.in_service & closed)

    def _described(
        self, name: str, table: pd.DataFrame, buses: list[pd.Series], ends: list[Any]
    ) -> Branches:
        live = np.any([self.live[rows] for rows, _, _ in ends], axis=0)
        if (unusable := live & np.any([rated_ka <= 0 for _, _, rated_ka in ends], axis=0)).any():
            raise InputError(
                f"{name} {table.index[unusable][0]} is rated at zero. "
                "Give it a rating, or NaN for none."
            )
        most_percent = column(table, "max_loading_percent", 100.0)
        for rows, side, rated_ka in ends:
            np.fmin.at(self.most_ka, (side, rows), rated_ka * most_percent.clip(min=1e-6) / 100)
        return Branches(
            index=table.index.to_numpy(int),
            names=tuple("-".join(map(str, each)) for each in zip(*buses, strict=True)),
            in_service=live,
            ends=tuple(self.end(*each) for each in ends),
            max_loading_percent=most_percent,
        )
