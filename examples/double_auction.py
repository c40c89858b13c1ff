"""A uniform-price double auction that ignores the network's losses and limits."""

import numpy as np

from gridbazaar.extend import Auction, RealTimeSettings

ROUNDING_KW = 1e-6  # less than this is what a sum leaves behind, and sets no price


class AuctionSettings(RealTimeSettings):
    import_limit_kw: float | None = None
    """The most that the main grid sells. Without it, the price is always the wholesale price."""


class DoubleAuction(Auction):
    settings_class = AuctionSettings

    def clear(self, book, wholesale_per_mwh, committed_kw):
        # Selling less is buying more. So start with every offer sold in full, and walk down one
        # curve on which each step adds a bid or withdraws an offer.
        sign, free_kw = np.where(book.sells, -1, 1), book.max_kw - book.min_kw
        start_kw = np.where(book.sells, book.max_kw, book.min_kw)
        falling, step = np.unique(-book.price_per_mwh, return_inverse=True)
        prices, step_kw = -falling, np.bincount(step, free_kw, falling.size)
        wanted = (prices >= wholesale_per_mwh) & (step_kw > 0)

        limit_kw = self.settings.import_limit_kw
        room_kw = (np.inf if limit_kw is None else limit_kw) - committed_kw.sum() - sign @ start_kw
        left_kw = room_kw - (step_kw.cumsum() - step_kw)
        share = np.divide(left_kw, step_kw, out=np.zeros(prices.size), where=wanted).clip(0, 1)

        # The best step that does not fit sets the price, and its blocks share it pro rata.
        unserved = wanted & ((1 - share) * step_kw > ROUNDING_KW)
        price_per_mwh = prices[unserved].max(initial=wholesale_per_mwh)
        return start_kw + sign * share[step] * free_kw, price_per_mwh
