"""Vehicles that have a charger of their own, and bid for its power."""

from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from gridbazaar.agents.ev.ev import EV, EVSettings
from gridbazaar.agents.file_settings import TableSettings
from gridbazaar.agents.storing import Stocked, StoringSettings
from gridbazaar.environment.arrays import Floats, Ints, clipped
from gridbazaar.environment.environment import Conditions
from gridbazaar.environment.errors import InputError, located
from gridbazaar.environment.inputs.readers.sessions import read_sessions
from gridbazaar.kernel.answers import Block
from gridbazaar.kernel.cells import Cell, Parameter, State
from gridbazaar.kernel.decisions import decision
from gridbazaar.kernel.settings import HourRange, PowerFactor, Share, ShareRange, kvar_per_kw
from gridbazaar.markets.flexibility import Ahead, Flexibility, Inlet, Stock

_ROUNDING_KWH = 1e-5
_APART = 2.0**32  # more rounds than any session is from the run
_OF_DRAWN_TRIPS = (
    *("miles_per_day", "kwh_per_mile", "spread_of_miles"),
    *("leave_hour", "return_hour", "spread_hours"),
)


class BiddingEVSettings(StoringSettings, TableSettings, EVSettings):
    count_per_bus: int = Field(1, ge=1)
    """Vehicles at each bus."""
    sessions: str | None = None
    """A table of `vehicle`, `arrival`, `departure` and `energy_kwh`, in place of drawn trips."""
    soc_limits: ShareRange = (0.2, 0.8)
    """It is to leave with the second. No drawn day's driving takes it under the first."""
    initial_soc: ShareRange | None = None  # type: ignore[assignment]
    """State of charge at the start. By default it has charged at once since it came home."""
    return_hour: HourRange = (16.0, 19.0)
    """When it is back, as a rule."""
    spread_hours: float = Field(1.0, ge=0, le=12)
    """On each day it leaves and is back up to so much earlier or later."""
    spread_of_miles: Share = 0.6
    """On each day it drives up to this share more or less."""
    caution: float = Field(0.2, ge=0, le=100)
    """Where the grid can ration it, it expects to pay more for charging at over a quarter of its
    rating: this times the sum of the day's standard deviation of price and a tenth of its mean. At
    0 it waits for the cheapest hour."""
    power_factor: PowerFactor = 1.0
    """Lagging."""
    chargers_per_bus: int | None = None  # type: ignore[assignment]
    """Has no effect, since each has its own."""
    speed_mph: float | None = None  # type: ignore[assignment]
    """Has no effect, since it is away for the whole day."""


