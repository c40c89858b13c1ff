"""Welfare maximisation on the true AC equations (Hui et al., 2022, eqs. 2-12).

Sequential quadratic programming over the positions on the curves. Every iterate is a solved power
flow, so no losses can be invented at negative prices, as they are by a cone relaxation.
"""

from dataclasses import dataclass

import daqp
import numpy as np
from scipy.optimize import linprog

from gridbazaar.environment.arrays import Bools, Floats, Ints, Phasors, sum_by
from gridbazaar.environment.grid.limits import Limits
from gridbazaar.environment.grid.powerflow import Flow, PowerFlowError, solve_flow
from gridbazaar.environment.grid.sensitivity import Sensitivity
from gridbazaar.kernel.errors import ClearingError
from gridbazaar.markets.dlmp.curves import TICK_PER_MWH, Curves, Segments

BINDING_MW = 1e-6  # a limit binds if one more watt could break it

_MOST_ITERATIONS = 100
_FEASIBLE_MW = 1e-8


@dataclass(frozen=True)
class Dispatch:
    """A solved flow, linearised, with the limits that are being watched.

    Each limit is scaled to MW at the node that moves it most, by `mw_per_unit`. Gradients are by
    node, as d/dP + j d/dQ of the load there.
    """

    filled_mw: Floats
    flow: Flow
    sensitivity: Sensitivity
    import_gradient: Phasors
    rows: Ints
    mw_per_unit: Floats
    excess_mw: Floats
    limit_gradients: Phasors


@dataclass(frozen=True)
class Optimum:
    dispatch: Dispatch
    shadow_per_mwh: Floats
    iterations: int


@dataclass(frozen=True)
class Problem:
    limits: Limits
    curves: Curves
    background_mva: Phasors
    wholesale_per_mwh: float
    cap_per_mwh: float

    def node_prices(self, dispatch: Dispatch, shadow_per_mwh: Floats) -> Phasors:
        """Active + j reactive price."""
        base = self.wholesale_per_mwh * dispatch.import_gradient
        return base + dispatch.limit_gradients @ shadow_per_mwh


def maximise_welfare(problem: Problem) -> Optimum:
    curves = problem.curves
    at_wholesale = curves.wanted_mw(np.full(curves.count, problem.wholesale_per_mwh))
    dispatch = _move(problem, curves.offered_mw, curves.total(at_wholesale), np.zeros(0, int))
    shadow_per_unit = np.zeros(len(problem.limits.rows))
    loose = np.zeros(curves.size_mw.size, dtype=bool)
    last_move_mw = np.zeros(curves.count)
    for iteration in range(_MOST_ITERATIONS):
        rows, mw_per_unit = dispatch.rows, dispatch.mw_per_unit
        shadow = shadow_per_unit[rows] / mw_per_unit
        faced = curves.prices_faced(problem.node_prices(dispatch, shadow))
        if _is_optimal(curves, dispatch, shadow, faced):
            return Optimum(dispatch, shadow, iteration)
        # Only steps that some iterate's prices would move become variables, so firm load is left
        # out until it has to be shed.
        loose |= curves.wanted_mw(faced) != dispatch.filled_mw
        move_mw, shadow = _best_move(problem, dispatch, shadow, loose)
        shadow_per_unit[rows] = shadow * mw_per_unit
        oscillating = iteration >= 8 and move_mw @ last_move_mw < 0
        last_move_mw = move_mw / (2 if oscillating else 1)
        position_mw = curves.total(dispatch.filled_mw)
        dispatch = _move(problem, position_mw, position_mw + last_move_mw, rows)
    raise ClearingError(f"the optimal power flow did not converge in {_MOST_ITERATIONS} iterations")


def _is_optimal(curves: Curves, dispatch: Dispatch, shadow: Floats, faced: Floats) -> bool:
    """The Karush-Kuhn-Tucker conditions, on the solved flow."""
    tolerance_per_mwh = TICK_PER_MWH / 1000 + 1e-8 * np.abs(faced).max(initial=0.0)
    return bool(
        (dispatch.excess_mw <= _FEASIBLE_MW).all()
        and (dispatch.excess_mw[shadow > 0] >= -_FEASIBLE_MW).all()
        and curves.regret_per_mwh(dispatch.filled_mw, faced) <= tolerance_per_mwh
    )


