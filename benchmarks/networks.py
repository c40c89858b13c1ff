"""Runs public networks: pandapower's, SimBench's, and the MATPOWER cases that are named.

With no agents, the voltages must match `runpp` on the untouched network. With a market of HVACs,
the run must clear every round and pass the audit.

    python benchmarks/networks.py [pandapower] [simbench] [NAME | simbench:CODE | CASE.m]...
"""

import functools
import inspect
import logging
import sys
import tempfile
import warnings

import numpy as np
import pandapower as pp
from measure import head, row
from pandapower import networks

import gridbazaar
from gridbazaar.analysis.audit.audit import audit
from gridbazaar.analysis.audit.referee import least_tolerance, run_pandapower
from gridbazaar.environment.grid.networks import SIMBENCH, load_network, pandapower_network

TOLERANCE_PU = 1e-6
NOON = {"start": "2016-07-13T12:00:00+02:00", "rounds": 1}
NOON_ROW = 194 * 96 + 11 * 4  # in SimBench's year, which starts in winter time

# These are transmission systems, but for the one that is kept.
TRANSMISSION, OTHERS, KEPT = "power_system_test_cases", ["create_cigre_network_hv"], ["case33bw"]
VARIANTS = {
    "create_cigre_network_mv": [{"with_der": der} for der in (False, "pv_wind", "all")],
    "mv_oberrhein": [
        {"scenario": scenario, "include_substations": whole}
        for scenario in ("load", "generation")
        for whole in (False, True)
    ],
    "lv_schutterwald": [{"include_heat_pumps": pumps} for pumps in (False, True)],
    "create_synthetic_voltage_control_lv_network": [
        {"network_class": name}
        for name in ("rural_1", "rural_2", "village_1", "village_2", "suburb_1")
    ],
    "create_dickert_lv_network": [
        {"feeders_range": reach, "linetype": kind, "customer": customer, "case": "average"}
        for reach, kind, customer in (
            ("short", "cable", "single"),
            ("short", "cable", "multiple"),
            ("middle", "cable", "multiple"),
            ("middle", "C&OHL", "multiple"),
            ("long", "cable", "multiple"),
            ("long", "C&OHL", "multiple"),
        )
    ],
    "ieee_european_lv_asymmetric": [
        {"scenario": name} for name in ("on_peak_566", "off_peak_1", "off_peak_1440")
    ],
}
SIMBENCH_GRIDS = [
    *(f"LV-{name}-" for name in ("rural1", "rural2", "rural3", "semiurb4", "semiurb5", "urban6")),
    *(f"MV-{name}-" for name in ("rural", "semiurb", "urban", "comm")),
    "HV-mixed-",
    "HV-urban-",
    "MVLV-rural-1.108",
    "HVMV-urban-2.203",
]
SIMBENCH_LARGE = ["1-MVLV-rural-all-0-sw", "1-MVLV-semiurb-all-1-sw", "1-MVLV-urban-all-2-no_sw"]


def pandapowers():
    for name in dir(networks):
        if not (make := pandapower_network(name)) or name.startswith("_") or name in OTHERS:
            continue
        needs = [p for p in inspect.signature(make).parameters.values() if p.default is p.empty]
        is_helper = any(p.kind is not p.VAR_KEYWORD for p in needs)
        if name in KEPT or not (is_helper or make.__module__.endswith(TRANSMISSION)):
            yield from ((name, arguments) for arguments in VARIANTS.get(name, [{}]))


def simbenchs():
    from simbench.networks import extract_simbench_grids_from_csv as extraction

    # SimBench parses all its files for each grid, which would be most of this script's time.
    read = functools.cache(extraction.read_csv_data)
    extraction.read_csv_data = lambda *arguments, **keywords: read(*arguments, **keywords).copy()
    for number, grid in enumerate(SIMBENCH_GRIDS):
        for scenario in range(3):
            switches = "no_sw" if (number + scenario) % 3 == 2 else "sw"
            yield f"{SIMBENCH}1-{grid}-{scenario}-{switches}", {}
    yield from ((SIMBENCH + code, {}) for code in SIMBENCH_LARGE)


def at_noon(net):
    """SimBench's own reading of its profiles."""
    import simbench

    noon = slice(NOON_ROW, NOON_ROW + 1)
    net.profiles = {name: rows[noon].reset_index(drop=True) for name, rows in net.profiles.items()}
    for (table, column), values in simbench.get_absolute_values(net, True).items():
        if len(net[table]):
            net[table][column] = values.iloc[0]


def outcome(source, arguments):
    """The count of buses, the largest difference from `runpp`, and what went wrong."""
    net = load_network(source, arguments)
    if source.startswith(SIMBENCH):
        at_noon(net)
    try:
        run_pandapower(net, least_tolerance(net), run_control=True)
    except pp.LoadflowNotConverged:
        return len(net.bus), np.nan, "runpp does not solve it"
    scenario = {"time": NOON, "grid": {"source": source, "arguments": arguments}}
    model = gridbazaar.build(scenario)
    model.step()
    buses = model.table("buses")
    error_pu = np.abs(buses.vm_pu.to_numpy() - net.res_bus.vm_pu[buses.bus].to_numpy()).max()
    if not error_pu <= TOLERANCE_PU or len(buses) != net.res_bus.vm_pu.count():
        return len(net.bus), error_pu, "the voltages differ"

    loaded = len(net.load) + len(net.asymmetric_load)
    scenario["markets"] = {"lem": {"kind": "lem"}}
    scenario["agents"] = {
        "hvac": {"kind": "hvac", "buses": "loads" if loaded else [int(buses.bus.max())]}
    }
    scenario["weather"] = {"source": 33.0}
    with tempfile.TemporaryDirectory() as folder:
        run = gridbazaar.run(scenario, folder)
        failed = [name for name, each in audit(run).checks.items() if each.failed]
        failed += ["a round failed"] * bool(run.summary["failed_rounds"])
    return len(net.bus), error_pu, "; ".join(failed)


def main(names):
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    groups = {"pandapower": pandapowers, "simbench": simbenchs}
    cases = [
        case for name in names for case in (groups[name]() if name in groups else [(name, {})])
    ]
    head("Network", "Buses", "Difference from runpp (pu)", "Left because")
    passed = 0
    for source, arguments in cases:
        try:
            buses, error_pu, fault = outcome(source, arguments)
        except gridbazaar.InputError as error:
            buses, error_pu, fault = "", np.nan, error
        passed += not fault
        row(" ".join([source, *map(str, arguments.values())]), buses, f"{error_pu:.0e}", fault)
        sys.stdout.flush()
    print(f"\n{passed} of {len(cases)} pass.")


if __name__ == "__main__":
    main(sys.argv[1:] or ["pandapower", "simbench"])
