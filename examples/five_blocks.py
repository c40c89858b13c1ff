"""The built-in bid of Hui et al. (2022), eqs. 23-27, written for one HVAC: a start for your own."""

from itertools import accumulate


class FiveBlocks:
    def __init__(self, alpha=0.8):
        self.alpha = alpha

    def bid(self, hvac, now, usual):
        heard, cap = hvac.recent_prices_per_mwh, hvac.price_cap_per_mwh
        *_, total = accumulate(heard)  # from Python 3.12, `sum` rounds unlike the built-in bid
        last, mean, least = heard[0], total / len(heard), min(heard)
        if last >= mean - 1e-9:
            prices = [last, mean, (mean + least) / 2, least]
        else:
            discounted = least - (1 - self.alpha) * abs(least)
            prices = [mean, last, (last + discounted) / 2, discounted]
        falling = [min(price, 0.99 * cap) for price in accumulate(prices, min)]

        saving_kw = (hvac.setpoint_kw - hvac.least_kw) / 2
        storing_kw = (hvac.most_kw - hvac.setpoint_kw) / 2
        sizes_kw = [hvac.least_kw, saving_kw, saving_kw, storing_kw, storing_kw]
        return list(zip(sizes_kw, [cap, *falling], strict=True))
