"""The agent kinds, markets and strategies that a scenario can name."""

import inspect
import re
from collections.abc import Mapping
from typing import Any

from gridbazaar.agents.aggregators.day_ahead import EVAggregators, HVACAggregators
from gridbazaar.agents.aggregators.tcl import TCLAggregators
from gridbazaar.agents.device import Device, population_of
from gridbazaar.agents.dno import DNO
from gridbazaar.agents.dso import DSO
from gridbazaar.agents.ecc.ecc import ECCs
from gridbazaar.agents.ev import EVs
from gridbazaar.agents.generator import Generators
from gridbazaar.agents.hub.hub import Hubs
from gridbazaar.agents.hvac.controller import HVACControllers
from gridbazaar.agents.hvac.on_off import OnOffHVACs
from gridbazaar.agents.mgo import MGO
from gridbazaar.agents.svc import SVCs
from gridbazaar.agents.tcl import TCLs
from gridbazaar.agents.wholesale import Wholesale
from gridbazaar.environment.errors import InputError
from gridbazaar.kernel.market import Market
from gridbazaar.kernel.population import Population
from gridbazaar.markets.dayahead.protocol import DayAheadMarket
from gridbazaar.markets.hubs.protocol import HubMarket
from gridbazaar.markets.lem.protocol import LocalMarket
from gridbazaar.markets.microgrid.protocol import Microgrid
from gridbazaar.markets.p2p.protocol import PeerMarket
from gridbazaar.simulation.scenario.plugins import Plugins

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
_MARKETS: tuple[type[Market[Any]], ...] = (
    LocalMarket,
    Microgrid,
    PeerMarket,
    DayAheadMarket,
    HubMarket,
)
MARKET_KINDS = {str(market.kind): market for market in _MARKETS}


def population_for(table: Mapping[str, Any], plugins: Plugins) -> type[Population[Any]]:
    """An `hvac` is an inverter unit unless its table says otherwise."""
    kind = table["kind"]
    if (kind, table.get("compressor")) == ("hvac", "on_off"):
        return OnOffHVACs
    if kind in AGENT_KINDS:
        return AGENT_KINDS[kind]
    device = plugins.find(kind, "agents", list(AGENT_KINDS))
    if not issubclass(device, Device):
        raise InputError(f"'{kind}' is not a subclass of gridbazaar.extend.Device. Make it one.")
    name = getattr(device, "kind", None)
    if not re.fullmatch("[a-z][a-z0-9_]*", name or "") or name in (*AGENT_KINDS, "load"):
        raise InputError(
            f"'{kind}' needs a `kind` that no built-in agent has, in lower case, like \"battery\"."
        )
    return population_of(device)


def market_for(table: Mapping[str, Any], plugins: Plugins) -> type[Market[Any]]:
    kind = table["kind"]
    market = MARKET_KINDS.get(kind) or plugins.find(kind, "markets", list(MARKET_KINDS))
    if not issubclass(market, Market):
        raise InputError(f"'{kind}' is not a subclass of gridbazaar.extend.Market or Auction.")
    if missing := sorted(market.__abstractmethods__):
        raise InputError(f"'{kind}' has no {missing[0]}(). Write it.")
    return market


def strategy_for(name: str, population: type[Population[Any]], plugins: Plugins) -> type:
    strategy = plugins.find(name, "strategies")
    if not any(callable(getattr(strategy, each, None)) for each in population.decisions):
        methods = " or ".join(f"{each}()" for each in population.decisions)
        raise InputError(
            f"'{name}' decides nothing for an agent of kind {population.member.kind}. "
            f"Give it {methods}."
        )
    for method in (*population.decisions, "observe"):
        if inspect.isfunction(function := inspect.getattr_static(strategy, method, None)):
            try:
                inspect.signature(function).bind(*range(4))
            except TypeError:
                last = "amount" if method == "observe" else "usual"
                raise InputError(
                    f"'{name}' cannot be called as it is written. "
                    f"Define {method}(self, agent, now, {last})."
                ) from None
    return strategy
