"""What trading peers say to each other, and to whoever registers their trades."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gridbazaar.environment.arrays import Floats, Ints
from gridbazaar.kernel.agent import Agent
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.population import Group
from gridbazaar.markets.messages import Disclosure, Quote, Schedule
from gridbazaar.markets.peer.admm import ADMM
from gridbazaar.markets.peer.messages import Nomination, Proposal
from gridbazaar.markets.peer.terms import Terms, Trades, match
from gridbazaar.markets.programme import Programme


class Peers(Group):
    """Agents of any populations, by their sorted numbers. Row i of each array is peer i's own."""

    def __init__(self, numbers: Ints, registrar: int) -> None:
        super().__init__(numbers)
        self._registrar = registrar
        self._from, self._to = np.nonzero(~np.eye(self.count, dtype=bool))

    def exchange_proposals(self, post: Post, admm: ADMM) -> None:
        wanted = admm.propose()
        power_kw = 1000 * wanted.bought_mw[self._from, self._to]
        post.send(Proposal(*self._pairs, power_kw, wanted.price_per_mwh[self._from]))
        for rows, proposal in post.receive(Proposal, self):
            admm.hear(
                rows, self.rows(proposal.sender), proposal.power_kw / 1000, proposal.price_per_mwh
            )

    def exchange_prices(self, post: Post, method: Any) -> None:
        post.send(Quote(*self._pairs, method.price_per_mwh[self._from]))
        for rows, quote in post.receive(Quote, self):
            method.hear_prices(rows, self.rows(quote.sender), quote.price_per_mwh)

    def exchange_requests(self, post: Post, method: Any) -> None:
        post.send(Schedule(*self._pairs, 1000 * method.propose()[self._from, self._to]))
        for rows, request in post.receive(Schedule, self):
            method.hear_requests(rows, self.rows(request.sender), request.power_kw / 1000)
        method.update_prices()

    def disclose(self, post: Post, programmes: Sequence[Programme]) -> None:
        post.send(Disclosure(self.numbers, self._registrar, np.array(programmes, dtype=object)))

    def nominate(self, post: Post, trades: Trades) -> None:
        post.send(
            Nomination(self.numbers, self._registrar, 1000 * trades.bought_mw, trades.price_per_mwh)
        )

    def read_confirmations(self, post: Post, expected_mw: Floats) -> Floats:
        """The trades that each peer counts on: the confirmed ones, or else what it expected."""
        trade_mw = expected_mw.copy()
        for rows, confirmation in post.receive(Nomination, self):
            trade_mw[rows] = confirmation.power_kw / 1000
        return trade_mw

    @property
    def _pairs(self) -> tuple[Ints, Ints]:
        return self.numbers[self._from], self.numbers[self._to]


class Registry:
    """An operator's record of the trades that hold. Only these are billed."""

    def __init__(self, operator: Agent, peers: Peers, terms: Terms) -> None:
        self._operator, self._peers, self.terms = operator, peers, terms
        shape = terms.delivery_per_mw2_h.shape
        self.trades = Trades(np.zeros(shape), np.full(shape[1:], np.nan))

    def match_nominations(self, post: Post) -> None:
        """A trade needs the word of both sides."""
        nominated_mw = np.zeros_like(self.trades.bought_mw)
        for _, nomination in post.receive(Nomination, self._operator):
            rows = self._peers.rows(nomination.sender)
            nominated_mw[rows] = nomination.power_kw / 1000
            self.trades.price_per_mwh[rows] = nomination.price_per_mwh
        self.trades.bought_mw[:] = match(nominated_mw)

    def solve_disclosed(self, post: Post) -> None:
        """A peer whose problem does not come stays out."""
        from gridbazaar.markets.peer.central import solve_centrally

        for _, disclosure in post.receive(Disclosure, self._operator):
            if len(disclosure) > 1:
                rows = self._peers.rows(disclosure.sender)
                among = np.ix_(rows, rows)
                terms = Terms(self.terms.delivery_per_mw2_h[among], self.terms.most_mw)
                trades, _ = solve_centrally(list(disclosure.content), terms)
                self.trades.bought_mw[among] = match(trades.bought_mw)
                self.trades.price_per_mwh[rows] = trades.price_per_mwh

    def confirm(self, post: Post) -> None:
        trades = self.trades
        post.send(
            Nomination(
                self._operator.address,
                self._peers.numbers,
                1000 * trades.bought_mw,
                trades.price_per_mwh,
            )
        )
