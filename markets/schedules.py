"""An operator's record of the schedules that it was sent."""

from typing import Any

import numpy as np

from gridbazaar.environment.arrays import Floats, Ints
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.population import Population
from gridbazaar.markets.messages import Schedule


class Schedules:
    """`power_kw` is by sender and period. A sender's last word stands, and silence is zero."""

    def __init__(self, operator: Population[Any], senders: Ints, periods: int) -> None:
        self._operator, self._senders = operator, senders
        self.power_kw: Floats = np.zeros((senders.size, periods))

    def read(self, post: Post) -> None:
        for _, schedule in post.receive(Schedule, self._operator):
            self.power_kw[np.searchsorted(self._senders, schedule.sender)] = schedule.power_kw

    def by_bus_mw(self) -> Floats:
        """By period and bus."""
        world = self._operator.world
        grid = world.environment.grid
        at = np.eye(grid.buses.size)[grid.positions(world.agent_buses[self._senders])]
        return np.asarray((self.power_kw / 1000).T @ at)
