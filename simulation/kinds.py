"""The agent and market kinds that a scenario can name."""

from collections.abc import Mapping
from typing import Any

from gridbazaar.agents.dayahead.aggregators import EVAggregators, HVACAggregators
from gridbazaar.agents.dayahead.ev import EVs
from gridbazaar.agents.dayahead.hvac_unit import OnOffHVACs
from gridbazaar.agents.dayahead.suppliers import SVCs
from gridbazaar.agents.dso import DSO
from gridbazaar.agents.generator import Generators
from gridbazaar.agents.hubs.hub import Hubs
from gridbazaar.agents.hvac import HVACControllers
from gridbazaar.agents.microgrid.dno import DNO
from gridbazaar.agents.microgrid.ecc import ECCs
from gridbazaar.agents.microgrid.mgo import MGO
from gridbazaar.agents.p2p.aggregator import TCLAggregators
from gridbazaar.agents.p2p.tcl import TCLs
from gridbazaar.agents.population import Population
from gridbazaar.agents.wholesale import Wholesale
from gridbazaar.simulation.market import Market
from gridbazaar.simulation.protocols.dayahead import DayAheadMarket
from gridbazaar.simulation.protocols.hubs import HubMarket
from gridbazaar.simulation.protocols.lem import LocalMarket
from gridbazaar.simulation.protocols.microgrid import Microgrid
from gridbazaar.simulation.protocols.p2p import PeerMarket

_POPULATIONS: tuple[type[Population[Any]], ...] = (
    HVACControllers,
    Generators,
    DSO,
    Wholesale,
    ECCs,
    MGO,
    DNO,
    TCLs,
    TCLAggregators,
    EVs,
    HVACAggregators,
    EVAggregators,
    SVCs,
    Hubs,
)

AGENT_KINDS = {population.member.kind: population for population in _POPULATIONS}
MARKET_KINDS: dict[str, type[Market[Any]]] = {
    "lem": LocalMarket,
    "microgrid": Microgrid,
    "p2p": PeerMarket,
    "dayahead": DayAheadMarket,
    "hubs": HubMarket,
}


def population_for(table: Mapping[str, Any]) -> type[Population[Any]]:
    """An `hvac` is an inverter unit unless its table says otherwise."""
    if (table["kind"], table.get("compressor")) == ("hvac", "on_off"):
        return OnOffHVACs
    return AGENT_KINDS[table["kind"]]
