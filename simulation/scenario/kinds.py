"""The agent kinds, markets and strategies that a scenario can name."""

import inspect
import re
from collections.abc import Mapping
from typing import Any

from gridbazaar.agents import (
    DNO,
    DSO,
    ECC,
    EV,
    MGO,
    SVC,
    TCL,
    EnergyHub,
    EVAggregator,
    Generator,
    HVACAggregator,
    HVACController,
    TCLAggregator,
)
from gridbazaar.agents.device import Device
from gridbazaar.agents.wholesale import WholesaleOperator
from gridbazaar.environment.errors import InputError
from gridbazaar.kernel.agent import Agent
from gridbazaar.kernel.market import Market
from gridbazaar.markets.dayahead.protocol import DayAheadMarket
from gridbazaar.markets.hubs.protocol import HubMarket
from gridbazaar.markets.lem.protocol import LocalMarket
from gridbazaar.markets.microgrid.protocol import Microgrid
from gridbazaar.markets.p2p.protocol import PeerMarket
from gridbazaar.simulation.scenario.plugins import Plugins

_KINDS: tuple[type[Agent], ...] = (
    HVACController,
    Generator,
    DSO,
    WholesaleOperator,
    ECC,
    MGO,
    DNO,
    TCL,
    TCLAggregator,
    EV,
    HVACAggregator,
    EVAggregator,
    SVC,
    EnergyHub,
)
AGENT_KINDS = {each.kind: each for each in _KINDS}
_MARKETS: tuple[type[Market[Any]], ...] = (
    LocalMarket,
    Microgrid,
    PeerMarket,
    DayAheadMarket,
    HubMarket,
)
MARKET_KINDS = {str(market.kind): market for market in _MARKETS}


def agent_for(table: Mapping[str, Any], plugins: Plugins) -> type[Agent]:
    name = table["kind"]
    kind = AGENT_KINDS.get(name) or plugins.find(name, "agents", list(AGENT_KINDS))
    if not issubclass(kind, Agent):
        raise InputError(
            f"'{name}' is not a subclass of gridbazaar.extend.Device or of a class in "
            "gridbazaar.agents. Make it one."
        )
    return checked_kind(kind, name).variant(table)


def checked_kind(kind: type[Agent], name: str) -> type[Agent]:
    ours, word = kind.built_in, getattr(kind, "kind", None)
    if ours is Device:
        if not re.fullmatch("[a-z][a-z0-9_]*", word or "") or word in (*AGENT_KINDS, "load"):
            raise InputError(
                f"'{name}' needs a `kind` that no built-in agent has, in lower case, "
                'like "battery".'
            )
        return kind
    if word != getattr(ours, "kind", ""):
        raise InputError(f"'{name}' has the kind of {ours.__name__}. Give it no `kind` of its own.")
    # The others are called on a view of all agents, which has the built-in class.
    hooks = {*kind.decisions(), "setup", "observe", "remove", "__init__", "__repr__"}
    if ours.many and (
        unheard := [m for m in kind.own_methods - hooks if hasattr(getattr(ours, m), "role")]
    ):
        raise InputError(
            f"'{name}' replaces {min(unheard)}(), which is not a decision. Rename it, or replace "
            f"one of: {', '.join(kind.decisions())}, setup, step, observe."
        )
    return kind


def market_for(table: Mapping[str, Any], plugins: Plugins) -> type[Market[Any]]:
    kind = table["kind"]
    market = MARKET_KINDS.get(kind) or plugins.find(kind, "markets", list(MARKET_KINDS))
    if not issubclass(market, Market):
        raise InputError(f"'{kind}' is not a subclass of gridbazaar.extend.Market or Auction.")
    if missing := sorted(market.__abstractmethods__):
        raise InputError(f"'{kind}' has no {missing[0]}(). Write it.")
    return market


def strategy_for(name: str, kind: type[Agent], plugins: Plugins) -> type:
    strategy = plugins.find(name, "strategies")
    if not any(callable(getattr(strategy, each, None)) for each in kind.decisions()):
        methods = " or ".join(f"{each}()" for each in kind.decisions())
        raise InputError(
            f"'{name}' decides nothing for an agent of kind {kind.kind}. Give it {methods}."
        )
    for method in (*kind.decisions(), "observe"):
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
