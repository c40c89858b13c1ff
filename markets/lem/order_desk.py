"""The DSO's book for one round, made from the messages that reached it."""

from collections.abc import Sequence

import numpy as np

from gridbazaar.environment.arrays import Bools, Floats, Ints, Phasors, sum_by
from gridbazaar.kernel.journal import Journal, Labels
from gridbazaar.kernel.tables import BIDS
from gridbazaar.markets.book import Book
from gridbazaar.markets.messages import Blocks, Demand

_SHED_KW = 1e-6


class OrderDesk:
    """Bids and offers enter as they came. Reported demand enters as one firm block for each bus.

    Arrays "by agent" cover all the agents of the run.
    """

    def __init__(
        self,
        orders: Sequence[Blocks],
        demands: Sequence[Demand],
        agent_buses: Ints,
        dso: int,
        cap_per_mwh: float,
    ) -> None:
        self._count, self._cap_per_mwh = agent_buses.size, cap_per_mwh
        self.bidders: Bools = np.zeros(self._count, dtype=bool)
        reported_kva: Phasors = np.zeros(self._count, dtype=complex)
        self.heard: Bools = np.zeros(self._count, dtype=bool)
        for order in orders:
            self.bidders[order.sender] = self.heard[order.sender] = True
        for demand in demands:
            self.heard[demand.sender] = True
            reported_kva[demand.sender] = demand.kva
        # Reactive power that comes with no active power cannot be put in a block.
        self.unbooked_kva: Phasors = np.where(reported_kva.real == 0, reported_kva, 0)

        self._reporters = np.flatnonzero(reported_kva.real)
        kva = reported_kva[self._reporters]
        self._reported_kw = kva.real
        keys, self._firm_block = np.unique(
            2 * agent_buses[self._reporters] + (kva.real < 0), return_inverse=True
        )
        kw, kvar = (sum_by(self._firm_block, part, keys.size) for part in (kva.real, kva.imag))
        price = -cap_per_mwh * np.where(kw < 0, 1.0, -1.0)
        firm = Book(keys // 2, kw < 0, np.zeros(keys.size), np.abs(kw), price, kvar / kw)

        self.book = Book.join([firm, *(_book_of(order, agent_buses) for order in orders)])
        shapes = [order.quantity_kw.shape for order in orders]
        self._owner = np.concatenate(
            [
                np.full(keys.size, dso),
                *(np.repeat(o.sender, o.quantity_kw.shape[1]) for o in orders),
            ]
        )
        self._place = np.concatenate(
            [np.ones(keys.size, int), *(np.tile(np.arange(1, k + 1), n) for n, k in shapes)]
        )
        self._quantity_kw = np.concatenate([firm.max_kw, *(o.quantity_kw.ravel() for o in orders)])
        self._firm_count = keys.size

    def awards_kw(self, cleared_kw: Floats) -> Floats:
        """By agent, negative for sellers. Those behind a firm block share its cut pro rata."""
        firm = self._firm_count
        drawn_kw = np.where(self.book.sells, -cleared_kw, cleared_kw)
        awards_kw = sum_by(self._owner[firm:], drawn_kw[firm:], self._count)
        served = cleared_kw[:firm] / self.book.max_kw[:firm]
        awards_kw[self._reporters] += self._reported_kw * served[self._firm_block]
        return awards_kw

    def cut_kw(self, cleared_kw: Floats) -> Floats:
        """By agent: power asked for at any price and not given. Negative for generation."""
        book = self.book
        at_any_price = np.where(book.sells, -1, 1) * book.price_per_mwh >= self._cap_per_mwh
        firm_kw = np.where(at_any_price, book.max_kw, book.min_kw)
        if (firm_kw <= cleared_kw).all():
            return np.zeros(self._count)
        cut_kw = self.awards_kw(np.maximum(firm_kw, cleared_kw)) - self.awards_kw(cleared_kw)
        return np.where(np.abs(cut_kw) > _SHED_KW, cut_kw, 0.0)

    def record(self, journal: Journal, market: str, cleared_kw: Floats) -> None:
        if not journal.wants(BIDS):
            return
        book = self.book
        journal.add(
            BIDS,
            market=market,
            agent_id=self._owner,
            bus=book.bus,
            block=self._place,
            side=Labels(book.sells.astype(int), ("buy", "sell")),
            quantity_kw=self._quantity_kw,
            price_per_mwh=book.price_per_mwh,
            cleared_kw=cleared_kw,
            min_kw=np.where(book.min_kw > 0, book.min_kw, np.nan),
            max_kw=np.where(book.max_kw < self._quantity_kw - _SHED_KW, book.max_kw, np.nan),
            kvar_per_kw=book.kvar_per_kw,
        )


def _book_of(order: Blocks, agent_buses: Ints) -> Book:
    width = order.quantity_kw.shape[1]
    return Book(
        bus=np.repeat(agent_buses[order.sender], width),
        sells=np.full(order.quantity_kw.size, order.sells),
        min_kw=order.min_kw.ravel(),
        max_kw=order.max_kw.ravel(),
        price_per_mwh=order.price_per_mwh.ravel(),
        kvar_per_kw=np.repeat(order.kvar_per_kw, width),
    )
