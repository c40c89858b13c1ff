"""The households' problems as mathematical programmes in cvxpy: slow, and plain to read."""

import cvxpy as cp
import numpy as np

from gridbazaar.agents.ecc.hvac_plan import (
    ON_KW,
    penalty_per_c,
    setpoint_bounds_c,
    steepest_slopes,
)
from gridbazaar.markets.microgrid.game import SEGMENTS


def solve(objective, constraints):
    problem = cp.Problem(objective, constraints)
    return problem.solve(
        solver="HIGHS", mip_rel_gap=0, mip_abs_gap=0, mip_feasibility_tolerance=1e-9
    )


def clipped(value, low, high, big, constraints):
    result = cp.Variable(value.shape)
    under, over = (cp.Variable(value.shape, boolean=True) for _ in range(2))
    constraints += [result >= low, result <= high, under + over <= 1]
    constraints += [result <= low + big * (1 - under), result >= high - big * (1 - over)]
    constraints += [result <= value + big * under, result >= value - big * over]
    return result


def hvac_plan_cost(home, initial_c, outlook, weight):
    """P1 for one household."""
    hours, outdoor_c, slots = outlook.slot_hours, outlook.outdoor_c, outlook.outdoor_c.size
    capacity, conductance, cop = (column.item() for column in vars(home.rooms).values())
    least_kw, rated_kw, desired_c = (
        home.least_kw.item(),
        home.rated_kw.item(),
        home.desired_c.item(),
    )
    kept = np.exp(-hours * conductance / capacity)
    c_per_kw = (1 - kept) * cop / conductance
    above = outlook.price_per_mwh - outlook.price_per_mwh.mean()

    slopes, indoor_c = cp.Variable(2, nonneg=True), cp.Variable(slots + 1)
    on, power_kw = cp.Variable(slots, boolean=True), cp.Variable(slots, nonneg=True)
    constraints = [slopes <= steepest_slopes(home, outlook)[0], indoor_c[0] == initial_c]
    line_c = desired_c + slopes[0] * above.clip(max=0) + slopes[1] * above.clip(min=0)
    low_c, high_c = (bound.item() for bound in setpoint_bounds_c(home, hours))
    setpoint_c = clipped(line_c, low_c, high_c, 60, constraints)
    drift_c = kept * indoor_c[:-1] + (1 - kept) * outdoor_c
    running_kw = clipped((drift_c - setpoint_c) / c_per_kw, least_kw, rated_kw, 100, constraints)
    warm_c = drift_c - setpoint_c
    constraints += [warm_c <= 20 * on, warm_c >= -20 * (1 - on)]
    constraints += [power_kw <= rated_kw * on, power_kw <= running_kw]
    constraints += [power_kw >= running_kw - rated_kw * (1 - on)]
    constraints += [indoor_c[1:] == drift_c - c_per_kw * power_kw]
    beyond_c = cp.pos(line_c - home.max_c.item()) + cp.pos(home.min_c.item() - line_c)
    cost = outlook.price_per_mwh @ power_kw * hours / 1000
    return solve(
        cp.Minimize(cost + penalty_per_c(home, outlook, weight).item() * cp.sum(beyond_c)),
        constraints,
    )


def hvac_plan_costs(home, initial_c, outlook, weight, below, above):
    """The same for given slopes, which may be arrays: the day, slot by slot."""
    capacity, conductance, cop = (column.item() for column in vars(home.rooms).values())
    least_kw, rated_kw, min_c, desired_c, max_c, _ = (c.item() for c in [*vars(home).values()][1:])
    hours, prices = outlook.slot_hours, outlook.price_per_mwh
    kept = np.exp(-hours * conductance / capacity)
    c_per_kw, penalty = (1 - kept) * cop / conductance, penalty_per_c(home, outlook, weight).item()
    room_c, cost = initial_c, 0.0
    for price, outdoor_c in zip(prices, outlook.outdoor_c, strict=True):
        line_c = desired_c + (above if price > prices.mean() else below) * (price - prices.mean())
        drift_c = kept * room_c + (1 - kept) * outdoor_c
        warm_c = drift_c - line_c.clip(min_c + least_kw * c_per_kw, max_c)
        power_kw = np.where(
            warm_c > ON_KW * c_per_kw, (warm_c / c_per_kw).clip(least_kw, rated_kw), 0
        )
        room_c = drift_c - c_per_kw * power_kw
        cost += price * power_kw * hours / 1000 + penalty * abs(line_c - line_c.clip(min_c, max_c))
    return cost


