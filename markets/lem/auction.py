"""The real-time market's protocol, with a clearing rule of the user's own."""

from abc import abstractmethod
from dataclasses import astuple
from typing import Any

import numpy as np

from gridbazaar.environment.arrays import Floats, Phasors
from gridbazaar.kernel.decisions import USER_FAULTS, NonsenseError, failure
from gridbazaar.kernel.errors import ClearingError
from gridbazaar.markets.book import Book
from gridbazaar.markets.dlmp.clearing import Clearing
from gridbazaar.markets.dlmp.pricing import Prices
from gridbazaar.markets.lem.protocol import LocalMarket, RealTimeSettings

_ROUNDING_KW = 1e-6


class Auction(LocalMarket):
    """Stands in for `lem`, with the same agents, messages, fallbacks and settlement."""

    settings_class = RealTimeSettings

    @abstractmethod
    def clear(
        self, book: Book, wholesale_per_mwh: float, committed_kw: Floats
    ) -> tuple[Floats, Floats | float]:
        """Return the kW cleared of each block, and the price: one, or one for each bus.

        `committed_kw` is the load, by bus, that is not in the book. The main grid makes up the
        balance. Raise `ClearingError` if there is no result.
        """

    def _rule(self, book: Book, wholesale_per_mwh: float, background_mva: Phasors) -> Clearing:
        grid, cap = self.world.environment.grid, self.settings.price_cap_per_mwh
        try:
            answer = self.clear(Book(*astuple(book)), wholesale_per_mwh, 1000 * background_mva.real)
            cleared_kw, prices = _checked(answer, book, grid.buses.size, cap)
        except ClearingError:
            raise
        except USER_FAULTS as error:
            method, round_ = f"{type(self).__name__}.clear", self.world.journal.round
            raise failure(f"markets.{self.name}", method, round_, error) from error
        load_mva = book.load_mva(cleared_kw, grid.positions(book.bus), grid.buses.size)
        return Clearing(cleared_kw, background_mva + load_mva, Prices.uniform(prices, prices.size))


def _checked(answer: Any, book: Book, buses: int, cap_per_mwh: float) -> tuple[Floats, Floats]:
    try:
        cleared_kw, prices = (np.asarray(each, dtype=np.float64) for each in answer)
        prices = np.broadcast_to(prices, buses)
        cleared_kw = cleared_kw.reshape(book.bus.size)
    except (TypeError, ValueError):
        raise NonsenseError(
            f"must return the kW of {book.bus.size} blocks, and one price or {buses}"
        ) from None
    within = (cleared_kw >= -_ROUNDING_KW) & (cleared_kw <= book.max_kw + _ROUNDING_KW)
    if (bad := np.flatnonzero(~within)).size:
        raise NonsenseError(
            f"cleared {cleared_kw[bad[0]]:g} kW of block {bad[0]}, which has "
            f"{book.max_kw[bad[0]]:g}"
        )
    if (beyond := prices[~(np.abs(prices) <= cap_per_mwh)]).size:
        raise NonsenseError(f"set a price of {beyond[0]:g}, not within the cap of ±{cap_per_mwh:g}")
    return cleared_kw.clip(0, book.max_kw), prices
