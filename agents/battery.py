"""Stationary batteries."""

from typing import Any, Literal

import numpy as np
from pydantic import Field

from gridbazaar.agents.device_file import DeviceSettings
from gridbazaar.agents.storing import Stocked, StoringSettings
from gridbazaar.environment.arrays import Floats, clipped
from gridbazaar.environment.devices.storage import Store
from gridbazaar.environment.environment import Conditions
from gridbazaar.kernel.answers import Block
from gridbazaar.kernel.cells import Parameter, State
from gridbazaar.kernel.decisions import decision
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.settings import (
    Efficiency,
    PositiveRange,
    PowerFactor,
    ShareRange,
    kvar_per_kw,
)
from gridbazaar.markets.flexibility import Ahead, Flexibility, Inlet, Stock
from gridbazaar.markets.messages import Offer


class BatterySettings(StoringSettings, DeviceSettings):
    kind: Literal["battery"]
    capacity_kwh: PositiveRange = (5.0, 15.0)
    """What it can hold and give."""
    rated_kw: PositiveRange = (3.0, 5.0)
    """Greatest power, in either direction."""
    efficiency: Efficiency = 0.95
    """Of charging, and of discharging."""
    wear_per_mwh: float = Field(20.0, ge=0, le=1e6)
    """What each MWh that it gives costs in its life."""
    initial_soc: ShareRange = (0.5, 0.5)
    """State of charge at the start."""
    power_factor: PowerFactor = 1.0
    """Reactive power follows active power."""


class Battery(Stocked):
    """With no award it rests."""

    kind, settings_class = "battery", BatterySettings

    capacity_kwh = Parameter("What it can hold and give")
    rated_kw = Parameter("Greatest power, in either direction", settable=(1e-6, 1e6))
    initial_soc = Parameter("State of charge before the first round")
    soc = State("State of charge at the end of the round", settable=(0, 1))

    @decision("lem")
    def bid(self, now: Conditions) -> list[Block]:
        """It charges while that costs less than the energy will fetch, after losses and wear."""
        return self.valued_bid(now)[1:]

    @decision("lem")
    def offer(self, now: Conditions) -> list[Block]:
        """It discharges while that earns more than keeping the energy would."""
        return self.valued_offer(now)

    def fallback_kw(self, now: Conditions) -> Any:
        return np.zeros(self.bus.size)

    @property
    def stock_kwh(self) -> Any:
        return self.soc * self.capacity_kwh

    def equip(self) -> None:
        super().equip()
        self.capacity_kwh, self.rated_kw = self.drawn("capacity_kwh"), self.drawn("rated_kw")
        self.soc = self.initial_soc = self.drawn("initial_soc")

    def flexibility(self, ahead: Ahead) -> Flexibility:
        settings, hours = self.settings, ahead.hours
        return Flexibility(
            (
                Inlet(self.rated_kw, settings.efficiency * hours),
                Inlet(self.rated_kw, -hours / settings.efficiency, -1, settings.wear_per_mwh),
            ),
            Stock(self.stock_kwh, 1.0, 0.0, 0.0, self.capacity_kwh, 1.0),
            kvar_per_kw=kvar_per_kw(settings.power_factor),
        )

    def send_offer(self, post: Post, to: int) -> None:
        spare_kw = -self.limits_kw(post.now)[0]
        if (offers := self.participates & (spare_kw > 0)).any():
            self.among(offers).send_blocks(post, to, Offer, spare_kw[offers])

    def act(self, now: Conditions, hours: float) -> tuple[Floats, Floats]:
        power_kw = clipped(self.told_kw(now), *self.limits_kw(now))
        stored_kwh = self._store.stored_after_kwh(self.stock_kwh, power_kw, hours)
        self.soc = clipped(stored_kwh / self.capacity_kwh, 0.0, 1.0)
        return power_kw, power_kw * kvar_per_kw(self.settings.power_factor)

    def stored_kwh(self) -> float:
        return float(self.stock_kwh.sum())

    def running_cost(self, now: Conditions) -> Any:
        return np.maximum(-self.power_kw, 0) * now.hours * self.settings.wear_per_mwh / 1000

    def reach_kw(self, now: Conditions) -> tuple[Any, Any]:
        store = self._store
        bounds_kwh = np.array([0 * store.most_kwh, store.most_kwh])
        least_kw, most_kw = store.power_to_reach_kw(self.stock_kwh, bounds_kwh, now.hours)
        return least_kw, most_kw

    @property
    def _store(self) -> Store:
        rated_kw, efficiency = self.rated_kw, self.settings.efficiency
        return Store(0.0, self.capacity_kwh, rated_kw, rated_kw, efficiency, efficiency)
