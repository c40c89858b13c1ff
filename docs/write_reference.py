"""Write reference.md from the scenario schema and the table definitions."""

from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import get_origin

import tomli_w

from gridbazaar.agents.hvac.on_off import OnOffHVAC
from gridbazaar.agents.load import FixedLoad
from gridbazaar.analysis.units import unit_of
from gridbazaar.kernel.flow_tables import OCCASIONAL
from gridbazaar.kernel.journal import EVENTS, Journal, Table
from gridbazaar.kernel.settings import Normal, Settings
from gridbazaar.kernel.tables import ADDED, CHANGES, COMMON
from gridbazaar.simulation.scenario.disturbance_settings import DISTURBANCE_KINDS
from gridbazaar.simulation.scenario.kinds import AGENT_KINDS, MARKET_KINDS
from gridbazaar.simulation.scenario.schema import Scenario
from gridbazaar.simulation.scenario.validation import nested_schema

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
            yield f"| `{prefix}{name}` | {unit_of(name)} | {default(field)} | {field.description} |"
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


def key_table(title: str, schema: type[Settings]) -> str:
    rows = "\n".join(keys(schema))
    body = (
        f"| Key | Unit | Default | Meaning |\n|---|---|---|---|\n{rows}"
        if rows
        else "No further keys."
    )
    return f"### {title}\n\n{body}\n"


def column_table(table: Table) -> str:
    rows = "".join(f"| `{c.name}` | {unit_of(c.name)} | {c.meaning} |\n" for c in table.columns)
    head = "| Column | Unit | Meaning |\n|---|---|---|"
    return f"### `{table.name}`\n\n{table.meaning}.\n\n{head}\n{rows}"


def page() -> str:
    members = [*AGENT_KINDS.values(), OnOffHVAC, FixedLoad]
    tables = [
        *COMMON,
        *OCCASIONAL,
        EVENTS,
        CHANGES,
        ADDED,
        *(t for market in MARKET_KINDS.values() for t in market.tables),
    ]
    tables += [table for member in members for table in member.tables() if len(table.columns) > 1]
    sections = [OPENING, "## Scenario keys\n", key_table("Top level", Scenario)]
    for section, kinds in (("markets", MARKET_KINDS), ("agents", AGENT_KINDS)):
        for kind, maker in kinds.items():
            sections.append(
                key_table(f'`[{section}.NAME]`, `kind = "{kind}"`', maker.settings_class)
            )
    title = '`[agents.NAME]`, `kind = "hvac"`, `compressor = "on_off"`'
    sections.append(key_table(title, OnOffHVAC.settings_class))
    for kind, schema in DISTURBANCE_KINDS.items():
        sections.append(key_table(f'`[disturbances.NAME]`, `kind = "{kind}"`', schema))
    journal = Journal()
    journal.declare(*tables)
    return "\n".join([*sections, "## Tables\n", *map(column_table, journal.tables.values())])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
