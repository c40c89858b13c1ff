"""Big Ms that are proved large enough, and are zero wherever a binary can be spared.

Each is the optimum of a small linear programme over what the DSO can do in one hour, for any load
that the aggregators can choose.
"""

from dataclasses import replace

import numpy as np

from gridbazaar.environment.arrays import Floats
from gridbazaar.kernel.errors import ClearingError, report_retry
from gridbazaar.markets.dayahead.bilevel import Bounds, Strategy, solve_bilevel
from gridbazaar.markets.dayahead.hour import Hour
from gridbazaar.markets.dayahead.schedules import Game
from gridbazaar.markets.linear import Linear

_TOUCH_MW = 1e-3  # wider than the last kilowatt by which the DSO prices
_ROUNDING, _CENT = 1e-7, 0.01
# The network's shadow prices sum to at most the cost of excess, and a unit's own rows need only
# offset those and its cost. So this many times the largest cost is never too little.
_CEILING = 10


def best_strategy(game: Game, price_taking_mw: Floats, gap: float, seconds: float) -> Strategy:
    """The price takers' schedule is the first incumbent, so the payment is never above theirs."""
    hours = list(map(_Reach, game.hours, game.rooms, game.effects, *game.ranges_mw))
    # The payment is the total cost, which price takers make least, plus each hour's shadow·room.
    # So no better schedule has those further above their least than the incumbent has in all.
    loads = zip(game.hours, game.by_bus_mw(price_taking_mw), game.rooms, strict=True)
    rent = sum(hour.clear(load_mw).shadow @ room for hour, load_mw, room in loads)
    spare = max(float(rent - sum(hour.least_rent for hour in hours)), 0.0) + 1e-3
    bounds = [hour.bounds(spare) for hour in hours]
    taken = game.payment(price_taking_mw)
    try:
        strategy = solve_bilevel(game, bounds, price_taking_mw, gap, seconds)
        if strategy.payment > taken + _CENT / 2:
            raise ClearingError("the MILP's schedule costs more than the price takers'")
    except ClearingError as error:  # at a price step, the solver may not accept the incumbent
        report_retry(f"{error}; the price takers' schedule stands")
        cleared = list(map(Hour.clear, game.hours, game.by_bus_mw(price_taking_mw)))
        xs, shadows = [each.x for each in cleared], [each.shadow for each in cleared]
        strategy = Strategy(price_taking_mw, xs, shadows, taken, -np.inf, 0, str(error))
    return replace(strategy, bound=max(strategy.bound, taken - spare))


class _Reach:
    """The optimum costs no more than a dispatch that suits every load, no less than any's best."""

    def __init__(
        self, hour: Hour, room: Floats, effect: Floats, least_mw: Floats, most_mw: Floats
    ) -> None:
        self._hour, self._room = hour, room
        rising, falling = effect.clip(min=0), effect.clip(max=0)
        self._least_room = least_room = room - rising @ most_mw - falling @ least_mw
        most_room = room - rising @ least_mw - falling @ most_mw
        dearest, cheapest = (
            Linear(hour.cost, hour.rows, (-np.inf, r)).solve() for r in (least_room, most_room)
        )
        self._cheapest = cheapest.value
        self._binds = least_room - hour.rows @ dearest.x < _ROUNDING
        self._steady = dearest.value - cheapest.value < _ROUNDING and not effect[self._binds].any()
        if self._steady:
            self.least_rent = -cheapest.value
            return

        rows, excess = np.hstack([hour.rows, effect]), hour.cost.size - 1
        primal = Linear(
            -np.eye(rows.shape[1])[excess],
            np.vstack([rows, np.append(hour.cost, 0 * least_mw)]),
            (-np.inf, np.append(room, dearest.value + _ROUNDING)),
            (np.append(np.zeros(hour.most.size), least_mw), np.append(hour.most, most_mw)),
        )
        most_x = np.append(hour.most[:excess], primal.solve().x[excess])
        self._binds = np.zeros(room.size, dtype=bool)
        for row in np.flatnonzero(least_room - hour.rows.clip(min=0) @ most_x < _TOUCH_MW):
            if not self._binds[row]:
                self._binds |= room - rows @ primal.with_cost(-rows[row]).solve().x < _TOUCH_MW
        self._slack = np.full(room.size, np.inf)
        for row in np.flatnonzero(self._binds):
            self._slack[row] = room[row] - primal.with_cost(rows[row]).solve().value + _ROUNDING
        self.least_rent = self._dual(np.inf).solve().value

    def bounds(self, spare: float) -> Bounds:
        if self._steady:
            return Bounds(np.where(self._binds, 0.0, np.inf), np.where(self._binds, np.inf, 0.0))
        dual, shadow = self._dual(self.least_rent + spare), np.zeros(self._room.size)
        shadow[self._binds] = [
            -dual.with_cost(-row).solve().value for row in np.eye(self._binds.sum())
        ]
        return Bounds(self._slack, np.where(shadow > _ROUNDING, 1.001 * shadow, 0.0))

    def _dual(self, most_rent: float) -> Linear:
        hour, binds = self._hour, self._binds
        return Linear(
            self._room[binds],
            np.vstack([hour.rows[binds].T, self._least_room[binds], self._room[binds]]),
            (
                np.append(-hour.cost, [-np.inf] * 2),
                np.append(-hour.cost, [_ROUNDING - self._cheapest, most_rent]),
            ),
            (0.0, _CEILING * np.abs(hour.cost).max()),
        )
