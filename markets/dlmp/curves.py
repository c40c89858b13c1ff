"""A book merged into one falling demand curve for each node and power factor.

Selling less is buying more, so an offer is a step on the same curve as the bids: the curve starts
with every offer taken in full, and each step along it adds a bid or withdraws an offer. A dispatch
is then one position on each curve. Blocks of equal price form one step and share it pro rata.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridbazaar.environment.arrays import Bools, Floats, Ints, Phasors, sum_by, sum_power_by
from gridbazaar.markets.book import Book

TICK_PER_MWH = 1e-5  # prices closer than this are equal
RESIDUE_MW = 1e-9  # less than this is rounding error, not power

# Each step slopes by half a tick in favour of trading. That makes the optimum unique: a block at
# exactly the market price is cleared, and tied blocks at different buses share alike.
SLOPE_PER_MWH = TICK_PER_MWH / 2
_UNBUNDLED = 4


@dataclass(frozen=True)
class Segments:
    """Stretches of the curves, as the variables of one quadratic programme.

    A segment can move by `least_mw` to `most_mw`. One more MW is worth `value_per_mwh`, and that
    worth falls by `slope` with each MW.
    """

    curve: Ints
    least_mw: Floats
    most_mw: Floats
    value_per_mwh: Floats
    slope: Floats


class Curves:
    """Arrays by step are sorted by curve, then by falling price."""

    def __init__(self, book: Book, node: Ints, cap_per_mwh: float) -> None:
        # The part of a block that a ramp limit forces is a block of its own, at the extreme price.
        self._forced = forced = np.flatnonzero(book.min_kw > 0)
        self._block_kw = np.concatenate([book.max_kw - book.min_kw, book.min_kw[forced]])
        extreme = np.where(book.sells[forced], -cap_per_mwh, cap_per_mwh)
        price = np.concatenate([np.clip(book.price_per_mwh, -cap_per_mwh, cap_per_mwh), extreme])
        node, sells = np.append(node, node[forced]), np.append(book.sells, book.sells[forced])
        ratio = np.append(book.kvar_per_kw, book.kvar_per_kw[forced])

        # Blocks can be millions and steps are few, so blocks are hashed and only steps are sorted.
        ratio_code, ratios = pd.factorize(ratio.round(9))
        rank, ranks = pd.factorize(-2 * np.rint(price / TICK_PER_MWH).astype(np.int64) + sells)
        step_of, keys = pd.factorize((node * ratios.size + ratio_code) * ranks.size + rank)
        places, rank = np.divmod(keys, max(ranks.size, 1))
        node, ratio_code = np.divmod(places, max(ratios.size, 1))
        order = np.lexsort((ranks[rank], ratios[ratio_code], node))
        self._step_of = order.argsort()[step_of]

        opens = np.diff(places[order], prepend=-1) != 0
        self.curve: Ints = np.cumsum(opens) - 1
        self.count = int(opens.sum())
        self.node: Ints = node[order][opens]
        self.mva_per_mw: Phasors = 1 + 1j * ratios[ratio_code[order][opens]]
        self.sells: Bools = ranks[rank[order]] % 2 == 1
        self.price_per_mwh: Floats = np.full(keys.size, -np.inf)
        np.maximum.at(self.price_per_mwh, self._step_of, price)
        self.size_mw = sum_by(self._step_of, self._block_kw / 1000, keys.size)
        self.size_mw[self.size_mw < RESIDUE_MW] = 0
        self.firm: Bools = np.abs(self.price_per_mwh) >= cap_per_mwh
        self.offered_mw = self.total(self.size_mw * self.sells)
        before_mw = np.cumsum(self.size_mw) - self.size_mw
        self._start_mw = before_mw - before_mw[np.searchsorted(self.curve, self.curve)]
        self.top_per_mwh = self.price_per_mwh + SLOPE_PER_MWH * ~self.sells

    def total(self, by_step: Floats) -> Floats:
        return sum_by(self.curve, by_step, self.count)

    def filled_mw(self, position_mw: Floats) -> Floats:
        """How much of each step lies before the position on its curve."""
        return self.snapped_mw(position_mw[self.curve] - self._start_mw)

    def snapped_mw(self, filled_mw: Floats) -> Floats:
        """Within each step, and at its end if only a residue away."""
        full = filled_mw > self.size_mw - RESIDUE_MW / 2
        return np.where(full, self.size_mw, np.where(filled_mw < RESIDUE_MW / 2, 0.0, filled_mw))

    def wanted_mw(self, price_per_mwh: Floats) -> Floats:
        """How much of each step would be filled if its curve faced a given price."""
        share = (self.top_per_mwh - price_per_mwh[self.curve]) / SLOPE_PER_MWH
        return np.asarray(self.size_mw * np.clip(share, 0.0, 1.0))

    def load_mva(self, filled_mw: Floats, node_count: int) -> Phasors:
        return self.at_nodes(self.total(filled_mw) - self.offered_mw, node_count)

    def at_nodes(self, by_curve_mw: Floats, node_count: int) -> Phasors:
        """With the Mvar that are tied to each curve's MW."""
        return sum_power_by(self.node, by_curve_mw * self.mva_per_mw, node_count)

    def prices_faced(self, node_prices: Phasors) -> Floats:
        """The price of each curve's MW with its Mvar, from active + j reactive prices by node."""
        tied = self.mva_per_mw.conj().reshape(-1, *[1] * (node_prices.ndim - 1))
        return (node_prices[self.node] * tied).real

    def regret_per_mwh(self, filled_mw: Floats, price_per_mwh: Floats) -> float:
        """The most that moving any step would gain at these prices; zero at an optimum."""
        share = filled_mw / np.maximum(self.size_mw, RESIDUE_MW)
        gain = self.top_per_mwh - SLOPE_PER_MWH * share - price_per_mwh[self.curve]
        gains = np.concatenate([gain[filled_mw < self.size_mw], -gain[filled_mw > 0]])
        return float(gains.max(initial=0.0))

    def segments(self, filled_mw: Floats, loose: Bools) -> Segments:
        """The `loose` steps, as stretches of their curves.

        Steps near the position stand alone, and distant ones are bundled in doubling sizes, so a
        curve of thousands of prices needs a dozen variables and is still exact at the optimum.
        """
        real = np.flatnonzero(self.size_mw > 0)
        curve, size_mw, filled_mw = self.curve[real], self.size_mw[real], filled_mw[real]
        passed = sum_by(curve, (filled_mw == size_mw).astype(float), self.count)
        distance = np.arange(real.size) - np.searchsorted(curve, curve) - passed[curve]
        keep = loose[real]
        far = np.maximum(np.abs(distance) - _UNBUNDLED, 0)
        bundle = np.sign(distance) * (np.abs(distance) - far + np.ceil(np.log2(far + 1)))
        # The step to the price cap is too tall to be smoothed into a slope.
        bundle = np.where(self.firm[real], distance + 0.5, bundle)
        real, curve, bundle = real[keep], curve[keep], bundle[keep]
        opens = (np.diff(curve, prepend=-1) != 0) | (np.diff(bundle, prepend=np.inf) != 0)
        segment, count = np.cumsum(opens) - 1, int(opens.sum())
        size_mw = sum_by(segment, size_mw[keep], count)
        filled_mw = sum_by(segment, filled_mw[keep], count)
        top = self.top_per_mwh[real[opens]]
        slope = (top - self.top_per_mwh[real[np.roll(opens, -1)]] + SLOPE_PER_MWH) / size_mw
        return Segments(
            curve[opens], -filled_mw, size_mw - filled_mw, top - slope * filled_mw, slope
        )

    def cleared_kw(self, filled_mw: Floats, price_per_mwh: Floats) -> Floats:
        """By block of the book. A residue took no part in the clearing, and follows the price."""
        gain = self.price_per_mwh - price_per_mwh[self.curve]
        share = np.where(
            self.size_mw > 0,
            filled_mw / np.maximum(self.size_mw, RESIDUE_MW),
            np.where(self.sells, gain > 0, gain >= 0),
        )
        share = np.where(self.sells, 1 - share, share)
        parts_kw = share[self._step_of] * self._block_kw
        cleared_kw, forced_kw = np.split(parts_kw, [parts_kw.size - self._forced.size])
        cleared_kw[self._forced] += forced_kw
        return np.asarray(cleared_kw)
