"""Generators that burn fuel or follow the weather."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from gridbazaar.agents.mailbox import Post
from gridbazaar.agents.population import Parameter, State, World
from gridbazaar.agents.settings import Buses, KindSettings, PowerFactor, Settings, kvar_per_kw
from gridbazaar.agents.trader import Trader, Traders
from gridbazaar.environment.arrays import Floats
from gridbazaar.environment.renewables import pv_share, wind_share
from gridbazaar.environment.world import Conditions
from gridbazaar.markets.messages import Offer


class OfferSettings(Settings):
    quantity_kw: float = Field(ge=0)
    """The block's size. For PV and wind it is a rating, which the weather scales."""
    price_per_mwh: float
    """The block's price."""


class GeneratorSettings(KindSettings):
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
    available_kw = State("What the weather allows")
    output_kw = State("What it generates: `power_kw` with the sign turned")


class Generators(Traders[GeneratorSettings]):
    member = Generator
    settings_class = GeneratorSettings

    def __init__(self, name: str, settings: GeneratorSettings, world: World) -> None:
        super().__init__(name, settings, world)
        self.enrol(np.array(settings.buses))
        self.sizes_kw = np.array([offer.quantity_kw for offer in settings.offers])
        self.prices_per_mwh = np.array([offer.price_per_mwh for offer in settings.offers])
        self.technology = np.full(self.count, settings.technology)
        self.capacity_kw: Floats = np.full(self.count, self.sizes_kw.sum())
        self.available_kw: Floats = self.capacity_kw.copy()
        self.output_kw: Floats = np.full(self.count, settings.initial_kw)
        weather = world.environment.weather
        self.share = np.ones(weather.outdoor_c.size)
        self.follows_weather = settings.technology in ("pv", "wind")
        self.kvar_per_kw: Floats = np.full(self.count, kvar_per_kw(settings.power_factor))
        if self.follows_weather:
            self.share = (pv_share if settings.technology == "pv" else wind_share)(weather)
            if weather.is_constant:
                world.journal.event(
                    "notice", f"{name} generates nothing: a constant temperature has no sun or wind"
                )

    def begin_round(self, now: Conditions) -> None:
        super().begin_round(now)
        rise_kw = (self.settings.ramp_up_kw_per_min or np.inf) * now.minutes
        fall_kw = (self.settings.ramp_down_kw_per_min or np.inf) * now.minutes
        self.available_kw = self.capacity_kw * self.share[now.round]
        self._least_kw = np.clip(self.output_kw - fall_kw, 0.0, self.available_kw)
        self._most_kw = np.minimum(self.output_kw + rise_kw, self.available_kw)

    def send_offers(self, post: Post) -> None:
        """The ramp window is laid over the blocks from the cheapest up."""
        sizes_kw = self.sizes_kw * self.share[post.now.round]
        order = np.argsort(self.prices_per_mwh, kind="stable")
        cheaper_kw = np.empty_like(sizes_kw)
        cheaper_kw[order] = np.cumsum(sizes_kw[order]) - sizes_kw[order]
        post.send(
            Offer(
                self.numbers,
                self.dso,
                quantity_kw=sizes_kw[None],
                price_per_mwh=self.prices_per_mwh[None],
                kvar_per_kw=self.kvar_per_kw,
                min_kw=np.clip(self._least_kw[:, None] - cheaper_kw, 0.0, sizes_kw),
                max_kw=np.clip(self._most_kw[:, None] - cheaper_kw, 0.0, sizes_kw),
            )
        )

    def operate(self, now: Conditions, hours: float) -> tuple[Floats, Floats]:
        fallback_kw = self._most_kw if self.follows_weather else self._least_kw
        power_kw = np.maximum(self.awarded_or(-fallback_kw), -self.available_kw)
        self.output_kw = 0.0 - power_kw
        return power_kw, power_kw * self.kvar_per_kw
