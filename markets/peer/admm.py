"""Agreement by ADMM, in the Douglas-Rachford form that converges even when messages are lost.

Row i of every array is peer i's own, and changes only by its own solving and by what it hears.
"""

from collections.abc import Sequence

import numpy as np

from gridbazaar.environment.arrays import Floats, Ints
from gridbazaar.markets.peer.planning import Responder, settle_modes
from gridbazaar.markets.peer.terms import Terms, Trades
from gridbazaar.markets.programme import Programme

_RELAXATION = 1.5
_WORTH_A_CHANGE, _MOST_THOUGHTS = 1e-3, 6


class ADMM:
    """`stiffness` is how far a peer's price moves for each MW that its net trade is off."""

    def __init__(
        self, programmes: Sequence[Programme], terms: Terms, stiffness: float, start: Trades
    ) -> None:
        count = len(programmes)
        self._terms, self._others = terms, ~np.eye(count, dtype=bool)[:, :, None]
        self._stiffness, self._penalty = stiffness, stiffness * (count - 1)
        self.responders = [Responder(programme, stiffness) for programme in programmes]
        self._programmes, self._thoughts = programmes, [0] * count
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

    def overlapping(self) -> list[int]:
        """The peers whose stores charge and discharge at once."""
        plans = zip(self.responders, self.plans, strict=True)
        return [i for i, (responder, x) in enumerate(plans) if responder.programme.overlaps(x)]

    def settle_modes(self) -> bool:
        """One of those fixes its stores' modes, or else one that has done so finds better ones.

        They take turns, as two that moved at once would both count on the other's old plan.
        True if any modes changed.
        """
        overlapping = self.overlapping()
        settled = [
            i for i, own in enumerate(self._programmes) if self.responders[i].programme is not own
        ]
        for i in overlapping or sorted(settled, key=lambda i: self._thoughts[i]):
            if self._thoughts[i] == _MOST_THOUGHTS:
                continue
            self._thoughts[i] += 1
            anchor_mw = self._anchor_mw[i].sum(axis=0)
            own, price = self._programmes[i], self.latest.price_per_mwh[i]
            other = Responder(
                settle_modes(own, own.need_mw(self.plans[i]), self._stiffness, price),
                self._stiffness,
            )
            if (
                overlapping
                or other.least(anchor_mw) < self.responders[i].least(anchor_mw) - _WORTH_A_CHANGE
            ):
                self.responders[i] = other
                return True
        return False

    def soften(self, factor: float) -> None:
        """Divide the stiffness, and keep the prices and quantities.

        A stiff exchange finds the prices quickly, and a soft one the trades that hardly matter.
        """
        self._anchor_mw = self._agreed_mw + factor * (self._anchor_mw - self._agreed_mw)
        self._stiffness, self._penalty = self._stiffness / factor, self._penalty / factor
        self.responders = [Responder(each.programme, self._stiffness) for each in self.responders]

    def nominations(self) -> Trades:
        return Trades(self._agreed_mw.copy(), self.latest.price_per_mwh)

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
