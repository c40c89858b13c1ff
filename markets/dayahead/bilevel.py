"""The cartel's bilevel problem as one MILP (X. Wang et al., 2021, eqs. 31-34).

The DSO's programme enters by its optimality conditions, with a binary for each row that may or may
not bind. By strong duality the payment is linear: base·load + cost·x + shadow·room.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from gridbazaar.environment.arrays import Floats
from gridbazaar.markets.dayahead.schedules import Game
from gridbazaar.markets.linear import Linear


@dataclass(frozen=True)
class Bounds:
    """The big Ms of one hour, by row: the most slack, and the highest shadow price."""

    slack: Floats
    shadow: Floats


@dataclass(frozen=True)
class Strategy:
    """The schedule by aggregator and hour, and by hour what the DSO is predicted to do."""

    schedule_mw: Floats
    dispatches: list[Floats]
    shadows: list[Floats]
    payment: float
    bound: float
    binaries: int
    failure: str = ""
    """Why the MILP gave no schedule, if this is the price takers' in its place."""

    @property
    def gap(self) -> float:
        """How far the payment may be above the least possible, as a share."""
        return max(self.payment - self.bound, 0.0) / max(abs(self.payment), 1e-9)


def solve_bilevel(
    game: Game, bounds: Sequence[Bounds], start_mw: Floats | None, gap: float, seconds: float
) -> Strategy:
    """A row with no room for slack or for a shadow price needs no binary."""
    hours, loads = game.hours, len(game.programmes) * len(game.hours)
    blocks, links, row_lower, row_upper, cost, lower, upper, integer = ([] for _ in range(8))
    for t, (hour, room, effect, big) in enumerate(
        zip(hours, game.rooms, game.effects, bounds, strict=True)
    ):
        rows, variables = hour.rows.shape
        open_ = np.flatnonzero((big.slack > 0) & (big.shadow > 0))
        pick, count = sparse.eye_array(rows, format="csr")[open_], open_.size
        blocks.append(
            sparse.block_array(
                [
                    [hour.rows, None, None],
                    [None, hour.rows.T, None],
                    [
                        hour.rows[open_],
                        None,
                        sparse.diags_array(-big.slack[open_], shape=(count, count)),
                    ],
                    [None, pick, sparse.diags_array(-big.shadow[open_], shape=(count, count))],
                ]
            )
        )
        in_rows = [effect, np.zeros((variables, effect.shape[1])), effect[open_], 0 * effect[open_]]
        links.append(game.in_hour(t, np.vstack(in_rows)))
        tight = np.where(big.slack > 0, -np.inf, room)
        row_lower += [tight, -hour.cost, (room - big.slack)[open_], np.full(count, -np.inf)]
        row_upper += [room, -hour.cost, np.full(count, np.inf), np.zeros(count)]
        cost += [hour.cost, room, np.zeros(count)]
        lower += [np.zeros(variables + rows + count)]
        upper += [hour.most, big.shadow, np.ones(count)]
        integer += [np.zeros(variables + rows, dtype=bool), np.ones(count, dtype=bool)]

    start = None
    if start_mw is not None:
        parts: list[Any] = [start_mw.ravel()]
        for hour, load_mw, big in zip(hours, game.by_bus_mw(start_mw), bounds, strict=True):
            outcome = hour.clear(load_mw)
            parts += [
                outcome.x,
                outcome.shadow,
                (outcome.shadow > 1e-9)[(big.slack > 0) & (big.shadow > 0)],
            ]
        start = np.concatenate(parts)
    binary = np.concatenate([np.zeros(loads, dtype=bool), *integer])
    solution = Linear(
        np.concatenate([game.base_per_mwh, *cost]),
        sparse.block_array(
            [[game.own_rows(), None], [sparse.vstack(links), sparse.block_diag(blocks)]]
        ),
        (
            np.concatenate([game.own("row_lower"), *row_lower]),
            np.concatenate([game.own("row_upper"), *row_upper]),
        ),
        (np.concatenate([game.own("lower"), *lower]), np.concatenate([game.own("upper"), *upper])),
        binary,
    ).solve(start, mip_rel_gap=gap, time_limit=seconds, mip_feasibility_tolerance=1e-7)

    by_hour = np.split(solution.x[loads:], np.cumsum([part.size for part in upper])[:-1])
    return Strategy(
        schedule_mw=solution.x[:loads].reshape(-1, len(hours)).clip(min=0),
        dispatches=by_hour[0::3],
        shadows=by_hour[1::3],
        payment=solution.value,
        bound=solution.bound,
        binaries=int(binary.sum()),
    )
