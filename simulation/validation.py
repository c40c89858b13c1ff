"""Checks a scenario against its schema, and says in plain words what is wrong."""

import re
from collections.abc import Mapping
from typing import Any, TypeVar, get_args

from pydantic import ValidationError

from gridbazaar.agents.settings import Settings
from gridbazaar.environment.errors import InputError, suggest
from gridbazaar.simulation.kinds import AGENT_KINDS, MARKET_KINDS, population_for
from gridbazaar.simulation.schema import Scenario

T = TypeVar("T", bound=Settings)


def validate(data: Mapping[str, Any]) -> Scenario:
    sections: dict[str, Mapping[str, Any]] = {"markets": MARKET_KINDS, "agents": AGENT_KINDS}
    tables = {key: _by_kind(key, data.get(key, {}), kinds) for key, kinds in sections.items()}
    return _parse(Scenario, {**data, **tables}, ())


def _by_kind(section: str, tables: Any, kinds: Mapping[str, Any]) -> dict[str, Settings]:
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
        if not isinstance(kind, str) or kind not in kinds:
            raise InputError(f"{place}.kind: '{kind}' is not known. {suggest(str(kind), kinds)}")
        maker = population_for(table) if section == "agents" else kinds[kind]
        parsed[name] = _parse(maker.settings_class, table, (section, name))
    return parsed


def _parse(schema: type[T], data: Mapping[str, Any], prefix: tuple[str, ...]) -> T:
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
    raise InputError(f"{place}: {rule}{given}.")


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
