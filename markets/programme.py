"""An agent's own problem, as a quadratic programme. Power is in MW, and cost is a rate per hour."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import daqp
import numpy as np

from gridbazaar.environment.arrays import Floats, Ints
from gridbazaar.environment.storage import Amount, Store
from gridbazaar.markets.errors import ClearingError

# Every variable costs this much per MW², which makes the optimum unique. At 20 MW it moves a price
# by 0.002 per MWh.
TIE_BREAK = 1e-4
_NONE = 1e30
_MISSED_PER_MWH = 1e5
_BOTH_MW = 1e-6

Terms = Mapping[str, Amount]


@dataclass(frozen=True)
class Programme:
    """Least of cost·x + curvature·x²/2 + constant. What x needs from peers is need·x + base_need.

    Each name stands for one variable in each slot. `exclusive` pairs may not both be above zero;
    the convex methods ignore that until `Plan` settles it.
    """

    names: tuple[str, ...]
    cost: Floats
    curvature: Floats
    constant: float
    lower: Floats
    upper: Floats
    rows: Floats
    row_lower: Floats
    row_upper: Floats
    need: Floats
    base_need_mw: Floats
    exclusive: Ints

    @property
    def slots(self) -> int:
        return self.base_need_mw.size

    def value(self, x: Floats) -> float:
        return float(self.cost @ x + self.curvature @ x**2 / 2 + self.constant)

    def need_mw(self, x: Floats) -> Floats:
        return self.need @ x + self.base_need_mw

    def by_name_kw(self, x: Floats) -> dict[str, Floats]:
        return dict(zip(self.names, 1000 * x.reshape(-1, self.slots), strict=True))

    def overlaps(self, x: Floats) -> Ints:
        """The exclusive pairs that x breaks, each with the smaller of the two first."""
        pairs = self.exclusive[x[self.exclusive].min(axis=1, initial=np.inf) > _BOTH_MW]
        return np.take_along_axis(pairs, x[pairs].argsort(axis=1, kind="stable"), axis=1)

    def without(self, variables: Ints) -> "Programme":
        upper = self.upper.copy()
        upper[variables] = 0
        return replace(self, upper=upper)


class Builder:
    """Writes a programme in kW and kWh, one named series at a time."""

    def __init__(self, slots: int, slot_hours: float) -> None:
        self._slots, self._hours = slots, slot_hours
        self._series: dict[str, Floats] = {}
        self._rows: list[tuple[Terms, Amount, Amount]] = []
        self._exclusive: list[tuple[str, str]] = []

    def add(
        self,
        name: str,
        most_kw: Amount,
        per_mwh: Amount = 0.0,
        per_mw2_h: Amount = 0.0,
        least_kw: Amount = 0.0,
    ) -> None:
        """A power that costs per_mwh·P + per_mw2_h·P² an hour."""
        columns = (
            np.divide(least_kw, 1000),
            np.divide(most_kw, 1000),
            per_mwh,
            TIE_BREAK + np.multiply(2, per_mw2_h),
        )
        self._series[name] = np.array([np.broadcast_to(c, self._slots) for c in columns])

    def require(self, terms: Terms, least: Amount, most: Amount) -> None:
        """A term is a factor for each slot, or a matrix over the slots."""
        self._rows.append((terms, least, most))

    def add_store(self, name: str, store: Store, stored_kwh: float) -> None:
        """The series <name>_in and <name>_out."""
        into, out = f"{name}_in", f"{name}_out"
        self.add(into, store.charge_kw)
        self.add(out, store.discharge_kw)
        kept, charging, discharging = store.response(self._slots, self._hours)
        idle_kwh = kept * stored_kwh
        terms = {into: charging, out: discharging}
        self.require(terms, store.least_kwh - idle_kwh, store.most_kwh - idle_kwh)
        if store.charge_efficiency * store.discharge_efficiency < 1:
            self._exclusive.append((into, out))

    def build(self, need: Terms, base_need_kw: Floats, fixed_per_h: float = 0.0) -> Programme:
        slots, names = self._slots, tuple(self._series)
        lower, upper, cost, curvature = np.hstack(list(self._series.values()))
        bounds = [[np.broadcast_to(b, slots) / 1000 for b in row[1:]] for row in self._rows]
        row_lower, row_upper = np.hstack([np.zeros((2, 0)), *bounds])
        starts = np.array([[names.index(n) for n in pair] for pair in self._exclusive], dtype=int)
        return Programme(
            names=names,
            cost=cost,
            curvature=curvature,
            constant=fixed_per_h * slots,
            lower=lower,
            upper=upper,
            rows=np.vstack([np.zeros((0, cost.size)), *(self._matrix(r[0]) for r in self._rows)]),
            row_lower=row_lower,
            row_upper=row_upper,
            need=self._matrix(need),
            base_need_mw=base_need_kw / 1000,
            exclusive=(slots * starts.reshape(-1, 1, 2) + np.arange(slots)[:, None]).reshape(-1, 2),
        )

    def _matrix(self, terms: Terms) -> Floats:
        blocks = (np.asarray(terms.get(name, 0.0)) for name in self._series)
        return np.hstack([b if b.ndim == 2 else b * np.eye(self._slots) for b in blocks])


class Responder:
    """Solves a programme again and again, for a need that is drawn towards a moving anchor."""

    def __init__(self, programme: Programme, stiffness: float) -> None:
        self.programme, self._stiffness = programme, stiffness
        self._model: daqp.Model | None = None

    @cached_property
    def _hessian(self) -> Floats:
        own = self.programme
        return np.diag(own.curvature) + self._stiffness * own.need.T @ own.need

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
    """The best plan that takes the agreed net trade, or comes as near to it as it can.

    Where both of an exclusive pair are in use, the smaller is barred and the plan is made again.
    """
    while True:
        plan = _take(programme, trade_mw)
        overlaps = programme.overlaps(plan.x)
        if overlaps.size == 0:
            return plan
        programme = programme.without(overlaps[:, 0])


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
        x, _, status, report = daqp.solve(
            hessian,
            cost,
            *_constraints(own),
            primal_tol=tolerance_mw,
            eps_prox=proximal,
            iter_limit=100_000,
        )
        if status == 1:
            return np.asarray(x), np.asarray(report["lam"])
    raise ClearingError("no solution was found for a peer's own problem")


def _constraints(own: Programme) -> tuple[Floats, Floats, Floats]:
    upper, lower = np.append(own.upper, own.row_upper), np.append(own.lower, own.row_lower)
    return np.ascontiguousarray(own.rows), upper.clip(max=_NONE), lower.clip(min=-_NONE)