def schedule_cost(power_kw, left, window, spare_kw, later_per_mwh, buy, sell, now=None):
    """P2 for one household, per MW and slot. `window` is the later slots that each task may use.

    With `now`, the cost of running just those tasks in this slot and the rest at their best.
    """
    runs = cp.Variable((power_kw.size, later_per_mwh.size + 1), boolean=True)
    short_kw = cp.Variable(nonneg=True)
    net_kw = power_kw @ runs[:, 0] - spare_kw
    constraints = [cp.sum(runs, axis=1) == left, short_kw >= net_kw]
    constraints += [runs <= (np.arange(runs.shape[1]) <= window[:, None])]
    constraints += [] if now is None else [runs[:, 0] == now]
    cost = buy * short_kw - sell * (short_kw - net_kw) + power_kw @ runs[:, 1:] @ later_per_mwh
    return solve(cp.Minimize(cost), constraints)


def best_utility_per_h(player, stakes, rivals_kw):
    """P3 for one player, with binaries for its price, the clearing price and its size.

    The paper's form pays every winner in full. With a shared marginal block the award is not linear
    in the offer, so each price and size has its own constant bound on it.
    """
    ticks, step_kw, shortage_kw = stakes.price_ticks, stakes.quantity_tick_kw, stakes.shortage_kw
    prices = stakes.buy_per_mwh * np.append(np.arange(ticks + 1), ticks) / ticks
    sizes_kw = step_kw * np.arange(int(player.most_kw.item() / step_kw + 1e-9) + 1)
    width_kw, most_kw = player.segment_kw.item(), sizes_kw[-1]
    slopes = player.floor_per_mwh.item() + player.rise_per_mwh_per_kw.item() * width_kw * (
        np.arange(SEGMENTS) + 0.5
    )

    offer = cp.Variable((ticks + 1, sizes_kw.size), boolean=True)
    clears = cp.Variable(ticks + 2, boolean=True)
    awarded_kw, segments_kw = (
        cp.Variable(ticks + 2, nonneg=True),
        cp.Variable(SEGMENTS, nonneg=True),
    )
    own_kw = offer @ sizes_kw
    covered = cp.cumsum(clears)[:-1]
    offered_kw, big = cp.cumsum(own_kw + rivals_kw), shortage_kw + rivals_kw.sum() + most_kw
    left_kw = (shortage_kw - rivals_kw.cumsum() + rivals_kw).clip(min=0)[:, None]
    share = np.minimum(left_kw / (rivals_kw[:, None] + sizes_kw + 1e-15), 1)
    costs = (sizes_kw[:, None] - width_kw * np.arange(SEGMENTS)).clip(0, width_kw) @ slopes
    constraints = [
        cp.sum(offer) == 1,
        cp.sum(clears) == 1,
        offer <= (prices[:-1, None] * sizes_kw >= costs - 1e-9),
        offered_kw >= shortage_kw - 1e-7 - big * (1 - covered),
        offered_kw <= shortage_kw - 1e-6 + big * covered,
        awarded_kw <= most_kw * clears,
        cp.sum(awarded_kw) == cp.sum(cp.multiply(offer, share * sizes_kw)),
        cp.sum(awarded_kw) == cp.sum(segments_kw),
        segments_kw <= width_kw,
    ]
    return solve(cp.Maximize(prices @ awarded_kw - slopes @ segments_kw), constraints) / 1000


def least_cvar(net_kw, short_cost, long_cost, confidence):
    """Rockafellar and Uryasev's linear programme, for one household's slots by days."""
    slots, days = net_kw.shape
    purchase_kw, threshold = cp.Variable((slots, 1), nonneg=True), cp.Variable()
    missing_kw = net_kw - purchase_kw @ np.ones((1, days))
    costs = short_cost @ cp.pos(missing_kw) + long_cost @ cp.neg(missing_kw)
    tail = cp.sum(cp.pos(costs - threshold)) / ((1 - confidence) * days)
    return cp.Problem(cp.Minimize(threshold + tail)).solve(solver="CLARABEL")
