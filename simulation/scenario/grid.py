"""The scenario's `[grid]` table, and the grid that it describes."""

from collections.abc import Iterator
from contextlib import contextmanager

import pandapower as pp
import pandas as pd
from pydantic import Field, PositiveFloat

from gridbazaar.environment.errors import InputError, located
from gridbazaar.environment.grid.balanced import TABLE_OF_KIND, as_grid
from gridbazaar.environment.grid.grid import Grid
from gridbazaar.environment.grid.networks import lines_between, load_network, pandapower_network
from gridbazaar.environment.grid.preparation import listed, prepare
from gridbazaar.environment.inputs.ceilings import MOST_BUSES, refuse_above
from gridbazaar.environment.inputs.memory import remembered
from gridbazaar.kernel.settings import Settings


class GridSettings(Settings):
    source: str
    """A pandapower, MATPOWER or OpenDSS file, `tpc84`, `ieee33`, `lv100`, `hillside`,
    `simbench:CODE`, or a name in `pandapower.networks`."""
    arguments: dict[str, bool | int | float | str] = {}
    """For a function of `pandapower.networks`, such as `{ with_der = "pv_wind" }`."""
    load_scale: float = Field(1.0, ge=0)
    """Multiplies the network's own loads, on top of the load shape."""
    reactive_scale: float = Field(1.0, ge=0)
    """Multiplies their reactive power once more."""
    substation_vm_pu: PositiveFloat | None = None
    """Replaces each substation's voltage."""
    line_limit_a: PositiveFloat | None = None
    """Replaces the rating of every line."""
    line_limits_a: dict[str, PositiveFloat] = {}
    """Ratings of single lines, by their buses: `{ "65-66" = 150 }`."""
    max_loading_percent: PositiveFloat | None = None
    """Replaces the share of its rating that each line, transformer and switch may carry."""
    min_vm_pu: PositiveFloat | None = None
    """Replaces every bus's lower voltage limit."""
    max_vm_pu: PositiveFloat | None = None
    """Replaces every bus's upper voltage limit."""
    max_import_mw: float | None = Field(None, ge=0)
    """Replaces each substation's `max_p_mw`."""
    max_export_mw: float | None = Field(None, ge=0)
    """Replaces each substation's `min_p_mw`, with the sign turned."""
    max_import_mvar: float | None = Field(None, ge=0)
    """Replaces each substation's `max_q_mvar`."""
    max_export_mvar: float | None = Field(None, ge=0)
    """Replaces each substation's `min_q_mvar`, with the sign turned."""

    @property
    def exchange_limits(self) -> dict[str, float]:
        """Those that are given, under pandapower's names and with its signs."""
        imports = {"max_p_mw": self.max_import_mw, "max_q_mvar": self.max_import_mvar}
        exports = {"min_p_mw": self.max_export_mw, "min_q_mvar": self.max_export_mvar}
        return {name: limit for name, limit in imports.items() if limit is not None} | {
            name: 0.0 - limit for name, limit in exports.items() if limit is not None
        }


@remembered
def build_grid(settings: GridSettings) -> tuple[Grid, dict[str, pd.DataFrame], list[str]]:
    """Also returns the network's own profiles, which a run folder does not keep, and notices."""
    with located("grid.source"):
        net = load_network(settings.source, settings.arguments)
        refuse_above(MOST_BUSES, len(net.bus), "buses")
    profiles = net.pop("profiles", None)
    with _naming_a_missing_column(net):
        if settings.substation_vm_pu is not None:
            net.ext_grid["vm_pu"] = settings.substation_vm_pu
            net.gen.loc[net.gen.slack.eq(True), "vm_pu"] = settings.substation_vm_pu
        with located("grid.source"):
            notices = prepare(net)
        _adjust(net, settings)
        with located("grid.source"):
            grid = as_grid(net)
    if settings.arguments and not pandapower_network(settings.source):
        notices.append("grid.arguments are not used: only pandapower.networks' functions take any")
    if grid.dead.any():
        notices.append(
            f"buses {listed(grid.buses[grid.dead])} are cut off from the substation, so their "
            "loads are unserved and their generators idle"
        )
    if (crossed := grid.min_vm_pu > grid.max_vm_pu).any():
        raise InputError(
            f"grid: at bus {grid.buses[crossed][0]}, min_vm_pu is above max_vm_pu. Lower it."
        )
    return grid, profiles if isinstance(profiles, dict) else {}, notices


@contextmanager
def _naming_a_missing_column(net: pp.pandapowerNet) -> Iterator[None]:
    """Which columns are needed depends on the network, so a lack is told once it is met."""
    try:
        yield
    except (AttributeError, KeyError) as error:
        for name, usual in pp.create_empty_network().items():
            if isinstance(usual, pd.DataFrame) and not name.startswith(("_", "res_")):
                for column in usual.columns.difference(net[name].columns):
                    if f"'{column}'" in str(error):
                        raise InputError(
                            f"grid.source: the table {name} has no column '{column}'. Restore "
                            "it under that name, in the table's first row."
                        ) from None
        raise


def _adjust(net: pp.pandapowerNet, settings: GridSettings) -> None:
    net.load["q_mvar"] *= settings.reactive_scale
    if settings.max_loading_percent is not None:
        for table in TABLE_OF_KIND.values():
            net[table]["max_loading_percent"] = settings.max_loading_percent
    if settings.line_limit_a is not None:
        net.line["max_i_ka"] = settings.line_limit_a / 1000
    with located("grid.line_limits_a"):
        for ends, limit_a in settings.line_limits_a.items():
            net.line.loc[lines_between(net, ends), "max_i_ka"] = limit_a / 1000
    if settings.min_vm_pu is not None:
        net.bus["min_vm_pu"] = settings.min_vm_pu
    if settings.max_vm_pu is not None:
        net.bus["max_vm_pu"] = settings.max_vm_pu
    for name, limit in settings.exchange_limits.items():
        net.ext_grid[name] = limit
