"""What a pandapower network's own loads and generators draw."""

import numpy as np
import pandapower as pp
import pandas as pd

from gridbazaar.environment.arrays import Ints, Phasors
from gridbazaar.environment.errors import InputError
from gridbazaar.environment.grid.grid import GENERATORS, Elements, Grid, column

# Pandapower's tables, by the population of fixed loads that stands for them.
POPULATIONS = {
    "load": ("load", "motor", "asymmetric_load"),
    "sgen": ("sgen", "asymmetric_sgen"),
    "gen": ("gen",),
    "storage": ("storage",),
    "ward": ("ward", "xward"),
}
_PHASES = ["p_a_mw", "p_b_mw", "p_c_mw", "q_a_mvar", "q_b_mvar", "q_c_mvar"]
POWER_COLUMNS = {
    "load": ["p_mw", "q_mvar"],
    "motor": ["pn_mech_mw"],
    "asymmetric_load": _PHASES,
    "sgen": ["p_mw", "q_mvar"],
    "asymmetric_sgen": _PHASES,
    "gen": ["p_mw"],
    "storage": ["p_mw", "q_mvar"],
    "ward": ["ps_mw", "qs_mvar"],
    "xward": ["ps_mw", "qs_mvar"],
}


def read_elements(net: pp.pandapowerNet) -> dict[str, Elements]:
    """The loads and generators that are in service, by population.

    One that draws nothing is left out, unless it holds a voltage.
    """
    in_service, found = net.bus.index[net.bus.in_service], {}
    for population, names in POPULATIONS.items():
        parts = []
        for name in names:
            if len(table := net[name]):
                table = table[table.in_service & table.bus.isin(in_service)]
                power = _power_mva(name, table)
                kept = (power != 0) | (name == "gen")
                parts.append(
                    (np.full(kept.sum(), name), table.index[kept], table.bus[kept], power[kept])
                )
        if any(len(part[0]) for part in parts):
            tables, index, bus, power = map(np.concatenate, zip(*parts, strict=True))
            drawn_mva = -power if population in GENERATORS else power
            found[population] = Elements(tables, index.astype(int), bus.astype(int), drawn_mva)
    return found


def load_buses(grid: Grid) -> Ints:
    """The bus of each load that is in service and supplied, also if it draws nothing."""
    buses = grid.load_buses()
    return buses[np.isin(buses, grid.buses[~grid.dead])]


def _power_mva(name: str, table: pd.DataFrame) -> Phasors:
    values = table[POWER_COLUMNS[name]].to_numpy(float, na_value=np.nan).T
    if name == "motor":
        p_mw = values[0] * table.loading_percent / table.efficiency_percent
        power = p_mw * (1 + 1j * np.sqrt(1 / table.cos_phi**2 - 1))
    elif name == "gen":
        power = values[0]
    else:
        active, reactive = np.split(values, 2)
        power = active.sum(axis=0) + 1j * reactive.sum(axis=0)
    power = np.asarray(power * table.get("scaling", 1.0), dtype=complex)
    if (blank := ~np.isfinite(power)).any():
        needed = ["cos_phi", "efficiency_percent"] * (name == "motor")
        raise InputError(
            f"{name} {table.index[blank][0]} has no {', '.join(POWER_COLUMNS[name] + needed)} or "
            "scaling. Give it a number."
        )
    return power


def voltage_shares(net: pp.pandapowerNet) -> pd.DataFrame:
    """For each bus with a load, its shares of constant `current` and `impedance`, as P + jQ.

    Pandapower takes the plain mean over a bus's loads, whatever their sizes.
    """
    loads = net.load[net.load.in_service & net.user_pf_options.get("voltage_depend_loads", True)]
    shares = {
        name: column(loads, f"const_{letter}_p_percent", 0) / 100
        + 1j * column(loads, f"const_{letter}_q_percent", 0) / 100
        for name, letter in (("current", "i"), ("impedance", "z"))
    }
    total = shares["current"] + shares["impedance"]
    if (over := np.maximum(total.real, total.imag) > 1 + 1e-9).any():
        raise InputError(
            f"load {loads.index[over][0]} has const_z and const_i shares of over 100% in all. "
            "Lower them."
        )
    means = pd.DataFrame(shares, loads.bus.to_numpy(int)).groupby(level=0).mean()
    # Among buses that switches join, the last in this order sets pandapower's shares for all.
    return means.reindex(list(set(net.load.bus))).dropna()
