"""A small feeder with every market on it, and any part of it."""

import copy
import tomllib

from gridbazaar.simulation.scenario.catalogue import bundled_scenarios
from gridbazaar.simulation.scenario.overrides import assign

POPULATIONS = {
    "lem": ["hvac"],
    "dayahead": ["hvac_aggregator", "switched_hvac", "ev_aggregator", "ev"],
    "microgrid": ["flexible", "semi_flexible", "inflexible"],
    "p2p": ["agg1", "agg2", "agg3", "tcl"],
    "hubs": ["hub1", "hub2", "hub3"],
}
SMALLER = {
    **{f"agents.{name}.count": 3 for name in POPULATIONS["microgrid"]},
    "markets.microgrid.history_days": 3,
    "agents.hvac.count_per_bus": 10,
    "agents.tcl.count_per_bus": 30,
    "agents.switched_hvac.count_per_bus": 40,
    "agents.ev.count_per_bus": 30,
}
_BUNDLED = tomllib.loads(bundled_scenarios()["coupled"].read_text(encoding="utf-8"))


def coupled(*markets, **overrides):
    """An hour of the afternoon. Double underscores in a keyword stand for the dots of a key."""
    scenario = copy.deepcopy(_BUNDLED)
    fixed = {"markets.hubs.reconfigure": False, "disturbances": {}}
    time = {"time.start": "2022-07-10T14:00:00-05:00", "time.rounds": 4}
    for key, value in (SMALLER | fixed | time).items():
        assign(scenario, key, value)
    for market in POPULATIONS.keys() - set(markets or POPULATIONS):
        del scenario["markets"][market]
        for name in POPULATIONS[market]:
            del scenario["agents"][name]
    for key, value in overrides.items():
        assign(scenario, key.replace("__", "."), value)
    return scenario
