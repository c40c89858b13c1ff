"""The plan of least system cost that keeps the grid's limits in the AC power flow.

Limits enter the linear programme as tangents of the AC equations, and more are added until the
plan nearly keeps them. A new solution would exploit whatever error the tangents still have, so the
last excess is mended day by day, in steps too small for that. Losses enter by their slope at each
bus, and by how they bend upwards with the total load.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np

from gridbazaar.environment.arrays import Bools, Floats, Ints, Phasors
from gridbazaar.environment.environment import Environment
from gridbazaar.environment.errors import InputError
from gridbazaar.environment.grid.powerflow import Flow, PowerFlowError, solve_flow
from gridbazaar.environment.grid.sensitivity import Sensitivity
from gridbazaar.kernel.errors import ClearingError, report
from gridbazaar.markets.central.programme import Programme, add_devices
from gridbazaar.markets.flexibility import Ahead, Flexibility, Inlet, rounds_in_a_day
from gridbazaar.markets.lem.costs import Values

MOST_AGENT_ROUNDS = 400_000
_MOST_AT_ONCE = 100_000  # variables; the time of a solve grows almost with their square
_MOST_SOLVES = 4
_REACHES = (0.15, 0.15, 0.05, 0.05, 0.02, 0.02)  # how far each mending may move, of a rating
_NEAR = 25  # in margins: a plan that passes its limits by no more is mended, not solved again
_RESIDUE_KW = 1e-4
_MARGIN_SHARE, _MARGIN_PU = 0.002, 0.0002  # the plan stays so far inside each limit
_MOST_COMPARED, _ALIKE = 500, 0.7  # limits, and the cosine between their effects
_SEGMENTS = 12
_IMPORTS, _EXPORTS, _UNDECIDED = range(3)
_EXCESS_WORTH = 100.0  # passing a limit costs so many times the value of shed load


@dataclass(frozen=True)
class Fleet:
    """A population's model, and where its agents stand in the grid's buses."""

    model: Flexibility
    at: Ints

    def cuttable(self, cut_per_mwh: Any, shed_per_mwh: float | None = None) -> "Fleet":
        """Firm generation that is cut counts as drawn, and firm load that is shed as fed in."""
        if self.model.inlets:
            return self
        kva = np.asarray(self.model.fixed_kva)
        ratio = np.divide(kva.imag, kva.real, out=np.zeros(kva.shape), where=kva.real != 0)
        inlets = [Inlet((-kva.real).clip(min=0), 0.0, 1, cut_per_mwh)]
        if shed_per_mwh is not None:
            inlets.append(Inlet(kva.real.clip(min=0), 0.0, -1, shed_per_mwh))
        return replace(self, model=self.model._replace(inlets=tuple(inlets), kvar_per_kw=ratio))


class _Point(NamedTuple):
    """A load by bus, its flow, and how far that passes each limit."""

    load_kva: Phasors
    flow: Flow
    excess: Floats

    @property
    def import_kw(self) -> float:
        return float(1000 * self.flow.import_mva.real.sum())


def refuse_too_large(agents: int, rounds: int) -> None:
    if agents * rounds > MOST_AGENT_ROUNDS:
        raise InputError(
            f"it plans all rounds at once, and {agents:,} agents for {rounds:,} rounds are more "
            f"than the {MOST_AGENT_ROUNDS:,} that it can plan, multiplied. Lower time.rounds to "
            f"{MOST_AGENT_ROUNDS // agents:,}, or take fewer agents."
        )


class Planner:
    def __init__(
        self, environment: Environment, fleets: Sequence[Fleet], ahead: Ahead, values: Values
    ) -> None:
        self._environment, self._ahead, self._values = environment, ahead, values
        self._given, self._limits = fleets, environment.limits
        self.fleets = [each.cuttable(0.0) for each in fleets]
        limits = self._limits
        self._margin = np.where(limits.on_voltage, _MARGIN_PU, _MARGIN_SHARE * np.abs(limits.bound))
        self._watched = np.zeros(limits.bound.size, dtype=bool)
        self._cuts: list[tuple[int, Phasors, float]] = []
        """Each a round, the effect of each bus's kW + j kvar, and the most that they may reach."""
        self.two_sided = np.zeros(ahead.rounds.size, dtype=bool)
        """By round, whether export pays more than import costs."""
        self._sides = np.full(ahead.rounds.size, _IMPORTS)
        """By round, which of its sets of costs the programme takes."""

    def plan(self, horizon_rounds: int | None) -> list[Floats]:
        """For each of `fleets`, kW by inlet, round and agent."""
        ends_kva, count = self._reach_kva(), self._ahead.rounds.size
        self._linearise([self._probe(now, ends_kva[:, now]) for now in range(count)], ends_kva)
        # As in a market, firm generation is cut for a limit, and not because its export costs.
        loss_per_mwh = (-1000 / self._ahead.hours * self._costs[_IMPORTS, :, :1]).clip(min=0)
        cut_per_mwh = 1.01 * loss_per_mwh * np.abs(self._slopes).max(axis=1, keepdims=True) + 0.01
        self.fleets = [each.cuttable(cut_per_mwh) for each in self._given]
        self._excess = np.zeros((count, self._margin.size))
        day, most = rounds_in_a_day(self._environment), _MOST_AT_ONCE / self._programme().size
        self.horizon_rounds = horizon_rounds or max(int(most * count) // day, 2) * day
        if (x := self._roll(give_up=True)) is None:
            shed_per_mwh = self._values.shed_per_mwh
            self.fleets = [each.cuttable(cut_per_mwh, shed_per_mwh) for each in self._given]
            x = cast(Floats, self._roll(give_up=False))
        for turn, reach in enumerate(_REACHES):
            if not (broken := self._broken(x, 0.0)).size:
                break
            programme, held = self._programme(), np.concatenate(self._inlets, axis=None)
            x = np.pad(x, (0, programme.size + 1 - x.size))
            shift = day // 2 * (turn % 2 == 0)
            for start in (np.unique((broken + shift) // day) * day - shift).tolist():
                span = range(max(start, 0), min(start + day, count))
                with suppress(ClearingError):  # it keeps the plan, and reports any limit below
                    x = programme.mend(x, span, held, reach)
                self._check(x, span)
        if self._broken(x, 0.0).size:
            report("no_convergence", "the plan still passes a limit that it was meant to keep")
        return self._plans(x * (np.abs(x) > _RESIDUE_KW))

    def _roll(self, give_up: bool) -> Floats | None:
        """Plan to the horizon, keep the first half, and go on.

        With `give_up`, it returns None as soon as a limit cannot be kept.
        """
        x, start, count = np.zeros(1), 0, self._ahead.rounds.size
        while start < count:
            span = range(start, min(start + self.horizon_rounds, count))
            start = count if span.stop == count else start + (len(span) + 1) // 2
            for _ in range(_MOST_SOLVES):
                x = self._programme().solve(x, span)
                if give_up and not self._keepable(x).all():
                    return None
                sides = self._sides.copy()
                self._check(x, span)
                turned = np.flatnonzero(self._sides != sides)
                if not np.isin([*self._broken(x, _NEAR), *turned], range(span.start, start)).any():
                    break
        return x

    def _check(self, x: Floats, span: range) -> None:
        """Find how far those rounds pass each limit, and add tangents where the grid is tight.

        It also notes which of the `two_sided` rounds export, so that they are next priced as such.
        """
        points = [self._flow(kva) for kva in self._load_kva(self._plans(x))[span]]
        exports = self.two_sided[span] & [each.import_kw < 0 for each in points]
        self._sides[span] = np.where(exports, _EXPORTS, _IMPORTS)
        self._excess[span] = excess = np.array([each.excess for each in points])
        excess_mw = excess.clip(min=0) * self._limits.mw_per_unit
        self._watched[excess_mw.argmax(axis=1)[excess_mw.any(axis=1)]] = True
        self._watched[self._distinct(points[excess_mw.sum(axis=1).argmax()])] = True
        for now, point in zip(span, points, strict=True):
            if (point.excess > -_NEAR * self._margin)[self._watched].any():
                self._cut(now, point, np.flatnonzero(self._watched))

    def _distinct(self, point: _Point) -> list[int]:
        """The passed limits from the worst down, less those that move much as a worse one does."""
        excess_mw = point.excess * self._limits.mw_per_unit
        rows = np.argsort(-excess_mw)[: min((excess_mw > 0).sum(), _MOST_COMPARED)]
        effects = self._effects(point, rows).real if rows.size else np.zeros((0, 0))
        effects /= np.maximum(np.linalg.norm(effects, axis=0), 1e-12)
        chosen: list[int] = []
        for at, alike in enumerate(effects.T @ effects > _ALIKE):
            chosen += [] if alike[chosen].any() else [at]
        return list(rows[chosen])

    def _broken(self, x: Floats, margins: float) -> Ints:
        """The rounds that pass a limit by more than so many margins, though it could be kept."""
        passed = (self._excess > margins * self._margin + 1e-7).any(axis=1)
        return np.flatnonzero(passed & self._keepable(x))

    def _keepable(self, x: Floats) -> Bools:
        """By round, whether the programme found a way to keep its tangents."""
        rounds = [self._cuts[cut][0] for cut in np.flatnonzero(x[self._beyond] > _RESIDUE_KW)]
        return ~np.isin(np.arange(self._ahead.rounds.size), rounds)

    def _reach_kva(self) -> Phasors:
        """By round and bus: the firm load, and that with all drawn, and with all fed in."""
        ends = []
        for drawn in (0, 1, -1):
            plans = [
                np.array(
                    [self._full(fleet, i.most_kw) * (i.drawn == drawn) for i in fleet.model.inlets]
                )
                for fleet in self.fleets
            ]
            ends.append(self._load_kva(plans))
        return np.array(ends)

    def _probe(self, now: int, ends_kva: Phasors) -> _Point:
        """Add a tangent where load that grows evenly meets its first limit, and likewise feed-in.

        Returns the flow halfway from the firm load to the most load that the grid carries.
        """
        base_kva, shares = ends_kva[0], []
        start = self._flow(base_kva).excess
        for end_kva in ends_kva[1:]:
            share = 1.0
            for _ in range(3):
                flow = self._flow(base_kva + share * (end_kva - base_kva))
                excess = flow.excess
                passed = np.flatnonzero((excess > self._margin) & (start < 0))
                if not passed.size:
                    break
                share *= (start[passed] / (start[passed] - excess[passed])).min()
            shares.append(share)
            if share < 1 or excess.max(initial=-1.0) > 0:
                nearness = excess / np.maximum(np.abs(excess - start), 1e-12)
                self._cut(now, flow, np.array([nearness.argmax()]))
        return self._flow(base_kva + shares[0] / 2 * (ends_kva[1] - base_kva))

    def _cut(self, now: int, point: _Point, rows: Ints) -> None:
        room_kw = -1000 * (self._limits.mw_per_unit * (point.excess + self._margin))[rows]
        for effect, each_kw in zip(self._effects(point, rows).T, room_kw, strict=True):
            self._cuts.append((now, effect, each_kw + (effect.conj() @ point.load_kva).real))

    def _effects(self, point: _Point, rows: Ints) -> Phasors:
        """By bus and limit, how far a kW + j kvar moves that limit, in kW."""
        limits, flow = self._limits, point.flow
        gradients = limits.gradients(flow, Sensitivity(flow), rows)[:, 1:]
        return np.asarray(limits.grid.at_buses(gradients) * limits.mw_per_unit[rows])

    def _linearise(self, flows: Sequence[_Point], ends_kva: Phasors) -> None:
        """Make each round's import linear in the load, and cut it into stretches of rising cost.

        Where export pays more than import costs, the cost does not rise. Such a round is
        `two_sided`. It is first planned at a mean of the two prices, and after that at the price of
        the side on which the last plan left it.
        """
        grid, hours = self._limits.grid, self._ahead.hours
        self._firm_kva, loads_kva = ends_kva[0], np.array([each.load_kva for each in flows])
        self._slopes = np.array(
            [grid.at_buses(Sensitivity(each.flow).import_gradient) for each in flows]
        )
        at_kw = np.array([each.import_kw for each in flows])
        linear_kw = at_kw + (self._slopes.conj() * (ends_kva - loads_kva)).real.sum(axis=2)
        real_kw = np.array([self._flow(kva).import_kw for kva in self._firm_kva])
        bend = (real_kw - linear_kw[0]).sum() / max(((linear_kw[0] - at_kw) ** 2).sum(), 1e-9)
        edges_kw, costs = [], []
        for now, round_ in enumerate(self._ahead.rounds.tolist()):
            curve, middle_kw = self._environment.conditions(round_).supply_curve, at_kw[now]
            firm_kw, high_kw, low_kw = linear_kw[:, now]
            low_kw, high_kw = min(low_kw, 0.0) - 1, max(high_kw, 0.0) + 1
            usual_kw = np.linspace(low_kw, 2 * middle_kw - firm_kw, _SEGMENTS)
            steps_kw = 1000 * curve.corners[0]
            if not curve.is_flat:  # its steps are at real imports, which include the losses' bend
                steps_kw = _unbent_kw(steps_kw, middle_kw, max(bend, 0.0))
            edges = np.sort(np.append(usual_kw, steps_kw).clip(low_kw, high_kw))
            import_kw = edges + max(bend, 0.0) * (edges - middle_kw) ** 2
            middles_mw = (import_kw[1:] + import_kw[:-1]) / 2000
            rise = 1 + max(bend, 0.0) * (edges[1:] + edges[:-1] - 2 * middle_kw)
            prices = np.interp(middles_mw, *curve.corners) * rise
            edges_kw.append(edges)
            by_side = np.tile(prices, (3, 1))
            if curve.export_per_mwh > curve.price_per_mwh:
                self.two_sided[now], self._sides[now] = True, _UNDECIDED
                by_side[_IMPORTS] = np.where(middles_mw < 0, curve.price_per_mwh * rise, prices)
                carried_kw = np.diff(np.minimum(edges, usual_kw[-1])) + _RESIDUE_KW
                by_side[_UNDECIDED] = np.average(prices, weights=carried_kw)
            costs.append(np.maximum.accumulate(by_side, axis=1) * hours / 1000)
        self._edges_kw, self._firm_kw = np.array(edges_kw), linear_kw[0]
        self._costs = np.stack(costs, axis=1)

    def _add_fleets(self, programme: Programme) -> list[Ints]:
        """For each fleet, its variables by inlet, round and agent."""
        hours, values = self._ahead.hours, self._values
        stored_per_kwh = float(self._environment.wholesale_per_mwh.mean()) / 1000
        indices = []
        for fleet in self.fleets:
            model, shape = fleet.model, (self._ahead.rounds.size, fleet.at.size)
            inlets = add_devices(programme, model, shape, hours, values, stored_per_kwh)
            indices.append(np.array(inlets, dtype=np.int64).reshape(-1, *shape))
        return indices

    def _programme(self) -> Programme:
        programme, hours, values = Programme(), self._ahead.hours, self._values
        indices = self._add_fleets(programme)

        def terms(rounds: Ints, effects: Phasors) -> list[tuple[Ints, Floats]]:
            found = []
            for fleet, inlets in zip(self.fleets, indices, strict=True):
                ratio, effect = self._full(fleet, fleet.model.kvar_per_kw), effects[:, fleet.at]
                per_kw = effect.real + ratio[rounds] * effect.imag
                pairs = zip(inlets, fleet.model.inlets, strict=True)
                found += [(index[rounds], per_kw * each.drawn) for index, each in pairs]
            return found

        costs = self._costs[self._sides, np.arange(self._sides.size)]
        stretches = programme.variables(costs.shape, 0, np.diff(self._edges_kw), costs)
        balance = [*terms(np.arange(len(stretches)), self._slopes), (stretches, -1.0)]
        programme.require(balance, self._edges_kw[:, 0] - self._firm_kw, equal=True)
        self._inlets, self._beyond = indices, np.zeros(0, dtype=np.int64)
        if self._cuts:
            rounds, effects, most_kw = map(np.array, zip(*self._cuts, strict=True))
            cost = _EXCESS_WORTH * values.of("shed_kwh") * hours
            self._beyond = programme.variables(most_kw.shape, 0, np.inf, cost, rounds)
            room_kw = most_kw - (effects.conj() * self._firm_kva[rounds]).real.sum(axis=1)
            programme.require([*terms(rounds, effects), (self._beyond, -1.0)], room_kw)
        return programme

    def _plans(self, x: Floats) -> list[Floats]:
        return [x[each] for each in self._inlets]

    def _full(self, fleet: Fleet, values: object) -> Floats:
        return np.broadcast_to(np.asarray(values), (self._ahead.rounds.size, fleet.at.size))

    def _load_kva(self, plans: Sequence[Floats]) -> Phasors:
        grid = self._limits.grid
        load_kva = np.zeros((self._ahead.rounds.size, grid.buses.size), dtype=complex)
        for fleet, plan in zip(self.fleets, plans, strict=True):
            kva = drawn_kva(fleet.model, plan)
            np.add.at(load_kva.T, fleet.at, self._full(fleet, kva).T)
        return load_kva * ~grid.dead

    def _flow(self, load_kva: Phasors) -> _Point:
        """Of that load, or of as much of it as the network has a flow for."""
        grid = self._limits.grid
        for share in 0.7 ** np.arange(30):
            try:
                flow = solve_flow(grid, grid.by_node(share * load_kva / 1000))
            except PowerFlowError:
                continue
            return _Point(share * load_kva, flow, self._limits.excess(flow))
        raise ClearingError("the network has no power flow at any load")


def _unbent_kw(import_kw: Floats, middle_kw: float, bend: float) -> Floats:
    """The x for which x + `bend` × (x − `middle_kw`)² is that import."""
    apart_kw = import_kw - middle_kw
    root = np.sqrt(np.maximum(1 + 4 * bend * apart_kw, 0.0))
    return np.asarray(middle_kw + 2 * apart_kw / (1 + root))


def drawn_kva(model: Flexibility, inlets_kw: Floats) -> Phasors:
    power_kw = sum(kw * each.drawn for kw, each in zip(inlets_kw, model.inlets, strict=True))
    return np.asarray(model.fixed_kva + power_kw * (1 + 1j * model.kvar_per_kw))
