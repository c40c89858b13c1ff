"""What the network's own loads and generators follow: one shape, or a profile each."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from gridbazaar.environment.arrays import Floats
from gridbazaar.environment.clock import Clock
from gridbazaar.environment.errors import InputError, located
from gridbazaar.environment.grid.elements import voltage_shares
from gridbazaar.environment.grid.grid import Elements, Grid, column
from gridbazaar.environment.grid.networks import SIMBENCH
from gridbazaar.environment.grid.phases.feeder import Feeder
from gridbazaar.environment.grid.phases.wiring import PhaseGrid
from gridbazaar.environment.grid.preparation import listed
from gridbazaar.environment.grid.profiles import (
    SIMBENCH_YEAR,
    LoadNames,
    Named,
    is_near_germany,
    simbench_names,
    simbench_series,
)
from gridbazaar.environment.inputs.readers.options import Options
from gridbazaar.environment.inputs.readers.series_files import Series
from gridbazaar.environment.inputs.series import Notify, load_factors, open_series, over_rounds
from gridbazaar.environment.own_loads import (
    BusShares,
    OwnLoads,
    Profiles,
    ScriptShares,
    VoltageShares,
)
from gridbazaar.kernel.journal import Journal
from gridbazaar.simulation.scenario.schema import OWN_PROFILES, OWN_SHAPES, Scenario


@dataclass(frozen=True)
class Shaper:
    scenario: Scenario
    grid: Grid
    clock: Clock
    journal: Journal

    def own_loads(
        self, tables: dict[str, pd.DataFrame], options: Options, on_fill: Notify
    ) -> tuple[dict[str, OwnLoads], Floats, tuple[Series, ...]]:
        """By population; the load shape; and what was read from a file.

        `tables` are the profiles that came with the network.
        """
        source, elements = self.scenario.load.source, self.grid.elements
        if isinstance(self.grid, PhaseGrid):
            profiles, find = self._from_script(self.grid.net), LoadNames(self.grid.loads())
        else:
            profiles, find = self._from_simbench(tables), LoadNames(self.grid.net.load)
        read = open_series("load", source, options, partial(_is_wide, find))
        if len(read) > 1 and "load" in elements:
            with located(str(source)):
                _is_wide(find, [each.name for each in read])
                columns = {each.name: self._shape(each, options, on_fill) for each in read}
                profiles["load"] = self._profiles(self._headers(columns, find), columns)
        elif read and "load" in elements and not options.column:
            header, count = read[0].name, len(elements["load"].index)
            if not header.isdigit() and 0 < len(find(header)) < count:  # pandas heads a Series 0
                self._notice(
                    f"load.source gives only the column '{header}', so it shapes every load, and "
                    "not just what it names"
                )
        shape = np.ones(self.clock.rounds)
        if "load" in profiles:
            profiles["load"], shape = _about_their_mean(profiles["load"], elements["load"])
        elif source not in (OWN_PROFILES, OWN_SHAPES):
            shape = load_factors(source, self.clock, options, on_fill, read)
        own = {n: OwnLoads(e, profiles.get(n), is_shaped=n == "load") for n, e in elements.items()}
        return own, shape, read

    def _from_script(self, feeder: Feeder) -> dict[str, Profiles]:
        source, profiles = self.scenario.load.source, dict[str, Profiles]()
        if source == OWN_PROFILES:
            raise InputError(f'an OpenDSS feeder has no SimBench profiles. Give "{OWN_SHAPES}".')
        if not isinstance(source, str):
            if feeder.shapes:
                self._notice("load.source is a number, so none of the script's shapes is followed")
            return profiles
        for name, elements in self.grid.elements.items():
            shapes = [feeder.customers[i].shapes for i in elements.index]
            used = {key: feeder.shapes[key] for pair in shapes for key in pair if key}
            if used and (name != "load" or source == OWN_SHAPES):
                profiles[name] = self._profiles(
                    ([p for p, _ in shapes], [q for _, q in shapes]), used
                )
        return profiles

    def _from_simbench(self, tables: dict[str, pd.DataFrame]) -> dict[str, Profiles]:
        source, clock, profiles = self.scenario.load.source, self.clock, dict[str, Profiles]()
        if source == OWN_SHAPES:
            raise InputError("only an OpenDSS feeder has load shapes. Give a file or a number.")
        if source == OWN_PROFILES:
            if not tables:
                raise InputError(
                    'the network has no SimBench profiles. Set grid.source to "simbench:CODE".'
                )
        elif not self.scenario.grid.source.startswith(SIMBENCH):
            return profiles
        elif not isinstance(source, str):
            self._notice("load.source is a number, so no SimBench profile is followed")
            return profiles
        for name, elements in self.grid.elements.items():
            if name != "load" or source == OWN_PROFILES:
                names = simbench_names(self.grid.net, name, elements)
                used = {each for side in names for each in side if each}
                profiles[name] = self._profiles(names, simbench_series(tables, name, used, clock))
        if {clock.start.year, clock.time(clock.rounds - 1).year} != {SIMBENCH_YEAR}:
            self._notice(
                f"SimBench's profiles are of {SIMBENCH_YEAR}, so the run takes the same dates from "
                "that year, whatever their weekdays"
            )
        if not is_near_germany(clock):
            self._notice("SimBench's German clock times are taken as those of time.start's zone")
        return profiles

    def _shape(self, column: Series, options: Options, on_fill: Notify) -> Floats:
        with located(f"column '{column.name}'"):
            values = over_rounds(column, self.clock, options.fill_gaps, on_fill)
            if column.peak <= 0 and values.any():
                raise InputError("is never positive, so it has no peak. Turn its sign.")
        return values / (column.peak or 1.0)

    def _headers(self, columns: Mapping[str, Floats], find: LoadNames) -> Named:
        header_of: dict[int, str] = {}
        for header in columns:
            for index in find(header):
                if header_of.setdefault(index, header) != header:
                    raise InputError(
                        f"the columns '{header_of[index]}' and '{header}' both name load {index}. "
                        "Remove one."
                    )
        loads = self.grid.elements["load"]
        which = list(zip(loads.table.tolist(), loads.index.tolist(), strict=True))
        names = [header_of.get(index) if table == "load" else None for table, index in which]
        if left := [f"{t} {i}" for (t, i), name in zip(which, names, strict=True) if name is None]:
            self._notice(f"load.source has no column for {listed(left)}: these stay constant")
        if idle := sorted(columns.keys() - set(names)):
            self._notice(
                f"the columns {listed(idle)} of load.source have no effect, since their loads are "
                "out of service or draw nothing in the network"
            )
        return names, names

    def _profiles(self, names: Named, series: Mapping[str, Floats]) -> Profiles:
        """An element with no name follows the first profile, which is 1 throughout."""
        place = {name: i for i, name in enumerate([None, *sorted(series)])}
        factors = [np.ones(self.clock.rounds), *(series[name] for name in sorted(series))]
        active, reactive = (np.array([place[name] for name in side]) for side in names)
        return Profiles(np.column_stack(factors), active, reactive)

    def _notice(self, words: str) -> None:
        self.journal.event("notice", words)


def build_voltage_shares(grid: Grid) -> VoltageShares | None:
    if isinstance(grid, PhaseGrid):
        return ScriptShares()
    loads = grid.net.load
    if not any(column(loads, name, 0).any() for name in loads if str(name).startswith("const_")):
        return None
    shares = voltage_shares(grid.net)
    shares = shares[shares.index.isin(grid.buses[~grid.dead])]
    if not shares.to_numpy().any():
        return None
    by_node = shares.set_axis(grid.node_of_bus[grid.positions(shares.index.to_numpy(int))])
    by_node = by_node[~by_node.index.duplicated(keep="last")]
    by_bus = by_node.reindex(grid.node_of_bus, fill_value=0).to_numpy(complex).T * ~grid.dead
    return BusShares(*by_bus)


def _is_wide(find: LoadNames, headers: list[str]) -> bool:
    strangers = [header for header in headers if not find(header)] if headers[1:] else headers
    if len(headers) - len(strangers) < 2:
        return False
    if strangers:
        raise InputError(
            f"the column '{strangers[0]}' names no load of the network, as the others do. Head it "
            "with a load's name or index, or with a bus like 'bus 7', or remove it."
        )
    if twice := [header for header, count in Counter(headers).items() if count > 1]:
        raise InputError(f"has two columns headed '{twice[0]}'. Remove one.")
    return True


def _about_their_mean(profiles: Profiles, loads: Elements) -> tuple[Profiles, Floats]:
    """Split the loads' profiles into a load shape, which is their mean by size, and the rest."""
    sizes = np.abs(loads.drawn_mva)
    weights = np.bincount(profiles.active, sizes, profiles.factors.shape[1])
    shape = np.abs(profiles.factors) @ weights / weights.sum()
    relative = profiles.factors / np.where(shape > 0, shape, 1.0)[:, None]
    return Profiles(relative, profiles.active, profiles.reactive), shape
