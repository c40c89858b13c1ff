"""What agents say to each other. One object is a batch, and each of its rows is one message."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from gridbazaar.environment.arrays import Bools, Ints


@dataclass(frozen=True)
class Message:
    """Every field is an array with a row for each message; a single row stands for all of them.

    The batch keeps read-only copies, so nothing the sender does later can change it.
    """

    kind: ClassVar[str]
    in_house: ClassVar[bool] = False

    sender: Any
    recipient: Any

    def __post_init__(self) -> None:
        fields = vars(self)
        arrays = [np.array(given, ndmin=1) for given in fields.values()]
        count = len(arrays[0]) if len(arrays[0]) != 1 else len(arrays[1])
        for name, values in zip(fields, arrays, strict=True):
            if len(values) != count:
                if len(values) != 1:
                    raise ValueError(f"{name} has {len(values)} rows, for {count} messages")
                values = values.repeat(count, 0)
            values.setflags(write=False)
            fields[name] = values

    def __len__(self) -> int:
        return int(self.sender.size)

    def rows(self, chosen: Bools) -> Self:
        """One flag may stand for all."""
        return self if np.count_nonzero(chosen) == chosen.size else self.take(chosen.nonzero()[0])

    def take(self, rows: Ints) -> Self:
        part = object.__new__(type(self))  # its fields have been checked, and are copies already
        for name, values in vars(self).items():
            vars(part)[name] = values = values[rows]
            values.setflags(write=False)
        return part

    @classmethod
    def join(cls, batches: Sequence[Self]) -> Self:
        if len(batches) == 1:
            return batches[0]
        names = vars(batches[0])
        return replace(
            batches[0], **{n: np.concatenate([getattr(b, n) for b in batches]) for n in names}
        )
