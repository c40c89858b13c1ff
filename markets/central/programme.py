"""The planner's linear programme, in kW, kWh and money. Arrays are by round and agent."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from gridbazaar.environment.arrays import Bools, Floats, Ints
from gridbazaar.markets.flexibility import Flexibility, Stock
from gridbazaar.markets.lem.costs import Values

_LEAST_KW, _BOTH_WAYS_KW = 1e-9, 1e-4
_FAINT = 1e-3

Terms = Iterable[tuple[Ints, Any]]  # variables, each with its coefficients


class Programme:
    """A variable is an index, and −1 stands for one that is always zero."""

    def __init__(self) -> None:
        self.size = self._rows = 0
        self._columns: list[Floats] = []
        self._entries: list[tuple[Ints, Ints, Floats]] = []
        self._final: list[tuple[Ints, Floats]] = []
        self._sides: list[tuple[Floats, Bools]] = []
        self._opposed: list[tuple[Ints, Floats]] = []
        self._backed: list[tuple[Ints, Ints, Floats]] = []

    def variables(
        self, shape: tuple[int, ...], least: Any, most: Any, cost: Any = 0.0, rounds: Any = None
    ) -> Ints:
        """The first axis is that of the rounds, unless `rounds` are given."""
        rounds = np.indices(shape, sparse=True)[0] if rounds is None else rounds
        table = np.array([np.broadcast_to(each, shape) for each in (least, most, cost, rounds)])
        free = (table[0] != 0) | (table[1] > _LEAST_KW)
        index = np.full(shape, -1)
        index[free] = self.size + np.arange(free.sum())
        self.size += int(free.sum())
        self._columns.append(table[:, free])
        return index

    def require(self, terms: Terms, side: Floats, equal: bool = False) -> None:
        """The terms' sum is at most `side`, or equal to it. A term's further axis is summed."""
        rows = self._rows + np.arange(side.size)
        for index, factor in terms:
            row = rows.reshape(side.shape + (1,) * (index.ndim - side.ndim))
            row, index, factor = np.broadcast_arrays(row, index, factor)
            some = (index >= 0) & (factor != 0)
            self._entries.append((row[some], index[some], factor[some]))
        self._sides.append((side.ravel(), np.full(side.size, equal)))
        self._rows += side.size

    def oppose(self, terms: Terms) -> None:
        """Variables with a positive factor are not used together with those with a negative one."""
        indices, factors = zip(*(np.broadcast_arrays(*each) for each in terms), strict=True)
        self._opposed.append((np.array(indices), np.array(factors)))

    def back_up(self, first: Ints, second: Ints, worth: Any) -> None:
        """`second` is used only while `first` is at its most, and does `worth` times as much."""
        both = (first >= 0) & (second >= 0) & (worth < 1)
        self._backed.append((first[both], second[both], np.broadcast_to(worth, both.shape)[both]))

    def count_at_horizon(self, index: Ints, cost: Any) -> None:
        """These have that further cost in the last round that is planned."""
        self._final.append((index[index >= 0], np.broadcast_to(cost, index.shape)[index >= 0]))

    def solve(self, x: Floats, span: range) -> Floats:
        """Plan those rounds, with earlier ones as they are in `x`, and later ones left out.

        Values end in a zero, for the index −1. Variables that are newer than `x` were 0.
        """
        least, most, _, rounds = np.hstack(self._columns)
        later = abs(self._rules[0]) @ (rounds >= span.stop) > 0
        return self._solve(x, span, span.stop - 1, ~later, (least, most), residue=False)

    def mend(self, x: Floats, span: range, held: Ints, reach: float) -> Floats:
        """Plan those rounds again, between the others as they are in `x`.

        The `held` variables move by at most that share of their range.
        """
        least, most, _, rounds = np.hstack(self._columns)
        held = held[held >= 0]
        step = reach * (most[held] - least[held])
        least[held] = np.maximum(least[held], x[held] - step)
        most[held] = np.minimum(most[held], x[held] + step)
        return self._solve(x, span, rounds.max(), True, (least, most), residue=True)

    def _solve(
        self, x: Floats, span: range, last: int, rows: Any, bounds: Any, residue: bool
    ) -> Floats:
        """With `residue`, an equation keeps the error that it has, so that `x` still meets it."""
        (*_, cost, rounds), (matrix, side, equal) = np.hstack(self._columns), self._rules
        for index, final in self._final:
            cost[index] += final * (rounds[index] == last)
        x = np.pad(x[:-1], (0, self.size - x[:-1].size))
        free = (rounds >= span.start) & (rounds < span.stop)
        # Within a long round a house's fast mode all but dies out. An equation that so faint a
        # term alone has to meet can make the solver call the programme infeasible.
        rows = rows & (abs(matrix) @ free > _FAINT)
        room = np.where(equal & residue, matrix @ x, side) - matrix @ (x * ~free)
        part = matrix[rows][:, free], room[rows], equal[rows]
        least, most = bounds
        most[self._against(np.append(np.where(free, least, 0.0), 0.0), idle_too=False)] = 0.0
        x[free] = _least_cost(cost[free], least[free], most[free], *part)
        # Where power is worth less than nothing, a linear store would burn it by going both ways.
        found = np.append(x * free, 0.0)
        if (found[closed := self._against(found, idle_too=True)] > _BOTH_WAYS_KW).any():
            most[closed] = 0.0
            x[free] = _least_cost(cost[free], least[free], most[free], *part)
        # It would also burn power in a backup heater while the heat pump has room.
        if self._hold_backups(found := np.append(x * free, 0.0), least, most):
            most[self._against(found, idle_too=True)] = 0.0
            x[free] = _least_cost(cost[free], least[free], most[free], *part)
        return np.append(x, 0.0)

    def _hold_backups(self, x: Floats, least: Floats, most: Floats) -> bool:
        """Whether `x` uses a backup too early. If so, it changes the bounds so that none can.

        Where `x` asks for more than the first variable can do, that one is held at its most.
        Elsewhere the backup is closed.
        """
        if not self._backed:
            return False
        first, second, worth = map(np.concatenate, zip(*self._backed, strict=True))
        full = np.hstack(self._columns)[1, first]
        if not (np.minimum(x[second], full - x[first]) > _BOTH_WAYS_KW).any():
            return False
        needed = x[first] + worth * x[second] > full
        least[first[needed]], most[first] = full[needed], full
        least[second], most[second[~needed]] = 0.0, 0.0
        return True

    def _against(self, x: Floats, idle_too: bool) -> Ints:
        """The opposed variables that work against their net effect in `x`. Idle ones may fill."""
        found = [np.zeros(0, dtype=np.int64)]
        for index, factor in self._opposed:
            net = np.sign((x[index] * factor).sum(axis=0))
            found.append(index[(np.where(net, net, idle_too) * factor < 0) & (index >= 0)])
        return np.concatenate(found)

    @cached_property
    def _rules(self) -> tuple[Any, Floats, Bools]:
        rows, columns, factors = map(np.concatenate, zip(*self._entries, strict=True))
        side, equal = map(np.concatenate, zip(*self._sides, strict=True))
        return sparse.csr_array((factors, (rows, columns)), (self._rows, self.size)), side, equal


def _least_cost(
    cost: Floats, least: Floats, most: Floats, matrix: Any, side: Floats, equal: Bools
) -> Floats:
    import cvxpy as cp  # which takes a second, and most runs never need

    from gridbazaar.markets.convex import solve

    x = cp.Variable(cost.size, bounds=[least, most])
    rules = [matrix[equal] @ x == side[equal]]
    rules += [] if equal.all() else [matrix[~equal] @ x <= side[~equal]]
    solve(cp.Problem(cp.Minimize(1000 * cost @ x), rules), ("HIGHS", "CLARABEL"))
    return np.asarray(np.clip(x.value, least, most))


def add_devices(
    programme: Programme,
    model: Flexibility,
    shape: tuple[int, int],
    hours: float,
    values: Values,
    stored_per_kwh: float,
) -> list[Ints]:
    """One population, with all its costs but that of import. Returns each inlet's variables."""
    inlets = []
    for each in model.inlets:
        per_kwh = each.cost_per_mwh / 1000 if each.drawn else values.of(model.lacks)
        inlets.append(programme.variables(shape, 0.0, each.most_kw, per_kwh * hours))
    if model.stock:
        gains = [(index, each.kwh_per_kw) for index, each in zip(inlets, model.inlets, strict=True)]
        if powered := [pair for pair, each in zip(gains, model.inlets, strict=True) if each.drawn]:
            programme.oppose(powered)
        if model.has_backup:
            (first, first_gain), (second, second_gain), *_ = gains
            programme.back_up(first, second, second_gain / first_gain)
        per_c = values.discomfort_per_c_h * hours
        _add_stock(programme, model.stock, gains, shape, per_c, stored_per_kwh)
    if model.ramp_kw:
        before_kw, *limits_kw = model.ramp_kw
        power = [(index, each.drawn) for index, each in zip(inlets, model.inlets, strict=True)]
        rise = [*power, *((_before(index), -drawn) for index, drawn in power)]
        start_kw, most_kw = _at_start(before_kw, shape), sum(each.most_kw for each in model.inlets)
        # The weather, or a trip, may take output away faster than its ramp would.
        lost_kw = np.vstack([-before_kw, np.broadcast_to(most_kw, shape)[:-1]]) - most_kw
        for sign, limit_kw in ((-1, limits_kw[0]), (1, np.maximum(limits_kw[1], lost_kw))):
            side_kw = np.minimum(limit_kw + sign * start_kw, 1e9)
            programme.require([(index, sign * factor) for index, factor in rise], side_kw)
    return inlets


