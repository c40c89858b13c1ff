"""Aggregators that buy a day ahead for a fleet of HVACs or of vehicles, and then dispatch it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Literal, TypeVar

import numpy as np
from pydantic import Field

from gridbazaar.agents.aggregators.fleet_models import (
    Fleet,
    building_fleet,
    fit_buildings,
    vehicle_fleet,
)
from gridbazaar.agents.fleets import Reading
from gridbazaar.agents.party import Parties, Party
from gridbazaar.environment.arrays import Floats, Ints, Phasors
from gridbazaar.environment.clock import Day
from gridbazaar.environment.environment import Conditions
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.population import State, World
from gridbazaar.kernel.settings import Buses, HourRange, ShareRange, StrategySettings
from gridbazaar.markets.messages import (
    BuildingReport,
    Command,
    DayAward,
    Message,
    Readiness,
    Schedule,
    VehicleReport,
)


class AggregatorSettings(StrategySettings):
    buses: Buses
    """One aggregator stands at each, and has the devices of its kind on that bus."""


class HVACAggregatorSettings(AggregatorSettings):
    kind: Literal["hvac_aggregator"]
    on_ratio: ShareRange = (0.1, 0.7)
    """The least and the most of the fleet that it plans to run at once."""
    ramp: float = Field(0.1, gt=0)
    """How far that share may move from one hour to the next."""
    soc_limits: ShareRange = (0.15, 0.8)
    """It plans the mean temperature to stay this far down from the top of the band."""


class EVAggregatorSettings(AggregatorSettings):
    kind: Literal["ev_aggregator"]
    usual_hours: HourRange = (6.0, 24.0)
    """When it is not flexible, it charges evenly between these hours of the day."""


A = TypeVar("A", bound=AggregatorSettings)


class Aggregator(Party):
    """It draws nothing itself: its devices are agents on the same bus."""

    scheduled_kw = State("What it submitted for this hour")
    actual_kw = State("What its devices drew")
    price_per_mwh = State("The price that it heard for this hour; NaN if it heard none")


class HVACAggregator(Aggregator):
    kind = "hvac_aggregator"
    fit_a = State("Eq. 11: the share of the mean temperature that is left after an hour")
    fit_b = State("Eq. 11: the weight of the outdoor temperature")
    fit_g_c = State("Eq. 11: the change from running the whole fleet for an hour")


class EVAggregator(Aggregator):
    kind = "ev_aggregator"


class Aggregators(Parties[A]):
    """Arrays by hour have a row for each aggregator."""

    needs_market = "dayahead"
    decisions = {"schedule": "dayahead"}
    report_class: ClassVar[type[Message]]

    def __init__(self, name: str, settings: A, world: World) -> None:
        super().__init__(name, settings, world)
        self.enrol_one_per_bus(settings.buses)
        self.scheduled_kw, self.actual_kw, self.price_per_mwh = np.zeros((3, self.count))
        self._behind_kw, self._strayed_kw = np.zeros((2, self.count))

    def open_market(
        self, dso: Ints, sizes: Ints, meter: Callable[[Reading], Floats], step_hours: float
    ) -> None:
        """`sizes` counts each one's devices, and `meter` totals a reading over them."""
        self._dso, self._sizes, self._meter = dso, sizes, meter
        self._step_hours = step_hours

    def model_fleets(self, post: Post, day: Day) -> None:
        """Devices whose report is lost are taken to be like those whose report came."""
        self.fleets: list[Fleet | None] = [None] * self.count
        self.schedule_kw = np.zeros((self.count, day.hour_count))
        self._prices_per_mwh = np.full(self.schedule_kw.shape, np.nan)
        if batches := [batch for _, batch in post.receive(self.report_class, self)]:
            reports = self.report_class.join(batches)
            for row, number in enumerate(self.numbers):
                if (heard := np.flatnonzero(reports.recipient == number)).size:
                    fleet = self._model(row, reports.take(np.resize(heard, self._sizes[row])), day)
                    self.fleets[row], self.schedule_kw[row] = fleet, fleet.usual_kw
                    if fleet.relaxed:
                        name = self.world.agent_ids[number]
                        self.world.journal.event(
                            "bound_relaxed", f"{name} cannot keep its {fleet.relaxed}"
                        )

    def submit(self, post: Post, final: bool) -> None:
        """The plan that came, or else its usual load."""
        for rows, plan in post.receive(Schedule, self):
            self.schedule_kw[rows] = plan.power_kw
        if final:
            self.schedule_kw = self.strategies.numbers("schedule", post.now, self.schedule_kw, 0.0)
        post.send(Schedule(self.numbers, self._dso, self.schedule_kw))

    def read_prices(self, post: Post) -> None:
        for rows, award in post.receive(DayAward, self):
            self._prices_per_mwh[rows] = award.price_per_mwh

    def enter_hour(self, hour: int) -> None:
        self.scheduled_kw, self.price_per_mwh = (
            self.schedule_kw[:, hour],
            self._prices_per_mwh[:, hour],
        )

    def expected_kva(self, now: Conditions) -> Phasors:
        """Its schedule, and as much more as its devices drew beyond it in the last round."""
        return np.asarray((self.scheduled_kw + self._strayed_kw).clip(min=0) + 0j)

    def read_meter(self) -> None:
        self.actual_kw = self._meter(lambda devices: devices.power_kw)
        self._strayed_kw = self.actual_kw - self.scheduled_kw

    @property
    def metered_kva(self) -> Phasors:
        return np.asarray(self.actual_kw + 0j)

    def dispatch(self, post: Post) -> None:
        """Algorithm 2. What rounding or an override leaves over is made up within the hour."""
        if (post.now.time.minute + post.minute) % 60 == 0:
            self._behind_kw = np.zeros(self.count)
        if not (batches := [batch for _, batch in post.receive(Readiness, self)]):
            return
        ready = Readiness.join(batches)
        power_kw = ready.least_kw.copy()
        for row, number in enumerate(self.numbers):
            own = np.flatnonzero(ready.recipient == number)
            own = own[np.argsort(-ready.priority[own], kind="stable")]
            # A silent on/off unit carries on, so those that were heard take only their share.
            heard = 1.0 if ready.divisible[own].all() else own.size / self._sizes[row]
            wanted_kw = heard * self.scheduled_kw[row] + self._behind_kw[row]
            free_kw = (ready.most_kw - ready.least_kw)[own]
            left_kw = wanted_kw - power_kw[own].sum() - (np.cumsum(free_kw) - free_kw)
            whole_kw = free_kw * (left_kw >= free_kw / 2)
            power_kw[own] += np.where(ready.divisible[own], left_kw.clip(0, free_kw), whole_kw)
            self._behind_kw[row] = wanted_kw - power_kw[own].sum()
        post.send(Command(ready.recipient, ready.sender, power_kw))

    def _model(self, row: int, reports: Any, day: Day) -> Fleet:
        raise NotImplementedError


