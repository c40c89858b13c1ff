"""Checks a scenario against its schema, and says in plain words what is wrong."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar, get_args

from pydantic import ValidationError

from gridbazaar.environment.errors import InputError, located, suggest
from gridbazaar.kernel.settings import Settings, StrategySettings
from gridbazaar.simulation.scenario.disturbance_settings import DISTURBANCE_KINDS
from gridbazaar.simulation.scenario.kinds import (
    AGENT_KINDS,
    MARKET_KINDS,
    agent_for,
    market_for,
    strategy_for,
)
from gridbazaar.simulation.scenario.plugins import Plugins
from gridbazaar.simulation.scenario.schema import Scenario

T = TypeVar("T", bound=Settings)


def validate(data: Mapping[str, Any], plugins: Plugins) -> Scenario:
    def agents(table: Mapping[str, Any]) -> type[Settings]:
        return agent_for(table, plugins).settings_class

    def markets(table: Mapping[str, Any]) -> type[Settings]:
        return market_for(table, plugins).settings_class

    def disturbances(table: Mapping[str, Any]) -> type[Settings]:
        if (kind := table["kind"]) not in DISTURBANCE_KINDS:
            raise InputError(f"'{kind}' is not known. {suggest(kind, DISTURBANCE_KINDS)}")
        return DISTURBANCE_KINDS[kind]

    tables = {
        section: _by_kind(section, data.get(section, {}), kinds, schema_for)
        for section, kinds, schema_for in (
            ("markets", list(MARKET_KINDS), markets),
            ("agents", list(AGENT_KINDS), agents),
            ("disturbances", list(DISTURBANCE_KINDS), disturbances),
        )
    }
    for name, settings in tables["agents"].items():
        if isinstance(settings, StrategySettings):
            with located(f"agents.{name}.strategy"):
                if settings.strategy is not None:
                    strategy_for(settings.strategy, agent_for(dict(settings), plugins), plugins)
                elif settings.strategy_options:
                    raise InputError("is missing, though there are strategy_options. Add it.")
    return parse(Scenario, {**data, **tables, "import_paths": plugins.used_folders}, ())


def _by_kind(
    section: str,
    tables: Any,
    kinds: Sequence[str],
    schema_for: Callable[[Mapping[str, Any]], type[Settings]],
) -> dict[str, Settings]:
    if not isinstance(tables, dict):
        raise InputError(f"{section}: write a table for each, like [{section}.NAME].")
    parsed = {}
    for name, table in tables.items():
        place = f"{section}.{name}"
        if not isinstance(table, dict):
            raise InputError(f"{place}: must be a table. Put its keys under [{section}.NAME].")
        kind = table.get("kind")
        if kind is None:
            others = [other for other in tables if other != name]
            near = suggest(name, others) if others else ""
            raise InputError(
                f"{place}.kind is missing. Give one of: {', '.join(kinds)}."
                + (f" {near}" if near.startswith("Did") else "")
            )
        with located(f"{place}.kind"):
            schema = schema_for({**table, "kind": str(kind)})
        parsed[name] = parse(schema, table, (section, name))
    return parsed


def parse(schema: type[T], data: Mapping[str, Any], prefix: tuple[str, ...]) -> T:
    try:
        return schema.model_validate(data)
    except ValidationError as failure:
        # A misspelt key is also a missing one, and the misspelling is the cause.
        error = min(failure.errors(), key=lambda each: each["type"] != "extra_forbidden")
    place = ".".join(map(str, (*prefix, *error["loc"])))
    if error["type"] == "extra_forbidden":
        keys = _schema_at(schema, error["loc"][:-1]).model_fields
        raise InputError(f"{place}: unknown key. {suggest(str(error['loc'][-1]), keys)}")
    if error["type"] == "missing":
        raise InputError(f"{place} is missing. Add it.")
    if error["type"] == "model_type":
        keys = _schema_at(schema, error["loc"]).model_fields
        raise InputError(f"{place}: must be a table, with keys from: {', '.join(keys)}.")
    rule = re.sub(r"^Value error, |^Input | after validation.*", "", error["msg"])
    given = "" if isinstance(error["input"], dict) else f" (got {_show(error['input'])})"
    raise InputError(f"{place}: {rule}{given}.".removeprefix(": "))


def _schema_at(schema: type[Settings], location: tuple[int | str, ...]) -> type[Settings]:
    for part in location:
        if part in schema.model_fields:
            schema = nested_schema(schema.model_fields[str(part)].annotation) or schema
    return schema


def nested_schema(annotation: Any) -> type[Settings] | None:
    """The table that a field holds, alone or in a list or a dict."""
    if isinstance(annotation, type) and issubclass(annotation, Settings):
        return annotation
    return next(filter(None, map(nested_schema, get_args(annotation))), None)


def _show(value: Any) -> str:
    text = f'the text "{value}"' if isinstance(value, str) else str(value)
    return text if len(text) < 70 else f"{text[:66]}..."
