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
    PV,
    SVC,
    TCL,
    Battery,
    ElasticLoad,
    EnergyHub,
    EVAggregator,
    Generator,
    Home,
    HVACAggregator,
    HVACController,
    OnOffHVAC,
    TCLAggregator,
    WaterHeater,
)
from gridbazaar.agents.device import Device
from gridbazaar.agents.wholesale import WholesaleOperator
from gridbazaar.environment.errors import InputError
from gridbazaar.kernel.agent import Agent
from gridbazaar.kernel.market import Market
from gridbazaar.markets.central.protocol import Central
from gridbazaar.markets.dayahead.protocol import DayAheadMarket
from gridbazaar.markets.hubs.protocol import HubMarket
from gridbazaar.markets.lem.protocol import LocalMarket
from gridbazaar.markets.microgrid.protocol import Microgrid
from gridbazaar.markets.p2p.protocol import PeerMarket
from gridbazaar.markets.tariffs.direct_control import DirectControl
from gridbazaar.markets.tariffs.protocol import Dynamic, Flat, TimeOfUse
from gridbazaar.simulation.scenario.plugins import Plugins, import_path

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
# A user's own kind or installed market may have one of these names, and then goes first.
_YIELDING_KINDS: tuple[type[Agent], ...] = (Home, Battery, WaterHeater, PV, ElasticLoad)
MECHANISMS: dict[str, type[Market[Any]]] = {
    "flat": Flat,
    "time_of_use": TimeOfUse,
    "dynamic": Dynamic,
    "direct_control": DirectControl,
    "central": Central,
}
"""Those that stand in for `lem`."""
AGENT_KINDS = {each.kind: each for each in (*_KINDS, *_YIELDING_KINDS)}
_MARKETS: tuple[type[Market[Any]], ...] = (
    LocalMarket,
    Microgrid,
    PeerMarket,
    DayAheadMarket,
    HubMarket,
)
MARKET_KINDS = {str(market.kind): market for market in _MARKETS} | MECHANISMS


def keys_for_class(key: str, given: type) -> dict[str, str]:
    """What a table says in place of a class. A built-in one goes by its kind's name."""
    if key == "kind" and given is OnOffHVAC:
        return {"kind": "hvac", "compressor": "on_off"}
    names: dict[type, str] = {
        each: name for name, each in (*AGENT_KINDS.items(), *MARKET_KINDS.items())
    }
    return {key: (key == "kind" and names.get(given)) or import_path(given)}


def agent_for(table: Mapping[str, Any], plugins: Plugins) -> type[Agent]:
    """For a table that has what its kind's `implied` gives."""
    return checked_kind(agent_named(table["kind"], plugins).variant(table), table["kind"])


def agent_named(name: str, plugins: Plugins) -> type[Agent]:
    kind = AGENT_KINDS.get(name)
    if kind is None or (kind in _YIELDING_KINDS and name in plugins.installed("agents")):
        kind = plugins.find(name, "agents", list(AGENT_KINDS))
    if not issubclass(kind, Agent):
        raise InputError(
            f"'{name}' is not a subclass of gridbazaar.extend.Device or of a class in "
            "gridbazaar.agents. Make it one."
        )
    return kind


def checked_kind(kind: type[Agent], name: str) -> type[Agent]:
    ours, word = kind.built_in, getattr(kind, "kind", None)
    if ours is Device:
        taken = ("load", *(each.kind for each in _KINDS))
        if not re.fullmatch("[a-z][a-z0-9_]*", word or "") or word in taken:
            raise InputError(
                f"'{name}' needs a `kind` that no built-in agent has, in lower case, "
                'like "flywheel".'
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
    market = MARKET_KINDS.get(kind)
    if market is None or (kind in MECHANISMS and kind in plugins.installed("markets")):
        market = plugins.find(kind, "markets", list(MARKET_KINDS))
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
