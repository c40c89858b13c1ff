"""A bidder, written for one HVAC: it cools ahead below one price, and coasts above another."""


class PriceLimit:
    def __init__(self, cheap_per_mwh=30.0, dear_per_mwh=80.0):
        self.cheap_per_mwh, self.dear_per_mwh = cheap_per_mwh, dear_per_mwh

    def bid(self, hvac, now, usual):
        return [
            (hvac.least_kw, hvac.price_cap_per_mwh),
            (hvac.setpoint_kw - hvac.least_kw, self.dear_per_mwh),
            (hvac.most_kw - hvac.setpoint_kw, self.cheap_per_mwh),
        ]
