"""A new kind of agent: a lossless battery that buys below one price and sells above another."""

import math

from gridbazaar.extend import Device, Settings, State


class Battery(Device):
    kind = "battery"
    stored_kwh = State("In the battery at the end of the round")

    class Options(Settings):
        capacity_kwh: float = 200.0
        rated_kw: float = 100.0
        buy_per_mwh: float = 30.0
        sell_per_mwh: float = 80.0

    def bid(self, now):
        room_kw = (self.options.capacity_kwh - self.stored_kwh) / now.hours
        return [(min(room_kw, self.options.rated_kw), self.options.buy_per_mwh)]

    def offer(self, now):
        return [
            (min(self.stored_kwh / now.hours, self.options.rated_kw), self.options.sell_per_mwh)
        ]

    def operate(self, now):
        power_kw = 0.0 if math.isnan(self.awarded_kw) else self.awarded_kw
        self.stored_kwh += power_kw * now.hours
        return power_kw
