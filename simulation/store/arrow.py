"""Turns a journal's rows into Arrow tables."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from types import NoneType
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gridbazaar.kernel.journal import Column, Labels, Rows, Table
from gridbazaar.kernel.model import Model

_DTYPES = {"int": np.int64, "float": np.float64, "bool": np.bool_, "agent": np.int32}

RoundRows = Mapping[str, Sequence[Rows]]


class Packed(NamedTuple):
    """A round's rows as three flat lists. If many rounds were kept as `Rows`, so many lasting
    objects would set off Python's full garbage collection, which is slow."""

    tables: list[str]
    counts: list[int]
    values: list[dict[str, Any]]

    @staticmethod
    def of(rows: RoundRows) -> "Packed":
        batches = [batch for each in rows.values() for batch in each]
        tables = [name for name, each in rows.items() for _ in each]
        return Packed(tables, [b.count for b in batches], [b.values for b in batches])


class ArrowTables:
    """Text and agent ids stay dictionary-encoded, so no string is made for each row."""

    def __init__(self, model: Model) -> None:
        """It knows the agents of this moment, so another thread may use it while more join."""
        self._agent_ids = pa.array(model.agent_ids, pa.string())
        self._time = pa.timestamp("us", tz=model.environment.clock.start.isoformat()[-6:])

    def renewed(self, model: Model) -> "ArrowTables":
        """Itself, or a new one if agents have joined."""
        return self if len(self._agent_ids) == len(model.agent_ids) else ArrowTables(model)

    def contents(
        self, rounds: Sequence[Packed], tables: Mapping[str, Table], before: Mapping[str, Table]
    ) -> Iterator[tuple[str, pa.Table]]:
        """Each of the `tables` that has rows, or is new or wider than `before`."""
        counts, given = defaultdict(list), defaultdict(list)
        for each in rounds:
            for name, count, values in zip(*each, strict=True):
                counts[name].append(count)
                given[name].append(values)
        for name, table in tables.items():
            if name in given or name not in before or before[name].columns != table.columns:
                yield name, self._table(table, counts[name], given[name])

    def _table(self, table: Table, counts: list[int], given: list[dict[str, Any]]) -> pa.Table:
        return pa.table(
            {
                column.name: self._column(column, [v.get(column.name) for v in given], counts)
                for column in table.columns
            }
        )

    def _column(self, column: Column, values: list[Any], counts: list[int]) -> pa.Array:
        """A value that a batch does not give is NaN in a column of floats, and null elsewhere."""
        mask, fill = None, np.nan if column.type == "float" else 0
        if lacking := NoneType in set(map(type, values)):
            missing = [value is None for value in values]
            mask = None if column.type == "float" else _join(missing, counts, np.bool_)
        if column.type == "time":
            # As integers: pandapower's imports tell Arrow to drop the zone of a datetime.
            microseconds = [round(time.timestamp() * 1e6) if time else 0 for time in values]
            return pa.array(_join(microseconds, counts, np.int64), mask=mask).cast(self._time)
        if column.type == "text":
            plain = dict.fromkeys(value for value in values if type(value) is str)
            words = {word: code for code, word in enumerate(plain)}
            values = [words[v] if type(v) is str else _encode(v, words) for v in values]
            codes = pa.array(_join(values, counts, np.int32), mask=mask)
            return pa.DictionaryArray.from_arrays(codes, pa.array(words, pa.string()), safe=False)
        if lacking:
            values = [fill if value is None else value for value in values]
        joined = pa.array(_join(values, counts, _DTYPES[column.type]), mask=mask)
        if column.type == "agent":
            return pa.DictionaryArray.from_arrays(joined, self._agent_ids)
        return joined


def _encode(value: Any, words: dict[str, int]) -> Any:
    if value is None:
        return 0
    if isinstance(value, str):
        return words.setdefault(value, len(words))
    if isinstance(value, Labels):
        return _encode(value.words, words)[value.codes]
    return np.array([words.setdefault(str(word), len(words)) for word in value], dtype=np.int32)


def _join(values: Sequence[Any], counts: list[int], dtype: Any) -> Any:
    types = set(map(type, values))
    if types <= {int, float, bool, np.float64}:
        return np.array(values, dtype).repeat(counts)
    if types == {np.ndarray} and [each.size for each in values] == counts:
        return np.concatenate(values, axis=None, dtype=dtype, casting="unsafe")
    joined, start = np.empty(sum(counts), dtype), 0
    for value, count in zip(values, counts, strict=True):
        joined[start : start + count] = value
        start += count
    return joined
