"""One table of a file: a header, its rows, and the remarks around them."""

import re
from dataclasses import dataclass, field, replace
from functools import cached_property

from gridbazaar.environment.arrays import Bools, Floats, Ints
from gridbazaar.environment.errors import InputError
from gridbazaar.environment.inputs.readers.cells import Cells, Row
from gridbazaar.environment.inputs.readers.headers import simplified
from gridbazaar.environment.inputs.readers.numbers import parse_numbers
from gridbazaar.environment.inputs.readers.texts import Texts


@dataclass(frozen=True)
class Sheet:
    """`notes` are the file's titles, comments and trailers. `units` come from a row of units."""

    header: list[str]
    cells: Cells
    notes: list[Row] = field(default_factory=list)
    units: dict[int, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if (long := self.lines[self.cells.widths > len(self.header)]).size:
            raise InputError(
                f"line {long[0]} has more cells than the header's {len(self.header)}. "
                "Name every column, and quote any number that holds a comma."
            )

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def lines(self) -> Ints:
        return self.cells.lines

    @cached_property
    def names(self) -> list[str]:
        return [simplified(name) for name in self.header]

    @cached_property
    def first(self) -> list[str]:
        """The first row, as long as the header."""
        return (self.cells.row(0).cells + [""] * len(self.header))[: len(self.header)]

    @property
    def remarks(self) -> list[str]:
        """The notes as text, as far as they are searched for a unit."""
        return [note.text[:300] for note in self.notes[:200]]

    def find(self, *patterns: str) -> int | None:
        """The first column whose simplified name matches the first pattern that any matches."""
        return next(
            (i for p in patterns for i, name in enumerate(self.names) if re.fullmatch(p, name)),
            None,
        )

    def named(self, name: str) -> list[int]:
        """The columns of a name. A unit in brackets, and whatever follows it, may be left out."""
        for cut in ("$", r"(?i)\[|\((?=.*[/W°])", r"[\[(]"):
            short = [simplified(re.split(cut, header)[0]) for header in self.header]
            if found := [i for i, each in enumerate(short) if each == simplified(name)]:
                return found
        return [i for i in self.units if simplified(self.label(i)) == simplified(name)]

    def column(self, index: int) -> Texts:
        return self.cells.column(index)

    def numbers(self, column: int, decimal: str | None = None) -> Floats:
        return parse_numbers(self.column(column), self.lines, self.cells.delimiter, decimal)

    def keep(self, rows: Bools | slice) -> "Sheet":
        return replace(self, cells=self.cells[rows])

    def label(self, column: int) -> str:
        """A column's name, with any unit from a row of units or a legend like "T2m: air (°C)"."""
        name = self.header[column]
        if unit := self.units.get(column):
            return f"{name} ({unit.strip('()[]')})"
        if not (name and self.notes):
            return name
        legend = re.compile(rf"{re.escape(name)}(?::|\s\s).*(\([^()]+\))", re.IGNORECASE)
        found = next(filter(None, (legend.fullmatch(n.text[:300]) for n in self.notes[:400])), None)
        return f"{name} {found[1]}" if found else name

    def stated(self, pattern: str) -> float | None:
        """A number in the notes, beside its name or under it."""
        for row, below in zip(self.notes, [*self.notes[1:], Row(0, [])], strict=False):
            name, colon, text = ",".join(row.cells).partition(":")
            if not (colon and re.fullmatch(pattern, simplified(name))):
                places = [
                    i for i, c in enumerate(row.cells) if re.fullmatch(pattern, simplified(c))
                ]
                if not places or len(row.cells) == 1:
                    continue
                text = "".join(below.cells[places[0] : places[0] + 1])
            if number := re.match(
                r"[\s,]*([-+]?\d{1,9}([.,]\d+)?([eE][-+]?\d\d?)?)(?![\d:])", text
            ):
                return float(number[1].replace(",", "."))
        return None
