"""One hour of the DSO's linearised clearing (X. Wang et al., 2021, eqs. 26-30)."""

import copy
from dataclasses import dataclass
from typing import Any

import daqp
import numpy as np

from gridbazaar.environment.arrays import Bools, Floats, Ints, Phasors, sum_by, sum_power_by
from gridbazaar.environment.grid.limits import Limits, Slopes
from gridbazaar.environment.grid.powerflow import Flow, PowerFlowError, solve_flow
from gridbazaar.environment.grid.sensitivity import Sensitivity, as_real
from gridbazaar.kernel.errors import ClearingError
from gridbazaar.markets.dlmp.pricing import Prices
from gridbazaar.markets.linear import Linear

# Loss factors miss the curvature of losses, so reactive power would jump between its limits for
# next to nothing. Moving it from the operating point costs this share of the price, and this floor.
REACTIVE_SHARE, REACTIVE_FLOOR_PER_MVARH = 0.02, 0.01
# So would a block that only that curvature stops halfway. Holding it there costs this share.
HOLDING_SHARE = 0.001
LAST_SHARE = 1e-4
_MOST_POINTS, _SETTLED_MVA = 8, 1e-3
_AGREED_PU, _AGREED_SHARE = 5e-5, 1e-4  # of a voltage, and of all the power that the buses exchange
_AMPLE_MVAR = 1e4
_FEW_LIMITS, _SPARE_MW = 1000, 0.002


@dataclass(frozen=True)
class Supply:
    """Units, and their blocks. A unit's Mvar lie within `fixed_mvar` + `mvar_per_mw` × its MW,
    both of which have a column for the least and one for the most. Each Mvar that a unit or the
    main grid supplies or absorbs costs its `per_mvarh`."""

    bus: Ints
    fixed_mvar: Floats
    mvar_per_mw: Floats
    block_unit: Ints
    block_mw: Floats
    block_per_mwh: Floats
    per_mvarh: Floats | float = 0.0
    main_grid_per_mvarh: float = 0.0

    @property
    def owns(self) -> Floats:
        """By unit and block."""
        return np.eye(self.bus.size)[:, self.block_unit]

    def filled_mw(self, unit_mw: Floats) -> Floats:
        """By block, when each unit uses its cheapest first."""
        rank = np.argsort(self.block_per_mwh, kind="stable").argsort()
        before = (self.block_unit[:, None] == self.block_unit) & (rank[:, None] > rank)
        left_mw: Floats = unit_mw[self.block_unit] - before @ self.block_mw
        return left_mw.clip(0, self.block_mw)


@dataclass(frozen=True)
class Outcome:
    """`load_mva` is the net load by bus, and `excess_mw` how far the worst limit had to give."""

    x: Floats
    shadow: Floats
    block_mw: Floats
    unit_mva: Phasors
    load_mva: Phasors
    excess_mw: float
    prices: Prices


@dataclass(frozen=True)
class Error:
    """An AC power flow of a plan, and how far the linear model is from it."""

    ac_import_mw: float
    voltage_error_pu: float
    times_allowed: float
    """The larger of the gaps in voltage and import, as a multiple of what counts as agreeing."""


