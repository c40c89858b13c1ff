"""What all peers know, and what they end up with."""

from dataclasses import dataclass

import numpy as np

from gridbazaar.environment.arrays import Floats


@dataclass(frozen=True)
class Terms:
    """A buyer pays `delivery_per_mw2_h[buyer, seller, slot]` × P² an hour, on top of the price."""

    delivery_per_mw2_h: Floats
    most_mw: float

    def delivery_per_h(self, bought_mw: Floats) -> Floats:
        """By buyer, seller and slot."""
        return np.asarray(self.delivery_per_mw2_h * np.maximum(bought_mw, 0.0) ** 2)


@dataclass(frozen=True)
class Trades:
    """`bought_mw[i, v]` is what i buys from v, negative if it sells. Prices are each peer's own."""

    bought_mw: Floats
    price_per_mwh: Floats


def match(nominated_mw: Floats) -> Floats:
    """Of what two peers each nominate, the part that both stand behind."""
    buying = np.maximum(np.minimum(nominated_mw, -nominated_mw.swapaxes(0, 1)), 0.0)
    return np.asarray(buying - buying.swapaxes(0, 1))
