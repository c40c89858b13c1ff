"""Opening and closing the lines of a pandapower network.

A line is open if it is out of service, or if it has an open switch, in which case its other end
still charges it.
"""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
from numpy.typing import ArrayLike

from gridbazaar.environment.arrays import Bools, Ints


def editable(net: pp.pandapowerNet) -> pp.pandapowerNet:
    """A copy whose rows can be changed. It costs a fraction of a deep one."""
    net = copy.copy(net)
    for name, table in net.items():
        if isinstance(table, pd.DataFrame) and (len(table.index) or name == "gen"):
            net[name] = table.copy()
    return net


def behind_open_switches(net: pp.pandapowerNet) -> Ints:
    """The indices of the lines that have an open switch."""
    switch = net.switch
    if switch.empty:
        return np.zeros(0, dtype=np.int64)
    return np.unique(switch.element[(switch.et == "l") & ~switch.closed].to_numpy(int))


def open_at_an_end(net: pp.pandapowerNet) -> Bools:
    """By line, whether it has an open switch, or ends at a bus that is out of service."""
    line, off = net.line, net.bus.index[~net.bus.in_service]
    loose = line.from_bus.isin(off) | line.to_bus.isin(off)
    return np.asarray(loose | line.index.isin(behind_open_switches(net)))


def close_lines(net: pp.pandapowerNet, lines: ArrayLike) -> None:
    net.line.loc[net.line.index.isin(lines), "in_service"] = True
    net.switch.loc[(net.switch.et == "l") & net.switch.element.isin(lines), "closed"] = True


def open_lines(net: pp.pandapowerNet, lines: ArrayLike) -> None:
    """Take them out of service. A line that is open at one end already stays as it is."""
    net.line.loc[net.line.index.isin(lines) & ~open_at_an_end(net), "in_service"] = False
