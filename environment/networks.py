"""Pandapower networks: the bundled ones, the user's files, and limits set by a scenario."""

import json
from collections.abc import Mapping

import numpy as np
import pandapower as pp
import pandas as pd

from gridbazaar.environment.errors import InputError, located
from gridbazaar.environment.sources import bundled_file, user_file
from gridbazaar.environment.text import read_text

UNRATED_KA = 99_999.0  # pandapower's mark for a line with no rating


def load_network(source: str) -> pp.pandapowerNet:
    if source == "tpc84":
        return _tpc84()
    if source == "ieee33":
        from pandapower.networks import case33bw

        return case33bw()
    path = user_file("grid", source)
    with located(source):
        text = read_text(path)
        remedy = "Save the network with pandapower.to_json."
        try:
            json.loads(text)
            net = pp.from_json_string(text, convert=True)
        except Exception as error:  # pandapower raises whatever its decoder happens to meet
            raise InputError(f"is not a pandapower JSON file ({error}). {remedy}") from None
        if not isinstance(net, pp.pandapowerNet) or not isinstance(net.bus, pd.DataFrame):
            raise InputError(f"holds no pandapower network. {remedy}")
        return net


def rate_lines(net: pp.pandapowerNet, limits_a: Mapping[str, float]) -> None:
    """Set the current limit of the lines between pairs of buses, each written like "65-66"."""
    for ends, limit_a in limits_a.items():
        first, _, second = (end.strip() for end in ends.partition("-"))
        from_bus, to_bus = net.line.from_bus.astype(str), net.line.to_bus.astype(str)
        joins = (from_bus == first) & (to_bus == second) | (from_bus == second) & (to_bus == first)
        if not joins.any():
            raise InputError(
                f"no line joins the buses '{ends}'. Name a line by its two buses, such as "
                f"'{from_bus.iloc[0]}-{to_bus.iloc[0]}'."
            )
        net.line.loc[joins, "max_i_ka"] = limit_a / 1000


def _tpc84() -> pp.pandapowerNet:
    table = pd.read_csv(bundled_file("tpc84.csv"), comment="#")
    net = pp.create_empty_network(name="tpc84", sn_mva=10.0, f_hz=60.0, add_stdtypes=False)
    pp.create_buses(net, 84, vn_kv=11.4, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0, vm_pu=1.0)
    pp.create_lines_from_parameters(
        net,
        table.from_bus,
        table.to_bus,
        length_km=np.ones(len(table)),
        r_ohm_per_km=table.r_ohm.to_numpy(),
        x_ohm_per_km=table.x_ohm.to_numpy(),
        c_nf_per_km=0.0,
        max_i_ka=UNRATED_KA,
        max_loading_percent=100.0,
        in_service=table.closed.to_numpy(bool),
    )
    loaded = table[table.p_kw > 0]
    pp.create_loads(
        net,
        loaded.to_bus.to_numpy(),
        p_mw=loaded.p_kw.to_numpy() / 1000,
        q_mvar=loaded.q_kvar.to_numpy() / 1000,
    )
    return net
