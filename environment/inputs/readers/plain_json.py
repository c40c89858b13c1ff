"""Pandapower's JSON as plain values and tables.

Pandapower marks a value with `_module` and `_class`, and its own decoder imports and calls what
they name. Here they are only words, which choose among a few fixed ways to build plain data.
"""

import json
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from gridbazaar.environment.errors import InputError

_DTYPE = re.compile(r"u?int(8|16|32|64)|U?Int(8|16|32|64)|[fF]loat(32|64)|bool(ean)?|object|string")
_SURROGATE = re.compile("[\ud800-\udfff]")
_SEQUENCES = ("array", "tuple", "set", "frozenset")
_SHAPES = ("Point", "LineString", "Polygon", "MultiLineString")


def holds_objects(column: Any) -> bool:
    """Whether a table's column is one of controllers or characteristics."""
    return column in ("object", "controller", "q_min_characteristic", "q_max_characteristic")


def decode(text: str, described: bool = False) -> Any:
    """With `described`, an object becomes {"class": its name, **its attributes}; else refused."""
    try:
        return _plain(json.loads(text), described)
    except RecursionError:
        raise InputError("is nested too deeply to be a network.") from None


def _typed(cells: list[Any], labels: "pd.Index[Any]", dtype: Any) -> "pd.Series[Any]":
    """The column as `dtype` if it can be, or else as its values suggest. Text has None for gaps."""
    known = isinstance(dtype, str) and _DTYPE.fullmatch(dtype)
    if known and not cells:
        return pd.Series([], labels, dtype)
    column = pd.Series(cells, labels, object)
    if dtype != "object":
        with suppress(TypeError, ValueError, OverflowError):
            column = pd.Series([np.nan if c is None else c for c in cells], labels, object)
            column = column.infer_objects()
            column = column.astype(dtype) if known else column
    return column.where(column.notna(), None) if column.dtype == object else column


def frame(
    columns: list[Any], index: list[Any], rows: list[Any], dtypes: dict[Any, Any]
) -> pd.DataFrame:
    if len(index) != len(rows) or any(len(row) != len(columns) for row in rows):
        raise InputError("has a table whose rows do not fit its columns and its index.")
    if len(set(columns)) < len(columns):
        raise InputError(f"has a table with two columns of one name, among {columns}.")
    labels = pd.Index(index, dtype=None if index else np.int64)
    table = {}
    for number, name in enumerate(columns):
        cells = [row[number] for row in rows]
        if name == "geo":
            cells = [json.dumps(cell) if isinstance(cell, dict) else cell for cell in cells]
        table[name] = _typed(cells, labels, dtypes.get(name))
    return pd.DataFrame(table, labels).set_axis(pd.Index(columns, dtype=object), axis=1)


def _plain(value: Any, described: bool) -> Any:
    if isinstance(value, list):
        return [_plain(item, described) for item in value]
    if isinstance(value, str) and _SURROGATE.search(value):
        raise InputError(f"holds {value[:40]!a}, which is not valid text.")
    if not isinstance(value, dict):
        return value
    if "_module" in value and "_class" in value:
        return _marked(value, described)
    # Nothing that another parser could take for a mark may pass into a run folder.
    if odd := [key for key in value if key in ("_module", "_class") or not key.isprintable()]:
        raise InputError(f"has the key {odd[0][:40]!a} where pandapower never writes it.")
    return {key: _plain(item, described) for key, item in value.items()}


def _marked(entry: dict[str, Any], described: bool) -> Any:
    module, name = _plain([str(entry["_module"]), str(entry["_class"])], described)
    package = module.partition(".")[0]
    unmarked = {key: item for key, item in entry.items() if key not in ("_module", "_class")}
    content = entry.get("_object", entry.get("_state", unmarked))
    if package == "pandas" and name in ("DataFrame", "Series"):
        return _table(entry, name == "Series", described)
    if package == "geopandas" and name == "GeoDataFrame":
        features = decode(content)["features"]
        return pd.DataFrame([f["properties"] for f in features], [int(f["id"]) for f in features])
    if package == "pandapower" and name == "pandapowerNet":
        return decode(content) if isinstance(content, str) else _plain(content, described)
    if package == "numpy" and (number := re.fullmatch(r"u?(int|float|bool)\d*_?", name)):
        if number[1] == "bool":
            return content in (True, "true")
        return int(content) if number[1] == "int" else float(content)
    if (
        (package in ("numpy", "builtins") and name in (*_SEQUENCES, "complex"))
        or (package == "pandas" and name.endswith("Index"))
        or (package in ("geojson", "shapely") and name in _SHAPES)
    ):
        return _plain(content, described)
    if not described:
        raise InputError(
            f"names the Python object {module}:{name}, which gridbazaar does not load. "
            "Drop it from the network, and save it again."
        )
    if isinstance(content, str) and content.startswith("{"):
        content = json.loads(content)
    attributes = content if isinstance(content, dict) else {"value": content}
    kept = {key: item for key, item in attributes.items() if key not in ("net", "class", "_init")}
    return {"class": name, **_plain(kept, described)}


def _table(entry: dict[str, Any], is_series: bool, described: bool) -> Any:
    content = json.loads(entry["_object"])
    if described:  # such as a controller's profiles, which stay lists
        return _plain(content, described)
    if is_series:
        content = _plain(content, described)
        split = entry.get("orient") == "split"
        return pd.Series(content["data"], content["index"]) if split else pd.Series(content)
    if entry.get("orient") == "split":
        columns, index, rows = content["columns"], content["index"], content["data"]
    else:
        columns = list(content)
        keys = list(dict.fromkeys(key for cells in content.values() for key in cells))
        rows = [[content[name].get(key) for name in columns] for key in keys]
        index = [int(key) if re.fullmatch(r"-?\d+", key) else key for key in keys]
    flags = [holds_objects(name) for name in columns]
    rows = [[_plain(*pair) for pair in zip(row, flags, strict=True)] for row in rows]
    dtypes = entry.get("dtype")
    table = frame(
        _plain(columns, False),
        _plain(index, False),
        rows,
        dtypes if isinstance(dtypes, dict) else {},
    )
    table.index.name = _plain(entry.get("index_name"), False)
    return table
