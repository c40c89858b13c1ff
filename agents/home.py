"""A home: one meter and one bill, for its base load and the devices that it owns."""

from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field
from scipy import sparse
from scipy.special import ndtri

from gridbazaar.agents.device_file import DeviceSettings
from gridbazaar.agents.file_settings import SeriesSettings
from gridbazaar.agents.load import FirmLoad
from gridbazaar.agents.placing import Sampled
from gridbazaar.agents.pv import PV
from gridbazaar.agents.storing import Storing
from gridbazaar.environment.arrays import Floats, Ints, Phasors, sum_by
from gridbazaar.environment.clock import Day
from gridbazaar.environment.environment import Conditions
from gridbazaar.environment.errors import InputError, located
from gridbazaar.environment.inputs.cuts import cut_series, is_cut, read_series_cut
from gridbazaar.environment.inputs.readers.series_files import read_columns
from gridbazaar.environment.inputs.series import over_rounds
from gridbazaar.kernel.answers import Numbers
from gridbazaar.kernel.cells import Cell, State
from gridbazaar.kernel.decisions import decision
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.settings import AT_LOADS, PositiveRange, PowerFactor, with_kvar
from gridbazaar.markets.flexibility import Ahead, Flexibility, rounds_in_a_day
from gridbazaar.markets.roles import Trader

SYNTHETIC = "synthetic"
DEVICES = ("hvac", "ev", "battery", "water_heater", "pv")

# Synthetic: a household's mean power in each hour from midnight, and its scatter between rounds.
_SHAPE = np.array(
    (6, 5, 4, 4, 4, 5, 8, 11, 11, 10, 10, 11, 12, 11, 10, 10, 11, 15, 18, 19, 17, 15, 12, 8)
)
_SCATTER = 0.6
_NOISE_ROUNDS = 96
_MOST_LIKELY_KW = 50.0


class HomeSettings(SeriesSettings, DeviceSettings):
    kind: Literal["home"]
    profiles: str | None = None
    """Its base load: a file of kW with a column for each home, reused in turn, or `synthetic`. By
    default it is the load that it replaces, or with none `synthetic`."""
    unit: str | None = None
    """The unit of that file, such as "W" or "kWh", in place of what it says. With neither, kW."""
    annual_kwh: PositiveRange = (2500.0, 4500.0)
    """The size of a `synthetic` base load."""
    power_factor: PowerFactor = 0.97
    """Of a base load from `profiles`; lagging."""
    ownership_seed: int | None = Field(None, ge=0, lt=2**63)
    """Draws which homes have which devices. By default it is the run's `seed`."""
    hvac: dict[str, Any] | None = None
    """The `share` of the homes that have one, and any keys of that kind. It is a `house`."""
    ev: dict[str, Any] | None = None
    """Likewise."""
    battery: dict[str, Any] | None = None
    """Likewise."""
    water_heater: dict[str, Any] | None = None
    """Likewise."""
    pv: dict[str, Any] | None = None
    """Likewise."""

    @property
    def replaces_loads(self) -> bool:
        return isinstance(self.buses, str) and self.file is None


