"""The base of every table in a scenario file, and the value types that agent kinds share."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Annotated, Any

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    WrapValidator,
)
from scipy.stats import pearson3

from gridbazaar.environment.arrays import Floats, Phasors


class Settings(BaseModel):
    """A field's docstring is its entry in the reference."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


class KindSettings(Settings):
    """The table of one population or market."""

    kind: str

    @property
    def headcount(self) -> int:
        """How many agents it asks for, where that can be many. A file's rows are counted later."""
        return 0


class StrategySettings(KindSettings):
    """The table of agents that decide something."""

    strategy: str | None = None
    """Your own class, like `"my_module:MyStrategy"`. See [Extending](extending.md)."""
    strategy_options: dict[str, Any] = {}
    """The keyword arguments with which it is made."""


class Normal(Settings):
    mean: float = Field(gt=0)
    """Of a normal distribution, which is cut off at a tenth of this."""
    sd: float = Field(0.0, ge=0)
    """Its standard deviation."""
    skew: float = Field(0.0, ge=-2, le=2)
    """Its skewness, which makes it a Pearson type III."""

    def quantile(self, share: Floats) -> Floats:
        return np.asarray(
            np.maximum(self.mean + self.sd * pearson3.ppf(share, self.skew), self.mean / 10)
        )


def _as_pair(value: Any) -> Any:
    pair = tuple(value) if isinstance(value, list | tuple) else (value, value)
    if len(pair) != 2 or not all(type(end) in (int, float) for end in pair):
        raise ValueError("give a number, or a range like [1.5, 3.0]")
    if pair[0] > pair[1]:
        raise ValueError("write the lower end of the range first")
    return pair


def _lower_end(test: Callable[[float], bool], rule: str) -> AfterValidator:
    def check(pair: tuple[float, float]) -> tuple[float, float]:
        if not test(pair[0]):
            raise ValueError(rule)
        return pair

    return AfterValidator(check)


def at_most(most: float) -> AfterValidator:
    def check(pair: tuple[float, float]) -> tuple[float, float]:
        if pair[1] > most:
            raise ValueError(f"cannot be above {most:g}")
        return pair

    return AfterValidator(check)


def _hourly(value: Any) -> Any:
    if isinstance(value, list) and len(value) != 24:
        raise ValueError("give one share, or a list of 24")
    return value if isinstance(value, list) else [value] * 24


AT_LOADS = "loads"
"""Stands for a list of buses until the network is known."""


def _or_at_loads(value: Any, as_list: Callable[[Any], Any]) -> Any:
    if isinstance(value, str) and value != AT_LOADS:
        raise ValueError(f'give a list of buses, or "{AT_LOADS}"')
    return value if isinstance(value, str) else as_list(value)


def _number_or_name(bus: Any) -> Any:
    if type(bus) not in (int, str):
        raise ValueError('give a whole number, or on a three-phase feeder a name like "671.1"')
    return bus


def _distinct(buses: list[int | str]) -> list[int | str]:
    if len(set(buses)) < len(buses):
        raise ValueError(f"list bus {max(buses, key=buses.count)} only once")
    return buses


Range = Annotated[tuple[float, float], BeforeValidator(_as_pair)]
PositiveRange = Annotated[Range, _lower_end(lambda end: end > 0, "must be above 0")]
NonNegativeRange = Annotated[Range, _lower_end(lambda end: end >= 0, "cannot be negative")]
Bell = Annotated[Normal, BeforeValidator(lambda v: {"mean": v} if type(v) in (int, float) else v)]
ShareRange = Annotated[NonNegativeRange, at_most(1)]
HourRange = Annotated[NonNegativeRange, at_most(24)]
Share = Annotated[float, Field(ge=0, le=1)]
HourlyShares = Annotated[list[Share], BeforeValidator(_hourly)]
Efficiency = Annotated[float, Field(gt=0, le=1)]
PowerFactor = Annotated[float, Field(gt=0, le=1)]
Bus = Annotated[int | str, BeforeValidator(_number_or_name)]
Buses = Annotated[
    list[Bus],
    Field(min_length=1),
    AfterValidator(_distinct),
    WrapValidator(_or_at_loads),
    PlainSerializer(lambda buses: buses),
]


def within(ends: tuple[float | Floats, float | Floats], share: Floats) -> Floats:
    """The point that lies `share` of the way through a range."""
    return np.asarray(ends[0] + share * (ends[1] - ends[0]))


@lru_cache
def kvar_per_kw(power_factor: float) -> float:
    return math.tan(math.acos(power_factor))


def with_kvar(power_kw: Floats, power_factor: float) -> Phasors:
    return np.asarray(power_kw * (1 + 1j * kvar_per_kw(power_factor)))
