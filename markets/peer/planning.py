"""How one peer solves its own programme."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import daqp
import numpy as np
from scipy import sparse

from gridbazaar.environment.arrays import Floats
from gridbazaar.kernel.errors import report, report_retry
from gridbazaar.markets.linear import Linear
from gridbazaar.markets.programme import TIE_BREAK, Programme

_NONE = 1e30
_MISSED_PER_MWH = 1e5
_TANGENTS = 20
_MOST_NODES = 500


class Responder:
    """Solves a programme again and again, for a need that is drawn towards a moving anchor."""

    def __init__(self, programme: Programme, stiffness: float) -> None:
        self.programme, self._stiffness = programme, stiffness
        self._model: daqp.Model | None = None

    @cached_property
    def _hessian(self) -> Floats:
        own = self.programme
        return np.diag(own.curvature) + self._stiffness * own.need.T @ own.need

    def least(self, anchor_mw: Floats) -> float:
        x = self.respond(anchor_mw)
        gap_mw = self.programme.need_mw(x) - anchor_mw
        return self.programme.value(x) + self._stiffness * float(gap_mw @ gap_mw) / 2

    def respond(self, anchor_mw: Floats) -> Floats:
        """The x with the least own cost + stiffness·|need − anchor|²/2."""
        own = self.programme
        cost = own.cost + self._stiffness * (own.base_need_mw - anchor_mw) @ own.need
        if self._model is None:
            self._model = daqp.Model()
            self._model.setup(self._hessian, cost, *_constraints(own))
            self._model.settings = {"primal_tol": 1e-8}
        else:
            self._model.update(f=cost)
        x, _, status, _ = self._model.solve()
        if status == 1:
            return np.asarray(x)
        self._model = None
        return _solve_afresh(self._hessian, cost, own)[0]


@dataclass(frozen=True)
class Plan:
    """`price_per_mwh` is what one more MW from peers would save. `missed_mw` is need less trade."""

    x: Floats
    price_per_mwh: Floats
    missed_mw: Floats


def plan_around(programme: Programme, trade_mw: Floats) -> Plan:
    """The best plan that takes the agreed net trade, or comes as near to it as it can."""
    plan = _take(programme, trade_mw)
    if programme.overlaps(plan.x):
        plan = _take(settle_modes(programme, trade_mw, None), trade_mw)
    return plan


def settle_modes(
    own: Programme, anchor_mw: Floats, stiffness: float | None, price_per_mwh: Floats | None = None
) -> Programme:
    """The programme with one of each exclusive pair barred, as a MILP finds best.

    The need is paid for at the price, and drawn to the anchor as in `Responder`, or held there if
    there is no stiffness. Squares are replaced by their tangents, which are dense only near the
    anchor: give the present need and price, or the MILP sees a price that is tens of percent off.
    """
    size, slots, pairs = own.cost.size, own.slots, len(own.exclusive)
    curved = np.flatnonzero(own.curvature > 2 * TIE_BREAK)
    pick, offset_mw = sparse.eye_array(size, format="csr"), own.base_need_mw - anchor_mw
    rows, upper = [[own.rows, None, None, None]], [own.row_upper]
    for point in np.linspace(own.lower[curved], own.upper[curved], _TANGENTS):
        slope = own.curvature[curved] * point
        rows.append([pick[curved] * slope[:, None], -sparse.eye_array(curved.size), None, None])
        upper.append(slope * point / 2)
    gaps_mw = np.geomspace(1e-3, 30, _TANGENTS)
    lines = (
        [(_MISSED_PER_MWH, 0.0)]
        if stiffness is None
        else zip(stiffness * gaps_mw, stiffness * gaps_mw**2 / 2, strict=True)
    )
    for (slope, drop), sign in product(lines, (1, -1)):
        rows.append([sign * slope * own.need, None, -sparse.eye_array(slots), None])
        upper.append(drop - sign * slope * offset_mw)
    first, second = own.exclusive.T
    rows.append([pick[first], None, None, sparse.diags_array(-own.upper[first])])
    rows.append([pick[second], None, None, sparse.diags_array(own.upper[second])])
    row_upper = np.concatenate([*upper, np.zeros(pairs), own.upper[second]])
    extra = curved.size + slots
    cost = own.cost if price_per_mwh is None else own.cost + price_per_mwh @ own.need
    solution = Linear(
        np.concatenate([cost, np.ones(extra), np.zeros(pairs)]),
        sparse.block_array(
            [[None if b is None else sparse.coo_array(b) for b in row] for row in rows]
        ),
        (np.append(own.row_lower, np.full(row_upper.size - len(own.rows), -np.inf)), row_upper),
        (
            np.append(own.lower, np.zeros(extra + pairs)),
            np.concatenate([own.upper, np.full(extra, np.inf), np.ones(pairs)]),
        ),
        np.arange(size + extra + pairs) >= size + extra,
    ).solve(mip_rel_gap=1e-4, mip_max_nodes=_MOST_NODES)
    if not solution.finished:
        gap_per_h = solution.value - solution.bound
        report(
            "node_limit",
            f"a peer stopped choosing its stores' modes after {_MOST_NODES} nodes, at most "
            f"{gap_per_h:.3g} above its least sum of hourly costs",
        )
    return own.in_modes(solution.x[-pairs:] > 0.5)


def _take(own: Programme, trade_mw: Floats) -> Plan:
    wanted_mw, misses = trade_mw - own.base_need_mw, 2 * own.slots
    missing = np.hstack([np.eye(own.slots), -np.eye(own.slots)])
    bound = replace(
        own,
        lower=np.append(own.lower, np.zeros(misses)),
        upper=np.append(own.upper, np.full(misses, np.inf)),
        rows=np.block([[own.rows, np.zeros((len(own.rows), misses))], [own.need, missing]]),
        row_lower=np.append(own.row_lower, wanted_mw),
        row_upper=np.append(own.row_upper, wanted_mw),
    )
    hessian = np.diag(np.append(own.curvature, np.ones(misses)))
    x, duals = _solve_afresh(hessian, np.append(own.cost, np.full(misses, _MISSED_PER_MWH)), bound)
    x, price = np.clip(x[:-misses], own.lower, own.upper), duals[-own.slots :]
    return Plan(
        x,
        np.where(np.abs(price) < 0.99 * _MISSED_PER_MWH, price, np.nan),
        own.need_mw(x) - trade_mw,
    )


def _solve_afresh(hessian: Floats, cost: Floats, own: Programme) -> tuple[Floats, Floats]:
    """Proximal iterations reach the same optimum more slowly, and cope with poor conditioning."""
    for tolerance_mw, proximal in ((1e-8, 0.0), (1e-7, 1e-2), (1e-6, 1e-2), (1e-6, 1.0)):
        x, _, status, details = daqp.solve(
            hessian,
            cost,
            *_constraints(own),
            primal_tol=tolerance_mw,
            eps_prox=proximal,
            iter_limit=100_000,
        )
        if status == 1:
            return np.asarray(x), np.asarray(details["lam"])
    solved = _solve_by_interior_points(hessian, cost, own)
    report_retry(f"DAQP ended with status {status} on a peer's own problem; cvxpy solved it")
    return solved


def _solve_by_interior_points(
    hessian: Floats, cost: Floats, own: Programme
) -> tuple[Floats, Floats]:
    """They do not cycle among constraints that bind together. The duals are in DAQP's order."""
    import cvxpy as cp

    from gridbazaar.markets.convex import solve

    x, rows = cp.Variable(cost.size), sparse.csr_array(np.vstack([np.eye(cost.size), own.rows]))
    lower, upper = np.append(own.lower, own.row_lower), np.append(own.upper, own.row_upper)
    equal = lower == upper
    sides = [(equal, upper, 1), (~equal & (upper < np.inf), upper, 1)]
    sides += [(~equal & (lower > -np.inf), lower, -1)]
    rules = []
    for chosen, bound, sign in sides:
        if chosen.any():
            excess = sign * (rows[np.flatnonzero(chosen)] @ x - bound[chosen])
            rules.append((chosen, sign, excess == 0 if chosen is equal else excess <= 0))
    objective = cp.quad_form(x, cp.psd_wrap(sparse.csc_array(hessian))) / 2 + cost @ x
    solve(cp.Problem(cp.Minimize(objective), [rule for *_, rule in rules]))
    duals = np.zeros(lower.size)
    for chosen, sign, rule in rules:
        duals[chosen] += sign * rule.dual_value
    return np.clip(x.value, own.lower, own.upper), duals


def _constraints(own: Programme) -> tuple[Floats, Floats, Floats]:
    upper, lower = np.append(own.upper, own.row_upper), np.append(own.lower, own.row_lower)
    return np.ascontiguousarray(own.rows), upper.clip(max=_NONE), lower.clip(min=-_NONE)
