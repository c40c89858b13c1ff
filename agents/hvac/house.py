"""A real house, whose heat pump stores heat or cold in it."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from gridbazaar.agents.device_file import DeviceSettings
from gridbazaar.agents.hvac.controller import HVACController
from gridbazaar.agents.occupant import ANY_C, FIRST_CHANGEOVER_C, POSITIVE, SeasonSettings
from gridbazaar.agents.storing import Storing, StoringSettings
from gridbazaar.agents.sunlit import SiteSettings, Sunlit
from gridbazaar.environment.arrays import Bools, Floats, Ints, clipped
from gridbazaar.environment.devices.houses import Houses, cooling_factors, heating_factors
from gridbazaar.environment.devices.renewables import on_walls_w_m2
from gridbazaar.environment.environment import Conditions
from gridbazaar.environment.errors import InputError
from gridbazaar.kernel.answers import Block
from gridbazaar.kernel.cells import Parameter, State
from gridbazaar.kernel.decisions import decision
from gridbazaar.kernel.settings import (
    NonNegativeRange,
    PositiveRange,
    PowerFactor,
    Range,
    kvar_per_kw,
)
from gridbazaar.markets.flexibility import Ahead, Flexibility, Inlet, Lead, Stock, rounds_in_a_day

_OVERSIZE = 1.2
_BALANCE_C = -5.0  # the coldest at which the heat pump is sized to do without its backup
_MILDEST_DESIGN_C = (5.0, 28.0)
_DESIGN_SUN_W_M2 = 340.0  # the mean over four walls on a clear day
_DRIFTS, _HEATING, _COOLING, _SUN, _SETTLING = slice(2), slice(2, 4), slice(4, 6), 6, 7  # of rows


def _monthly(value: Any) -> Any:
    if isinstance(value, list) and len(value) != 12:
        raise ValueError("give one temperature, or a list of 12 from January on")
    return value if isinstance(value, list) else [value] * 12


_MonthlyC = Annotated[list[Annotated[float, Field(ge=-90, le=90)]], BeforeValidator(_monthly)]


class HouseSettings(StoringSettings, SeasonSettings, SiteSettings, DeviceSettings):
    kind: Literal["hvac"]
    building: Literal["house"] = "house"
    """Makes these houses with an air and a mass node, and a heat pump."""
    compressor: Literal["inverter"] = "inverter"
    """A house has no other."""
    setpoint_c: Range = (20.5, 22.5)
    """The middle of the band."""
    band_c: PositiveRange = (1.5, 1.5)
    """How far the air may stray to either side of the setpoint."""
    conductance_kw_per_c: PositiveRange = (0.15, 0.47)
    """From the air to outdoors."""
    ground_kw_per_c: NonNegativeRange = (0.0, 0.0)
    """From the air to the ground, as through a slab. It needs `ground_c`."""
    ground_c: _MonthlyC | None = None
    """The ground's temperature: one number, or one for each month from January."""
    air_kwh_per_c: PositiveRange = (0.26, 0.63)
    """The heat capacity of the air node."""
    capacity_kwh_per_c: PositiveRange = (1.07, 2.55)
    """The heat capacity of the mass node."""
    coupling_kw_per_c: PositiveRange = (2.9, 5.3)
    """Between the two."""
    aperture_m2: NonNegativeRange = (3.0, 7.0)
    """The windows' area times the share of the sun that they let in. A quarter is on each wall."""
    gains_kw: NonNegativeRange = (0.3, 0.6)
    """Heat from people and appliances."""
    cop: PositiveRange = (2.5, 2.5)
    """Of heating, at 8.3 °C outdoors."""
    cooling_cop: PositiveRange = (3.5, 3.5)
    """Of cooling, at 35 °C outdoors."""
    rated_kw: PositiveRange | None = None
    """The heat pump's electric power in heating at 8.3 °C. By default it is sized."""
    backup_kw: NonNegativeRange | None = None
    """The power of the resistance heater. By default it is sized."""
    design_cold_c: float | None = Field(None, ge=-90, le=15)
    """What it is sized for. By default, what 0.4% of the weather file lies under, or 5."""
    design_hot_c: float | None = Field(None, ge=15, le=70)
    """Likewise: what 0.4% of the weather file lies over, or 28."""
    power_factor: PowerFactor = 0.95
    """Lagging."""
    memory_rounds: int = Field(4, ge=1, le=2000)
    """How many prices `recent_prices_per_mwh` keeps, for a bid of your own."""


