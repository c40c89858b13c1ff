"""An operator's record of the schedules that it was sent."""

import numpy as np

from gridbazaar.environment.arrays import Floats, Ints, sum_by
from gridbazaar.kernel.agent import Agent
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.population import Group
from gridbazaar.markets.messages import Schedule


class Schedules:
    """`power_kw` is by sender and period. A sender's last word stands, and silence is zero."""

    def __init__(self, operator: Agent, senders: Ints, periods: int) -> None:
        self._operator, self.senders = operator, Group(senders)
        self.power_kw: Floats = np.zeros((senders.size, periods))

    def read(self, post: Post) -> None:
        for _, schedule in post.receive(Schedule, self._operator):
            self.power_kw[self.senders.rows(schedule.sender)] = schedule.power_kw

    def of(self, agents: Ints, period: int) -> Floats:
        """Nothing for an agent that has joined since."""
        rows = self.senders.rows(agents)
        return np.append(self.power_kw[:, period], 0.0)[
            np.where(self.senders.holds(agents), rows, -1)
        ]

    def by_bus_mw(self) -> Floats:
        """By period and bus."""
        model = self._operator.model
        grid = model.environment.grid
        at = grid.positions(model.agent_buses[self.senders.numbers])
        return np.array([sum_by(at, kw / 1000, grid.buses.size) for kw in self.power_kw.T])
