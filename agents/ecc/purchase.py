"""The day-ahead purchase with the least CVaR of a day's imbalance cost.

Each kW that is missing in real time costs the buying price less the day-ahead price, and each kW
too many costs the day-ahead price less the selling price.
"""

import numpy as np

from gridbazaar.environment.arrays import Floats

GAP = 0.005
_MOST_ITERATIONS = 2000
_CHUNK = 10


def risk_neutral_kw(net_kw: Floats, short_cost: Floats, long_cost: Floats) -> Floats:
    """The newsvendor's quantile of `net_kw`, which is by household, slot and day."""
    days = net_kw.shape[2]
    rank = np.ceil(days * short_cost / (short_cost + long_cost)).astype(int).clip(1, days) - 1
    return np.asarray(np.sort(net_kw, axis=2)[:, np.arange(rank.size), rank].clip(min=0.0))


def least_cvar_kw(
    net_kw: Floats, short_cost: Floats, long_cost: Floats, confidence: float
) -> tuple[Floats, float]:
    """The purchase by household and slot, and the largest relative gap to the proved optimum."""
    parts = [
        _solve(net_kw[start : start + _CHUNK], short_cost, long_cost, confidence)
        for start in range(0, len(net_kw), _CHUNK)
    ]
    return np.vstack([purchase_kw for purchase_kw, _ in parts]), max(gap for _, gap in parts)


def cvar(costs: Floats, confidence: float) -> Floats:
    """The mean of the worst 1 − `confidence` of each row."""
    days = costs.shape[1]
    tail = max((1 - confidence) * days, 1.0)
    return np.asarray(-np.sort(-costs, axis=1) @ np.clip(tail - np.arange(days), 0, 1) / tail)


def _solve(
    net_kw: Floats, short_cost: Floats, long_cost: Floats, confidence: float
) -> tuple[Floats, float]:
    """CVaR is the worst reweighting of the days, so this is a saddle point of weights and purchase.

    In turn, the weights move towards the costly days and the purchase towards their weighted
    quantile. The cost at that quantile is a lower bound, which proves the gap.
    """
    homes, _, days = net_kw.shape
    order = net_kw.argsort(axis=2)
    ranked_kw = np.take_along_axis(net_kw, order, axis=2)
    order += days * np.arange(homes)[:, None, None]
    quantile = (short_cost / (short_cost + long_cost))[:, None]
    heaviest = 1 / max((1 - confidence) * days, 1.0)

    def day_costs(purchase_kw: Floats) -> Floats:
        missing_kw = net_kw - purchase_kw[:, :, None]
        return np.asarray(
            (short_cost + long_cost) @ missing_kw.clip(min=0) - long_cost @ missing_kw
        )

    purchase_kw = risk_neutral_kw(net_kw, short_cost, long_cost)
    costs = previous = day_costs(purchase_kw)
    scale, stride_kw = costs.mean(axis=1, keepdims=True) + 1e-12, net_kw.std(axis=2, keepdims=True)
    weights, best_kw = np.full((homes, days), 1 / days), purchase_kw.copy()
    lower, upper = np.zeros(homes), cvar(costs, confidence)
    for iteration in range(_MOST_ITERATIONS):
        pace = 2 / (1 + iteration // 100)  # slowing down settles the few that would oscillate
        push = np.clip(pace * ((2 * costs - previous) / scale - 1), -30, 30)
        weights = _capped(weights * np.exp(push) + 1e-15, heaviest)
        ranked = weights.take(order)
        below = ranked.cumsum(axis=2)
        # The proximal step on a piecewise-linear cost, in closed form.
        start_kw = purchase_kw[:, :, None]
        stops_kw = np.minimum(ranked_kw, start_kw - stride_kw * (below - ranked - quantile))
        beyond_kw = (start_kw - stride_kw * (1 - quantile))[:, :, 0]
        purchase_kw = np.maximum(stops_kw.max(axis=2), beyond_kw).clip(min=0)
        previous, costs = costs, day_costs(purchase_kw)
        risk = cvar(costs, confidence)
        best_kw[risk < upper], upper = purchase_kw[risk < upper], np.minimum(upper, risk)
        if iteration % 10 == 0:
            rank = (below >= quantile - 1e-12).argmax(axis=2)[:, :, None]
            bound_kw = np.take_along_axis(ranked_kw, rank, axis=2)[:, :, 0].clip(min=0)
            lower = np.maximum(lower, (weights * day_costs(bound_kw)).sum(axis=1))
            gap = float(((upper - lower) / np.maximum(upper, 1e-6)).max())
            if gap <= GAP:
                break
    return best_kw, gap


def _capped(weights: Floats, heaviest: float) -> Floats:
    """Scale each row to a sum of 1, with no entry above `heaviest`."""
    falling = -np.sort(-weights, axis=1)
    rest = np.cumsum(falling[:, ::-1], axis=1)[:, ::-1]
    scales = (1 - heaviest * np.arange(weights.shape[1])) / rest
    return np.asarray(np.minimum(weights * scales.max(axis=1, keepdims=True), heaviest))
