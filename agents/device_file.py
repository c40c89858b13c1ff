"""A population's devices from a table with one on each row."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field, TypeAdapter, ValidationError

from gridbazaar.environment.arrays import Floats, Ints
from gridbazaar.environment.errors import InputError, located, suggest
from gridbazaar.environment.inputs.readers.sheets import Sheet, read_cells, simplified
from gridbazaar.kernel.settings import Buses, Normal, StrategySettings

_FLAGS = {"true": 1.0, "yes": 1.0, "1": 1.0, "false": 0.0, "no": 0.0, "0": 0.0}
_NOT_BY_DEVICE = {"soc_limits", "slack_hours"}


class ListableSettings(StrategySettings):
    file: str | None = None
    """A table with a device on each row, which replaces the count and the ranges that it has."""


class DeviceSettings(ListableSettings):
    buses: Buses | None = None
    """Where the devices are, unless `file` says."""
    count_per_bus: int = Field(1, ge=1)
    """Devices at each bus."""

    @property
    def headcount(self) -> int:
        return 0 if self.file else len(self.buses or ()) * self.count_per_bus


@dataclass(frozen=True)
class Listing:
    """`columns` holds what the file gives; the rest is drawn."""

    buses: Ints
    labels: list[str] | None = None
    columns: dict[str, Floats] = field(default_factory=dict)


def read_devices(
    settings: ListableSettings, only_bus: int | None = None, flags: tuple[str, ...] = ()
) -> Listing:
    """A column is named after a key that takes a range, and is checked as that key is."""
    assert settings.file is not None
    fields = type(settings).model_fields
    drawn = [
        n
        for n, f in fields.items()
        if isinstance(f.default, tuple | Normal) and n not in _NOT_BY_DEVICE
    ]
    known = {simplified(name): name for name in ("bus", "agent_id", *flags, *drawn)}
    with located("file"), located(settings.file):
        cells = read_cells(Path(settings.file))
        index = next(
            (
                i
                for i, row in enumerate(cells.rows)
                if known.keys() & set(map(simplified, row.cells))
            ),
            None,
        )
        if index is None or index + 1 == len(cells.rows):
            raise InputError(
                "needs a header and a row for each device. "
                f"Its columns can be: {', '.join(known.values())}."
            )
        sheet, columns, labels = cells.under(index), dict[str, Floats](), None
        for i, header in enumerate(sheet.header):
            name = known.get(simplified(header))
            if (
                not header
                or header.startswith("#")
                or simplified(header) in ("remarks", "notes", "comment")
            ):
                continue
            if name is None:
                raise InputError(
                    f"column '{header}' is not known. {suggest(header, known.values())} "
                    "To have it passed over, begin its name with #."
                )
            if name in columns:
                raise InputError(f"has two columns for {name}. Keep one.")
            if name == "agent_id":
                labels = sheet.text(i)
            values = _values(sheet, i, name, flags)
            if name in drawn:
                _check_range(
                    TypeAdapter(fields[name].rebuild_annotation()), name, values, sheet.lines
                )
            columns[name] = values
        columns.pop("agent_id", None)
        buses = columns.pop(
            "bus", None if only_bus is None else np.full(len(sheet.rows), float(only_bus))
        )
        if buses is None:
            raise InputError("has no 'bus' column. Add one.")
        if (
            odd := sheet.lines[
                (buses % 1 != 0) | (buses != (buses if only_bus is None else only_bus))
            ]
        ).size:
            raise InputError(
                f"line {odd[0]}: the bus must be "
                f"{'a whole number' if only_bus is None else only_bus}."
            )
        return Listing(buses.astype(np.int64), labels, columns)


def _values(sheet: Sheet, column: int, name: str, flags: tuple[str, ...]) -> Floats:
    if name == "agent_id":
        values = np.array([0.0 if text else np.nan for text in sheet.text(column)])
    elif name in flags:
        values = np.array([_FLAGS.get(text.lower(), np.nan) for text in sheet.text(column)])
    else:
        values = sheet.numbers(
            column,
            ","
            if sheet.delimiter == ";" and any("," in c for r in sheet.rows for c in r.cells)
            else None,
        )
    if (missing := sheet.lines[np.isnan(values)]).size:
        raise InputError(
            f"line {missing[0]} has no {name}{' of true or false' * (name in flags)}. Fill it in."
        )
    return values


def _check_range(rule: TypeAdapter[Any], name: str, values: Floats, lines: Ints) -> None:
    for row in (values.argmin(), values.argmax()):
        try:
            rule.validate_python(float(values[row]))
        except ValidationError as error:
            reason = error.errors()[0]["msg"].removeprefix("Value error, ").removeprefix("Input ")
            raise InputError(f"line {lines[row]}: {name} {reason} (got {values[row]:g}).") from None
