"""What the DSO expects, a day ahead, of those who do not trade in the market at hand."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gridbazaar.agents.dso import DSO
from gridbazaar.agents.load import FixedLoads
from gridbazaar.environment.arrays import Phasors
from gridbazaar.environment.clock import Day
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.population import Population
from gridbazaar.markets.messages import Forecast


class LoadForecast:
    """The DSO knows the fixed loads exactly. The others send their own forecasts, and one that
    does not arrive is replaced by that agent's last meter reading."""

    def __init__(self, dso: DSO, insiders: Sequence[Population[Any]]) -> None:
        self._dso, self._world, self._insiders = dso, dso.world, insiders

    def gather(self, post: Post, day: Day) -> None:
        """Sets `load_mva`, by hour and bus."""
        world, grid = self._world, self._world.environment.grid
        self.load_mva: Phasors = np.zeros((day.hour_count, grid.buses.size), dtype=np.complex128)
        for each in world.populations.values():
            if each in self._insiders or (own_kva := each.forecast_kva(day)) is None:
                continue
            if not isinstance(each, FixedLoads):
                post.send(Forecast.of(each.numbers, self._dso.numbers, own_kva))
                own_kva = np.repeat(each.drawn_kva[:, None], day.hour_count, axis=1)
                for _, heard in post.receive(Forecast, self._dso):
                    own_kva[each.rows(heard.sender)] = heard.kva
            self.load_mva += [grid.by_bus(each.bus, kva / 1000) for kva in own_kva.T]