class HVACAggregators(Aggregators[HVACAggregatorSettings]):
    member = HVACAggregator
    settings_class = HVACAggregatorSettings
    report_class = BuildingReport

    def __init__(self, name: str, settings: HVACAggregatorSettings, world: World) -> None:
        super().__init__(name, settings, world)
        self.fit_a, self.fit_b, self.fit_g_c = np.full((3, self.count), np.nan)

    def _model(self, row: int, reports: BuildingReport, day: Day) -> Fleet:
        settings, outdoor_c = self.settings, day.hourly(self.world.environment.forecast.outdoor_c)
        sign = -1 if reports.heating.mean() > 0.5 else 1
        if sign < 0:
            outdoor_c = -outdoor_c
            reports = replace(
                reports, min_c=-reports.max_c, max_c=-reports.min_c, indoor_c=-reports.indoor_c
            )
        fit = fit_buildings(reports, outdoor_c)
        self.fit_a[row], self.fit_b[row], self.fit_g_c[row] = fit * [1, 1, sign]
        return building_fleet(
            reports,
            fit,
            outdoor_c,
            settings.on_ratio,
            settings.ramp,
            settings.soc_limits,
            self._step_hours,
        )


class EVAggregators(Aggregators[EVAggregatorSettings]):
    member = EVAggregator
    settings_class = EVAggregatorSettings
    report_class = VehicleReport

    def _model(self, row: int, reports: VehicleReport, day: Day) -> Fleet:
        first, last = self.settings.usual_hours
        start = day.first_hour + np.arange(day.hour_count)
        inside = (np.minimum(start + 1, last) - np.maximum(start, first)).clip(min=0)
        return vehicle_fleet(reports, inside / max(last - first, 1e-9))
