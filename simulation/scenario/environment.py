"""Builds a scenario's environment."""

from dataclasses import dataclass, field

import numpy as np

from gridbazaar.environment.clock import DAY_S, Clock
from gridbazaar.environment.environment import Environment
from gridbazaar.environment.errors import located
from gridbazaar.environment.grid.limits import Limits
from gridbazaar.environment.grid.network import Network
from gridbazaar.environment.inputs.cuts import Reading, cut_series, first_of
from gridbazaar.environment.inputs.readers.options import Options
from gridbazaar.environment.inputs.series import open_series, prices_per_mwh
from gridbazaar.environment.inputs.sources import BUNDLED
from gridbazaar.environment.inputs.weather import open_weather
from gridbazaar.kernel.flow_tables import declare_flows
from gridbazaar.kernel.journal import Journal
from gridbazaar.simulation.scenario.base_case import check_base_case
from gridbazaar.simulation.scenario.grid import build_grid
from gridbazaar.simulation.scenario.own_loads import Shaper, build_voltage_shares
from gridbazaar.simulation.scenario.schema import FileSettings, Scenario


@dataclass
class _Fills:
    """Records each filled gap once, however often its rounds are asked for."""

    journal: Journal
    told: set[str] = field(default_factory=set)

    def __call__(self, detail: str) -> None:
        if detail not in self.told:
            self.told.add(detail)
            self.journal.event("gap_filled", detail)


def build_environment(scenario: Scenario, journal: Journal) -> Environment:
    time, prices = scenario.time, scenario.prices
    clock = Clock(time.start, time.rounds, time.step_minutes, time.day_starts_hour)
    on_fill, files = _Fills(journal), dict[str, Reading]()
    with located("prices.source"):
        read = open_series("prices", prices.source, _options(prices))
        wholesale = prices_per_mwh(prices.source, clock, _options(prices), on_fill, read)
        files |= {"prices": cut_series(read, clock)} if read else {}
    grid, profiles = build_grid(scenario.grid, journal)
    with located("load.source"):
        shaper = Shaper(scenario, grid, clock, journal)
        own, shape, read = shaper.own_loads(profiles, _options(scenario.load), on_fill)
        files |= {"load": cut_series(read, clock)} if read else {}
    with located("weather.source"):
        weather_source = open_weather(scenario.weather.source, _options(scenario.weather), on_fill)
        weather = weather_source(clock)
    if weather_source.samples and scenario.weather.source not in BUNDLED["weather"]:
        files["weather"] = weather_source.samples
    for section, reading in files.items():
        for notice in first_of(reading).notices:
            journal.event("notice", f"{section}.source: {notice}")
    if weather.typical_utc_offset_s is not None:
        apart_s = (clock.utc_offset_s - weather.typical_utc_offset_s) % DAY_S
        if (hours := min(apart_s, DAY_S - apart_s) / 3600) > 1:
            journal.event(
                "notice",
                f"the weather station's zone is {hours:g} hours from that of time.start, so its "
                "noon is not the run's noon",
            )
    with located("grid.source"):
        network, voltage_shares = Network(Limits(grid)), build_voltage_shares(grid)
    environment = Environment(
        clock=clock,
        network=network,
        weather=weather,
        forecast=weather,
        weather_source=weather_source,
        wholesale_per_mwh=np.array(wholesale),
        forecast_per_mwh=np.array(wholesale),
        load_shape=shape,
        load_scale=scenario.grid.load_scale,
        own=own,
        voltage_shares=voltage_shares,
        files=files,
    )
    check_base_case(environment, journal)
    declare_flows(journal, network)
    return environment


def _options(settings: FileSettings) -> Options:
    return Options(**settings.model_dump(exclude={"source"}))
