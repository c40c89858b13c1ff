"""All peers' problems solved as one, in cvxpy: the reference for the methods that exchange."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from gridbazaar.markets.convex import solve
from gridbazaar.markets.peer.terms import Terms, Trades
from gridbazaar.markets.programme import Programme

_MIXED_GAP = 3e-4


def in_cvxpy(own: Programme) -> tuple[Any, Any, Any, list[Any]]:
    """The programme's variable, cost, need and constraints."""
    x = cp.Variable(own.cost.size)
    constraints = [x >= own.lower]
    equal = own.row_lower == own.row_upper
    for matrix, bound, sign in (
        (np.eye(own.cost.size), own.upper, 1),
        (own.rows[~equal], own.row_upper[~equal], 1),
        (own.rows[~equal], own.row_lower[~equal], -1),
    ):
        if (finite := np.isfinite(bound)).any():
            constraints.append(sparse.csr_array(sign * matrix[finite]) @ x <= sign * bound[finite])
    if equal.any():
        constraints.append(sparse.csr_array(own.rows[equal]) @ x == own.row_upper[equal])
    cost = own.cost @ x + own.curvature / 2 @ cp.square(x) + own.constant
    return x, cost, sparse.csr_array(own.need) @ x + own.base_need_mw, constraints


def solve_centrally(programmes: Sequence[Programme], terms: Terms) -> tuple[Trades, float]:
    """The best trades, and the total of the cost rates over the slots."""
    count, slots = len(programmes), programmes[0].slots
    first, second = np.triu_indices(count, 1)
    incidence = np.eye(count)[:, first] - np.eye(count)[:, second]
    bought = cp.Variable((first.size, slots))
    xs, costs, needs, constraints = zip(*map(in_cvxpy, programmes), strict=True)
    # The sign of the dual follows from the way round that this is written.
    balance = cp.vstack(needs) - incidence @ bought == 0
    delivery = cp.sum(cp.multiply(terms.delivery_per_mw2_h[first, second], cp.square(bought)))
    limits = [bought <= terms.most_mw, bought >= -terms.most_mw]
    objective = cp.Minimize(sum(costs) + delivery)
    rules = [balance, *limits, *(rule for own in constraints for rule in own)]
    value = solve(cp.Problem(objective, rules))
    if any(own.overlaps(x.value) for own, x in zip(programmes, xs, strict=True)):
        return solve_centrally(_best_modes(programmes, xs, objective, rules), terms)
    bought_mw = np.zeros((count, count, slots))
    bought_mw[first, second], bought_mw[second, first] = bought.value, -bought.value
    return Trades(bought_mw, np.asarray(balance.dual_value)), value


def _best_modes(
    programmes: Sequence[Programme], xs: Sequence[Any], objective: Any, rules: list[Any]
) -> list[Programme]:
    """The programmes with one of each exclusive pair barred, as the mixed-integer problem finds."""
    modes = {
        i: cp.Variable(len(own.exclusive), boolean=True)
        for i, own in enumerate(programmes)
        if own.exclusive.size
    }
    switches = []
    for i, mode in modes.items():
        upper, (into, out) = programmes[i].upper, programmes[i].exclusive.T
        switches += [
            xs[i][into] <= cp.multiply(upper[into], mode),
            xs[i][out] <= cp.multiply(upper[out], 1 - mode),
        ]
    solve(cp.Problem(objective, rules + switches), gap=_MIXED_GAP)
    return [
        own.in_modes(modes[i].value > 0.5) if i in modes else own
        for i, own in enumerate(programmes)
    ]
