"""A household as the world has it: its house, HVAC, PV and appliances."""

import numpy as np

from gridbazaar.agents.comfort import Occupant, Occupants
from gridbazaar.agents.device_file import read_devices
from gridbazaar.agents.ecc.hvac_plan import Homes
from gridbazaar.agents.ecc.settings import ECCSettings
from gridbazaar.environment.arrays import Bools, Floats, Phasors, stream
from gridbazaar.environment.clock import Day
from gridbazaar.environment.devices.appliances import Appliance, Tasks, draw_tasks
from gridbazaar.environment.devices.buildings import Rooms, temperature_after_c
from gridbazaar.environment.devices.renewables import pv_share
from gridbazaar.environment.environment import Conditions
from gridbazaar.environment.errors import InputError
from gridbazaar.environment.inputs.weather import Weather
from gridbazaar.kernel.journal import ROUND, Column, Labels, Table
from gridbazaar.kernel.population import Parameter, State, World
from gridbazaar.kernel.settings import kvar_per_kw, with_kvar
from gridbazaar.kernel.tables import AGENT

_USUAL_DAYS = 200
TASKS = Table(
    "tasks",
    "Each appliance's task, entered when it ends",
    (
        ROUND,
        AGENT,
        Column("appliance", "text", "The appliance's name"),
        Column("wake_round", "int", "The round in which the ECC learned of it"),
        Column("deadline_round", "int", "The last round in which it may run"),
        Column("finished_round", "int", "The last round in which it ran"),
        Column("required_kwh", "float", "Its power times its running time"),
        Column("delivered_kwh", "float", "The energy that it got"),
    ),
)


class Household(Occupant):
    pv_rated_kw = Parameter("Rating of its PV")
    least_kw = Parameter("The HVAC's least electric power while on")
    hvac_kw = State("The HVAC's power, after any curtailment")
    appliance_kw = State("The power of the appliances that ran")
    pv_kw = State("PV output")


class Households(Occupants[ECCSettings]):
    """A controller sets `hvac_kw` and `running` in each round."""

    def __init__(self, name: str, settings: ECCSettings, world: World) -> None:
        super().__init__(name, settings, world)
        if settings.file is None:
            self.enrol(np.full(settings.count, settings.bus), key="bus")
        else:
            self.enrol_listed(read_devices(settings, only_bus=settings.bus))
        self.setpoint_c, self.cop = self.drawn("setpoint_c"), self.drawn("cop")
        self.min_c = np.minimum(self.drawn("min_c"), self.setpoint_c)
        self.max_c = np.maximum(self.drawn("max_c"), self.setpoint_c)
        self.initial_c, self.pv_rated_kw = self.drawn("initial_c"), self.drawn("pv_kw")
        self.least_kw = self.drawn("min_cooling_kw") / self.cop
        self.rated_kw = self.drawn("max_cooling_kw") / self.cop
        self.capacity_kwh_per_c = self.drawn("capacity_kwh_per_c")
        self.conductance_kw_per_c = 1 / self.drawn("resistance_c_per_kw")
        self.indoor_c, self.on = self.initial_c.copy(), np.ones(self.count, dtype=bool)
        self.hvac_kw, self.appliance_kw, self.pv_kw = np.zeros((3, self.count))
        self._pv_share = self.pv_share(world.environment.weather)
        self.appliances = {
            name: Appliance(**dict(each))
            for name, each in settings.appliances.items()
            if each.power_kw
        }
        minutes = world.environment.clock.step_minutes
        for name, appliance in self.appliances.items():
            if abs((slots := appliance.hours * 60 / minutes) - round(slots)) > 1e-9:
                raise InputError(
                    f"appliances.{name}: {appliance.hours:g} hours is not a whole number of rounds "
                    f"of {minutes} minutes. Change its hours, or time.step_minutes."
                )

    @property
    def homes(self) -> Homes:
        """As a cooling problem: every temperature in it is multiplied by `sign`."""
        physics = (self.capacity_kwh_per_c, self.conductance_kw_per_c, self.cop)
        band_c = (self.sign * each for each in (self.eager_c, self.setpoint_c, self.lazy_c))
        others = (self.least_kw, self.rated_kw, *band_c)
        return Homes(Rooms(*(c[:, None] for c in physics)), *(c[:, None] for c in others))

    def pv_share(self, weather: Weather) -> Floats:
        return pv_share(weather) if self.pv_rated_kw.any() else np.zeros_like(weather.outdoor_c)

    def draw_tasks(self, count: int, rng: np.random.Generator) -> Tasks:
        appliances = list(self.appliances.values())
        return draw_tasks(appliances, self.settings.slack_hours, count, self.day, rng)

    def forecast_kva(self, day: Day) -> Phasors:
        """With every task run as it wakes, on a day like any other."""
        rng, slots = stream(self.world.seed, self.name, "usual tasks"), np.arange(day.slots)
        appliances = list(self.appliances.values())
        tasks = draw_tasks(appliances, self.settings.slack_hours, _USUAL_DAYS, day, rng)
        since = slots[:, None, None] - tasks.wake
        tasks_kw = ((since >= 0) & (since < tasks.slots)).mean(axis=1) @ tasks.power_kw
        sun = day.hourly(self.pv_share(self.world.environment.forecast))
        load_kw = self.holding_kw(day) + day.by_hour(tasks_kw)
        return with_kvar(load_kw, self.settings.power_factor) - self.pv_rated_kw[:, None] * sun

    def begin_round(self, now: Conditions) -> None:
        super().begin_round(now)
        self.day, self.slot = now.day, now.slot
        if self.slot == 0:
            rng = stream(self.world.seed, self.name, "tasks", now.round)
            self.tasks = self.draw_tasks(self.count, rng)
            self.slots_left = self.tasks.slots.copy()
            self._delivered_kwh = np.zeros(self.slots_left.shape)
        self.pv_kw = self.pv_rated_kw * self._pv_share[now.round]
        self.running: Bools = np.zeros(self.slots_left.shape, dtype=bool)

    def drawing(self) -> tuple[Floats, Floats]:
        """Net kW and kvar, as things stand."""
        self.appliance_kw = self.running @ self.tasks.power_kw
        load_kw = self.hvac_kw + self.appliance_kw
        return load_kw - self.pv_kw, load_kw * kvar_per_kw(self.settings.power_factor)

    def operate(self, now: Conditions, hours: float) -> tuple[Floats, Floats]:
        self.indoor_c = temperature_after_c(
            self.rooms, self.indoor_c, self.hvac_kw, now.outdoor_c, hours
        )
        self._delivered_kwh += self.running * self.tasks.power_kw * hours
        return self.drawing()

    def end_round(self, now: Conditions) -> None:
        super().end_round(now)
        journal, tasks, first = self.world.journal, self.tasks, self.day.first_round
        self.slots_left -= self.running
        ended = np.nonzero(self.running & (self.slots_left == 0))
        journal.add(
            TASKS,
            agent_id=self.numbers[ended[0]],
            appliance=Labels(ended[1], list(self.appliances)),
            wake_round=first + tasks.wake[ended],
            deadline_round=first + tasks.deadline[ended],
            finished_round=now.round,
            required_kwh=(tasks.slots * tasks.power_kw)[ended] * now.hours,
            delivered_kwh=self._delivered_kwh[ended],
        )
