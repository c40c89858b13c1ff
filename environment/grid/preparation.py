"""Brings a pandapower network into the form that is simulated, stored and audited.

Each step changes the network in place, and yields a notice of what a user should know.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gridbazaar.environment.errors import InputError
from gridbazaar.environment.grid.elements import POWER_COLUMNS
from gridbazaar.environment.grid.grid import column
from gridbazaar.environment.grid.switches import behind_open_switches
from gridbazaar.environment.grid.taps import keep_tap_controllers

SUBSTATION_LIMITS = ["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]

_PASSIVE = ("bus", "line", "trafo", "trafo3w", "impedance", "shunt")
_MODELLED = {*POWER_COLUMNS, *_PASSIVE, "ext_grid", "controller"}
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
# These options say what the network is. The others say how to solve it, or what to report.
_MODEL_OPTIONS = {
    "calculate_voltage_angles",
    "consider_line_temperature",
    "neglect_open_switch_branches",
    "switch_rx_ratio",
    "trafo3w_losses",
    "trafo_model",
    "voltage_depend_loads",
}
_SWITCH_DROP_PU = 2e-7  # at its rated current


def prepare(net: pp.pandapowerNet) -> list[str]:
    steps = (
        _mend_switches,
        _refuse_blanks,
        keep_model_options,
        keep_tap_controllers,
        _replace_converters,
        _refuse_unmodelled,
        _clear_zero_ratings,
        _fuse_ideal_lines,
        _open_up_rated_switches,
        _unite_sources,
        _mention_elements,
    )
    return [notice for step in steps for notice in step(net) or ()]


def listed(items: Iterable[Any], most: int = 10) -> str:
    words = list(map(str, items))
    return ", ".join(words[:most]) + (f" and {len(words) - most:,} more" * (len(words) > most))


def keep_model_options(net: pp.pandapowerNet) -> list[str]:
    options = net.get("user_pf_options") or {}
    net["user_pf_options"] = {k: v for k, v in options.items() if k in _MODEL_OPTIONS}
    if dropped := sorted(options.keys() - _MODEL_OPTIONS):
        return [f"the network's saved power-flow options {listed(dropped)} are not applied"]
    return []


def _ideal_switches(switch: pd.DataFrame) -> pd.Series:
    """Whether each is a closed switch of no impedance between two buses."""
    return (switch.et == "b") & switch.closed & ~(column(switch, "z_ohm", 0) > 0)


def _groups_of_buses(net: pp.pandapowerNet) -> pd.Series:
    """By bus, a number that it shares with those to which ideal switches join it."""
    switch, buses = net.switch, net.bus.index
    ideal = switch[_ideal_switches(switch)]
    ends = np.array([buses.get_indexer(ideal.bus), buses.get_indexer(ideal.element)])
    ends = ends[:, net.bus.in_service.to_numpy(bool)[ends].all(axis=0)]
    graph = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(len(buses),) * 2)
    return pd.Series(connected_components(graph, directed=False)[1], buses)


def _mend_switches(net: pp.pandapowerNet) -> Iterator[str]:
    switch, needed = net.switch, ["bus", "element", "et", "closed"]
    if (blank := switch[needed[:3]].replace("", None).isna().all(axis=1)).any():
        yield f"the switch table's blank rows are left out: {listed(switch.index[blank])}"
        switch = switch[~blank]
    for name in needed:
        if (missing := switch[name].isna()).any():
            raise InputError(f"switch {missing.idxmax()} has no '{name}'. Fill it in, or drop it.")
    if (odd := ~switch.et.isin(_SWITCHED)).any():
        raise InputError(f"switch {odd.idxmax()} has an unknown 'et'. Give b, l, t or t3.")
    for kind, name in _SWITCHED.items():
        if (lost := (switch.et == kind) & ~switch.element.isin(net[name].index)).any():
            raise InputError(
                f"switch {lost.idxmax()} is on {name} {switch.element[lost.idxmax()]}, which the "
                "network does not have. Correct it, or drop it."
            )
    net["switch"] = switch.astype({"bus": int, "element": int, "closed": bool})


def _refuse_blanks(net: pp.pandapowerNet) -> None:
    for name in sorted(_MODELLED | {"switch"}):
        table = net[name]
        if "in_service" in table and table.in_service.dtype != bool:
            if (blank := table.in_service.isna()).any():
                raise InputError(
                    f"{name} {blank.idxmax()} has no 'in_service'. Fill it in, or drop it."
                )
            table["in_service"] = table.in_service.astype(bool)
        for key in table.columns.intersection(_BUS_COLUMNS) if name != "bus" else ():
            if (lost := ~table[key].isin(net.bus.index) & table.get("in_service", True)).any():
                raise InputError(
                    f"{name} {lost.idxmax()} has the {key} {table[key][lost.idxmax()]}, which the "
                    "network does not have. Correct it, or drop it."
                )


def _replace_converters(net: pp.pandapowerNet) -> Iterator[str]:
    """Replace DC lines and compensators with generators that hold a voltage, or with shunts."""
    for line in net.dcline[net.dcline.in_service].itertuples():
        sent_mw = abs(line.p_mw)
        powers_mw = -sent_mw, sent_mw * (1 - line.loss_percent / 100) - line.loss_mw
        from_mw, to_mw = powers_mw if line.p_mw > 0 else powers_mw[::-1]
        pp.create_gen(net, line.from_bus, from_mw, line.vm_from_pu)
        pp.create_gen(net, line.to_bus, to_mw, line.vm_to_pu)
        yield f"dcline {line.Index} acts as a generator at each end, which holds the voltage there"
    net.dcline["in_service"] = False
    for svc in net.svc[net.svc.in_service].itertuples():
        if svc.controllable:
            pp.create_gen(net, svc.bus, 0.0, svc.set_vm_pu)
        else:
            angle = np.deg2rad(svc.thyristor_firing_angle_degree)
            siemens = (2 * (np.pi - angle) + np.sin(2 * angle)) / (np.pi * svc.x_l_ohm)
            pp.create_shunt(
                net, svc.bus, net.bus.vn_kv[svc.bus] ** 2 * (siemens + 1 / svc.x_cvar_ohm)
            )
        kind = "generator that holds its voltage" if svc.controllable else "shunt"
        yield f"svc {svc.Index} acts as a {kind}"
    net.svc["in_service"] = False
    for ssc in net.ssc[net.ssc.in_service & net.ssc.controllable].itertuples():
        pp.create_gen(net, ssc.bus, 0.0, ssc.set_vm_pu)
        net.ssc.loc[ssc.Index, "in_service"] = False
        yield f"ssc {ssc.Index} acts as a generator that holds its voltage, with no loss of its own"


def _refuse_unmodelled(net: pp.pandapowerNet) -> None:
    for name, table in net.items():
        is_element = isinstance(table, pd.DataFrame) and "in_service" in table
        if is_element and name not in _MODELLED and table.in_service.any():
            raise InputError(
                f"the network has '{name}' elements, which gridbazaar does not model. "
                "Take them out of service, or replace them with loads or generators."
            )


def _clear_zero_ratings(net: pp.pandapowerNet) -> Iterator[str]:
    for name, plural, key in (("line", "lines", "max_i_ka"), ("switch", "switches", "in_ka")):
        if (zero := column(net[name], key, np.nan) == 0).any():
            net[name].loc[zero, key] = np.nan
            yield f"{plural} {listed(net[name].index[zero])} are rated at 0, taken as no rating"


def _fuse_ideal_lines(net: pp.pandapowerNet) -> Iterator[str]:
    """Pandapower cannot solve a line of zero impedance, so a closed one becomes a switch.

    An open one stays a line, with next to no impedance, since it is a tie that the DSO may close.
    """
    line = net.line
    ideal = np.hypot(line.r_ohm_per_km, line.x_ohm_per_km) * line.length_km < 1e-7
    closed = line.in_service & ~line.index.isin(behind_open_switches(net))
    if (fused := ideal & closed).any():
        for index in line.index[fused]:
            pp.create_switch(net, line.from_bus[index], line.to_bus[index], "b")
        line.loc[fused, "in_service"] = False
        line.loc[fused, ["length_km", "x_ohm_per_km"]] = 1.0  # pandapower divides by it even so
        lines = listed(line.index[fused])
        yield f"lines {lines} have no impedance, and act as switches with no limit"
    if (ties := ideal & ~closed).any():
        phase_kv = line.from_bus[ties].map(net.bus.vn_kv) / np.sqrt(3)
        line.loc[ties, "length_km"] = 1.0
        line.loc[ties, ["r_ohm_per_km", "c_nf_per_km", "g_us_per_km"]] = 0.0
        line.loc[ties, "x_ohm_per_km"] = _SWITCH_DROP_PU * phase_kv
        yield (
            f"ties {listed(line.index[ties])} have no impedance, so each is given one that drops "
            f"{_SWITCH_DROP_PU:g} pu at 1 kA"
        )


def _open_up_rated_switches(net: pp.pandapowerNet) -> Iterator[str]:
    """Give each rated switch a tiny impedance, without which its current cannot be known."""
    switch, rated_ka = net.switch, column(net.switch, "in_ka", np.inf)
    if (chosen := _ideal_switches(switch) & (rated_ka > 0) & np.isfinite(rated_ka)).any():
        phase_kv = net.bus.vn_kv[switch.bus[chosen]].to_numpy() / np.sqrt(3)
        switch.loc[chosen, "z_ohm"] = _SWITCH_DROP_PU * phase_kv / rated_ka[chosen]
        yield (
            f"switches {listed(switch.index[chosen])} have a rating and no impedance, so each is "
            f"given one that drops {_SWITCH_DROP_PU:g} pu at its rated current"
        )


def _unite_sources(net: pp.pandapowerNet) -> Iterator[str]:
    """Leave exactly one external grid at each node that has any, or that has a slack generator.

    Any other generator at such a node cannot hold the voltage, and becomes an `sgen`.
    """
    group, gen = _groups_of_buses(net), net.gen
    for index, row in gen[gen.in_service & gen.slack.eq(True)].iterrows():
        beside = net.ext_grid[
            net.ext_grid.in_service & (net.ext_grid.bus.map(group) == group[row.bus])
        ]
        angle = beside.va_degree.iloc[0] if len(beside) else 0.0
        limits = row.reindex(SUBSTATION_LIMITS).dropna()
        pp.create_ext_grid(net, row.bus, row.vm_pu, angle, **limits)
        gen.loc[index, "in_service"] = False
        yield f"gen {index} is a slack, so it acts as a substation, at the wholesale price"
    grids = net.ext_grid[net.ext_grid.in_service]
    for _, rows in grids.groupby(grids.bus.map(group)):
        if len(rows) == 1:
            continue
        if np.ptp(rows[["vm_pu", "va_degree"]].to_numpy(float), axis=0).max() > 1e-9:
            raise InputError(
                f"external grids {listed(rows.index)} feed one bus at different voltages. "
                "Give them the same, or take one out of service."
            )
        limits = rows.columns.intersection(SUBSTATION_LIMITS)
        net.ext_grid.loc[rows.index[0], limits] = rows[limits].astype(float).sum(skipna=False)
        net.ext_grid.loc[rows.index[1:], "in_service"] = False
        yield f"external grids {listed(rows.index)} feed one bus, and act as one substation"
    for index, row in gen[
        gen.in_service & gen.bus.map(group).isin(grids.bus.map(group))
    ].iterrows():
        profile = row.reindex(["profile"]).dropna()
        pp.create_sgen(net, row.bus, row.p_mw, scaling=row.scaling, **profile)
        gen.loc[index, "in_service"] = False
        yield f"gen {index} is at a substation, which holds the voltage, so it acts as an sgen"


def _mention_elements(net: pp.pandapowerNet) -> Iterator[str]:
    for name in ("asymmetric_load", "asymmetric_sgen"):
        if count := net[name].in_service.sum():
            yield f"the flow is balanced, so the phases of each {name} are summed ({count} in all)"
    loads = net.load[net.load.in_service & ~net.load.bus.map(net.bus.in_service).astype(bool)]
    if len(loads):
        yield f"loads {listed(loads.index)} are on buses that are out of service, and are left out"
