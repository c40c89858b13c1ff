"""The channel between agents: latency, deadlines and loss."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
from pydantic import Field

from gridbazaar.environment.arrays import Bools, Ints, stream
from gridbazaar.environment.environment import Conditions
from gridbazaar.kernel.journal import Journal, Labels
from gridbazaar.kernel.settings import Settings, Share
from gridbazaar.kernel.tables import MESSAGES
from gridbazaar.markets.messages import Message

M = TypeVar("M", bound=Message)

_STATUSES = ("delivered", "late", "lost")


class Reader(Protocol):
    """A group of agents that reads its messages together."""

    def holds(self, numbers: Ints) -> Bools: ...

    def rows(self, numbers: Ints) -> Ints: ...


class ChannelSettings(Settings):
    loss_rate: Share = 0.0
    """The chance that any one message is lost."""
    latency_ms: float = Field(50.0, ge=0)
    """Least time between two parties."""
    sensor_latency_ms: float = Field(10.0, ge=0)
    """Least time from a sensor to its controller."""
    jitter_ms: float = Field(0.0, ge=0)
    """Mean of an exponential delay that is added to each message."""
    deadline_ms: float = Field(1000.0, gt=0)
    """How long each step waits. A message that takes longer is late, and is not read."""


class Mailbox:
    """Holds delivered messages until they are read or the round ends."""

    def __init__(self, settings: ChannelSettings, seed: int, journal: Journal) -> None:
        self._settings, self._seed, self._journal = settings, seed, journal
        self.silenced: Ints | None = None
        """The agents that a blackout has cut off."""
        self.open_round(0)

    def open_round(self, round_: int) -> None:
        self._rng = stream(self._seed, "messages", round_)
        self._unread: dict[tuple[str, type[Message]], list[Any]] = {}

    def carry(self, batch: Message, market: str, step: str, iteration: int) -> None:
        settings, count = self._settings, len(batch)
        if count == 0:
            return
        latency_ms = np.full(
            count, settings.sensor_latency_ms if batch.in_house else settings.latency_ms
        )
        if settings.jitter_ms:
            latency_ms += self._rng.exponential(settings.jitter_ms, count)
        if settings.loss_rate:
            latency_ms[self._rng.random(count) < settings.loss_rate] = np.nan
        if self.silenced is not None and not batch.in_house:
            ends = np.isin([batch.sender, batch.recipient], self.silenced)
            latency_ms[ends.any(axis=0)] = np.nan
        status = np.where(np.isnan(latency_ms), 2, latency_ms > settings.deadline_ms)
        self._unread.setdefault((market, type(batch)), []).append(batch.rows(status == 0))
        self._journal.add(
            MESSAGES,
            market=market,
            step=step,
            iteration=iteration,
            kind=batch.kind,
            sender=batch.sender,
            recipient=batch.recipient,
            status=Labels(status, _STATUSES),
            latency_ms=latency_ms,
        )

    def collect(self, market: str, kind: type[M], reader: Reader) -> list[M]:
        theirs, others = [], []
        for batch in self._unread.pop((market, kind), []):
            mine = reader.holds(batch.recipient)
            if mine.any():
                theirs.append(batch.rows(mine))
            if not mine.all():
                others.append(batch.rows(~mine))
        self._unread[market, kind] = others
        return theirs


@dataclass(frozen=True)
class Post:
    """The mailbox as agents see it during one step."""

    mailbox: Mailbox
    now: Conditions
    market: str
    step: str
    iteration: int = 0
    minute: int = 0
    """From the start of the round."""

    def send(self, batch: Message) -> None:
        self.mailbox.carry(batch, self.market, self.step, self.iteration)

    def receive(self, kind: type[M], reader: Reader) -> Iterator[tuple[Ints, M]]:
        """Each unread batch for `reader`, with the rows of its recipients, in the order sent."""
        batches = self.mailbox.collect(self.market, kind, reader)
        return ((reader.rows(batch.recipient), batch) for batch in batches)
