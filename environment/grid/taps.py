"""Pandapower's tap controllers, read as data. They move taps as its `run_control` does."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from gridbazaar.environment.errors import InputError
from gridbazaar.environment.grid.balanced import TABLE_OF_KIND, WINDINGS
from gridbazaar.environment.grid.powerflow import Flow
from gridbazaar.environment.grid.switches import editable

Winding = tuple[str, int]  # a transformer's table and index
Positions = dict[Winding, float]

_MOST_STEPS = 30
_KIND = {table: kind for kind, table in TABLE_OF_KIND.items()}
_COMMON = ("element", "element_index", "side", "tol")
_KEPT = {
    "DiscreteTapControl": (*_COMMON, "vm_lower_pu", "vm_upper_pu"),
    "ContinuousTapControl": (*_COMMON, "vm_set_pu", "check_tap_bounds"),
    "VmSetTapControl": ("output_element_index", "input_variable", "characteristic_index", "tol"),
}


def keep_tap_controllers(net: pp.pandapowerNet) -> Iterator[str]:
    """Make plain data of the tap controllers, and drop the others."""
    if "characteristic" in net:
        curves = map(_as_data, net.characteristic["object"])
        net.characteristic["object"] = [_only(each, ("x_vals", "y_vals")) for each in curves]
    table, kept, dropped = net.controller, {}, dict[str, list[int]]()
    for index, each in table["object"][table.in_service].map(_as_data).items():
        if each["class"] in _KEPT and (each["class"] != "VmSetTapControl" or _is_plain(net, each)):
            kept[index] = _only(each, _KEPT[each["class"]])
        else:
            dropped.setdefault(each["class"], []).append(index)
    net["controller"] = table.loc[list(kept)].assign(object=list(kept.values()), recycle=False)
    for kind, indices in dropped.items():
        which = f"controller {indices[0]}" + f" and {len(indices) - 1} more" * (len(indices) > 1)
        yield f"only tap controllers act, so {kind} is dropped ({which})"


def _as_data(each: Any) -> dict[str, Any]:
    return each if isinstance(each, dict) else {**vars(each), "class": type(each).__name__}


def _only(data: dict[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: np.asarray(data[key]).tolist() for key in ("class", *keys) if key in data}


def _is_plain(net: pp.pandapowerNet, data: dict[str, Any]) -> bool:
    """Whether a set point follows a power, a current or the loading along straight lines."""
    curves = net["characteristic"]["object"] if "characteristic" in net else {}
    straight = curves.get(data.get("characteristic_index"), {}).get("class") == "Characteristic"
    return straight and str(data.get("input_variable")).startswith(("p_", "q_", "i_", "loading"))


@dataclass
class _Changer:
    """One transformer's controller. A discrete one has a band, and a continuous one a set point."""

    winding: Winding
    bus: int
    lowering: float
    """The change of position that lowers the voltage by about 1 pu."""
    bounds: tuple[float, float]
    low_pu: float
    high_pu: float
    tolerance: float
    discrete: bool
    half_step_pu: float

    def aim_at(self, vm_pu: float) -> None:
        reach_pu = (self.half_step_pu + self.tolerance) * self.discrete
        self.low_pu, self.high_pu = vm_pu - reach_pu, vm_pu + reach_pu

    def act(self, flow: Flow, positions: Positions) -> bool:
        """Move the tap towards its aim, and say whether it moved."""
        grid, (table, index) = flow.grid, self.winding
        (place,) = np.nonzero(grid.buses == self.bus)
        if not place.size or grid.dead[place[0]] or not grid.net[table].in_service[index]:
            return False
        vm_pu, before = abs(flow.voltage[grid.node_of_bus[place[0]]]), positions[self.winding]
        if self.discrete:
            move = np.sign(self.lowering) * (int(vm_pu > self.high_pu) - int(vm_pu < self.low_pu))
            if before <= self.bounds[0] if move < 0 else before >= self.bounds[1]:
                return False
            positions[self.winding] = float(before + move)
        elif abs(1 - self.low_pu / vm_pu) >= self.tolerance:
            aim = before + (vm_pu - self.low_pu) * self.lowering
            positions[self.winding] = float(np.clip(aim, *self.bounds))
        return positions[self.winding] != before


@dataclass
class _Compensator:
    """Sets a controller's voltage by what flows through its transformer."""

    changer: _Changer
    variable: str
    curve: tuple[list[float], list[float]]
    tolerance: float
    applied: bool = False

    def act(self, flow: Flow, positions: Positions) -> bool:
        before_pu = (self.changer.low_pu + self.changer.high_pu) / 2
        vm_pu = float(np.interp(self._measure(flow), *self.curve))
        self.changer.aim_at(vm_pu)
        settled, self.applied = self.applied and abs(vm_pu - before_pu) < self.tolerance, True
        return not settled

    def _measure(self, flow: Flow) -> float:
        (table, index), net = self.changer.winding, flow.grid.net
        branches, row = flow.grid.branches[_KIND[table]], net[table].index.get_loc(index)
        quantity, side = self.variable.split("_")[:2]
        if quantity == "loading":
            return float(flow.loading_percent(branches)[row])
        end = branches.ends[WINDINGS[table].index(side)]
        current = (end.current @ flow.voltage)[row]
        power = flow.voltage[end.node[row]] * current.conj()
        current_ka = abs(current) / np.sqrt(3) / net.bus.vn_kv[net[table][f"{side}_bus"][index]]
        return float({"p": power.real, "q": power.imag, "i": current_ka}[quantity])


