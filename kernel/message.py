"""What agents say to each other. One object is a batch, and each of its rows is one message."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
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
        (count,) = np.broadcast_shapes((1,), np.shape(self.sender), np.shape(self.recipient))
        for field in fields(self):
            values = np.array(getattr(self, field.name), ndmin=1)
            object.__setattr__(
                self, field.name, np.broadcast_to(values, (count, *values.shape[1:]))
            )

    def __len__(self) -> int:
        return int(self.sender.size)

    def rows(self, chosen: Bools) -> Self:
        return self if chosen.all() else self.take(np.flatnonzero(chosen))

    def take(self, rows: Ints) -> Self:
        return replace(self, **{f.name: getattr(self, f.name)[rows] for f in fields(self)})

    @classmethod
    def join(cls, batches: Sequence[Self]) -> Self:
        if len(batches) == 1:
            return batches[0]
        names = (field.name for field in fields(batches[0]))
        return replace(
            batches[0], **{n: np.concatenate([getattr(b, n) for b in batches]) for n in names}
        )
