"""Changes to a scenario by dotted key, as in `--set agents.hvac.participation=0.5`."""

import os
import tomllib
from collections.abc import Mapping
from typing import Any

from gridbazaar.environment.errors import InputError


def parse_assignment(text: str) -> tuple[str, Any]:
    """KEY=VALUE, where the value is read as TOML, and failing that as text."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text}: write KEY=VALUE, like agents.hvac.participation=0.5.")
    return key.strip(), _value(value)


def parse_variation(text: str) -> tuple[str, list[Any]]:
    """KEY=A,B,C, where a value may itself be a list in brackets."""
    key, _, values = text.partition("=")
    if not key.strip() or not values.strip():
        raise InputError(f"--vary {text}: write KEY=A,B,C, like agents.hvac.participation=0,0.5,1.")
    listed = _value(f"[{values}]")
    return key.strip(), listed if isinstance(listed, list) else list(map(_value, values.split(",")))


def _value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text.strip()


def is_data(value: Any) -> bool:
    """Whether it is a Series, a DataFrame or a pandapower network, without importing those."""
    return hasattr(value, "to_csv") or type(value).__name__ == "pandapowerNet"


def plain(value: Any) -> Any:
    """A copy in the types that TOML has, so that paths, tuples and NumPy values can be given."""
    if is_data(value):
        return value
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def assign(scenario: dict[str, Any], key: str, value: Any) -> None:
    """A number in the key picks an entry of a list. `None` removes the key."""
    parts = [part.strip("\"' ") for part in key.split(".")]
    node: Any = scenario
    for depth, part in enumerate(parts):
        place: Any = part
        parent = ".".join(parts[:depth])
        if isinstance(node, list):
            if not part.isdecimal() or int(part) >= len(node):
                raise InputError(
                    f"{key}: {parent} is a list of {len(node)}. Pick an entry by number, from 0."
                )
            place = int(part)
        elif not isinstance(node, dict):
            raise InputError(f"{key}: {parent} is a value and has no keys. Set {parent} itself.")
        if depth < len(parts) - 1:
            node = node[place] if isinstance(node, list) else node.setdefault(place, {})
        elif value is not None:
            node[place] = plain(value)
        elif isinstance(node, list) or place in node:
            del node[place]