def _move(problem: Problem, from_mw: Floats, to_mw: Floats, watched: Ints) -> Dispatch:
    """Go towards `to_mw` as far as the network has a power flow, and linearise there."""
    limits, curves, grid = problem.limits, problem.curves, problem.limits.grid
    for share in (*0.5 ** np.arange(12), 0.0):
        filled_mw = curves.filled_mw(from_mw + share * (to_mw - from_mw))
        load_mva = problem.background_mva + curves.load_mva(filled_mw, grid.node_count)
        try:
            flow = solve_flow(grid, load_mva)
            sensitivity = Sensitivity(flow)
            break
        except PowerFlowError as error:
            failure = error
    else:
        raise ClearingError(f"{failure}, none of which the market can shed")
    excess = limits.excess(flow)
    rows = np.union1d(watched, np.flatnonzero(excess > -1e-3 * np.abs(limits.bound) - BINDING_MW))
    gradients = limits.gradients(flow, sensitivity, rows)
    mw_per_unit = 1 / np.maximum(np.abs(gradients[:, 1:]).max(axis=0), 1e-12)
    return Dispatch(
        filled_mw=filled_mw,
        flow=flow,
        sensitivity=sensitivity,
        import_gradient=gradients[:, 0],
        rows=rows,
        mw_per_unit=mw_per_unit,
        excess_mw=excess[rows] * mw_per_unit,
        limit_gradients=gradients[:, 1:] * mw_per_unit,
    )


def _best_move(
    problem: Problem, dispatch: Dispatch, shadow: Floats, loose: Bools
) -> tuple[Floats, Floats]:
    """The move of each curve that is best in a quadratic model, and the limits' shadow prices."""
    curves, every = problem.curves, np.ones_like(loose)
    # Damping shortens a move without shifting the optimum, and mends an ill-conditioned model.
    for steps, damping in ((loose, 0.0), (every, 0.0), (every, 0.01), (every, 10.0)):
        segments = curves.segments(dispatch.filled_mw, steps)
        count = segments.curve.size
        if count == 0:
            continue
        moving, index = np.unique(segments.curve, return_inverse=True)
        hessian = _convex_curvature(problem, dispatch, shadow, moving)[index][:, index]
        cost = problem.wholesale_per_mwh * curves.prices_faced(dispatch.import_gradient)
        at_bound = (segments.most_mw == 0).astype(float) - (segments.least_mw == 0)
        move_mw, _, status, report = daqp.solve(
            np.ascontiguousarray(hessian + np.diag(segments.slope + damping)),
            cost[segments.curve] - segments.value_per_mwh,
            np.ascontiguousarray(curves.prices_faced(dispatch.limit_gradients)[segments.curve].T),
            np.concatenate([segments.most_mw, -dispatch.excess_mw]),
            np.concatenate([segments.least_mw, np.full(shadow.size, -1e30)]),
            primal_tol=1e-11,
            dual_start=np.concatenate([at_bound * (damping == 0), np.zeros(shadow.size)]),
        )
        if status == 1:
            move_mw = sum_by(segments.curve, move_mw, curves.count)
            return move_mw, np.maximum(report["lam"][count:], 0.0)
    return _towards_limits(problem, dispatch, segments), np.zeros(shadow.size)


def _towards_limits(problem: Problem, dispatch: Dispatch, segments: Segments) -> Floats:
    """The move that leaves the least excess. If that is no progress, the limits cannot be kept."""
    count, rows = segments.curve.size, dispatch.rows.size
    effect = problem.curves.prices_faced(dispatch.limit_gradients)[segments.curve].T
    least = linprog(
        c=np.append(np.zeros(count), np.ones(rows)),
        A_ub=np.hstack([effect, -np.eye(rows)]),
        b_ub=-dispatch.excess_mw,
        bounds=[*zip(segments.least_mw, segments.most_mw, strict=True), *[(0, None)] * rows],
    )
    excess_mw = np.maximum(dispatch.excess_mw, 0.0).sum()
    if not least.success or excess_mw <= _FEASIBLE_MW:
        raise ClearingError("the quadratic programme of the optimal power flow could not be solved")
    if least.fun > 0.9 * excess_mw:
        limit = problem.limits.rows[dispatch.rows[least.x[count:].argmax()]]
        raise ClearingError(
            f"no dispatch keeps {limit.name} within its limit of {limit.bound:g} {limit.unit}"
        )
    return sum_by(segments.curve, least.x[:count], problem.curves.count)


def _convex_curvature(problem: Problem, dispatch: Dispatch, shadow: Floats, moving: Ints) -> Floats:
    """The Hessian of the Lagrangian over the moving curves, without its concave directions.

    Those come with negative prices, at which losses earn money.
    """
    curves, grid = problem.curves, problem.limits.grid
    load_change = np.zeros((grid.node_count, moving.size), dtype=complex)
    load_change[curves.node[moving], np.arange(moving.size)] = curves.mva_per_mw[moving]
    change = dispatch.sensitivity.voltage_change(load_change)
    hessian = dispatch.sensitivity.curvature(problem.node_prices(dispatch, shadow), change)
    hessian += problem.limits.curvature(
        dispatch.flow, dispatch.rows, shadow * dispatch.mw_per_unit, change
    )
    values, vectors = np.linalg.eigh(hessian)
    return np.asarray((vectors * np.maximum(values, 0.0)) @ vectors.T)
