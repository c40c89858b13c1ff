"""Pandapower's JSON and Excel networks, built from plain tables.

No text of a file reaches pandapower's decoders, so no file can make Python import or call anything.
A controller or a characteristic is a dict of its attributes, with its kind under "class".
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import pandapower as pp
import pandas as pd

from gridbazaar.environment.errors import InputError
from gridbazaar.environment.inputs.ceilings import MOST_CELLS, refuse_above
from gridbazaar.environment.inputs.readers.plain_json import decode, frame, holds_objects
from gridbazaar.environment.inputs.readers.text import read_text
from gridbazaar.environment.inputs.readers.workbooks import NumberedRows, read_workbook

# What tap controllers' attributes were called before pandapower 3.
_RENAMED = {
    "tid": "element_index",
    "transformer_index": "element_index",
    "trafotype": "element",
    "trafotable": "element",
    "controlled_bus": "trafobus",
    "u_set": "vm_set_pu",
    "u_lower": "vm_lower_pu",
    "u_upper": "vm_upper_pu",
}


def read_json_network(path: Path) -> pp.pandapowerNet:
    with _refusing_damage():
        return copy.deepcopy(_from_json(read_text(path)))


def read_excel_network(path: Path) -> pp.pandapowerNet:
    sheets = {name: rows for name, rows in read_workbook(path).items() if rows}
    with _refusing_damage():
        dtypes = dict[str, dict[str, str]]()
        for _, row in sheets.pop("dtypes", [])[1:]:
            dtypes.setdefault(row[1], {})[row[2]] = row[3]
        entries: dict[str, Any] = {"std_types": copy.deepcopy(_empty().std_types)}
        for name, rows in sheets.items():
            table = _sheet_table(rows, dtypes.get(name, {}))
            if name == "parameters":
                entries |= _filled(table.parameter if "parameter" in table else table.iloc[0])
            elif name == "user_pf_options":
                entries[name] = _filled(table.iloc[0])
            elif name.endswith("_std_types"):
                kinds = {kind: _filled(row) for kind, row in table.astype(object).iterrows()}
                entries["std_types"][name.removesuffix("_std_types")] = kinds
            elif name.endswith("_profiles"):
                entries.setdefault("profiles", {})[name.removesuffix("_profiles")] = table
            else:
                entries[name] = table
        return _network(entries)


@contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # a table of the wrong shape can raise anything in pandas
        raise InputError(
            f"cannot be read as a network ({error}). Give a file that pandapower's to_json or "
            "to_excel wrote, or a MATPOWER .m or .mat case."
        ) from None


@lru_cache(maxsize=1)
def _empty() -> pp.pandapowerNet:
    """Kept, as pandapower takes a good part of a second to make one."""
    return pp.create_empty_network()


@lru_cache(maxsize=4)
def _from_json(text: str) -> pp.pandapowerNet:
    entries = decode(text)
    if not isinstance(entries, dict):
        entries = {}
    # Before pandapower 2, a table was a dict of columns, and the parameters were a table.
    entries.pop("dtypes", None)
    entries |= entries.pop("parameters", {}).get("parameter", {})
    for name, columns in entries.items():
        known = isinstance(_empty().get(name), pd.DataFrame) or name.endswith(("_cost", "_geodata"))
        if known and isinstance(columns, dict):
            entries[name] = pd.DataFrame(columns).rename(index=int)
    return _network(entries)


def _network(entries: dict[str, Any]) -> pp.pandapowerNet:
    if not isinstance(entries.get("bus"), pd.DataFrame):
        raise InputError("holds no pandapower network: it has no table of buses.")
    net = copy.deepcopy(_empty())
    for name, value in entries.items():
        if isinstance(net.get(name), pd.DataFrame) and not isinstance(value, pd.DataFrame):
            raise InputError(f"its {name} is not a table.")
        if isinstance(value, str) and "_module" in value:  # `to_json` would write it as an object
            raise InputError(f"its {name} holds '_module', which pandapower reserves. Change it.")
        if not name.startswith("_"):
            net[name] = value
    # Pandapower's conversion of old formats expects controllers to be objects.
    controllers = net.controller.rename(columns={"controller": "object"})
    net["controller"] = _empty().controller.copy()
    pp.convert_format(net)
    if len(controllers):
        controllers["object"] = [_with_current_names(each) for each in controllers["object"]]
        net["controller"] = controllers
    return net


def _with_current_names(controller: Any) -> dict[str, Any]:
    if not isinstance(controller, dict) or not isinstance(controller.get("class"), str):
        raise InputError("has a controller of no known kind. Drop it, and save the network again.")
    if "Tap" not in controller["class"]:
        return controller
    return {_RENAMED.get(key, str(key)): value for key, value in controller.items()}


def _sheet_table(rows: NumberedRows, dtypes: dict[str, str]) -> pd.DataFrame:
    """The first column is the index. Cells under no header are remarks."""
    header = rows[0][1]
    named = {i: name for i, name in enumerate(header) if i and name is not None}
    refuse_above(MOST_CELLS, len(named) * len(rows), "cells")
    index, body = [], []
    for _, row in rows[1:]:
        cells = [_cell(row[i], name) if i < len(row) else None for i, name in named.items()]
        if row[0] is not None or any(cell is not None for cell in cells):
            index.append(row[0])
            body.append(cells)
    return frame(list(named.values()), index, body, dtypes).rename_axis(header[0])


def _cell(value: Any, column: Any) -> Any:
    if isinstance(value, str) and (holds_objects(column) or column in ("geo", "recycle")):
        return decode(value, holds_objects(column))
    return value


def _filled(row: "pd.Series[Any]") -> dict[str, Any]:
    """A row as plain values. A fuse type's curve is a list, which is written as text."""
    values = {str(k): v.item() if hasattr(v, "item") else v for k, v in row.dropna().items()}
    curves = {k: decode(v) for k, v in values.items() if k[:2] in ("t_", "x_") and str(v)[0] == "["}
    return values | curves
