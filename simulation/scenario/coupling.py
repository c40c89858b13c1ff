"""Builds a scenario's markets on one feeder, and refuses combinations that make no sense."""

from collections.abc import Mapping
from typing import Any

from gridbazaar.agents.hvac.on_off import OnOffHVACs
from gridbazaar.agents.switched import SwitchedUnits
from gridbazaar.environment.errors import InputError, located
from gridbazaar.kernel.market import Market, Stage
from gridbazaar.kernel.population import World
from gridbazaar.kernel.settings import KindSettings


def open_markets(
    tables: Mapping[str, KindSettings], makers: Mapping[str, type[Market[Any]]], world: World
) -> list[Market[Any]]:
    """In the order in which they settle, which ends with those that price every bus."""
    names = sorted(tables, key=lambda n: (makers[n].prices_every_bus, makers[n].stage))
    kinds = _distinct_kinds(makers)
    if names and makers[names[-1]].prices_every_bus:
        world.closer, world.real_time = names[-1], makers[names[-1]].stage == Stage.REAL_TIME
    _check_populations(world, kinds)
    markets = []
    for name in names:
        with located(f"markets.{name}", type(tables[name]).model_fields):
            markets.append(makers[name](name, tables[name], world))
    return markets


def _distinct_kinds(makers: Mapping[str, type[Market[Any]]]) -> set[str]:
    first: dict[str, str] = {}
    for name, maker in makers.items():
        if maker.kind and first.setdefault(maker.kind, name) != name:
            raise InputError(
                f"markets.{name}: its agents are already billed by markets.{first[maker.kind]}, "
                "and would pay twice for their energy. Remove one of the two markets."
            )
    return set(first)


def _check_populations(world: World, kinds: set[str]) -> None:
    for name, each in world.populations.items():
        if each.needs_market not in (None, *kinds):
            raise InputError(
                f'agents.{name}: needs a market of kind "{each.needs_market}". Add one.'
            )
        if isinstance(each, SwitchedUnits) and world.closer:
            needed = "dayahead" if isinstance(each, OnOffHVACs) else "p2p"
            if needed not in kinds:
                raise InputError(
                    f"agents.{name}: these units cannot bid, so markets.{world.closer} would "
                    f'neither see nor bill their load. Add a market of kind "{needed}" with an '
                    "aggregator for them, or remove them."
                )
        used = [decision for decision, kind in each.decisions.items() if kind in kinds]
        if each.strategies and not any(map(each.strategies.decides, used)):
            decision = next(filter(each.strategies.decides, each.decisions))
            raise InputError(
                f'agents.{name}.strategy: only a market of kind "{each.decisions[decision]}" '
                f"calls its {decision}(), so it would have no effect. Add one"
                + (f", or write {used[0]}()." if used else ".")
            )
