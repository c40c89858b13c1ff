"""How a meter's two prices, for import and for export, bear on the blocks behind it."""

import numpy as np

from gridbazaar.environment.arrays import Floats, Ints, changes, clipped, sum_by
from gridbazaar.markets.book import Book
from gridbazaar.markets.dlmp.curves import TICK_PER_MWH

_RESIDUE_KW = 1e-9
_MOST_TICKS = 2**38  # more than lie between ±1e6, the widest price floor and cap


def ahead_kw(group: Ints, price_per_mwh: Floats, size_kw: Floats) -> Floats:
    """For each block, the size of the dearer ones in its group. Equal ones count in order."""
    ticks = np.rint(clipped(price_per_mwh, -1e6, 1e6) / TICK_PER_MWH).astype(np.int64)
    order = (group * _MOST_TICKS - ticks).argsort(kind="stable")
    sorted_kw, opens = size_kw[order], changes(group[order])
    before_kw, found_kw = sorted_kw.cumsum() - sorted_kw, np.empty(size_kw.size)
    found_kw[order] = before_kw - before_kw[opens][opens.cumsum() - 1]
    return found_kw


def on_import_kw(book: Book, meter: Ints, firm_kw: Floats) -> tuple[Floats, Floats]:
    """Of each block's free part, what moves its meter's import, and what its export.

    As the price falls a meter goes from giving all that it can, through its blocks from the dearest
    down, to taking all that it can. `firm_kw` is by meter.
    """
    free_kw = book.max_kw - book.min_kw
    start_kw = firm_kw + sum_by(
        meter, np.where(book.sells, -book.max_kw, book.min_kw), firm_kw.size
    )
    at_kw = start_kw[meter] + ahead_kw(meter, book.price_per_mwh, free_kw)
    export_kw = clipped(-at_kw, 0.0, free_kw)
    export_kw[export_kw < _RESIDUE_KW] = 0.0
    import_kw = free_kw - export_kw
    import_kw[import_kw < _RESIDUE_KW] = 0.0
    return import_kw, export_kw
