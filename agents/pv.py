"""Rooftop PV."""

from typing import Annotated, Any, Literal

import numpy as np

from gridbazaar.agents.device_file import DeviceSettings
from gridbazaar.agents.sunlit import SiteSettings, Sunlit
from gridbazaar.environment.arrays import Floats, Ints, Phasors
from gridbazaar.environment.clock import Day
from gridbazaar.environment.devices.renewables import on_plane_w_m2, pv_share
from gridbazaar.environment.environment import Conditions
from gridbazaar.environment.inputs.weather import Weather
from gridbazaar.kernel.answers import Block
from gridbazaar.kernel.cells import Parameter, State
from gridbazaar.kernel.decisions import decision
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.settings import (
    NonNegativeRange,
    PositiveRange,
    PowerFactor,
    Range,
    at_most,
    kvar_per_kw,
    with_kvar,
)
from gridbazaar.markets.flexibility import Ahead, Flexibility, Inlet
from gridbazaar.markets.messages import Offer
from gridbazaar.markets.roles import Trader


class PVSettings(SiteSettings, DeviceSettings):
    kind: Literal["pv"]
    rated_kw: PositiveRange = (4.0, 10.0)
    """The array's power in standard test conditions."""
    tilt_deg: Annotated[NonNegativeRange, at_most(90)] = (20.0, 45.0)
    """From the horizontal."""
    azimuth_deg: Annotated[Range, at_most(360)] = (120.0, 240.0)
    """Where it faces, clockwise from north. A range across north is like `[-60, 60]`."""
    power_factor: PowerFactor = 1.0
    """Below 1, it supplies reactive power in proportion to its output."""


class PV(Trader, Sunlit):
    """With no award it gives all that it can."""

    kind, settings_class = "pv", PVSettings

    rated_kw = Parameter("The array's power in standard test conditions", settable=(0, 1e9))
    tilt_deg = Parameter("From the horizontal", settable=(0, 90))
    azimuth_deg = Parameter("Where it faces, clockwise from north", settable=(0, 360))
    available_kw = State("What the weather allows")

    @decision("lem")
    def offer(self, now: Conditions) -> list[Block]:
        """All that the sun gives, unless it would have to pay for giving it."""
        return [Block(-self.fallback_kw(now), 0.0)]

    def fallback_kw(self, now: Conditions) -> Any:
        return 0.0 - self.looked_up(PV._real_kw, now)

    def equip(self) -> None:
        settings, environment = self.settings, self.model.environment
        environment.weather.require("ghi_w_m2", "its PV")
        for key in ("rated_kw", "tilt_deg", "azimuth_deg"):
            setattr(self, key, self.drawn(key))
        self.azimuth_deg %= 360
        self.find_site()
        usual = settings.azimuth_deg == PVSettings.model_fields["azimuth_deg"].default
        if usual and (self.north_deg < 0).any():
            self.notice("faces south, away from the equator; azimuth_deg = [-60, 60] turns it")
        if environment.weather_source.samples is None:
            self.notice("generates nothing: a constant temperature has no sun")

    def begin_round(self, now: Conditions) -> None:
        super().begin_round(now)
        self.available_kw = -self.fallback_kw(now)

    def send_offer(self, post: Post, to: int) -> None:
        self.send_blocks_or_demand(post, to, Offer, self.available_kw > 0, self.available_kw)

    def flexibility(self, ahead: Ahead) -> Flexibility:
        ratio = kvar_per_kw(self.settings.power_factor)
        return Flexibility((Inlet(self._available_kw(ahead), drawn=-1),), kvar_per_kw=ratio)

    def expected_kw(self, rounds: Ints) -> Floats:
        """What the forecast promises, by round and agent.

        It works out twice as many rounds as are asked for, so that the next calls can reuse them.
        """
        first = rounds[0] - rounds[0] % rounds.size
        table_kw = self.kept(PV._forecast_kw, range(first, first + 2 * rounds.size))
        return np.asarray(table_kw[rounds - first][:, self.row])

    def forecast_kva(self, day: Day) -> Phasors:
        by_slot_kw = self.expected_kw(day.first_round + np.arange(day.slots))
        by_hour_kw = np.array([day.by_hour(each) for each in by_slot_kw.T])
        return with_kvar(-by_hour_kw, self.settings.power_factor)

    def act(self, now: Conditions, hours: float) -> tuple[Floats, Floats]:
        power_kw = self.power_within_kw(-self.available_kw, np.zeros(1), now)
        return power_kw, power_kw * kvar_per_kw(self.settings.power_factor)

    def _forecast_kw(self, rounds: Ints) -> Floats:
        return self._available_kw(Ahead.of(self.model.environment, rounds))

    def _real_kw(self, rounds: Ints) -> Floats:
        return self._available_kw(Ahead.of(self.model.environment, rounds, true=True))

    def _available_kw(self, ahead: Ahead) -> Floats:
        weather, sun = ahead.weather, self.sun(ahead)
        light_w_m2 = on_plane_w_m2(weather.ghi_w_m2, sun, self.tilt_deg, self.azimuth_deg)
        share = pv_share(Weather(weather.outdoor_c, light_w_m2, weather.wind_m_s))
        return np.asarray(self.rated_kw * share)
