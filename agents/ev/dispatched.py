"""Vehicles that share the chargers of an aggregator, and make the same two trips every day."""

from typing import Any

import numpy as np

from gridbazaar.agents.ev.ev import EV
from gridbazaar.environment.arrays import Floats, Phasors
from gridbazaar.environment.clock import Day
from gridbazaar.environment.environment import Conditions
from gridbazaar.environment.errors import InputError
from gridbazaar.kernel.answers import Numbers
from gridbazaar.kernel.cells import Cell
from gridbazaar.kernel.decisions import decision
from gridbazaar.kernel.mailbox import Post
from gridbazaar.markets.dayahead.messages import Command, Readiness, VehicleReport
from gridbazaar.markets.dayahead.roles import Dispatched

_RESERVE_H = 2.0  # time to wait for a charger


class DispatchedEV(EV, Dispatched):
    """Without a command it charges only if its next trip needs it."""

    picked_by, needs_market, steered_by = ("bids", False), "dayahead", "ev_aggregator"

    _trip_h = Cell("How long a trip takes")
    _charging_kw = Cell("What it draws until the next dispatch")

    @decision("dayahead")
    def priority(self, now: Conditions) -> Any:
        """First come those whose next trip would take them under their limit, the soonest first.
        Then those that are plugged in, until full. Then the emptiest."""
        staying = (self._charging_kw > 0) & (self._most_kw() == self.charge_kw)
        return np.where(self._short_kwh > 0, 3 - self._wait_h / 24, staying - self.soc)

    def equip(self) -> None:
        settings, start = self.settings, self.model.environment.clock.start
        super().equip()
        self._trip_h = np.maximum(self.drawn("miles_per_day") / 2 / settings.speed_mph, 1e-9)
        self.soc = self.initial_soc = self.drawn("initial_soc")
        self._hour = start.hour + start.minute / 60
        self._step_hours, self._started = self.model.now.hours, False
        self._check_trips()

    def trips_kwh(self, start_h: float, end_h: float) -> Floats:
        """What driving takes between two times, in hours from the run's first midnight."""

        def done(hour: float) -> Floats:
            since = (hour - self.leave_hour, hour - self.return_hour)
            return np.asarray(sum(h // 24 + np.minimum(h % 24 / self._trip_h, 1) for h in since))

        return np.asarray(self.trip_kwh * (done(end_h) - done(start_h)))

    def forecast_kva(self, day: Day) -> Phasors:
        mean_kw = 2 * self.trip_kwh / self.settings.efficiency / 24
        return np.repeat(mean_kw[:, None] + 0j, day.hour_count, axis=1)

    def begin_round(self, now: Conditions) -> None:
        self.driven_kwh = self.lacking_kwh = 0.0
        if not self._started:
            self._hour, self._started = self._hour + now.round * now.hours, True

    def report(self, post: Post) -> None:
        hours, (least, most) = post.now.day.hour_count, self.settings.soc_limits
        _, station, neighbours = np.unique(self.bus, return_inverse=True, return_counts=True)
        trips_kwh = [self.trips_kwh(self._hour + h, self._hour + h + 1) for h in range(hours)]
        post.send(
            VehicleReport(
                self.address,
                self.aggregator,
                least_kwh=least * self.battery_kwh,
                most_kwh=most * self.battery_kwh,
                initial_kwh=self.initial_soc * self.battery_kwh,
                stored_kwh=self.soc * self.battery_kwh,
                charge_kw=self.charge_kw
                * np.minimum(self.settings.chargers_per_bus / neighbours, 1)[station],
                efficiency=np.array([self.settings.efficiency]),
                daily_kwh=2 * self.trip_kwh,
                trips_kwh=np.column_stack(trips_kwh),
            )
        )

    def send_readiness(self, post: Post, hours: float) -> None:
        """It must charge if it lacks the energy for its next trip, and that trip is near."""
        self._step_hours, short_kwh = hours, self._short_kwh
        most_kw = (most_kw := self._most_kw()) * (most_kw > 1e-6)
        needy = (short_kwh > 0) & (self._wait_h < short_kwh / self.charge_kw + _RESERVE_H)
        self._least_kw, chargers = most_kw * needy, np.array([self.settings.chargers_per_bus])
        priority = self.decide("priority", post.now, Numbers())
        post.send(
            Readiness(
                self.address,
                self.aggregator,
                self._least_kw,
                most_kw,
                priority,
                np.array([True]),
                chargers,
            )
        )

    def obey(self, post: Post) -> None:
        """One that must charge and hears nothing plugs in, if a charger is left."""
        self._charging_kw = np.nan
        for rows, command in post.receive(Command, self):
            self._charging_kw[rows] = command.power_kw
        silent = np.isnan(self._charging_kw)
        self._charging_kw[silent] = 0.0
        for row in np.flatnonzero(silent & (self._least_kw > 0)):
            busy = (self._charging_kw[self.bus == self.bus[row]] > 0).sum()
            self._charging_kw[row] = self._least_kw[row] * (busy < self.settings.chargers_per_bus)

    def act(self, now: Conditions, hours: float) -> tuple[Floats, Floats]:
        stored_kwh = self._battery.stored_after_kwh(
            self.soc * self.battery_kwh, self._charging_kw, hours
        )
        needed_kwh = self.trips_kwh(self._hour, self._hour + hours)
        driven_kwh = np.minimum(needed_kwh, stored_kwh)
        self.driven_kwh += driven_kwh
        self.lacking_kwh += needed_kwh - driven_kwh
        self.soc, self._hour = (stored_kwh - driven_kwh) / self.battery_kwh, self._hour + hours
        return self._charging_kw, np.zeros(self.bus.size)

    def end_round(self, now: Conditions) -> None:
        if stranded := int((self.lacking_kwh > 1e-9).sum()):
            self.model.journal.event(
                "ev_stranded", f"{stranded} of {self.population.name} ran out of charge"
            )

    @property
    def _short_kwh(self) -> Any:
        least_kwh = self.settings.soc_limits[0] * self.battery_kwh
        return least_kwh + self.trip_kwh - self.soc * self.battery_kwh

    @property
    def _wait_h(self) -> Any:
        return np.minimum((self.leave_hour - self._hour) % 24, (self.return_hour - self._hour) % 24)

    def _most_kw(self) -> Floats:
        hours, stored_kwh = self._step_hours, self.soc * self.battery_kwh
        parked = self.trips_kwh(self._hour, self._hour + hours) < 1e-12
        return self._battery.possible_kw(stored_kwh, self.charge_kw, hours) * parked

    def _check_trips(self) -> None:
        settings = self.settings
        if (self.trip_kwh > np.ptp(settings.soc_limits) * self.battery_kwh).any():
            raise InputError("miles_per_day: a trip takes more than soc_limits leave. Lower it.")
        apart_h = (self.return_hour - self.leave_hour) % 24
        if (np.minimum(apart_h, 24 - apart_h) < self._trip_h).any():
            raise InputError("return_hour: a vehicle's two trips overlap. Move them apart.")
        needed_kwh = 2 * np.bincount(self.bus, self.trip_kwh).max() / settings.efficiency
        possible_kwh = 24 * self.charge_kw.mean() * settings.chargers_per_bus
        if needed_kwh > possible_kwh:
            raise InputError(
                f"chargers_per_bus: they can give {possible_kwh:,.0f} kWh a day, and the trips "
                f"need {needed_kwh:,.0f}. Add chargers."
            )
