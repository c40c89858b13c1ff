"""Checks what a user's clearing rule returns."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from gridbazaar.environment.arrays import Floats
from gridbazaar.kernel.blame import NonsenseError
from gridbazaar.markets.book import Book
from gridbazaar.markets.dlmp.clearing import Clearing
from gridbazaar.markets.dlmp.pricing import Prices
from gridbazaar.markets.roles import Operator

_ROUNDING_KW = 1e-6


def checked_clearing(answer: Any, book: Book, dso: Operator, cap_per_mwh: float) -> Clearing:
    """From a `Clearing`, or from the kW cleared of each block and one price or one for each bus."""
    grid, whole = dso.model.environment.grid, isinstance(answer, Clearing)
    pair = (answer.cleared_kw, answer.prices.price_per_mwh) if whole else answer
    cleared_kw, prices = _checked(pair, book, grid.buses.size, cap_per_mwh)
    load_mva = dso.committed_mva + book.load_mva(cleared_kw, grid.positions(book.bus), prices.size)
    if whole:
        return replace(cast(Clearing, answer), load_mva=load_mva)
    return Clearing(cleared_kw, load_mva, Prices.uniform(prices, prices.size))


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