def _add_stock(
    programme: Programme,
    stock: Stock,
    gains: list[tuple[Ints, Any]],
    shape: tuple[int, int],
    per_c: float,
    stored_per_kwh: float,
) -> None:
    def follow(index: Ints, start: Any, retention: Any, drift: Any, per_gain: Any) -> Ints:
        terms = [(index, 1.0), (_before(index), -retention)]
        terms += [(inlet, -gain * per_gain) for inlet, gain in gains]
        programme.require(terms, drift + _at_start(retention * start, shape), equal=True)
        return index

    hard = stock.kwh_per_c is None
    bounds = (stock.least_kwh, stock.most_kwh) if hard else (-np.inf, np.inf)
    parts = [follow(programme.variables(shape, *bounds), *stock[:3], 1.0)]
    programme.count_at_horizon(parts[0], -stored_per_kwh * stock.electric_per_kwh)
    if hard:
        return
    if stock.lead:
        parts.append(follow(programme.variables(shape, -np.inf, np.inf), *stock.lead[:4]))
    band = stock.lead or stock
    inside = programme.variables(shape, band.least_kwh, band.most_kwh)
    under, over = (programme.variables(shape, 0, np.inf, per_c / stock.kwh_per_c) for _ in "uo")
    terms = [*((each, 1.0) for each in (*parts, under)), (over, -1.0), (inside, -1.0)]
    programme.require(terms, np.zeros(shape), equal=True)


def _before(index: Ints) -> Ints:
    return np.vstack([np.full_like(index[:1], -1), index[:-1]])


def _at_start(values: Any, shape: tuple[int, int]) -> Floats:
    table = np.zeros(shape)
    table[0] = values
    return table