class Hour:
    """Least cost·x with rows·x + effect·load ≤ room, where `load` is the aggregators', by bus.

    x holds each block's MW, each unit's Mvar above and below the operating point, the size of
    whatever costs the same in both directions (eq. 26j), and the excess over the limits, which
    costs the price cap. The network's rows come first, each in MW at the bus that moves it most,
    and then those of the main grid's Mvar.
    """

    def __init__(
        self,
        limits: Limits,
        supply: Supply,
        fixed_mva: Phasors,
        point: tuple[Floats, Phasors],
        wholesale_per_mwh: float,
        cap_per_mwh: float,
        hold: bool = False,
    ) -> None:
        """`point` is the aggregators' load and the units' output at which to linearise. `hold`
        keeps the blocks that are partly used there from moving for next to nothing."""
        grid, (point_mw, point_mva) = limits.grid, point
        self.limits, self.supply, self.wholesale_per_mwh = limits, supply, wholesale_per_mwh
        self.fixed_mva, self._point_mvar = fixed_mva, point_mva.imag
        self.point, self.cap_per_mwh = point, cap_per_mwh
        self._solved: tuple[Floats, Floats, Floats] | None = None
        self._at = at = grid.positions(supply.bus)
        self.point_mva: Phasors = (
            fixed_mva + point_mw - sum_power_by(at, point_mva, grid.buses.size)
        )
        """The net load by bus there."""
        self.flow: Flow = solve_flow(grid, grid.by_node(self.point_mva))
        self._sensitivity = sensitivity = Sensitivity(self.flow)
        self._node_import = sensitivity.import_gradient
        self._import = self._node_import[grid.node_of_bus]
        self._limit_rows = np.arange(len(limits.rows))
        self.mw_per_unit = _mw_per_unit(limits, sensitivity)
        self._slopes = Slopes(limits, sensitivity, self._limit_rows, self.mw_per_unit)

        units, blocks, owns = supply.bus.size, supply.block_mw.size, supply.owns
        per_mvarh, filled_mw = np.zeros(units) + supply.per_mvarh, supply.filled_mw(point_mva.real)
        priced, grids = np.flatnonzero(per_mvarh), int(supply.main_grid_per_mvarh > 0)
        held = np.flatnonzero(hold & (np.minimum(filled_mw, supply.block_mw - filled_mw) > 1e-6))
        self._moves = moves = slice(blocks, blocks + 2 * units)
        variables = np.eye(moves.stop + grids + priced.size + held.size + 1)
        self._mw = owns @ variables[:blocks]
        self._mvar = np.hstack([np.eye(units), -np.eye(units)]) @ variables[moves]
        self._supplied = supplied = self._mw + 1j * self._mvar
        by_mw, by_mvar = (self._change(at, direction) for direction in (1, 1j))
        self._change_by_x = by_mw @ self._mw + by_mvar @ self._mvar
        reactive_per_mvarh = REACTIVE_SHARE * abs(wholesale_per_mwh) + REACTIVE_FLOOR_PER_MVARH
        holding_per_mwh = HOLDING_SHARE * abs(wholesale_per_mwh) + REACTIVE_FLOOR_PER_MVARH
        own = np.concatenate(
            [
                supply.block_per_mwh,
                np.full(2 * units, reactive_per_mvarh),
                np.full(grids, supply.main_grid_per_mvarh),
                per_mvarh[priced],
                np.full(held.size, holding_per_mwh),
                [cap_per_mwh],
            ]
        )
        self.cost: Floats = own - wholesale_per_mwh * (self._import[at].conj() @ supplied).real
        self.base_per_mwh: Floats = wholesale_per_mwh * self._import.real

        network = -self._slopes.along(self._change_by_x)
        network[:, -1] = -1
        idle_mw = sum_by(at, point_mva.real, grid.buses.size) - point_mw
        room = -limits.excess(self.flow) * self.mw_per_unit - self._effect_of(idle_mw)

        at_slack = np.zeros(grid.node_count, dtype=np.complex128)
        at_slack[grid.slack] = 1j
        by_load = np.tile(sensitivity.load_gradient(at_slack)[grid.node_of_bus], (grids, 1))
        self._grid_mvar: Phasors = _both_signs(by_load)
        signed = np.vstack(
            [-(by_load[:, at].conj() @ supplied).real, self._mvar[priced], variables[held]]
        )
        offset = np.concatenate(
            [
                self.flow.import_mva.imag.sum() + by_load.real @ idle_mw,
                self._point_mvar[priced],
                -filled_mw[held],
            ]
        )
        sizes = variables[moves.stop : -1]
        least, most = supply.mvar_per_mw.T[:, :, None] * self._mw
        self.rows: Floats = np.vstack(
            [
                network,
                _both_signs(signed) - sizes.repeat(2, axis=0),
                self._mvar - most,
                least - self._mvar,
                np.eye(blocks, own.size),
                -np.eye(own.size),
            ]
        )
        below, above = (supply.fixed_mvar - self._point_mvar[:, None]).T
        self.room: Floats = np.concatenate(
            [room, -_both_signs(offset), above, -below, supply.block_mw, np.zeros(own.size)]
        )
        reach = supply.fixed_mvar + supply.mvar_per_mw * (owns @ supply.block_mw)[:, None]
        reach = (reach - self._point_mvar[:, None]).T
        self.most: Floats = np.concatenate(
            [supply.block_mw, reach[1], -reach[0], np.full(len(sizes), _AMPLE_MVAR), [np.inf]]
        ).clip(min=0)
        """No optimal x is larger."""

    @property
    def effect(self) -> Floats:
        """The network's rows."""
        return self.rows[: self._limit_rows.size]

    def reachable(self, least_room: Floats) -> Bools:
        """The rows that may bind while each has at least so much room; all, if they are few."""
        kept = np.ones(self.room.size, dtype=bool)
        if (count := self._limit_rows.size) > _FEW_LIMITS:
            reach = self.effect[:, :-1].clip(min=0) @ self.most[:-1]
            kept[:count] = least_room[:count] < reach + _SPARE_MW
        return kept

    def only(self, kept: Bools) -> "Hour":
        """The same programme without the network's other rows."""
        if kept.all():
            return self
        hour, on_network = copy.copy(self), kept[: self._limit_rows.size]
        hour.rows, hour.room, hour._solved = self.rows[kept], self.room[kept], None
        hour._limit_rows, hour.mw_per_unit = (
            self._limit_rows[on_network],
            self.mw_per_unit[on_network],
        )
        hour._slopes = Slopes(self.limits, self._sensitivity, hour._limit_rows, hour.mw_per_unit)
        return hour

    def load_rows(self, positions: Ints) -> Floats:
        """How load at some buses enters every row."""
        rows = np.zeros((self.room.size, positions.size))
        rows[: len(self.effect)] = self._slopes.along(self._change(positions, 1))
        rows[self._grid_rows] = self._grid_mvar[:, positions].real
        return rows

    def room_after(self, load_mw: Floats) -> Floats:
        room = self.room.copy()
        room[: len(self.effect)] -= self._effect_of(load_mw)
        room[self._grid_rows] -= self._grid_mvar.real @ load_mw
        return room

    def better_point(self, load_mw: Floats, point_mva: Phasors) -> Phasors:
        """The units' best output when losses have their curvature: one Newton step.

        Reactive power here always lessens losses, even if a negative price would reward them.
        """
        moves, room = self._moves, self.room_after(load_mw)
        weight = max(abs(self.wholesale_per_mwh), 1.0)
        change = as_real(self._change_by_x)
        hessian = weight * self._sensitivity.hessian(self._node_import).between(change)
        cost = self.cost.copy()
        cost[moves] = -weight * (self._import[self._at].conj() @ self._supplied[:, moves]).real
        start = np.linalg.lstsq(self._mw, point_mva.real)[0]
        values, vectors = np.linalg.eigh(hessian)
        hessian = (vectors * np.maximum(values, 1e-3 * weight)) @ vectors.T
        kept = self.reachable(room)
        x, _, status, _ = daqp.solve(hessian, cost - hessian @ start, self.rows[kept], room[kept])
        if status < 1:
            raise ClearingError("no operating point was found to linearise at")
        return self.unit_mva(x)

    def unit_mva(self, x: Floats) -> Phasors:
        return np.asarray(self._mw @ x + 1j * (self._point_mvar + self._mvar @ x))

    def clear(self, load_mw: Floats) -> Outcome:
        """At a price step the price is that of the aggregators' last kilowatt, not of the next."""
        if self._solved is None or not np.array_equal(self._solved[0], load_mw):
            last_mw = load_mw * (1 - LAST_SHARE)
            self._solved = load_mw.copy(), self._solve(load_mw)[0], self._solve(last_mw)[1]
        x, shadow = self._solved[1].copy(), self._solved[2].copy()
        unit_mva = self.unit_mva(x)
        load_mva = self.fixed_mva + load_mw - sum_power_by(self._at, unit_mva, load_mw.size)
        block_mw = x[: self.supply.block_mw.size].clip(0, self.supply.block_mw)
        return Outcome(x, shadow, block_mw, unit_mva, load_mva, float(x[-1]), self.prices(shadow))

    def prices(self, shadow: Floats) -> Prices:
        """Eq. 30. The reactive losses that the main grid's Mvar pay for are in the loss part."""
        base = self.wholesale_per_mwh * self._import + shadow[self._grid_rows] @ self._grid_mvar
        shadow, on_voltage = shadow[: len(self.effect)], self.limits.on_voltage[self._limit_rows]
        nodes = self.limits.grid.node_of_bus
        energy = np.full(self.base_per_mwh.size, self.wholesale_per_mwh)
        congestion, voltage = (
            self._sensitivity.load_gradient(self._slopes.gradient(shadow * part))[nodes]
            for part in (~on_voltage, on_voltage)
        )
        return Prices(
            price_per_mwh=base.real + congestion.real + voltage.real,
            energy_per_mwh=energy,
            loss_per_mwh=base.real - energy,
            congestion_per_mwh=congestion.real,
            voltage_per_mwh=voltage.real,
            reactive_per_mvarh=(base + congestion + voltage).imag,
        )

    def grid_per_mvarh(self, shadow: Floats) -> float:
        """What one more Mvar from the main grid costs: the paper's reactive λ."""
        return float(np.subtract(*shadow[self._grid_rows])) if self._grid_mvar.size else 0.0

    def import_mvar(self, load_mva: Phasors) -> float:
        """By the linear model, if the main grid's Mvar have a price."""
        change = (self._grid_mvar[:1].conj() @ (load_mva - self.point_mva)).real
        return float(self.flow.import_mva.imag.sum() + change.sum())

    def error(self, load_mva: Phasors) -> Error:
        grid, (import_mw, vm_pu) = self.limits.grid, self.predict(load_mva)
        try:
            flow = solve_flow(grid, grid.by_node(load_mva))
        except PowerFlowError:
            return Error(np.nan, np.nan, np.inf)
        ac_mw, off_pu = flow.import_mva.real.sum(), np.nanmax(np.abs(flow.vm_pu - vm_pu))
        off_share = abs(ac_mw - import_mw) / max(np.abs(load_mva).sum(), _SETTLED_MVA)
        return Error(ac_mw, off_pu, max(off_pu / _AGREED_PU, off_share / _AGREED_SHARE))

    def predict(self, load_mva: Phasors) -> tuple[float, Floats]:
        """The import in MW and the voltages that the linear model gives for net loads by bus."""
        grid, change_mva = self.limits.grid, load_mva - self.point_mva
        change = self._sensitivity.change(grid.by_node(change_mva))
        vm_pu = np.abs(self.flow.voltage) * (1 + self._sensitivity.layout.of_voltage(change).real)
        import_mw = self.flow.import_mva.real.sum() + (self._import.conj() @ change_mva).real
        return float(import_mw), vm_pu[grid.node_of_bus]

    @property
    def _grid_rows(self) -> slice:
        return slice(len(self.effect), len(self.effect) + len(self._grid_mvar))

    def _solve(self, load_mw: Floats) -> tuple[Floats, Floats]:
        """x, and the shadow price of each row."""
        room, shadow = self.room_after(load_mw), np.zeros(self.room.size)
        kept = self.reachable(room)
        solution = Linear(self.cost, self.rows[kept], (-np.inf, room[kept])).solve()
        shadow[kept] = solution.duals.clip(min=0)
        return solution.x, shadow

    def _change(self, positions: Ints, direction: complex) -> Phasors:
        """A column for each of some buses: how the power flow changes with a unit of load there."""
        grid = self.limits.grid
        load_mva = np.zeros((grid.node_count, positions.size), dtype=complex)
        load_mva[grid.node_of_bus[positions], np.arange(positions.size)] = direction
        return self._sensitivity.change(load_mva)

    def _effect_of(self, load_mw: Floats) -> Floats:
        load_mva = self.limits.grid.by_node(load_mw.astype(np.complex128))
        return self._slopes.along(self._sensitivity.change(load_mva))


