"""The numbers of the default observation, each scaled to lie mostly between −1 and 1."""

import math
from typing import Any, NamedTuple

import numpy as np

from gridbazaar.environment.arrays import Floats
from gridbazaar.environment.environment import Conditions
from gridbazaar.kernel.cells import Parameter, State
from gridbazaar.kernel.model import Model
from gridbazaar.kernel.population import Population
from gridbazaar.markets.lem.terms import outlook

MOST_OBSERVED = 10.0
_HOURS_AHEAD = (0, 1, 2, 3, 4, 6, 8, 12)
_FORECASTS = [f"forecast_in_{hours}_h" for hours in _HOURS_AHEAD]
_LEAST_LEVEL_PER_MWH = 10.0
_BAND = ("min_c", "max_c")
_LEFT_OUT = (*_BAND, "excursion_c", "switch_count")  # the scale itself, and tallies for reports


class Level(NamedTuple):
    """The mean size of what a meter can expect to pay today, and the network charge within it."""

    per_mwh: float
    charge_per_mwh: float


def price_level(agent: Any, now: Conditions) -> Level:
    def level() -> Level:
        today = outlook(agent.model, now.day.first_round + np.arange(now.day.slots))
        mean_per_mwh = float(np.abs(today.price_per_mwh + today.charge_per_mwh).mean())
        return Level(max(mean_per_mwh, _LEAST_LEVEL_PER_MWH), today.charge_per_mwh)

    key = now.day.first_round, agent.model.environment.overrides
    population: Population = agent.population
    return population.worked_out("_level", key, level)


def public(model: Model, now: Conditions, level: Level) -> dict[str, float]:
    """The time, the weather, and the prices that the market lets everyone expect."""
    time = model.environment.clock.time(model.round)
    angle = 2 * math.pi * (time.hour + time.minute / 60) / 24
    later = [model.round + hours * 60 // now.minutes for hours in _HOURS_AHEAD]
    prices, charge_per_mwh, export, _ = outlook(model, np.array(later))
    forecasts = [(price + charge_per_mwh) / level.per_mwh - 1 for price in prices.tolist()]
    return {
        "day_sine": math.sin(angle),
        "day_cosine": math.cos(angle),
        "weekend": float(time.weekday() >= 5),
        "outdoor_c": (now.outdoor_c - 20) / 20,
        "ghi_w_m2": now.ghi_w_m2 / 1000,
        "price_level": math.log10(level.per_mwh / 100),
        "export_price": (prices if export is None else export).item(0) / level.per_mwh - 1,
        **dict(zip(_FORECASTS, forecasts, strict=True)),
    }


def own_state(agent: Any, level: Level) -> tuple[list[str], Floats]:
    """The columns of its history and its flags, by name and agent."""
    population = agent.population
    key = level, population.edits
    names, zero, one = population.worked_out("_scales", key, lambda: _scales(population, level))
    values = (np.array([population.columns[name] for name in names], float) - zero) / one
    return names, values[:, [agent.row] if type(agent.row) is int else agent.row]


def squashed(values: Floats) -> Floats:
    """NaN is 0. Beyond ±1 a value grows by its logarithm, lest a spike drown the rest."""
    size = np.fmax(np.abs(values), 0.0)
    size = np.minimum(size, np.log(np.maximum(size, 1.0)) + 1.0)
    return np.asarray(np.copysign(np.minimum(size, MOST_OBSERVED), values))


def _scales(population: Population, level: Level) -> tuple[list[str], Floats, Floats]:
    """What is to count as 0, and the step that is to count as 1, by the unit that ends a name."""
    cells = [cell for cell in population.kind.cells() if cell.column.type != "text"]
    fixed = {c.name: population.columns[c.name] for c in cells if isinstance(c, Parameter)}
    fixed |= {
        name: getattr(population.settings, name) for name in population.kind.Options.model_fields
    }
    flags = [c.name for c in cells if isinstance(c, Parameter) and c.column.type == "bool"]
    names = [c.name for c in cells if isinstance(c, State) and c.name not in _LEFT_OUT] + flags
    size_kw = _largest(fixed, "kw", 1.0)
    low_c, high_c = (population.columns.get(n, c) for n, c in zip(_BAND, (15, 25), strict=True))
    by_unit = {
        "mwh": (level.per_mwh - level.charge_per_mwh, level.per_mwh),
        "kw": (0.0, size_kw),
        "kwh": (0.0, _largest(fixed, "kwh", size_kw)),
        "c": ((low_c + high_c) / 2, np.maximum((high_c - low_c) / 2, 0.1)),
        "h": (0.0, 24.0),
        "minutes": (0.0, 60.0),
    }
    zero, one = np.empty((2, len(names), population.count))
    for i, name in enumerate(names):
        zero[i], one[i] = by_unit.get(_unit(name), (0.0, 1.0))
    return names, zero, one


def _largest(fixed: dict[str, Any], unit: str, otherwise: Any) -> Any:
    size: Any = 0.0
    for name, value in fixed.items():
        if _unit(name) == unit and isinstance(value, int | float | np.ndarray):
            size = np.fmax(size, np.abs(value))
    return np.where((size > 0) & (size < np.inf), size, otherwise)


def _unit(name: str) -> str:
    """Of a price, its `mwh`; of any other ratio, none."""
    *_, before, last = words = ["", *name.split("_")]
    if "minutes" in words:
        return "minutes"
    if "hours" in words:
        return "h"
    return last if (before == "per") == (last == "mwh") else ""
