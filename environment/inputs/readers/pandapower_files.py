"""Pandapower's JSON and Excel files, read only if they hold plain data.

Pandapower imports and calls whatever a file names under `_module` and `_class`.
"""

import copy
import json
import re
from functools import lru_cache
from pathlib import Path
from typing import Any

import pandapower as pp
import pandas as pd

from gridbazaar.environment.errors import InputError
from gridbazaar.environment.inputs.readers.text import read_text

_TABLE = r"pandapower\.auxiliary:pandapowerNet|pandas(\.core\.(frame|series))?:(DataFrame|Series)"
_VALUE = (
    r"numpy:(u?int\d*|float\d*|bool_?|array)|builtins:(tuple|set|frozenset|complex)"
    r"|geojson\.geometry:(Point|LineString)"
)


def read_json_network(path: Path) -> Any:
    return copy.deepcopy(_from_json(read_text(path)))


@lru_cache(maxsize=4)
def _from_json(text: str) -> Any:
    """Kept by content, as pandapower takes most of a second over even a small network."""
    _refuse_objects(text)
    return pp.from_json_string(text, convert=True)


def read_excel_network(path: Path) -> Any:
    for sheet in pd.read_excel(path, sheet_name=None, header=None).values():
        for cell in sheet.to_numpy(object).ravel():
            if isinstance(cell, str) and cell.lstrip().startswith(("{", "[")):
                _refuse_objects_if_json(cell)
    return pp.from_excel(str(path))


def _refuse_objects(text: str) -> None:
    json.loads(text, object_hook=_checked)


def _refuse_objects_if_json(text: str) -> None:
    try:
        _refuse_objects(text)
    except json.JSONDecodeError:
        return  # a name such as "[spare]"


def _checked(entry: dict[str, Any]) -> dict[str, Any]:
    if "_module" in entry and "_class" in entry:
        named = f"{entry['_module']}:{entry['_class']}"
        if not re.fullmatch(f"{_TABLE}|{_VALUE}", named):
            raise InputError(
                f"names the Python object {named}, which gridbazaar does not load. "
                "Drop controllers and other objects from the network, and save it again."
            )
        if re.fullmatch(_TABLE, named) and isinstance(entry.get("_object"), str):
            _refuse_objects(entry["_object"])
    return entry
