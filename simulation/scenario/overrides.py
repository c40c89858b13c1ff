"""Changes to a scenario by dotted key, as in `--set agents.hvac.participation=0.5`."""

import os
import re
import tomllib
from collections.abc import Mapping
from typing import Any

from gridbazaar.environment.errors import InputError

_DEEPEST = 64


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
    except RecursionError:
        raise InputError(f"{text[:20]}...: is nested too deeply.") from None


def is_data(value: Any) -> bool:
    """Whether it is a Series, a DataFrame or a pandapower network, without importing those."""
    return hasattr(value, "to_csv") or type(value).__name__ == "pandapowerNet"


def plain(value: Any, depth: int = 0) -> Any:
    """A copy in the types that TOML has, so that paths, tuples and NumPy values can be given."""
    if depth > _DEEPEST:
        raise InputError("a value is nested too deeply, or holds itself.")
    if is_data(value):
        return value
    if isinstance(value, Mapping):
        return {str(key): plain(item, depth + 1) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple | range):
        return [plain(item, depth + 1) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def assign(scenario: dict[str, Any], key: str, value: Any) -> None:
    """A number in the key picks an entry of a list. `None` removes the key."""
    node: Any = scenario
    rest: str | None = key
    while rest is not None:
        parent = key.removesuffix(rest).removesuffix(".")
        part, rest = _first_part(rest, node if isinstance(node, dict) else {})
        place: Any = part
        if isinstance(node, list):
            if not part.isdecimal() or int(part) >= len(node):
                raise InputError(
                    f"{key}: {parent} is a list of {len(node)}. Pick an entry by number, from 0."
                )
            place = int(part)
        elif not isinstance(node, dict):
            raise InputError(f"{key}: {parent} is a value and has no keys. Set {parent} itself.")
        if rest is not None:
            node = node[place] if isinstance(node, list) else node.setdefault(place, {})
        elif value is not None:
            node[place] = plain(value)
        elif isinstance(node, list) or place in node:
            del node[place]


def _first_part(key: str, table: Mapping[str, Any]) -> tuple[str, str | None]:
    """And the rest, if any. A name may hold dots if `table` has it already, or if it is quoted."""
    known = [name for name in table if f"{key}.".startswith(f"{name}.")]
    if known:
        # Of `a` and `a.b`, the key `a.b.c` means the second, unless `a` really has a `b`.
        def fit(name: str) -> tuple[bool, int]:
            inner, following = table[name], key[len(name) + 1 :].partition(".")[0]
            return isinstance(inner, Mapping) and following in inner, len(name)

        name = max(known, key=fit)
        return name, None if name == key else key[len(name) + 1 :]
    if quoted := re.fullmatch(r"""\s*(["'])(.*?)\1\s*(?:\.(.*))?""", key, re.DOTALL):
        return quoted[2], quoted[3]
    part, dot, rest = key.partition(".")
    return part.strip("\"' "), rest if dot else None