class Taps:
    """The controlled taps of a network, which keep their `positions` from round to round."""

    def __init__(self, net: pp.pandapowerNet) -> None:
        self.positions: Positions = {}
        self._levels = [] if net.controller.empty else self._by_level(net)

    def _by_level(self, net: pp.pandapowerNet) -> list[list[_Changer | _Compensator]]:
        """The controllers in pandapower's order. Each level comes to rest before the next acts."""
        levels: dict[float, list[_Changer | _Compensator]] = {}
        made: dict[int, list[Any]] = {}
        table = net.controller[net.controller.in_service]
        compensating = table["object"].map(lambda each: each["class"] == "VmSetTapControl")
        for index, data in table["object"].iloc[np.argsort(compensating, kind="stable")].items():
            try:
                if compensating[index]:
                    made[index] = _compensators(net, data, made[data["output_element_index"]])
                else:
                    made[index] = list(self._changers(net, data))
            except (LookupError, TypeError, ValueError) as error:
                raise InputError(
                    f"controller {index} cannot be used: it lacks, or names wrongly, {error}. "
                    "Correct it, or take it out of service."
                ) from None
        for index in table.sort_values("order", kind="stable").index:
            for level in np.atleast_1d(table.level[index]):
                levels.setdefault(level, []).extend(made[index])
        return [levels[level] for level in sorted(levels)]

    def settle(self, solve: Callable[[], Flow]) -> tuple[Flow, bool]:
        """Move taps and solve in turn. Also returns whether they came to rest."""
        flow, rested = solve(), True
        for controllers in self._levels:
            for each in controllers:
                if isinstance(each, _Compensator):
                    each.applied = False
            for _ in range(_MOST_STEPS + 1):
                if not sum(each.act(flow, self.positions) for each in controllers):
                    break
                flow = solve()
            else:
                rested = False
        return flow, rested

    def _changers(self, net: pp.pandapowerNet, data: dict[str, Any]) -> Iterator[_Changer]:
        name, side = data["element"], data["side"]
        discrete = data["class"] == "DiscreteTapControl"
        keys = ("vm_lower_pu", "vm_upper_pu") if discrete else ("vm_set_pu", "vm_set_pu")
        values = np.broadcast_arrays(data["element_index"], *(data[k] for k in (*keys, "tol")))
        for index, low_pu, high_pu, tolerance in zip(*map(np.atleast_1d, values), strict=True):
            row = net[name].loc[index]
            bus = int(row[f"{side}_bus"])
            if bus in net.ext_grid.bus[net.ext_grid.in_service].values:
                continue
            for key in ("tap_side", "tap_min", "tap_max", "tap_step_percent", "tap_neutral"):
                if pd.isna(row[key]) or (key == "tap_step_percent" and row[key] == 0):
                    raise KeyError(f"{key} of {name} {index}")
            winding = (name, int(index))
            self.positions[winding] = float(
                row.tap_neutral if pd.isna(row.tap_pos) else row.tap_pos
            )
            low = "mv" if side == "mv" else "lv"
            ratio = row[f"vn_{low}_kv"] / row.vn_hv_kv
            ratio *= net.bus.vn_kv[row.hv_bus] / net.bus.vn_kv[row[f"{low}_bus"]]
            sign = (1 if row.tap_side == "hv" else -1) * (-1 if side == "hv" else 1)
            sign *= -1 if np.cos(np.deg2rad(float(row.tap_step_degree or 0))) < 0 else 1
            bounded = discrete or data.get("check_tap_bounds", True)
            yield _Changer(
                winding,
                bus,
                lowering=sign * 100 / row.tap_step_percent / ratio,
                bounds=(row.tap_min, row.tap_max) if bounded else (-np.inf, np.inf),
                low_pu=float(low_pu),
                high_pu=float(high_pu),
                tolerance=float(tolerance),
                discrete=discrete,
                half_step_pu=abs(row.tap_step_percent) / 200,
            )


def _compensators(
    net: pp.pandapowerNet, data: dict[str, Any], changers: list[_Changer]
) -> list[_Compensator]:
    curve = net.characteristic["object"][data["characteristic_index"]]
    variable = data["input_variable"]
    for each in changers:
        if variable not in net[f"res_{each.winding[0]}"]:
            raise KeyError(variable)
    points = list(curve["x_vals"]), list(curve["y_vals"])
    return [_Compensator(each, variable, points, float(data["tol"])) for each in changers]


def with_taps(net: pp.pandapowerNet, positions: Positions) -> pp.pandapowerNet:
    net = editable(net)
    for (name, index), position in positions.items():
        net[name]["tap_pos"] = (
            net[name].tap_pos.astype(float).mask(net[name].index == index, position)
        )
    return net
