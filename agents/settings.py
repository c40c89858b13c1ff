"""The base of every table in a scenario file, and the value types that agent kinds share."""

import math
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from gridbazaar.environment.arrays import Floats


class Settings(BaseModel):
    """A field's docstring is its entry in the reference."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


class KindSettings(Settings):
    """The table of one population or market."""

    kind: str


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


def _distinct(buses: list[int]) -> list[int]:
    if len(set(buses)) < len(buses):
        raise ValueError(f"list bus {max(buses, key=buses.count)} only once")
    return buses


Range = Annotated[tuple[float, float], BeforeValidator(_as_pair)]
PositiveRange = Annotated[Range, _lower_end(lambda end: end > 0, "must be above 0")]
NonNegativeRange = Annotated[Range, _lower_end(lambda end: end >= 0, "cannot be negative")]
Share = Annotated[float, Field(ge=0, le=1)]
Efficiency = Annotated[float, Field(gt=0, le=1)]
PowerFactor = Annotated[float, Field(gt=0, le=1)]
Buses = Annotated[list[int], Field(min_length=1), AfterValidator(_distinct)]


def within(ends: tuple[float | Floats, float | Floats], share: Floats) -> Floats:
    """The point that lies `share` of the way through a range."""
    return np.asarray(ends[0] + share * (ends[1] - ends[0]))


def kvar_per_kw(power_factor: float) -> float:
    return math.tan(math.acos(power_factor))
