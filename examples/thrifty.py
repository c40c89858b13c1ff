"""An HVAC controller that bids a share of the usual price for all that it can do without."""

from gridbazaar.agents import HVACController
from gridbazaar.extend import Settings


class Thrifty(HVACController):
    class Options(Settings):
        share: float = 0.9

    def bid(self, now):
        must, *flexible = super().bid(now)
        return [must, *((kw, self.options.share * price) for kw, price in flexible)]
