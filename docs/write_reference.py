"""Write reference.md from the scenario schema and the table definitions."""

import importlib
import pkgutil
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import get_origin

import tomli_w

from gridbazaar import kernel, markets
from gridbazaar.agents.hvac.on_off import OnOffHVAC
from gridbazaar.agents.load import FixedLoad
from gridbazaar.analysis.units import unit_of
from gridbazaar.kernel.journal import Journal, Table
from gridbazaar.kernel.phase_tables import declare_phases
from gridbazaar.kernel.settings import Normal, Settings
from gridbazaar.kernel.tables import COMMON
from gridbazaar.markets.lem.protocol import MechanismSettings
from gridbazaar.simulation.scenario.disturbance_settings import DISTURBANCE_KINDS
from gridbazaar.simulation.scenario.kinds import AGENT_KINDS, MARKET_KINDS, MECHANISMS
from gridbazaar.simulation.scenario.parsing import nested_schema
from gridbazaar.simulation.scenario.schema import Scenario

PAGE = Path(__file__).with_name("reference.md")

OPENING = """# Reference

Written by `python docs/write_reference.py`. Money is in the currency of the price input. Counts,
shares and labels have no unit. Where a default is a pair, give one number or a range `[low, high]`,
from which each agent draws uniformly. Where it is `{ mean, sd }`, the draw is normal, cut off at a
tenth of the mean, and `skew` may be added.
"""


def keys(schema: type[Settings], prefix: str = "") -> Iterator[str]:
    for name, field in schema.model_fields.items():
        if name == "kind" or (schema is Scenario and name in ("agents", "markets", "disturbances")):
            continue
        if field.description:
            meaning = " ".join(field.description.split())
            yield f"| `{prefix}{name}` | {unit_of(name)} | {default(field)} | {meaning} |"
        if (inner := nested_schema(field.annotation)) not in (None, Normal):
            entry = {list: ".N", dict: ".NAME"}.get(get_origin(field.annotation), "")
            yield from keys(inner, f"{prefix}{name}{entry}.")


def default(field) -> str:
    value = field.default
    if field.is_required():
        return "required"
    if value is None or value == {}:
        return "none"
    if isinstance(value, list | tuple) and len(value) > 4:
        return "see the market's page"
    if isinstance(value, Normal):
        return f"`{{ mean = {value.mean:g}, sd = {value.sd:g} }}`"
    if isinstance(value, datetime):
        return f"`{value.isoformat()}`"
    if isinstance(value, list | tuple):
        return f"`{list(value)}`"
    return f"`{tomli_w.dumps({'v': value})[4:].strip()}`"


def key_table(title: str, schema: type[Settings], like=None, whose="the table above") -> str:
    """With `like`, only the keys that it adds or changes."""
    shared = set(keys(like)) if like else set()
    rows = "".join(f"{row}\n" for row in keys(schema) if row not in shared)
    table = f"| Key | Unit | Default | Meaning |\n|---|---|---|---|\n{rows}" if rows else ""
    if not like:
        return f"### {title}\n\n" + (table or "No further keys.\n")
    words = f"It has the keys of {whose}" + (", and these.\n\n" if rows else ".\n")
    return f"### {title}\n\n{words}{table}"


def column_table(table: Table) -> str:
    rows = "".join(f"| `{c.name}` | {unit_of(c.name)} | {c.meaning} |\n" for c in table.columns)
    head = "| Column | Unit | Meaning |\n|---|---|---|"
    return f"### `{table.name}`\n\n{table.meaning}.\n\n{head}\n{rows}"


def every_table() -> Iterator[Table]:
    yield from COMMON
    for layer in (kernel, markets):
        for found in pkgutil.walk_packages(layer.__path__, f"{layer.__name__}."):
            names = vars(importlib.import_module(found.name))
            yield from (each for each in names.values() if isinstance(each, Table))
    for kind in (*AGENT_KINDS.values(), OnOffHVAC, FixedLoad):
        for form in (kind, *kind.forms):
            if form.built_in is form:
                yield from (table for table in form.tables() if len(table.columns) > 1)


def agent_keys() -> Iterator[str]:
    kinds = [(f'`kind = "{name}"`', kind) for name, kind in AGENT_KINDS.items()]
    kinds.insert(1, ('`kind = "hvac"`, `compressor = "on_off"`', OnOffHVAC))
    for title, kind in kinds:
        yield key_table(f"`[agents.NAME]`, {title}", kind.settings_class)
        for form in kind.forms:
            if form.built_in is form and form.settings_class is not kind.settings_class:
                picked = tomli_w.dumps(dict([form.picked_by])).strip()
                whole = not issubclass(form.settings_class, kind.settings_class)
                like = None if whole else kind.settings_class
                yield key_table(f"`[agents.NAME]`, {title}, `{picked}`", form.settings_class, like)


def page() -> str:
    sections = [OPENING, "## Scenario keys\n", key_table("Top level", Scenario)]
    for kind, market in MARKET_KINDS.items():
        title, schema = f'`[markets.NAME]`, `kind = "{kind}"`', market.settings_class
        like = MechanismSettings if kind in MECHANISMS else None
        sections.append(key_table(title, schema, like, "`lem` but `solver`"))
    sections += agent_keys()
    for kind, schema in DISTURBANCE_KINDS.items():
        sections.append(key_table(f'`[disturbances.NAME]`, `kind = "{kind}"`', schema))
    journal = Journal()
    journal.declare(*every_table())
    declare_phases(journal, None)
    return "\n".join([*sections, "## Tables\n", *map(column_table, journal.tables.values())])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
