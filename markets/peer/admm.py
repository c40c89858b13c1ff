"""Agreement by ADMM, in the Douglas-Rachford form that converges even when messages are lost.

Row i of every array is peer i's own, and changes only by its own solving and by what it hears.
"""

from collections.abc import Sequence

import numpy as np

from gridbazaar.environment.arrays import Floats, Ints
from gridbazaar.markets.peer.terms import Terms, Trades
from gridbazaar.markets.programme import Programme, Responder

_RELAXATION = 1.5


class ADMM:
    """`stiffness` is how far a peer's price moves for each MW that its net trade is off."""

    def __init__(
        self, programmes: Sequence[Programme], terms: Terms, stiffness: float, start: Trades
    ) -> None:
        count = len(programmes)
        self._terms, self._others = terms, ~np.eye(count, dtype=bool)[:, :, None]
        self._stiffness, self._penalty = stiffness, stiffness * (count - 1)
        self.responders = [Responder(programme, stiffness) for programme in programmes]
        self._agreed_mw = start.bought_mw.copy()
        self._anchor_mw = (
            start.bought_mw - start.price_per_mwh[:, None] / self._penalty
        ) * self._others
        self.latest = start

    def propose(self) -> Trades:
        """Each peer solves its own problem, and spreads any change over its partners."""
        anchors_mw = self._anchor_mw.sum(axis=1)
        self.plans = [each.respond(a) for each, a in zip(self.responders, anchors_mw, strict=True)]
        needs_mw = [
            r.programme.need_mw(x) for r, x in zip(self.responders, self.plans, strict=True)
        ]
        price = self._stiffness * (np.array(needs_mw) - anchors_mw)
        self.latest = Trades(
            (self._anchor_mw + price[:, None] / self._penalty) * self._others, price
        )
        return self.latest

    def hear(self, peer: Ints, sender: Ints, bought_mw: Floats, price_per_mwh: Floats) -> None:
        """Meet each sender halfway, shifted towards whoever values the power more."""
        own_mw, own_price = self.latest.bought_mw[peer, sender], self.latest.price_per_mwh[peer]
        pull = self._penalty * (own_mw - bought_mw) + own_price - price_per_mwh
        agreed_mw = pull / (2 * self._penalty + 2 * self._terms.delivery_per_mw2_h[peer, sender])
        agreed_mw = agreed_mw.clip(-self._terms.most_mw, self._terms.most_mw)
        self._agreed_mw[peer, sender] = agreed_mw
        self._anchor_mw[peer, sender] += _RELAXATION * (agreed_mw - own_mw)

    def nominations(self) -> Trades:
        return Trades(self._agreed_mw, self.latest.price_per_mwh)

    def mismatch(self) -> tuple[float, float]:
        """An observer's view: the largest gaps in MW, and in price beyond the cost of delivery."""
        bought_mw, price, most_mw = (
            self.latest.bought_mw,
            self.latest.price_per_mwh,
            self._terms.most_mw,
        )
        middle_mw = ((bought_mw - bought_mw.swapaxes(0, 1)) / 2).clip(-most_mw, most_mw)
        gain = price[:, None] - price[None] - 2 * self._terms.delivery_per_mw2_h * middle_mw
        gain = gain[self._agreed_mw < most_mw]
        return float(np.abs((bought_mw - middle_mw).sum(axis=1)).max()), float(gain.max(initial=0))
