"""On/off HVACs that an aggregator switches directly."""

from typing import Literal

import numpy as np
from pydantic import Field

from gridbazaar.agents.switched import SwitchedSettings, SwitchedUnit
from gridbazaar.environment.arrays import Floats
from gridbazaar.environment.devices.buildings import temperature_after_c
from gridbazaar.environment.environment import Conditions
from gridbazaar.kernel.answers import Numbers
from gridbazaar.kernel.decisions import decision
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.settings import Bell, Normal, PositiveRange, Range
from gridbazaar.markets.dayahead.messages import BuildingReport, Command, Readiness
from gridbazaar.markets.dayahead.roles import Dispatched

_MARGIN_C = 0.02  # the weather may change within a step


class OnOffHVACSettings(SwitchedSettings):
    kind: Literal["hvac"]
    compressor: Literal["on_off"] = "on_off"
    """Makes these on/off units under an `hvac_aggregator`."""
    setpoint_c: Range = (20.0, 20.0)
    """The middle of the band."""
    band_c: PositiveRange = (1.0, 1.0)
    """How far the room may stray to either side of the setpoint."""
    resistance_c_per_kw: Bell = Normal(mean=3.96, sd=0.2)
    """Thermal resistance of the building."""
    capacity_kwh_per_c: Bell = Normal(mean=3.75, sd=0.2)
    """Heat capacity of the building."""
    rated_kw: PositiveRange = (5.0, 5.0)
    """Electric power while on."""
    cop: PositiveRange = (3.0, 3.0)
    """Coefficient of performance."""
    power_factor: float = Field(1.0, ge=1, le=1)
    """The day-ahead market takes aggregators' load to have no reactive power."""


class OnOffHVAC(SwitchedUnit, Dispatched):
    """Without a command it carries on as it is, under its thermostat."""

    kind, settings_class, steered_by = "hvac", OnOffHVACSettings, "hvac_aggregator"

    @decision("dayahead")
    def priority(self, now: Conditions) -> Floats:
        """The neediest room is served first."""
        return self.need(self.indoor_c)

    def report(self, post: Post) -> None:
        building = (self.capacity_kwh_per_c, self.conductance_kw_per_c, self.cop, self.rated_kw)
        post.send(
            BuildingReport(
                self.address,
                self.aggregator,
                *building,
                self.min_c,
                self.max_c,
                self.indoor_c,
                self.heating,
            )
        )

    def send_readiness(self, post: Post, hours: float) -> None:
        """Algorithm 2's overrides, but looking one step ahead."""

        def after_c(power_kw: Floats) -> Floats:
            return temperature_after_c(
                self.rooms, self.indoor_c, power_kw, post.now.outdoor_c, hours
            )

        margin = _MARGIN_C / (self.max_c - self.min_c)
        must = self.need(after_c(np.zeros(self.bus.size))) > 1 - margin
        may = must | (self.need(after_c(self.rated_kw)) >= margin)
        post.send(
            Readiness(
                self.address,
                self.aggregator,
                self.rated_kw * must,
                self.rated_kw * may,
                self.decide("priority", post.now, Numbers()),
                np.array([False]),
                np.array([np.inf]),
            )
        )

    def obey(self, post: Post) -> None:
        wanted = self.running.copy()
        for rows, command in post.receive(Command, self):
            wanted[rows] = command.power_kw > 0
        self.switch(wanted != self.running)
