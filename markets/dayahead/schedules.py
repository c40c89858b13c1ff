"""The loads that aggregators choose, as price takers or as a cartel that foresees its prices."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gridbazaar.environment.arrays import Floats, Ints
from gridbazaar.markets.dayahead.hour import Hour
from gridbazaar.markets.linear import Linear
from gridbazaar.markets.programme import Programme


@dataclass(frozen=True)
class Game:
    """Flexible aggregators at `positions` among the buses, and the others' load by hour and bus.

    Each programme's variables are its MW in each hour. A vector of all of them is by aggregator
    first, then by hour.
    """

    hours: Sequence[Hour]
    programmes: Sequence[Programme]
    positions: Ints
    others_mw: Floats

    @cached_property
    def rooms(self) -> list[Floats]:
        return [hour.room_after(mw) for hour, mw in zip(self.hours, self.others_mw, strict=True)]

    @cached_property
    def effects(self) -> list[Floats]:
        return [hour.load_rows(self.positions) for hour in self.hours]

    @cached_property
    def base_per_mwh(self) -> Floats:
        return np.array([hour.base_per_mwh[self.positions] for hour in self.hours]).T.ravel()

    def own(self, name: str) -> Floats:
        return np.concatenate([getattr(programme, name) for programme in self.programmes])

    def own_rows(self) -> Any:
        return sparse.block_diag([sparse.coo_array(each.rows) for each in self.programmes])

    def in_hour(self, hour: int, by_aggregator: Floats) -> Any:
        """Spread a matrix over the aggregators to one over all their hours."""
        return sparse.kron(by_aggregator, sparse.eye_array(1, len(self.hours), k=hour))

    def by_bus_mw(self, schedule_mw: Floats) -> Floats:
        """All aggregators' load by hour and bus."""
        at = np.eye(self.others_mw.shape[1])[self.positions]
        return np.asarray(self.others_mw + schedule_mw.T @ at)

    def payment(self, schedule_mw: Floats) -> float:
        """What the flexible aggregators pay when the DSO clears this schedule."""
        loads = zip(self.hours, self.by_bus_mw(schedule_mw), strict=True)
        prices = [
            hour.clear(load_mw).prices.price_per_mwh[self.positions] for hour, load_mw in loads
        ]
        return float((np.array(prices).T * schedule_mw).sum())


def price_taking_mw(game: Game) -> Floats:
    """By aggregator and hour: the competitive equilibrium, which is the least total cost."""
    hours, count = game.hours, len(game.programmes) * len(game.hours)
    loads = sparse.vstack([game.in_hour(t, effect) for t, effect in enumerate(game.effects)])
    dispatch = sparse.block_diag([sparse.coo_array(hour.rows) for hour in hours])
    rows = sparse.block_array([[game.own_rows(), None], [loads, dispatch]])
    room, cost = np.concatenate(game.rooms), np.concatenate([hour.cost for hour in hours])
    free = np.full(cost.size, np.inf)
    solution = Linear(
        np.append(game.base_per_mwh, cost),
        rows,
        (
            np.append(game.own("row_lower"), np.full(room.size, -np.inf)),
            np.append(game.own("row_upper"), room),
        ),
        (np.append(game.own("lower"), -free), np.append(game.own("upper"), free)),
    ).solve()
    return solution.x[:count].reshape(-1, len(hours)).clip(min=0)
