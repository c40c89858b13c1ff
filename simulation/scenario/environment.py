"""Builds a scenario's environment."""

from functools import cache, partial

import numpy as np
import pandapower as pp

from gridbazaar.environment.clock import DAY_S, Clock
from gridbazaar.environment.environment import Environment
from gridbazaar.environment.errors import InputError, located
from gridbazaar.environment.grid.faults import Network
from gridbazaar.environment.grid.grid import Grid
from gridbazaar.environment.grid.limits import Limits
from gridbazaar.environment.grid.networks import fuse_ideal_lines, lines_between, load_network
from gridbazaar.environment.inputs.ceilings import MOST_BUSES, refuse_above
from gridbazaar.environment.inputs.readers.options import Options
from gridbazaar.environment.inputs.series import load_factors, prices_per_mwh
from gridbazaar.environment.inputs.weather import open_weather
from gridbazaar.kernel.journal import Journal
from gridbazaar.simulation.scenario.schema import FileSettings, GridSettings, Scenario


def build_environment(scenario: Scenario, journal: Journal) -> Environment:
    time, prices, load = scenario.time, scenario.prices, scenario.load
    clock = Clock(time.start, time.rounds, time.step_minutes)
    on_fill = cache(partial(journal.event, "gap_filled"))
    with located("prices.source"):
        wholesale = prices_per_mwh(prices.source, clock, _options(prices), on_fill)
    with located("load.source"):
        shape = load_factors(load.source, clock, _options(load), on_fill)
    with located("weather.source"):
        weather_source = open_weather(scenario.weather.source, _options(scenario.weather), on_fill)
        weather = weather_source(clock)
    if weather.typical_utc_offset_s is not None:
        apart_s = (clock.utc_offset_s - weather.typical_utc_offset_s) % DAY_S
        if (hours := min(apart_s, DAY_S - apart_s) / 3600) > 1:
            journal.event(
                "notice",
                f"the weather station's zone is {hours:g} hours from that of time.start, so its "
                "noon is not the run's noon",
            )
    return Environment(
        clock=clock,
        network=Network(Limits(_build_grid(scenario.grid, journal))),
        weather=weather,
        forecast=weather,
        weather_source=weather_source,
        wholesale_per_mwh=np.array(wholesale),
        forecast_per_mwh=np.array(wholesale),
        load_shape=shape,
        load_scale=scenario.grid.load_scale,
    )


def _options(settings: FileSettings) -> Options:
    return Options(**settings.model_dump(exclude={"source"}))


def _build_grid(settings: GridSettings, journal: Journal) -> Grid:
    with located("grid.source"):
        net = load_network(settings.source, settings.arguments)
        refuse_above(MOST_BUSES, len(net.bus), "buses")
    _adjust(net, settings)
    if fused := fuse_ideal_lines(net):
        lines = ", ".join(map(str, fused))
        journal.event(
            "notice", f"lines {lines} have no impedance, and act as switches with no limit"
        )
    with located("grid.source"):
        grid = Grid(net)
    if (crossed := grid.min_vm_pu > grid.max_vm_pu).any():
        raise InputError(
            f"grid: at bus {grid.buses[crossed][0]}, min_vm_pu is above max_vm_pu. Lower it."
        )
    return grid


def _adjust(net: pp.pandapowerNet, settings: GridSettings) -> None:
    net.load["q_mvar"] *= settings.reactive_scale
    if settings.substation_vm_pu is not None:
        net.ext_grid["vm_pu"] = settings.substation_vm_pu
    if settings.line_limit_a is not None:
        net.line["max_i_ka"] = settings.line_limit_a / 1000
    with located("grid.line_limits_a"):
        for ends, limit_a in settings.line_limits_a.items():
            net.line.loc[lines_between(net, ends), "max_i_ka"] = limit_a / 1000
    if settings.min_vm_pu is not None:
        net.bus["min_vm_pu"] = settings.min_vm_pu
    if settings.max_vm_pu is not None:
        net.bus["max_vm_pu"] = settings.max_vm_pu
    if settings.max_import_mw is not None:
        net.ext_grid["max_p_mw"] = settings.max_import_mw
    if settings.max_export_mw is not None:
        net.ext_grid["min_p_mw"] = 0.0 - settings.max_export_mw