class House(HVACController, Storing, Sunlit):
    """It draws what it wins, but never past its band. With no award it holds the setpoint."""

    picked_by, settings_class = ("building", "house"), HouseSettings
    sized_by = "rated_kw, backup_kw, design_cold_c and design_hot_c"

    air_kwh_per_c = Parameter(
        "Of a house's air; `capacity_kwh_per_c` is of its mass", settable=POSITIVE
    )
    coupling_kw_per_c = Parameter("Between a house's air and its mass", settable=POSITIVE)
    ground_kw_per_c = Parameter("From a house's air to the ground")
    aperture_m2 = Parameter("Times the sun on its walls, the sun that comes in", settable=(0, 1e6))
    gains_kw = Parameter("Heat from people and appliances", settable=(0, 1e6))
    cooling_cop = Parameter("At 35 °C outdoors; `cop` is of heating at 8.3 °C", settable=POSITIVE)
    backup_kw = Parameter("The resistance heater, beside `rated_kw` at 8.3 °C", settable=(0, 1e6))
    mass_c = State("The temperature of a house's mass at the end of the round", settable=ANY_C)
    heat_kw = State("What a house's unit gave; negative if it cooled")
    sun_kw = State("What came in through a house's windows")

    @decision("lem")
    def bid(self, now: Conditions) -> list[Block]:
        """What holds its band, and then what the heat or the cold that it can store is worth."""
        return self.valued_bid(now)

    @property
    def stock_kwh(self) -> Any:
        return -self.sign * self._houses.stored_kwh(self.indoor_c, self.mass_c)

    def equip(self) -> None:
        Storing.equip(self)
        for key in (
            *("setpoint_c", "band_c", "conductance_kw_per_c", "air_kwh_per_c", "cop", "gains_kw"),
            *("capacity_kwh_per_c", "coupling_kw_per_c", "aperture_m2", "cooling_cop"),
            "ground_kw_per_c",
        ):
            setattr(self, key, self.drawn(key))
        if not self.ground_kw_per_c.any():
            self.notice_unused(("ground_c",), "has no ground_kw_per_c")
        elif self.settings.ground_c is None:
            raise InputError(
                "ground_c: is missing, and ground_kw_per_c needs it. Give one temperature, or one "
                "for each month."
            )
        self.find_site()
        self._size_unit()
        self.initial_c = self.indoor_c = self.mass_c = self.setpoint_c
        self.choose_first_mode(self.indoor_c)
        self.on = True
        self._heard_per_mwh = np.full((self.bus.size, self.settings.memory_rounds), np.nan)
        weather = self.model.environment.weather
        self._season = 1.0 if weather.outdoor_c.mean() < FIRST_CHANGEOVER_C else -1.0
        """Whether the accounts count heat or cold as stored. No decision reads it."""
        if np.isnan(weather.ghi_w_m2).any():
            self.notice("gets no sun, since weather.source has no ghi_w_m2")

    def next_mode(self, now: Conditions) -> Bools:
        """The mode that keeps its band now, or else the one that the coming day is to need."""
        if self.settings.mode != "auto" or self.settings.changeover_c is not None:
            return self._heats(self.heating, now.outdoor_c, now.outdoor_c)
        idle_c, settling_c = self._idle_c(now), self.looked_up(House._settling_in_a_day_c, now)
        going_c = np.where((idle_c < self.min_c) | (idle_c > self.max_c), idle_c, settling_c)
        return np.asarray((going_c < self.min_c) | self.heating & (going_c <= self.max_c))

    def limits_kw(self, now: Conditions) -> tuple[Any, Any]:
        if self.model.under_way:
            return self.least_kw, self.most_kw
        least_kw, _, most_kw = self._bid_powers_kw(now)
        return least_kw, most_kw

    def greatest_kw(self, now: Conditions) -> Any:
        return self._unit(now)[1] + self.backup_kw * self.heating

    def plan_key(self) -> bytes:
        return bytes(self.heating)

    def flexibility(self, ahead: Ahead) -> Flexibility:
        """Its inlets are the heat pump, the backup and, for the planner, cooling."""
        houses, sign = self._houses, self.stock_sign(ahead)
        *conditions, _, settling_c = self._conditions(ahead)
        drift_kwh, drift_c, heat_cop, heat_kw, cool_cop, cool_kw = conditions
        heats, cools = self.modes_allowed(ahead, settling_c)
        gain, on = houses.kwh_per_kw, self._occupied_at(0.0)
        inlets = [
            Inlet(heat_kw * heats * on, heat_cop * gain),
            Inlet(self.backup_kw * heats * on, gain),
            Inlet(cool_kw * cools * on, -cool_cop * gain),
        ]
        if not ahead.true:
            pump = np.where(self.heating, (heat_kw, heat_cop), (cool_kw, cool_cop))
            inlets = [Inlet(pump[0] * on, pump[1] * gain), inlets[1]]
        band_c = np.array([self.min_c, self.max_c]) + np.outer(ANY_C, ~on)
        kwh_per_c = 1 / houses.air_per_stored
        lead = Lead(
            kwh_per_c * houses.lead_c(self.indoor_c, self.mass_c),
            houses.lead_retention,
            kwh_per_c * drift_c,
            kwh_per_c * houses.lead_c_per_kw / gain,
            *kwh_per_c * band_c,
        )
        least_kwh, most_kwh = np.sort(sign * houses.stored_kwh(band_c, band_c), axis=0)
        stock = Stock(
            sign * houses.stored_kwh(self.indoor_c, self.mass_c),
            houses.retention,
            sign * drift_kwh,
            least_kwh,
            most_kwh,
            self._electric_per_kwh,
            kwh_per_c,
            lead,
        )
        ratio = kvar_per_kw(self.settings.power_factor)
        return Flexibility(tuple(inlets), stock, kvar_per_kw=ratio, has_backup=True)

    def act(self, now: Conditions, hours: float) -> tuple[Floats, Floats]:
        """The backup comes on when the heat pump is flat out."""
        power_kw = clipped(self.told_kw(now), 0.0, self._exact_kw[2])
        cop, pump_kw = self._unit(now)
        self.heat_kw = -self.sign * (power_kw + (cop - 1) * np.minimum(power_kw, pump_kw))
        conditions = self.looked_up(House._real_conditions, now)
        self.sun_kw = conditions[_SUN]
        self.indoor_c, self.mass_c = self._houses.after_c(
            self.indoor_c, self.mass_c, conditions[_DRIFTS], self.heat_kw
        )
        return power_kw, power_kw * kvar_per_kw(self.settings.power_factor)

    def stored_kwh(self) -> float:
        return float(self._houses.stored_kwh(self.indoor_c, self.mass_c) @ self._electric_per_kwh)

    @property
    def _electric_per_kwh(self) -> Any:
        return self._season / (self.cop if self._season > 0 else self.cooling_cop)

    @property
    def _houses(self) -> Houses:
        return self.own_rows(self.kept(House._modes))

    def _modes(self, _: Ints) -> Houses:
        nodes = self.air_kwh_per_c, self.capacity_kwh_per_c
        hours = self.model.environment.clock.step_minutes / 60
        loss_kw_per_c = self.conductance_kw_per_c + self.ground_kw_per_c
        return Houses.of(*nodes, loss_kw_per_c, self.coupling_kw_per_c, hours)

    def _conditions(self, ahead: Ahead) -> Floats:
        """Eight tables by round and agent.

        They are the drifts of the slow and the fast mode, the COP and the greatest kW of heating,
        those two of cooling, the sun that comes in, and where the idle house would settle in °C.
        """
        outdoor_c, rated_heat_kw = ahead.weather.outdoor_c, self.rated_kw * self.cop
        (heat_cop, heat), (cool_cop, cool) = heating_factors(outdoor_c), cooling_factors(outdoor_c)
        heat_cop, cool_cop = np.maximum(heat_cop * self.cop, 1.0), cool_cop * self.cooling_cop
        houses, light_w_m2 = self._houses, np.nan_to_num(ahead.weather.ghi_w_m2)
        sun_kw = self.aperture_m2 * on_walls_w_m2(light_w_m2, self.sun(ahead)) / 1000
        grounded = self.ground_kw_per_c / houses.conductance_kw_per_c
        outside_c = outdoor_c + grounded * (self._ground_c(ahead.rounds)[:, None] - outdoor_c)
        settling_c = outside_c + (sun_kw + self.gains_kw) / houses.conductance_kw_per_c
        drift = houses.drift(outside_c, sun_kw, self.gains_kw)
        unit = heat_cop, rated_heat_kw * heat / heat_cop, cool_cop, rated_heat_kw * cool / cool_cop
        return np.array([*drift, *unit, sun_kw, settling_c])

    def _real_conditions(self, rounds: Ints) -> Floats:
        return self._conditions(Ahead.of(self.model.environment, rounds, true=True))

    def _ground_c(self, rounds: Ints) -> Floats:
        """The ground's temperature in the month in which each round starts."""
        clock = self.model.environment.clock
        starts_s = clock.start.timestamp() + clock.utc_offset_s + 60 * clock.step_minutes * rounds
        months = starts_s.astype("datetime64[s]").astype("datetime64[M]").astype(int) % 12
        return np.asarray(np.take(self.settings.ground_c or np.zeros(12), months))

    def _settling_in_a_day_c(self, rounds: Ints) -> Floats:
        day = rounds_in_a_day(environment := self.model.environment)
        longer = Ahead.of(environment, rounds[0] + np.arange(rounds.size + day))
        total_c = self._conditions(longer)[_SETTLING].cumsum(axis=0)
        return np.asarray((total_c[day:] - total_c[:-day]) / day)

    def _unit(self, now: Conditions) -> Floats:
        """The heat pump's COP and its greatest kW, in its mode."""
        conditions = self.looked_up(House._real_conditions, now)
        return np.asarray(np.where(self.heating, conditions[_HEATING], conditions[_COOLING]))

    def _idle_c(self, now: Conditions) -> Floats:
        drift = self.looked_up(House._real_conditions, now)[_DRIFTS]
        return self._houses.after_c(self.indoor_c, self.mass_c, drift, 0.0)[0]

    def _power_kw(self, model: Any, indoor_c: Floats, target_c: Floats, now: Conditions) -> Floats:
        cop, pump_kw = self._unit(now)
        heat_kw = self.sign * (self._idle_c(now) - target_c) / self._houses.air_c_per_kw
        backup_kw = clipped(heat_kw - cop * pump_kw, 0.0, self.backup_kw * self.heating)
        return np.asarray((clipped(heat_kw / cop, 0.0, pump_kw) + backup_kw) * self.on)

    def _occupied_at(self, hour: float) -> Any:
        return self._held_on != 0

    def _why_outside(self, rows: Ints, now: Conditions) -> Ints:
        flat_out = self.power_kw >= self.greatest_kw(now) - 1e-6
        wrong_mode = self.sign * (self.eager_c - self.indoor_c) > 0
        return np.bincount(np.where(flat_out, 0, 2 - wrong_mode)[rows], None, 3)

    def _size_unit(self) -> None:
        """The heat pump alone copes with the hottest design day, and with cold down to the balance
        point. The backup covers the rest of the design cold."""
        settings, (cold_c, hot_c) = self.settings, self.model.environment.weather_source.design_c
        cold_c = (
            min(cold_c, _MILDEST_DESIGN_C[0])
            if settings.design_cold_c is None
            else settings.design_cold_c
        )
        hot_c = settings.design_hot_c or max(hot_c, _MILDEST_DESIGN_C[1])
        balance_c, leak_kw_per_c = max(cold_c, _BALANCE_C), _OVERSIZE * self.conductance_kw_per_c
        gains_kw = _OVERSIZE * (self.gains_kw + self.aperture_m2 * _DESIGN_SUN_W_M2 / 1000)
        months_c, floor_kw_per_c = settings.ground_c or [0.0], _OVERSIZE * self.ground_kw_per_c
        floor_kw = floor_kw_per_c * np.maximum(self.setpoint_c - min(months_c), 0)
        gains_kw += floor_kw_per_c * np.maximum(max(months_c) - self.setpoint_c, 0)
        heat_kw = np.maximum(
            (leak_kw_per_c * (self.setpoint_c - balance_c) + floor_kw)
            / heating_factors(balance_c)[1],
            (leak_kw_per_c * np.maximum(hot_c - self.setpoint_c, 0) + gains_kw)
            / cooling_factors(hot_c)[1],
        )
        self.rated_kw = self.drawn_or("rated_kw", np.maximum(heat_kw, 0.1) / self.cop)
        pump_kw = self.rated_kw * self.cop * heating_factors(cold_c)[1]
        lacking_kw = leak_kw_per_c * (self.setpoint_c - cold_c) + floor_kw - pump_kw
        self.backup_kw = self.drawn_or("backup_kw", np.maximum(lacking_kw, 0.0))