class Home(FirmLoad, Sampled):
    """Its devices bid for themselves. Its own `power_kw` is its base load alone."""

    kind, settings_class, flags, owns_devices = "home", HomeSettings, DEVICES, True

    meter_kw = State("Its base load and its devices together")
    _size = Cell("The mean kW of a synthetic base load")

    @decision("lem")
    def demand(self, now: Conditions) -> Any:
        """The kW of its base load, which it draws whatever the price."""
        return self.looked_up(Home._base_kva, now).real

    @property
    def devices(self) -> list[Trader]:
        """The devices that this home owns."""
        owned = (each for each in self.model.having(Trader) if each.owned)
        found = (p.agents[row] for p in owned for row in np.flatnonzero(p.owner == self.address))
        return [each for each in found if each.address not in self.model.leaving]

    def remove(self) -> None:
        """Its devices leave with it."""
        for each in self.devices:
            each.remove()
        super().remove()

    @property
    def follows_price(self) -> Any:
        return np.ones(self.bus.size, dtype=bool)

    def equip(self) -> None:
        profiles, environment = self.settings.profiles, self.model.environment
        self._profiles_kw: Floats | None = None
        self._follows_load = profiles is None and self.population.places.key == AT_LOADS
        if self._follows_load:
            self._take_over_loads()
        elif profiles in (None, SYNTHETIC):
            self._size = self.drawn("annual_kwh") / 8760
            self.notice("has a synthetic base load")
        else:
            with located("profiles"), located(profiles):
                self._read_profiles(Path(profiles))
        if self._profiles_kw is None:
            self.notice_unused(("unit", *SeriesSettings.model_fields), "reads no `profiles`")
        if self._follows_load:
            self.notice_unused(("annual_kwh", "power_factor"), "draws the load that it replaces")
        elif self._profiles_kw is not None:
            self.notice_unused(("annual_kwh",), "follows its `profiles`")
        if self.population.places.key == AT_LOADS and environment.voltage_shares:
            self.notice("draws the same at any voltage, unlike the loads that it replaces")

    def begin_round(self, now: Conditions) -> None:
        super().begin_round(now)
        usual_kva, kw = self.looked_up(Home._base_kva, now), self.decide("demand", now, Numbers())
        share = np.divide(kw, usual_kva.real, out=np.ones(kw.size), where=usual_kva.real != 0)
        self._wanted_kva = kw + 1j * share * usual_kva.imag

    def send_bid(self, post: Post, to: int) -> None:
        self.report_demand(post, to)

    def flexibility(self, ahead: Ahead) -> Flexibility:
        return Flexibility(fixed_kva=self._base_kva(ahead.rounds))

    def forecast_kva(self, day: Day) -> Phasors:
        """A load that it has replaced is known ahead. It expects any other base load to repeat the
        day before, and on the first day to stay as it was in the first round."""
        rounds = day.first_round + np.arange(day.slots)
        if not self._follows_load:
            rounds = (rounds - rounds_in_a_day(self.model.environment)).clip(min=0)
        by_slot_kva = self._base_kva(rounds).T
        return np.array([day.by_hour(kva.real) + 1j * day.by_hour(kva.imag) for kva in by_slot_kva])

    def unbilled_kwh(self, hours: float) -> Any:
        return self._read_meter() * hours - self.billed_kwh

    def end_round(self, now: Conditions) -> None:
        self.meter_kw, wiring = self._read_meter(), self._wiring()
        load_kw = self.meter_kw.copy()
        for each, mine, homes in wiring:
            if isinstance(each, PV):
                load_kw -= sum_by(homes, each.power_kw[mine], load_kw.size)
        for each, mine, homes in wiring:
            if isinstance(each, Storing):
                each.rest_kw[mine] = load_kw[homes] - each.power_kw[mine]

    def expected_pv_kw(self, rounds: Ints) -> Floats:
        """By round and home, what its PV is forecast to give."""
        total_kw = np.zeros((self.bus.size, rounds.size))
        for each, mine, homes in self._wiring():
            if isinstance(each, PV):
                np.add.at(total_kw, homes, each.expected_kw(rounds).T[mine])
        return total_kw.T

    def _wiring(self) -> list[tuple[Trader, Any, Ints]]:
        """For each population of owned devices: the devices, a mask of those that these homes own,
        and the row of each one's home."""
        return self.kept(Home._trace_wiring, range(0), self.model.edits)

    def _trace_wiring(self, _: Ints) -> list[tuple[Trader, Any, Ints]]:
        owned = ((e, self.holds(e.owner)) for e in self.model.playing(Trader) if e.population.owned)
        return [(each, mine, self.rows(each.owner[mine])) for each, mine in owned]

    def _read_meter(self) -> Floats:
        parts = (
            sum_by(at, each.power_kw[mine], self.bus.size) for each, mine, at in self._wiring()
        )
        return np.asarray(sum(parts, self.power_kw))

    def _base_kva(self, rounds: Ints) -> Phasors:
        environment = self.model.environment
        if self._follows_load:
            if (own := environment.own.get("load")) is None:
                return np.zeros((rounds.size, self.bus.size), dtype=complex)
            last = environment.clock.rounds - 1
            each = map(environment.conditions, rounds.clip(max=last).tolist())
            loads_mva = np.array([now.load_factor * own.by_element_mva(now.round) for now in each])
            return np.asarray(1000 * (loads_mva @ self._parts)[:, self.serial])
        if (profiles_kw := self._profiles_kw) is None:
            return with_kvar(self._synthetic_kw(rounds), self.settings.power_factor)
        by_round_kw = profiles_kw.take(rounds, axis=0, mode="clip")
        return with_kvar(by_round_kw.take(self.serial, 1, mode="wrap"), self.settings.power_factor)

    def _take_over_loads(self) -> None:
        """Each home takes one load. Where a bus has more or fewer loads than homes, its homes share
        all its load evenly."""
        if (own := self.model.environment.own.get("load")) is None:
            return
        self._parts = sparse.lil_array((own.elements.bus.size, self.bus.size))
        loads_at, homes_at = (
            pd.Series(buses).groupby(buses).indices for buses in (own.elements.bus, self.bus)
        )
        for bus in loads_at.keys() & homes_at.keys():
            loads, homes = loads_at[bus], homes_at[bus]
            if loads.size == homes.size:
                self._parts[loads, homes] = 1.0
            else:
                self._parts[np.ix_(loads, homes)] = 1 / homes.size
        self._parts = self._parts.tocsc()

    def _synthetic_kw(self, rounds: Ints) -> Floats:
        blocks, places = np.divmod(rounds, _NOISE_ROUNDS)
        each = range(blocks[0], blocks[-1] + 1)
        luck = np.array([self.draw_rows(_NOISE_ROUNDS, "base load", block) for block in each])
        noise = np.exp(_SCATTER * ndtri(luck[blocks - blocks[0], :, places]) - _SCATTER**2 / 2)
        middles_h = (self.hours_at(rounds) + self.hours_at(rounds + 1)) / 2
        shape = np.interp(middles_h, np.arange(24) + 0.5, _SHAPE / _SHAPE.mean(), period=24)
        return np.asarray(shape[:, None] * self._size * noise)

    def _read_profiles(self, path: Path) -> None:
        if not path.is_file():
            raise InputError(f'there is no such file. Give one, or "{SYNTHETIC}".')
        environment, options = self.model.environment, self.settings.file_options
        read = (
            read_series_cut(path)
            if is_cut(path)
            else read_columns(path, "profile", options, lambda names: True)
        )
        if options.unit and read[0].unit is None:
            raise InputError(f'`unit` is "{options.unit}". Give one like "W", "kW" or "kWh".')
        columns, filled = [], environment.weather_source.on_fill
        for each in read:
            with located(f"column '{each.name}'"):
                columns.append(over_rounds(each, environment.clock, options.fill_gaps, filled))
        self._profiles_kw = np.column_stack(columns)
        name = self.population.name
        environment.files[f"agents.{name}.profiles"] = cut_series(read, environment.clock)
        named = ", ".join(each.name for each in read) if len(read) < 6 else ""
        named = named or f"{read[0].name} to {read[-1].name}"
        self.notice(f"takes its base load in turn from {len(read)} of its file's columns: {named}")
        for words in read[0].notices:
            self.notice(f"profiles: {words}")
        if (mean_kw := self._profiles_kw.mean()) > _MOST_LIKELY_KW and read[0].unit is None:
            self.notice(
                f"has a mean base load of {mean_kw:.0f} kW: if its file is in W, set `unit`"
            )
