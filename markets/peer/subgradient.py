"""Lagrangian relaxation with subgradient steps (Song et al., 2020, eqs. 20-23).

Row i of every array is peer i's own, and changes only by its own solving and by what it hears.
"""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from gridbazaar.environment.arrays import Floats, Ints
from gridbazaar.markets.convex import solve
from gridbazaar.markets.peer.central import in_cvxpy
from gridbazaar.markets.peer.planning import plan_around
from gridbazaar.markets.peer.terms import Terms, Trades, match
from gridbazaar.markets.programme import Programme


class _Subproblem:
    """Eq. 21, with the bound on sales that it needs."""

    def __init__(self, own: Programme, terms: Terms, peer: int) -> None:
        shape = terms.delivery_per_mw2_h.shape[1:]
        _, cost, self.need, constraints = in_cvxpy(own)
        self.bought, self.sold = (
            cp.Variable(shape, nonneg=True),
            cp.Variable(own.slots, nonneg=True),
        )
        self.prices = cp.Parameter(shape)
        most_mw = terms.most_mw * (np.arange(shape[0]) != peer)
        cost += cp.sum(cp.multiply(terms.delivery_per_mw2_h[peer], cp.square(self.bought)))
        cost += cp.sum(cp.multiply(self.prices, self.bought)) - self.prices[peer] @ self.sold
        constraints += [
            self.bought <= np.tile(most_mw[:, None], own.slots),
            self.sold <= most_mw.sum(),
        ]
        constraints.append(self.need == cp.sum(self.bought, axis=0) - self.sold)
        self.problem = cp.Problem(cp.Minimize(cost), constraints)


class Subgradient:
    """The step of iteration m is 1 / (h·m + l), with `steps` = (h, l)."""

    def __init__(
        self,
        programmes: Sequence[Programme],
        terms: Terms,
        steps: tuple[float, float],
        start: Trades,
    ) -> None:
        self._programmes, self._terms, self._steps = programmes, terms, steps
        self._subproblems = [_Subproblem(own, terms, i) for i, own in enumerate(programmes)]
        self._own = np.arange(len(programmes))
        # Until it hears otherwise, each peer takes the others' prices to be its own.
        self._prices = np.repeat(start.price_per_mwh[:, None], len(programmes), axis=1)
        self._asked_mw, self._mean_mw, self._mean_asked_mw = np.zeros((3, *self._prices.shape))
        self._sold_mw, self._mean_need_mw = np.zeros((2, *start.price_per_mwh.shape))
        self._iteration = 0
        self.lower_bound = -np.inf
        self.price_change = np.inf

    @property
    def price_per_mwh(self) -> Floats:
        return self._prices[self._own, self._own]

    def hear_prices(self, peer: Ints, sender: Ints, price_per_mwh: Floats) -> None:
        self._prices[peer, sender] = price_per_mwh

    def propose(self) -> Floats:
        """What each peer would buy from each other at the prices that it has heard."""
        total = 0.0
        for subproblem, prices in zip(self._subproblems, self._prices, strict=True):
            subproblem.prices.value = prices
            total += solve(subproblem.problem)
        if (self._prices == self._prices[0]).all():  # only common prices give a bound
            self.lower_bound = max(self.lower_bound, total)
        bought_mw = np.array([each.bought.value for each in self._subproblems]).clip(min=0)
        self._sold_mw = np.array([each.sold.value for each in self._subproblems])
        self._iteration += 1
        self._mean_mw += (bought_mw - self._mean_mw) * self._weight
        self._mean_need_mw += (
            bought_mw.sum(axis=1) - self._sold_mw - self._mean_need_mw
        ) * self._weight
        return bought_mw

    def hear_requests(self, peer: Ints, sender: Ints, bought_mw: Floats) -> None:
        self._asked_mw[peer, sender] = bought_mw

    def update_prices(self) -> None:
        """Eq. 22."""
        self._mean_asked_mw += (self._asked_mw - self._mean_asked_mw) * self._weight
        change = (self._asked_mw.sum(axis=1) - self._sold_mw) / (
            self._steps[0] * self._iteration + self._steps[1]
        )
        self._prices[self._own, self._own] += change
        self.price_change = float(np.abs(change).max())

    def nominations(self) -> Trades:
        """The answers jump between extremes, so trades are recovered from their running means.

        A peer buys no more than its own mean need, which it can always use.
        """
        net_mw = self._mean_mw - self._mean_asked_mw
        buying_mw = net_mw.clip(min=0)
        share = (self._mean_need_mw / np.maximum(buying_mw.sum(axis=1), 1e-12)).clip(0, 1)
        return Trades(buying_mw * share[:, None] + net_mw.clip(max=0), self.price_per_mwh)

    def duality_gap(self) -> float:
        """Eq. 23, by an observer: from the cost of the recovered trades to the best bound."""
        bought_mw = match(self.nominations().bought_mw)
        cost = float(self._terms.delivery_per_h(bought_mw).sum())
        for own, trade_mw in zip(self._programmes, bought_mw.sum(axis=1), strict=True):
            cost += own.value(plan_around(own, trade_mw).x)
        if np.isinf(self.lower_bound):
            return np.inf
        return (cost - self.lower_bound) / max(abs(self.lower_bound), 1e-9)

    @property
    def _weight(self) -> float:
        """Later iterations count for more."""
        return 2 / (self._iteration + 1)
