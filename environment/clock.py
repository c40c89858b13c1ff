"""The rounds of a run, placed in time."""

from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from gridbazaar.environment.arrays import Floats

DAY_S = 86_400


@dataclass(frozen=True)
class Clock:
    """Equal rounds from `start`, whose UTC offset holds for the whole run."""

    start: datetime
    rounds: int
    step_minutes: int

    @property
    def edges_s(self) -> Floats:
        """Unix time of the start of each round, and of the end of the last."""
        return self.start.timestamp() + 60.0 * self.step_minutes * np.arange(self.rounds + 1)

    @property
    def utc_offset_s(self) -> float:
        return (self.start.utcoffset() or timedelta()).total_seconds()

    def time(self, round_: int) -> datetime:
        return self.start + timedelta(minutes=self.step_minutes * round_)

    def show(self, unix_s: float) -> str:
        """An instant as the user would write it, in the run's zone."""
        return datetime.fromtimestamp(unix_s, self.start.tzinfo).isoformat(timespec="minutes")