def _both_signs(rows: Any) -> Any:
    """Each row, and then its negative."""
    return np.stack([rows, -rows], axis=1).reshape(2 * len(rows), *rows.shape[1:])


def _mw_per_unit(limits: Limits, sensitivity: Sensitivity) -> Floats:
    """Finding the bus that moves each limit most takes a solve for each, so among many it is
    estimated. It matters only to the cost of passing a limit."""
    if len(limits.rows) > _FEW_LIMITS:
        return limits.mw_per_unit
    gradients = limits.gradients(sensitivity.flow, sensitivity, np.arange(len(limits.rows)))
    most = np.abs(gradients[limits.grid.node_of_bus, 1:]).max(axis=0)
    return np.asarray(1 / np.maximum(most, 1e-12))


def linearise(
    limits: Limits,
    supply: Supply,
    fixed_mva: Phasors,
    expected_mw: Floats,
    wholesale_per_mwh: float,
    cap_per_mwh: float,
    start_mva: Phasors | None = None,
) -> Hour:
    """Around the aggregators' expected load and the dispatch that suits it.

    Dispatch and loss factors depend on each other, so each is worked out from the other in turn.
    """
    point_mva = np.zeros(supply.bus.size, dtype=np.complex128) if start_mva is None else start_mva
    prices = wholesale_per_mwh, cap_per_mwh
    try:
        for _ in range(_MOST_POINTS):
            hour = Hour(limits, supply, fixed_mva, (expected_mw, point_mva), *prices)
            last_mva, point_mva = point_mva, hour.better_point(expected_mw, point_mva)
            if np.abs(point_mva - last_mva).max(initial=0) < _SETTLED_MVA:
                break
        if np.abs((hour.clear(expected_mw).unit_mva - point_mva).real).sum() > 2 * _SETTLED_MVA:
            return Hour(limits, supply, fixed_mva, (expected_mw, point_mva), *prices, hold=True)
    except PowerFlowError as error:
        raise ClearingError(f"{error}, so the network cannot be linearised") from None
    return hour


def linearise_again(hour: Hour, load_mw: Floats) -> Hour:
    """The same hour around another load of the aggregators."""
    prices = hour.wholesale_per_mwh, hour.cap_per_mwh
    return linearise(hour.limits, hour.supply, hour.fixed_mva, load_mw, *prices, hour.point[1])