class BiddingEV(Stocked, EV):
    """On arriving it knows when it will leave. With no award it charges at once.

    What it lacks when it leaves, it charges elsewhere.
    """

    picked_by, settings_class = ("bids", True), BiddingEVSettings

    needed_soc = Parameter("What it is to leave with")
    plugged_in = State("Whether it is at its charger in this round", "bool")
    hours_left = State("From the end of the round until it leaves; 0 while it is away")
    _vehicle = Cell("Whose sessions of the file it has", "int")

    @decision("lem")
    def bid(self, now: Conditions) -> list[Block]:
        """What cannot wait, and then more, at the prices that it would otherwise pay later."""
        return self.valued_bid(now)

    def fallback_kw(self, now: Conditions) -> Any:
        return self.limits_kw(now)[1]

    @property
    def stock_kwh(self) -> Any:
        return self.soc * self.battery_kwh

    def equip(self) -> None:
        super().equip()
        settings, now = self.settings, self.model.now
        self.needed_soc, self._first_round = settings.soc_limits[1], now.round
        if settings.sessions:
            with located("sessions"), located(settings.sessions):
                self._read_sessions()
            self.notice_unused(_OF_DRAWN_TRIPS, "follows its sessions")
        elif ((self.leave_hour - self.return_hour) % 24 == 0).any():
            raise InputError("return_hour: a vehicle is back as it leaves. Move the two apart.")
        elif (2 * self.trip_kwh > np.ptp(settings.soc_limits) * self.battery_kwh).any():
            raise InputError("miles_per_day: a day takes more than soc_limits leave. Lower it.")
        _, _, used_kwh, stayed = self._stays(np.array([now.round]))[:, 0]
        charged_kwh = stayed * now.hours * settings.efficiency * self.charge_kw
        usual = self.needed_soc - np.maximum(used_kwh - charged_kwh, 0.0) / self.battery_kwh
        self.soc = self.initial_soc = self.drawn_or("initial_soc", usual)
        self.notice_unused(
            ("chargers_per_bus", "speed_mph"), "bids, each from a charger of its own"
        )

    def reach_kw(self, now: Conditions) -> tuple[Any, Any]:
        left, driven_kwh, *_ = self.looked_up(BiddingEV._stays, now)
        room_kwh = self.needed_soc * self.battery_kwh - np.maximum(self.stock_kwh - driven_kwh, 0)
        most_kw = np.minimum(room_kwh / (self.settings.efficiency * now.hours), self.charge_kw)
        return 0.0, most_kw * ((left > 0) & (room_kwh > 1e-9))

    def flexibility(self, ahead: Ahead) -> Flexibility:
        """Each stay ends at the same charge, so no later one bears on what it bids now."""
        left, driven_kwh, *_ = self._stays(ahead.rounds)
        first = (left > 0).cumsum(axis=0) == 1  # it may have set out with too little
        driven_kwh = np.where(first, np.minimum(driven_kwh, self.stock_kwh), driven_kwh)
        gain, full_kwh = self.settings.efficiency * ahead.hours, self.needed_soc * self.battery_kwh
        least_kwh = np.maximum(full_kwh - (left - 1) * gain * self.charge_kw, 0.0) * (left > 0)
        elsewhere_kw = full_kwh / ahead.hours * (left == 1)
        if ahead.true:
            least_kwh, top_kwh = full_kwh * (left == 1), np.maximum(full_kwh, self.stock_kwh)
        else:
            top_kwh = full_kwh
        return Flexibility(
            (Inlet(self.charge_kw * (left > 0), gain), Inlet(elsewhere_kw, ahead.hours, 0)),
            Stock(
                self.stock_kwh, 1.0, -driven_kwh, least_kwh, top_kwh, 1 / self.settings.efficiency
            ),
            kvar_per_kw=kvar_per_kw(self.settings.power_factor),
            lacks="ev_shortfall_kwh",
        )

    def act(self, now: Conditions, hours: float) -> tuple[Floats, Floats]:
        left, driven_kwh, *_ = self.looked_up(BiddingEV._stays, now)
        power_kw = clipped(self.told_kw(now), *self.limits_kw(now))
        self.driven_kwh = np.minimum(driven_kwh, self.stock_kwh)
        stored_kwh = self._battery.stored_after_kwh(
            self.stock_kwh - self.driven_kwh, power_kw, hours
        )
        lacking_kwh = self.needed_soc * self.battery_kwh - stored_kwh
        self.lacking_kwh = lacking_kwh * ((left == 1) & (lacking_kwh > _ROUNDING_KWH))
        self.soc = (stored_kwh + self.lacking_kwh) / self.battery_kwh
        self.plugged_in, self.hours_left = left > 0, np.maximum(left - 1, 0) * hours
        return power_kw, power_kw * kvar_per_kw(self.settings.power_factor)

    def stored_kwh(self) -> float:
        return float(self.stock_kwh.sum() / self.settings.efficiency)

    def went_without(self, now: Conditions) -> tuple[str, Any]:
        return "ev_shortfall_kwh", self.lacking_kwh

    def _stays(self, rounds: Ints) -> Floats:
        """Four tables by round and agent, which are all 0 while a vehicle is away.

        They are the rounds left of its stay; the kWh that the trip before took, in the round of
        arrival only; those kWh in every round of the stay; and the rounds since it arrived.
        """
        if self.settings.sessions:
            vehicles, (vehicle, arrives, leaves, used_kwh) = self._vehicle, self._sessions
        else:
            vehicles = np.arange(self.bus.size)
            vehicle, arrives, leaves, used_kwh = self._drawn_sessions(rounds)
        now = rounds[:, None]
        latest = np.searchsorted(vehicle * _APART + arrives, vehicles * _APART + now, "right") - 1
        there = (latest >= 0) & (vehicle[latest] == vehicles) & (now < leaves[latest])
        arriving = (arrives[latest] == now) & (now > self._first_round)
        used_kwh = used_kwh[latest]
        stay = leaves[latest] - now, used_kwh * arriving, used_kwh, now - arrives[latest]
        return np.where(there, stay, 0.0)

    def _drawn_sessions(self, rounds: Ints) -> Floats:
        settings, (start_h, next_h) = self.settings, self.hours_at(np.arange(2))
        first_day, last_day = (self.hours_at(rounds[[0, -1]]) // 24).astype(int)
        days = range(first_day - 2, last_day + 2)
        luck = 2 * np.array([self.draw_rows(3, "trips", day) for day in days]) - 1
        late_in, late_out, further = luck.T
        home_h = ((self.leave_hour - self.return_hour) % 24)[:, None]
        spread_h = np.minimum(settings.spread_hours, np.minimum(home_h, 24 - home_h) / 2)
        back_h = self.return_hour[:, None] + 24 * np.array(days) - start_h
        times_h = np.array([back_h + spread_h * late_in, back_h + home_h + spread_h * late_out])
        used_kwh = np.minimum(
            2 * self.trip_kwh[:, None] * (1 + settings.spread_of_miles * further),
            np.ptp(settings.soc_limits) * self.battery_kwh[:, None],
        )
        vehicle = np.repeat(np.arange(self.bus.size), len(days))
        return _in_rounds(vehicle, times_h.reshape(2, -1) / (next_h - start_h), used_kwh.ravel())

    def _read_sessions(self) -> None:
        """The file's vehicles are dealt out in turn."""
        settings, clock = self.settings, self.model.environment.clock
        read = read_sessions(Path(settings.sessions), settings.file_options)
        count, (start_s, end_s) = int(read.vehicle[-1]) + 1, clock.edges_s[[0, -1]]
        self._vehicle = self.listed("turn", self.serial) % count
        used_kwh = read.energy_kwh * settings.efficiency
        during = (read.departure_s > start_s) & (read.arrival_s < end_s)
        if not during.any():
            raise InputError(
                f"its sessions are from {clock.show(read.arrival_s.min())} to "
                f"{clock.show(read.departure_s.max())}, and none is in the run. Change time.start."
            )
        holds_kwh = np.full(count, np.inf)
        np.minimum.at(holds_kwh, self._vehicle, self.needed_soc * self.battery_kwh)
        if (large := during & (used_kwh > holds_kwh[read.vehicle])).any():
            raise InputError(
                f"line {read.lines[large][0]}: its {read.energy_kwh[large][0]:g} kWh do not fit "
                "into the battery up to the top of soc_limits. Raise battery_kwh."
            )
        if count > self.bus.size:
            self.notice(
                f"follows the first {self.bus.size} of the {count} vehicles in its sessions"
            )
        elif count < self.bus.size:
            self.notice(f"reuses the {count} vehicles in its sessions, so some come and go as one")
        times = (np.array([read.arrival_s, read.departure_s]) - start_s) / (60 * clock.step_minutes)
        self._sessions = _, arrives, leaves, _ = _in_rounds(read.vehicle, times, used_kwh)
        slowest_kw = np.full(count, np.inf)
        np.minimum.at(slowest_kw, self._vehicle, self.charge_kw)
        most_kwh = slowest_kw[read.vehicle] * (leaves - arrives) * clock.step_minutes / 60
        if (brief := during & (read.energy_kwh > most_kwh + _ROUNDING_KWH)).any():
            self.notice(
                f"falls short under any mechanism: in whole rounds, {brief.sum()} of its sessions "
                f"ask more than charge_kw can give, such as that on line {read.lines[brief][0]}"
            )


def _in_rounds(vehicle: Ints, times: Floats, used_kwh: Floats) -> Floats:
    """Move each stay to the nearest rounds. It lasts one at least, which may delay the next."""
    (arrives, leaves), offsets, order = times, vehicle * _APART, np.arange(vehicle.size)
    arrives = np.maximum.accumulate(offsets + np.rint(arrives) - order) + order - offsets
    return np.array([vehicle, arrives, np.maximum(np.rint(leaves), arrives + 1), used_kwh])
