"""Generators that burn fuel or follow the weather."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from gridbazaar.environment.arrays import Floats, Ints, Phasors
from gridbazaar.environment.clock import Day
from gridbazaar.environment.devices.renewables import pv_share, wind_share
from gridbazaar.environment.environment import Conditions
from gridbazaar.environment.inputs.weather import Weather
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.population import Parameter, State, World
from gridbazaar.kernel.settings import (
    Buses,
    PowerFactor,
    Settings,
    StrategySettings,
    kvar_per_kw,
    with_kvar,
)
from gridbazaar.markets.messages import Offer
from gridbazaar.markets.roles import Trader, Traders


class OfferSettings(Settings):
    quantity_kw: float = Field(ge=0)
    """The block's size. For PV and wind it is a rating, which the weather scales."""
    price_per_mwh: float
    """The block's price."""


class GeneratorSettings(StrategySettings):
    kind: Literal["generator"]
    buses: Buses
    """One generator stands at each."""
    technology: Literal["diesel", "microturbine", "pv", "wind"] = "diesel"
    """PV and wind follow the weather; the others are always available."""
    offers: list[OfferSettings] = Field(min_length=1)
    """The blocks that each generator offers."""
    power_factor: PowerFactor = 1.0
    """Below 1, it supplies reactive power in proportion to its output; a day ahead, up to that."""
    ramp_up_kw_per_min: float | None = Field(None, gt=0)
    """Limits the rise from one round to the next."""
    ramp_down_kw_per_min: float | None = Field(None, gt=0)
    """Limits the fall from one round to the next, except where the weather forces it."""
    initial_kw: float = Field(0.0, ge=0)
    """Output before the first round, from which the ramp limits count."""

    @model_validator(mode="after")
    def _starts_within_capacity(self) -> Self:
        if self.initial_kw > sum(offer.quantity_kw for offer in self.offers):
            raise ValueError("initial_kw is more than all the offers together; lower it")
        return self


class Generator(Trader):
    """With no award, PV and wind give all they can, and a diesel ramps down."""

    kind = "generator"
    technology = Parameter("`diesel`, `microturbine`, `pv` or `wind`", "text")
    capacity_kw = Parameter("The sum of its blocks")
    available_kw = State("What the weather allows; 0 while it is tripped")
    output_kw = State("What it generates: `power_kw` with the sign turned")


class Generators(Traders[GeneratorSettings]):
    member = Generator
    settings_class = GeneratorSettings
    decisions = {"offer": "lem", "offer_day": "dayahead"}

    def __init__(self, name: str, settings: GeneratorSettings, world: World) -> None:
        super().__init__(name, settings, world)
        self.enrol(np.array(settings.buses))
        blocks = np.array([(offer.quantity_kw, offer.price_per_mwh) for offer in settings.offers])
        self.sizes_kw, self.prices_per_mwh = (np.tile(each, (self.count, 1)) for each in blocks.T)
        self.technology = np.full(self.count, settings.technology)
        self.capacity_kw: Floats = self.sizes_kw.sum(axis=1)
        self.available_kw: Floats = self.capacity_kw.copy()
        self.output_kw: Floats = np.full(self.count, settings.initial_kw)
        self.kvar_per_kw: Floats = np.full(self.count, kvar_per_kw(settings.power_factor))
        self.follows_weather = settings.technology in ("pv", "wind")
        environment = world.environment
        self._share, self._forecast_share = map(
            self._weather_share, (environment.weather, environment.forecast)
        )
        self._trips: list[tuple[Ints, range, bool]] = []
        if self.follows_weather and environment.weather.is_constant:
            world.journal.event(
                "notice", f"{name} generates nothing: a constant temperature has no sun or wind"
            )

    def trip(self, rows: Ints, rounds: range, foreseen: bool) -> None:
        self._trips.append((rows, rounds, foreseen))

    def forecast_share(self, day: Day) -> Floats:
        """Of the rating, by generator and hour."""
        share = np.tile(self._forecast_share[day.rounds], (self.count, 1))
        for rows, rounds, foreseen in self._trips:
            share[rows] *= ~(foreseen & np.isin(day.first_round + np.arange(day.slots), rounds))
        return np.array([day.by_hour(each) for each in share])

    def forecast_kva(self, day: Day) -> Phasors:
        """The blocks that the day-ahead price repays; with no market to sell in, its fallback."""
        prices = self.world.environment.day_ahead_per_mwh(day)
        running = self.prices_per_mwh[:, :, None] <= prices
        if self.world.closer is None:
            running[:] = self.follows_weather
        output_kw = (self.sizes_kw[:, :, None] * running).sum(axis=1) * self.forecast_share(day)
        return with_kvar(-output_kw, self.settings.power_factor)

    def begin_round(self, now: Conditions) -> None:
        super().begin_round(now)
        self._share_now = np.full(self.count, self._share[now.round])
        for rows, rounds, _ in self._trips:
            self._share_now[rows] *= now.round not in rounds
        rise_kw = (self.settings.ramp_up_kw_per_min or np.inf) * now.minutes
        fall_kw = (self.settings.ramp_down_kw_per_min or np.inf) * now.minutes
        self.available_kw = self.capacity_kw * self._share_now
        self._least_kw = np.clip(self.output_kw - fall_kw, 0.0, self.available_kw)
        self._most_kw = np.minimum(self.output_kw + rise_kw, self.available_kw)

    def send_offers(self, post: Post) -> None:
        """The ramp window is laid over the blocks from the cheapest up."""
        usual = self.sizes_kw * self._share_now[:, None], self.prices_per_mwh
        sizes_kw, prices = self.strategies.blocks(
            "offer", post.now, usual, self.available_kw, self.cap_per_mwh
        )
        order = np.argsort(prices, axis=1, kind="stable")
        rising_kw, cheaper_kw = np.take_along_axis(sizes_kw, order, 1), np.empty_like(sizes_kw)
        np.put_along_axis(cheaper_kw, order, rising_kw.cumsum(axis=1) - rising_kw, 1)
        post.send(
            Offer(
                self.numbers,
                self.dso,
                quantity_kw=sizes_kw,
                price_per_mwh=prices,
                kvar_per_kw=self.kvar_per_kw,
                min_kw=np.clip(self._least_kw[:, None] - cheaper_kw, 0.0, sizes_kw),
                max_kw=np.clip(self._most_kw[:, None] - cheaper_kw, 0.0, sizes_kw),
            )
        )

    def fallback_kw(self, now: Conditions) -> Floats:
        return -(self._most_kw if self.follows_weather else self._least_kw)

    def operate(self, now: Conditions, hours: float) -> tuple[Floats, Floats]:
        power_kw = self.power_within_kw(-self._most_kw, -self._least_kw, now)
        self.output_kw = 0.0 - power_kw
        return power_kw, power_kw * self.kvar_per_kw

    def _weather_share(self, weather: Weather) -> Floats:
        if not self.follows_weather:
            return np.ones(weather.outdoor_c.size)
        return (pv_share if self.settings.technology == "pv" else wind_share)(weather)
