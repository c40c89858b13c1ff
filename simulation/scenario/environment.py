"""Builds a scenario's environment."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from gridbazaar.environment.arrays import Floats
from gridbazaar.environment.clock import DAY_S, Clock
from gridbazaar.environment.environment import Environment
from gridbazaar.environment.errors import InputError, located
from gridbazaar.environment.grid.grid import Grid
from gridbazaar.environment.grid.limits import Limits
from gridbazaar.environment.grid.network import Network
from gridbazaar.environment.grid.networks import is_opendss
from gridbazaar.environment.grid.phases.network import PhaseNetwork
from gridbazaar.environment.grid.phases.wiring import PhaseGrid
from gridbazaar.environment.inputs.cuts import Reading, cut_series, first_of
from gridbazaar.environment.inputs.readers.options import Options
from gridbazaar.environment.inputs.series import open_series, prices_per_mwh
from gridbazaar.environment.inputs.sources import BUNDLED, PROFILES
from gridbazaar.environment.inputs.weather import open_weather
from gridbazaar.environment.supply_curve import SupplyCurve
from gridbazaar.kernel.flow_tables import declare_flows
from gridbazaar.kernel.journal import Journal
from gridbazaar.markets.lem.protocol import MechanismSettings
from gridbazaar.simulation.scenario.base_case import check_base_case
from gridbazaar.simulation.scenario.feeder import build_feeder, refuse_balanced_markets
from gridbazaar.simulation.scenario.grid import build_grid
from gridbazaar.simulation.scenario.own_loads import Shaper, build_voltage_shares
from gridbazaar.simulation.scenario.schema import PriceSettings, Scenario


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

    def read_prices(key: str, source: float | str, options: Options) -> Floats:
        with located(key):
            if read := open_series("prices", source, options):
                files[key] = cut_series(read, clock)
            return prices_per_mwh(source, clock, options, on_fill, read)

    wholesale = read_prices("prices.source", prices.source, prices.file_options)
    grid: Grid
    if is_opendss(scenario.grid.source):
        refuse_balanced_markets(scenario)
        (grid, notices), profiles = build_feeder(scenario.grid, clock), dict[str, pd.DataFrame]()
    else:
        grid, profiles, notices = build_grid(scenario.grid)
    for notice in notices:
        journal.event("notice", notice)
    export = np.full(clock.rounds, np.nan)
    if prices.export is not None:
        export = read_prices("prices.export", prices.export, _export_options(prices))
    steps = tuple((step.above_mw, step.add_per_mwh) for step in prices.steps)
    _require_a_market_for_the_curve(scenario, journal)
    with located("load.source"):
        shaper = Shaper(scenario, grid, clock, journal)
        own, shape, read = shaper.own_loads(profiles, scenario.load.file_options, on_fill)
        files |= {"load.source": cut_series(read, clock)} if read else {}
    with located("weather.source"):
        weather_source = open_weather(
            scenario.weather.source, scenario.weather.file_options, on_fill
        )
        weather = weather_source(clock)
    if weather_source.samples and scenario.weather.source not in BUNDLED["weather"]:
        files["weather.source"] = weather_source.samples
    for key, reading in files.items():
        for notice in first_of(reading).notices:
            journal.event("notice", f"{key}: {notice}")
    for name, unit in (("prices", prices.unit), ("weather", scenario.weather.unit)):
        if unit and not any(key.startswith(f"{name}.") for key in files):
            journal.event("notice", f"{name}.unit is not used, since it only applies to a file")
    if weather.typical_utc_offset_s is not None:
        apart_s = (clock.utc_offset_s - weather.typical_utc_offset_s) % DAY_S
        if (hours := min(apart_s, DAY_S - apart_s) / 3600) > 1:
            journal.event(
                "notice",
                f"the weather station's zone is {hours:g} hours from that of time.start, so its "
                "noon is not the run's noon",
            )
    with located("grid.source"):
        network = (PhaseNetwork if isinstance(grid, PhaseGrid) else Network)(Limits(grid))
        voltage_shares = build_voltage_shares(grid)
    environment = Environment(
        clock=clock,
        network=network,
        weather=weather,
        forecast=weather,
        weather_source=weather_source,
        wholesale_per_mwh=np.array(wholesale),
        forecast_per_mwh=np.array(wholesale),
        export_per_mwh=np.array(export),
        supply_shape=SupplyCurve(0.0, np.nan, prices.slope_per_mwh_per_mw, steps),
        load_shape=shape,
        load_scale=scenario.grid.load_scale,
        own=own,
        voltage_shares=voltage_shares,
        files=files,
    )
    check_base_case(environment, journal)
    declare_flows(journal, network)
    return environment


def _export_options(prices: PriceSettings) -> Options:
    """`location` picks from the file of `source`, if there is one."""
    own = isinstance(prices.source, str) and prices.source not in (prices.export, *PROFILES)
    location = None if own else prices.location
    return replace(prices.file_options, column=prices.export_column, location=location)


def _require_a_market_for_the_curve(scenario: Scenario, journal: Journal) -> None:
    """`lem` clears and pays on the curve, and beside it `p2p` trades at its prices."""
    prices, kinds = scenario.prices, {n: table.kind for n, table in scenario.markets.items()}
    shaping = [key for key in ("slope_per_mwh_per_mw", "steps") if getattr(prices, key)]
    if not (keys := ["export"] * (prices.export is not None) + shaping):
        return
    key = f"prices.{keys[0]}"
    has_lem = any(isinstance(each, MechanismSettings) for each in scenario.markets.values())
    for name, kind in kinds.items():
        if has_lem and kind in ("dayahead", "microgrid", "hubs"):
            journal.event(
                "notice", f"markets.{name} buys a day ahead at one price; {key} counts in real time"
            )
        elif not has_lem and ":" not in kind:
            raise InputError(
                f"{key}: markets.{name} trades with the main grid at one price, whatever the "
                'import. Remove this key, or add a market of kind "lem".'
            )
    if not has_lem:
        journal.event(
            "notice",
            f"{key} counts only in a market that is an Auction or reads now.supply_curve"
            if kinds
            else f"{key} has no effect, since there is no market",
        )
