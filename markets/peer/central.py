"""All peers' problems solved as one, in cvxpy: the reference for the methods that exchange."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from gridbazaar.markets.errors import ClearingError
from gridbazaar.markets.peer.terms import Terms, Trades
from gridbazaar.markets.programme import Programme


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


def solve(problem: Any) -> float:
    try:
        problem.solve(solver="CLARABEL")
    except cp.SolverError as error:
        raise ClearingError(f"the solver failed: {error}") from None
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise ClearingError(f"the problem is {problem.status}")
    return float(problem.value)


def solve_centrally(programmes: Sequence[Programme], terms: Terms) -> tuple[Trades, float]:
    """The best trades, and the total of the cost rates over the slots."""
    count, slots = len(programmes), programmes[0].slots
    first, second = np.triu_indices(count, 1)
    incidence = np.eye(count)[:, first] - np.eye(count)[:, second]
    bought = cp.Variable((first.size, slots))
    _, costs, needs, constraints = zip(*map(in_cvxpy, programmes), strict=True)
    # Written as an inequality's would be, so that its dual is the price with the right sign.
    balance = cp.vstack(needs) - incidence @ bought == 0
    delivery = cp.sum(cp.multiply(terms.delivery_per_mw2_h[first, second], cp.square(bought)))
    limits = [bought <= terms.most_mw, bought >= -terms.most_mw]
    objective = cp.Minimize(sum(costs) + delivery)
    value = solve(
        cp.Problem(objective, [balance, *limits, *(c for own in constraints for c in own)])
    )
    bought_mw = np.zeros((count, count, slots))
    bought_mw[first, second], bought_mw[second, first] = bought.value, -bought.value
    return Trades(bought_mw, np.asarray(balance.dual_value)), value
