"""Mechanisms in which bids meet a posted price, and the network plays no part."""

from abc import abstractmethod
from functools import cached_property
from itertools import pairwise
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from gridbazaar.environment.arrays import Floats, Ints, sum_by
from gridbazaar.environment.environment import Conditions
from gridbazaar.environment.errors import InputError
from gridbazaar.kernel.model import Model
from gridbazaar.kernel.settings import Settings
from gridbazaar.markets.book import Book
from gridbazaar.markets.dlmp.clearing import Clearing
from gridbazaar.markets.dlmp.curves import TICK_PER_MWH
from gridbazaar.markets.dlmp.pricing import Prices
from gridbazaar.markets.lem.protocol import LocalMarket, MechanismSettings, RealTimeSettings
from gridbazaar.markets.lem.terms import Terms
from gridbazaar.markets.roles import Operator

_CHEAP_HOURS, _CHEAP_DISCOUNT = (22.0, 6.0), 0.3
_WITHIN_CAP = 1 - 1e-6


class Tariff(LocalMarket):
    """Export earns what the main grid pays for it. A block at exactly its price is cleared."""

    posted_per_mwh: Floats
    """By round, as far as it can be known ahead."""

    @cached_property
    def mean_per_mwh(self) -> float:
        """Of the run's wholesale price, as it was before any override."""
        return float(self.model.environment.wholesale_per_mwh.mean())

    @abstractmethod
    def post_prices(self) -> Floats:
        """Called before the first round, and again when an input is overridden."""

    def check_inputs(self) -> None:
        super().check_inputs()
        self.posted_per_mwh, cap = self.post_prices(), self.settings.price_cap_per_mwh
        if (most := np.abs(self.posted_per_mwh).max()) >= cap:
            raise InputError(f"price_cap_per_mwh: a price of {most:g} is not under it. Raise it.")

    def terms_ahead(self, rounds: Ints) -> Terms:
        environment = self.model.environment
        export = environment.export_per_mwh[rounds]
        export = np.where(np.isnan(export), environment.forecast_per_mwh[rounds], export)
        return Terms(self.posted_per_mwh[rounds], self._charge_per_mwh, export)

    def price_per_mwh(self, now: Conditions) -> float:
        return float(self.posted_per_mwh[now.round])

    def _export_per_mwh(self, now: Conditions) -> float:
        return now.wholesale_per_mwh if np.isnan(now.export_per_mwh) else now.export_per_mwh

    def _wedges_per_mwh(self, now: Conditions) -> tuple[float, float]:
        """Where export pays more than import costs, blocks are cleared as if it paid the same."""
        above_per_mwh = self._export_per_mwh(now) - self.price_per_mwh(now)
        return self._charge_per_mwh, min(above_per_mwh, self._charge_per_mwh)

    def rule(self, book: Book, dso: Operator) -> Clearing:
        price = self.price_per_mwh(self.model.now)
        gain = np.where(book.sells, -1, 1) * (book.price_per_mwh - price)
        return self.clearing(book, dso, np.where(gain > -TICK_PER_MWH, book.max_kw, book.min_kw))

    def clearing(self, book: Book, dso: Operator, cleared_kw: Floats) -> Clearing:
        grid = self.model.environment.grid
        load_mva = book.load_mva(cleared_kw, grid.positions(book.bus), grid.buses.size)
        prices = Prices.uniform(self.price_per_mwh(self.model.now), grid.buses.size)
        return Clearing(cleared_kw, dso.committed_mva + load_mva, prices)

    def _start_hours(self) -> Floats:
        """When each round starts and the run ends, in hours from the midnight before the run."""
        clock = self.model.environment.clock
        hours = (clock.edges_s + clock.utc_offset_s) / 3600
        return np.asarray(hours - hours[0] // 24 * 24)

    def _day_ahead_per_mwh(self) -> Floats:
        hour = np.unique(np.floor(self._start_hours()[:-1] + 1e-9), return_inverse=True)[1]
        forecast = self.model.environment.forecast_per_mwh
        return np.asarray((sum_by(hour, forecast, hour[-1] + 1) / np.bincount(hour))[hour])


class FlatSettings(MechanismSettings):
    kind: Literal["flat"]
    price_per_mwh: float | None = None
    """By default the run's mean wholesale price."""


class Flat(Tariff):
    settings_class = FlatSettings
    settings: FlatSettings

    def post_prices(self) -> Floats:
        given, rounds = self.settings.price_per_mwh, self.model.environment.clock.rounds
        return np.full(rounds, self.mean_per_mwh if given is None else given)


class Period(Settings):
    from_hour: float = Field(ge=0, lt=24)
    """It lasts until the next begins, and the last goes on past midnight."""
    price_per_mwh: float
    """Its price."""


class TimeOfUseSettings(MechanismSettings):
    kind: Literal["time_of_use"]
    periods: list[Period] = []
    """By default 30% under the mean wholesale price from 22:00 to 06:00, and else 15% over."""

    @model_validator(mode="after")
    def _begin_apart(self) -> Self:
        if any(a == b for a, b in pairwise(sorted(each.from_hour for each in self.periods))):
            raise ValueError("two periods have the same from_hour; remove one")
        return self


class TimeOfUse(Tariff):
    settings_class = TimeOfUseSettings
    settings: TimeOfUseSettings

    def post_prices(self) -> Floats:
        """A round that spans two periods has their mean."""
        periods = [(each.from_hour, each.price_per_mwh) for each in self.settings.periods]
        if not periods:
            (begin, end), mean = _CHEAP_HOURS, self.mean_per_mwh
            off, cheap_h = _CHEAP_DISCOUNT * abs(mean), (end - begin) % 24
            periods = [(begin, mean - off), (end, mean + off * cheap_h / (24 - cheap_h))]
        begins_h, prices = np.array(sorted(periods)).T
        edges_h = np.append(begins_h, begins_h[0] + 24) - begins_h[0]
        areas = np.append(0, np.cumsum(prices * np.diff(edges_h)))
        days, hours = np.divmod(times_h := self._start_hours() - begins_h[0], 24)
        means = np.diff(days * areas[-1] + np.interp(hours, edges_h, areas)) / np.diff(times_h)
        return np.asarray(means.round(6))


class DynamicKeys(MechanismSettings):
    follows: Literal["day_ahead", "last_round"] = "day_ahead"
    """The day-ahead price of the hour, or the real wholesale price of the round before."""
    smoothing: float = Field(0.0, ge=0, lt=1)
    """With `last_round`, the weight of the price that it posted last."""

    @model_validator(mode="after")
    def _has_something_to_smooth(self) -> Self:
        if self.smoothing and self.follows != "last_round":
            raise ValueError('smoothing needs follows = "last_round"; set that, or remove it')
        return self


class DynamicSettings(DynamicKeys):
    kind: Literal["dynamic"]


class Dynamic(Tariff):
    settings_class: ClassVar[type[RealTimeSettings]] = DynamicSettings
    settings: DynamicKeys

    def __init__(self, name: str, settings: RealTimeSettings, model: Model) -> None:
        super().__init__(name, settings, model)
        self._next_per_mwh: float | None = None

    def post_prices(self) -> Floats:
        if self.settings.follows == "day_ahead":
            return self._day_ahead_per_mwh()
        forecast = self.model.environment.forecast_per_mwh
        return np.append(forecast[0], forecast[:-1])

    def price_per_mwh(self, now: Conditions) -> float:
        return super().price_per_mwh(now) if self._next_per_mwh is None else self._next_per_mwh

    def settle(self, now: Conditions, import_mw: float) -> None:
        super().settle(now, import_mw)
        if self.settings.follows == "last_round":
            kept, cap = self.settings.smoothing, self.settings.price_cap_per_mwh
            real = now.supply_curve.price_at(import_mw, self.price_per_mwh(now))
            price = kept * self.price_per_mwh(now) + (1 - kept) * real
            self._next_per_mwh = float(np.clip(price, -_WITHIN_CAP * cap, _WITHIN_CAP * cap))
            if self._next_per_mwh != price:
                self.model.journal.event("supply_beyond_cap", "the next price is held to the cap")
