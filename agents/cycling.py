"""On/off units that bid for themselves."""

from typing import Any

import numpy as np

from gridbazaar.agents.storing import NEED_SHARE_OF_CAP, WISH_SHARE_OF_CAP, Storing, StoringSettings
from gridbazaar.agents.switched import MINUTE_H, SwitchedUnit
from gridbazaar.environment.arrays import Bools, Floats
from gridbazaar.environment.devices.buildings import power_to_reach_kw, temperature_after_c
from gridbazaar.environment.environment import Conditions
from gridbazaar.kernel.answers import Block
from gridbazaar.kernel.cells import Cell, Parameter
from gridbazaar.kernel.decisions import decision
from gridbazaar.kernel.settings import NonNegativeRange, Range
from gridbazaar.markets.flexibility import Ahead, Flexibility


class CyclingSettings(StoringSettings):
    urgency_per_mwh: NonNegativeRange = (0.0, 0.0)
    """How much more it bids at the edge of its band where it must run than at the other."""
    value_per_mwh: Range | None = None
    """With this it plans nothing: it bids so much for the power that its thermostat calls for."""


class Cycling(SwitchedUnit, Storing):
    """It bids for its mean power over the round, and runs for as many minutes as that comes to.

    Its thermostat overrules the award, unless its load is shed. With no award the thermostat alone
    runs it.
    """

    urgency_per_mwh = Parameter("What its need adds to its bid", settable=(0, 1e6))
    value_per_mwh = Parameter("What it bids for its thermostat's calls; NaN if it plans")
    _calling = Cell("Whether its thermostat would run it, whatever it has won", "bool")
    _rounding = Cell("The part of a minute from which it rounds its award up")

    @decision("lem")
    def bid(self, now: Conditions) -> list[Block]:
        """What keeps its band, and then what the heat or the cold that it can store is worth."""
        need, *wishes = self.valued_bid(now) if self._plans else self._thermostat_bid(now)
        more = self.urgency_per_mwh * (self.need(self.indoor_c).clip(0, 1) - 0.5)
        most = need.price_per_mwh
        return [need, *(Block(kw, np.clip(price + more, -most, most)) for kw, price in wishes)]

    def fallback_kw(self, now: Conditions) -> Any:
        return self._power_kw(self.setpoint_c, now)

    @property
    def stock_kwh(self) -> Any:
        return -self.sign * self.capacity_kwh_per_c * self.indoor_c

    def equip(self) -> None:
        super().equip()
        self.urgency_per_mwh = self.drawn("urgency_per_mwh")
        self.value_per_mwh = self.drawn_or("value_per_mwh", np.full(self.bus.size, np.nan))
        self._calling, self._rounding = self.running, self.draw("rounding")

    def limits_kw(self, now: Conditions) -> tuple[Any, Any]:
        return self._power_kw(self.lazy_c, now), self._power_kw(self.eager_c, now)

    def plan_key(self) -> bytes:
        return bytes(self.heating)

    def flexibility(self, ahead: Ahead) -> Flexibility:
        return self.room_flexibility(ahead)

    def follow_plan(self, inlets_kw: Floats, power_kw: Floats, now: Conditions) -> None:
        self.take_planned_mode(inlets_kw)
        self.awarded_kw, self._calling = power_kw, True

    def went_without(self, now: Conditions) -> tuple[str, Any]:
        return "discomfort_c_h", self.discomfort_c_h(now)

    def act(self, now: Conditions, hours: float) -> tuple[Floats, Floats]:
        self.shed |= self.awarded_kw < self.limits_kw(now)[0] - self.rated_kw / now.minutes
        return super().act(now, hours)

    def regulate(self, used_kw_min: Floats, minutes_left: int, now: Conditions) -> None:
        """A unit stays on or off for as long as it can still meet its award by switching later."""
        due_min = (self.awarded_kw * now.minutes - used_kw_min) / self.rated_kw
        self.disconnected = self.shed & (due_min < 0.5)
        free = ~self.obey_thermostat()
        free &= self.minutes_in_state >= getattr(self.settings, "lockout_minutes", 0)
        if self._plans:
            self.switch(free & np.where(self.running, due_min < 0.5, due_min > minutes_left - 0.5))
        else:
            self._calling = self._calls(self._calling, self.indoor_c)
            self.switch(free & (self.running != self._calling & ~(due_min < self._rounding)))

    @property
    def _plans(self) -> bool:
        return self.settings.value_per_mwh is None

    def _calls(self, calling: Bools, indoor_c: Floats) -> Bools:
        """A thermostat calls from the edge where it must run until the other."""
        need = self.need(indoor_c)
        return np.where(calling, need > 0, need >= 1)

    def _thermostat_bid(self, now: Conditions) -> list[Block]:
        """What keeps its band, and then the rest of what it would draw if it were left alone."""
        calling, indoor_c, minutes = self._calling, self.indoor_c, np.zeros(self.bus.size)
        for _ in range(now.minutes):
            calling = self._calls(calling, indoor_c)
            power_kw, minutes = self.rated_kw * calling, minutes + calling
            indoor_c = temperature_after_c(self.rooms, indoor_c, power_kw, now.outdoor_c, MINUTE_H)
        wanted_kw, cap = self.rated_kw * minutes / now.minutes, min(self.price_cap_per_mwh, 1e6)
        need_kw = np.minimum(self.limits_kw(now)[0], wanted_kw)
        price = np.minimum(self.value_per_mwh, WISH_SHARE_OF_CAP * cap)
        return [Block(need_kw, NEED_SHARE_OF_CAP * cap), Block(wanted_kw - need_kw, price)]

    def _power_kw(self, target_c: Floats, now: Conditions) -> Any:
        power_kw = power_to_reach_kw(self.rooms, self.indoor_c, target_c, now.outdoor_c, now.hours)
        return np.clip(power_kw, 0.0, self.rated_kw)
