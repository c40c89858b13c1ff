"""Pandapower networks: the bundled ones, the user's files, and limits set by a scenario."""

import copy
import inspect
import json
import logging
import random
import warnings
from collections.abc import Callable, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from gridbazaar.environment.errors import InputError, located, suggest
from gridbazaar.environment.inputs.ceilings import refuse_huge_file
from gridbazaar.environment.inputs.readers.matpower import read_case
from gridbazaar.environment.inputs.readers.pandapower_files import (
    read_excel_network,
    read_json_network,
)
from gridbazaar.environment.inputs.sources import bundled_file, user_file

_FORMATS = "Give pandapower JSON or Excel, or a MATPOWER .m or .mat case, or an OpenDSS .dss file."
_ALIASES = {"ieee33": "case33bw"}
SIMBENCH = "simbench:"
UNRATED_KA = 99_999.0  # pandapower's mark for a line with no rating


def load_network(source: str, arguments: Mapping[str, Any] | None = None) -> pp.pandapowerNet:
    """`arguments` go to a function of `pandapower.networks`."""
    if is_named(source):
        return copy.deepcopy(_named(source, json.dumps(arguments or {})))
    path = user_file("grid", source)
    with located(source):
        try:
            net = _from_file(path)
        except InputError:
            raise
        except Exception as error:  # pandapower raises whatever its decoders happen to meet
            raise InputError(f"cannot be read as a network ({error}). {_FORMATS}") from None
        if not isinstance(net, pp.pandapowerNet) or not isinstance(net.bus, pd.DataFrame):
            raise InputError(f"holds no pandapower network. {_FORMATS}")
        return net


def is_opendss(source: str) -> bool:
    return source == "hillside" or source.lower().endswith(".dss")


def is_named(source: str) -> bool:
    """Whether it is the name of a network, and so not that of a file."""
    if source in ("tpc84", "lv100", "hillside") or source.startswith(SIMBENCH):
        return True
    return pandapower_network(source) is not None


def pandapower_network(name: str) -> Callable[..., Any] | None:
    """The function of `pandapower.networks` that has this name or alias, if there is one."""
    if not name.isidentifier():
        return None
    from pandapower import networks

    make = getattr(networks, _ALIASES.get(name, name), None)
    return (
        make
        if inspect.isfunction(make) and make.__module__.startswith("pandapower.networks")
        else None
    )


@lru_cache(maxsize=4)
def _named(name: str, arguments_json: str) -> pp.pandapowerNet:
    """It is cached, as pandapower takes most of a second to make even a small network."""
    if name.startswith(SIMBENCH):
        return _simbench(name.removeprefix(SIMBENCH))
    if name == "lv100":
        return _lv100()
    if name == "tpc84":
        return _tpc84()
    if make := pandapower_network(name):
        return _made(make, name, json.loads(arguments_json))
    raise InputError(f"{name} is a three-phase feeder, and has no pandapower network.")


def _simbench(code: str) -> pp.pandapowerNet:
    try:
        import simbench
    except ImportError:
        raise InputError(
            'SimBench is not installed. Install it with: pip install "gridbazaar[simbench]"'
        ) from None
    if code not in (codes := simbench.collect_all_simbench_codes()):
        raise InputError(f"SimBench has no grid '{code}'. {suggest(code, codes)}")
    with warnings.catch_warnings(action="ignore"):
        net = simbench.get_simbench_net(code)
    net.name = code
    return net


def _made(make: Callable[..., Any], name: str, arguments: Mapping[str, Any]) -> pp.pandapowerNet:
    """Some of these draw from Python's own random numbers, and a run must be repeatable."""
    state, logger = random.getstate(), logging.getLogger("pandapower")
    level = logger.level
    random.seed(0)
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            net = make(**arguments)
    except Exception as error:
        raise InputError(
            f"pandapower.networks.{name} failed: {error}. Check grid.arguments."
        ) from None
    finally:
        random.setstate(state)
        logger.setLevel(level)
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"pandapower.networks.{name} does not give one network. Choose another.")
    net.name = net.name or name
    return net


def _from_file(path: Path) -> Any:
    refuse_huge_file(path)
    with warnings.catch_warnings(action="ignore"):
        if path.suffix.lower() in (".m", ".mat"):
            return read_case(path)
        if path.suffix.lower() == ".xlsx":
            return read_excel_network(path)
        return read_json_network(path)


def lines_between(net: pp.pandapowerNet, ends: str) -> list[int]:
    """The lines that join a pair of buses, which is written like "65-66"."""
    first, _, second = (end.strip() for end in ends.partition("-"))
    from_bus, to_bus = net.line.from_bus.astype(str), net.line.to_bus.astype(str)
    joins = (from_bus == first) & (to_bus == second) | (from_bus == second) & (to_bus == first)
    if not joins.any():
        example = "".join(f", such as '{pair}'" for pair in (from_bus + "-" + to_bus)[:1])
        raise InputError(
            f"no line joins the buses '{ends}'. Name a line by its two buses{example}."
        )
    return list(net.line.index[joins])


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


def _lv100() -> pp.pandapowerNet:
    """A synthetic suburb: 100 houses, 15 m apart, on four cables from one transformer."""
    net, houses = pp.create_empty_network(name="lv100"), np.arange(2, 102)
    pp.create_buses(net, 102, vn_kv=[20.0] + [0.4] * 101, min_vm_pu=0.94, max_vm_pu=1.06)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV", max_loading_percent=100.0)
    upstream = np.where(np.isin(houses, [2, 22, 47, 72]), 1, houses - 1)
    pp.create_lines(net, upstream, houses, 0.015, "NAYY 4x150 SE", max_loading_percent=100.0)
    pp.create_loads(net, houses, p_mw=0.001, q_mvar=0.00025)
    return net
