"""The loads that aggregators choose, as price takers or as a cartel that foresees its prices."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gridbazaar.environment.arrays import Floats, Ints
from gridbazaar.markets.dayahead.hour import Hour
from gridbazaar.markets.linear import Linear
from gridbazaar.markets.programme import Programme


class Game:
    """Flexible aggregators at `positions` among the buses, and the others' load by hour and bus.

    Each programme's variables are its MW in each hour. A vector of all of them is by aggregator
    first, then by hour.
    """

    def __init__(
        self,
        hours: Sequence[Hour],
        programmes: Sequence[Programme],
        positions: Ints,
        others_mw: Floats,
    ) -> None:
        self.programmes, self.positions, self.others_mw = programmes, positions, others_mw
        self.ranges_mw = np.array([_load_range_mw(own) for own in programmes]).transpose(1, 2, 0)
        """The least and the most that each can draw, by hour and aggregator."""
        self.hours: list[Hour] = []
        """Without the limits that no schedule can reach."""
        for hour, load_mw, *range_mw in zip(hours, others_mw, *self.ranges_mw, strict=True):
            taken = np.maximum(*(hour.load_rows(positions) * np.array(range_mw)[:, None]))
            self.hours.append(
                hour.only(hour.reachable(hour.room_after(load_mw) - taken.sum(axis=1)))
            )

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
        load_mw = self.others_mw.copy()
        np.add.at(load_mw.T, self.positions, schedule_mw)
        return load_mw

    def payment(self, schedule_mw: Floats) -> float:
        """What the flexible aggregators pay when the DSO clears this schedule."""
        loads = zip(self.hours, self.by_bus_mw(schedule_mw), strict=True)
        prices = [
            hour.clear(load_mw).prices.price_per_mwh[self.positions] for hour, load_mw in loads
        ]
        return float((np.array(prices).T * schedule_mw).sum())


def _load_range_mw(own: Programme) -> Floats:
    fleet = Linear(own.cost, own.rows, (own.row_lower, own.row_upper), (own.lower, own.upper))
    hours = np.eye(own.slots)
    return np.array(
        [[sign * fleet.with_cost(sign * h).solve().value for h in hours] for sign in (1, -1)]
    )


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
