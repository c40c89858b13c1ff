"""An agent's own problem, as a quadratic programme. Power is in MW, and cost is a rate per hour."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from gridbazaar.environment.arrays import Bools, Floats, Ints
from gridbazaar.environment.devices.storage import Amount, Store
from gridbazaar.kernel.errors import InfeasibleError
from gridbazaar.markets.linear import Linear

# Every variable costs this much per MW², which makes the optimum unique. At 20 MW it moves a price
# by 0.002 per MWh.
TIE_BREAK = 1e-4
_BOTH_MW = 1e-6

Terms = Mapping[str, Amount]


@dataclass(frozen=True)
class Programme:
    """Least of cost·x + curvature·x²/2 + constant. What x needs from peers is need·x + base_need.

    Each name stands for one variable in each slot. `exclusive` pairs may not both be above zero;
    convex methods ignore that until the modes are settled.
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

    def cost_of(self, x: Floats) -> float:
        """The value without the tie-break."""
        return self.value(x) - TIE_BREAK * float(x @ x) / 2

    def is_feasible(self, alone: bool = False) -> bool:
        """`alone` asks for a solution that needs nothing from peers."""
        rows, lower, upper = self.rows, self.row_lower, self.row_upper
        if alone:
            rows = np.vstack([rows, self.need])
            lower, upper = (np.append(bound, -self.base_need_mw) for bound in (lower, upper))
        try:
            Linear(0 * self.cost, rows, (lower, upper), (self.lower, self.upper)).solve()
        except InfeasibleError:
            return False
        return True

    def need_mw(self, x: Floats) -> Floats:
        return self.need @ x + self.base_need_mw

    def by_name_kw(self, x: Floats) -> dict[str, Floats]:
        return dict(zip(self.names, 1000 * x.reshape(-1, self.slots), strict=True))

    def overlaps(self, x: Floats) -> bool:
        """Whether x uses both of some exclusive pair."""
        return bool((x[self.exclusive].min(axis=1, initial=np.inf) > _BOTH_MW).any())

    def in_modes(self, first: Bools) -> "Programme":
        """With only the first of each exclusive pair allowed where `first`, else the second."""
        upper = self.upper.copy()
        upper[np.where(first, self.exclusive[:, 1], self.exclusive[:, 0])] = 0
        return replace(self, upper=upper, exclusive=self.exclusive[:0])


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
            if np.all(store.discharge_kw):  # the most that a convex row can say of that
                ratio = np.divide(store.charge_kw, store.discharge_kw)
                self.require({into: 1.0, out: ratio}, -np.inf, store.charge_kw)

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
