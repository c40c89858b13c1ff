"""Pandapower, solving recorded loads with none of the simulation's own power-flow code."""

import warnings
from contextlib import suppress
from typing import Any

import networkx as nx
import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.topology import create_nxgraph

from gridbazaar.analysis.audit.rows import RoundRows
from gridbazaar.analysis.folder import RunFolder
from gridbazaar.analysis.roster import changes
from gridbazaar.environment.arrays import Floats, Ints
from gridbazaar.environment.errors import located
from gridbazaar.environment.grid.balanced import TABLE_OF_KIND
from gridbazaar.environment.grid.elements import POWER_COLUMNS
from gridbazaar.environment.grid.grid import DEFAULT_VM_PU, column
from gridbazaar.environment.grid.networks import load_network
from gridbazaar.environment.grid.preparation import keep_model_options
from gridbazaar.environment.grid.switches import editable, open_at_an_end
from gridbazaar.simulation.store.folder import NETWORK

_MOST_PASSES = 50  # over loads that depend on their voltage
_SET_BY_ROUND = (
    ("line", "in_service"),
    ("switch", "closed"),
    ("trafo", "tap_pos"),
    ("trafo3w", "tap_pos"),
    ("ext_grid", "vm_pu"),
)


def run_pandapower(net: pp.pandapowerNet, tolerance_mva: float = 1e-9, **options: Any) -> None:
    """`runpp`, also where a line has no reactance or next to no impedance."""
    options = {"numba": False, "max_iteration": 50, **options}
    with warnings.catch_warnings(action="ignore"):
        # Its usual start is a DC flow, which a line with no reactance does not have.
        if (net.line.in_service & (net.line.x_ohm_per_km == 0)).any():
            reactance = net.line.x_ohm_per_km.copy()
            net.line["x_ohm_per_km"] = reactance.where(reactance != 0, net.line.r_ohm_per_km)
            pp.rundcpp(net, numba=False)
            net.line["x_ohm_per_km"] = reactance
            options |= {"init_va_degree": net.res_bus.va_degree.fillna(0), "init_vm_pu": "flat"}
        pp.runpp(net, tolerance_mva=tolerance_mva, **options)


def least_tolerance(net: pp.pandapowerNet) -> float:
    """What `runpp` can reach, since its mismatch is rounded like its largest admittance."""
    net = editable(net)
    with warnings.catch_warnings(action="ignore"):
        pp.runpp(net, numba=False, init="flat", tolerance_mva=np.inf)
    return max(1e-9, _rounding(net))


def _rounding(net: pp.pandapowerNet) -> float:
    return 4e-15 * float(np.abs(net._ppc["internal"]["Ybus"].data).max())


class Referee:
    """Its network has one load on each bus. Generators only hold their voltages."""

    name = "Pandapower"
    limit_keys = ("kind", "element")

    def __init__(self, run: RunFolder) -> None:
        with located(str(run.path)):
            self.net = net = load_network(str(run.path / NETWORK))
        keep_model_options(net)
        self.lines_at_start = net.line.in_service & ~open_at_an_end(net)
        self._run, self._start = run, (net.line.in_service.copy(), net.switch.closed.copy())
        net.load = net.load.iloc[:0]
        for name, columns in POWER_COLUMNS.items():
            net[name][columns] = 0.0
        pp.create_loads(net, net.bus.index, 0.0, index=net.bus.index)
        self._tolerance = np.nan
        self._kinds = [k for k in TABLE_OF_KIND if k != "switch" or "switches" in run.tables]
        self._substation_vm_pu = self._overridden_voltages()
        self._rows = RoundRows(run)
        self._solved: list[bytes] | None = None

    def solve(
        self,
        round_: int,
        bus: pd.Series,
        p_mw: pd.Series,
        q_mvar: pd.Series,
        lines: pd.DataFrame,
        *,
        planned: bool = True,
    ) -> bool:
        """A plan has the taps of the round's start, and gives its loads at rated voltage."""
        net = self.net
        self.switch(round_, lines.set_index("line").in_service)
        net.line.loc[lines.line, "max_i_ka"] = lines.limit_a.to_numpy() / 1000
        for tap in self._rows("taps", round_).itertuples():
            table = net[tap.element]
            position = tap.start_position if planned else tap.position
            table["tap_pos"] = table.tap_pos.astype(float).mask(
                table.index == tap.transformer, position
            )
        if round_ in self._substation_vm_pu.index:
            recorded = net.ext_grid.bus.map(self._substation_vm_pu.loc[round_])
            net.ext_grid["vm_pu"] = recorded.fillna(net.ext_grid.vm_pu)
        net.load[["p_mw", "q_mvar"]] = 0.0
        net.load.loc[bus, ["p_mw", "q_mvar"]] = np.column_stack([p_mw, q_mvar])
        if net.load[["p_mw", "q_mvar"]].isna().any(axis=None):
            return False
        try:
            self._flow()
            return not planned or self._follow_voltages(self._rows("voltage_dependence", round_))
        except pp.LoadflowNotConverged:
            return False

    def switch(self, round_: int, closed: pd.Series) -> None:
        """Put the lines as they were in a round. One that has an open switch keeps its charge."""
        net, (in_service, switches_closed) = self.net, self._start
        ties = self._rows("closed_ties", round_).get("line", [])
        net.switch["closed"] = switches_closed | (net.switch.et == "l") & net.switch.element.isin(
            ties
        )
        closed = closed.reindex(net.line.index, fill_value=False).astype(bool)
        net.line["in_service"] = closed | in_service & open_at_an_end(net)

    def is_tree(self, buses: Ints) -> bool:
        """Whether these buses hang together with the main grid, and no line lies on a loop."""
        net = self.net
        graph = create_nxgraph(net).subgraph(buses).copy()
        sources = net.ext_grid.bus[net.ext_grid.in_service]
        graph.add_edges_from(("main grid", bus, ("ext_grid", bus)) for bus in sources)
        bridges = set(map(frozenset, nx.bridges(graph)))
        lines = (frozenset(ends) for *ends, (kind, _) in graph.edges(keys=True) if kind == "line")
        return nx.is_connected(graph) and bridges.issuperset(lines)

    @property
    def import_mw(self) -> float:
        return float(self.net.res_ext_grid.p_mw.sum())

    @property
    def weakest_line_mva(self) -> float:
        line = self.net.line
        share = column(line, "max_loading_percent", 100.0).clip(max=100) / 100
        ratings_mva = 3**0.5 * share * line.max_i_ka * line.from_bus.map(self.net.bus.vn_kv)
        return float(np.min(ratings_mva[ratings_mva > 0].to_numpy(float), initial=np.inf))

    def loading_percent(self, kind: str) -> pd.Series:
        net = self.net
        loading = net[f"res_{TABLE_OF_KIND[kind]}"].loading_percent.copy()
        if kind == "switch":  # pandapower leaves out those of three-winding transformers
            for each in net.switch[(net.switch.et == "t3") & net.switch.closed].itertuples():
                for side in ("hv", "mv", "lv"):
                    if net.trafo3w[f"{side}_bus"][each.element] == each.bus:
                        current_ka = net.res_trafo3w[f"i_{side}_ka"][each.element]
                        loading[each.Index] = 100 * current_ka / each.in_ka
        return loading

    def end_loadings_percent(self, kind: str, element: int) -> Floats:
        """At each end of a line or a transformer. The highest is its loading."""
        table = TABLE_OF_KIND[kind]
        flow, rated = (self.net[name].loc[element] for name in (f"res_{table}", table))
        if kind == "line":
            ends = [flow.i_from_ka, flow.i_to_ka]
        else:  # a transformer of two windings has one rating for both
            ends = [
                flow[f"i_{side}_ka"] * rated[f"vn_{side}_kv"] / rated.get(f"sn_{side}_mva", 1.0)
                for side in ("hv", "mv", "lv")
                if f"i_{side}_ka" in flow
            ]
        return np.asarray(flow.loading_percent * np.array(ends) / max(ends))

    def limits(self) -> pd.DataFrame:
        """`bound` and `excess` of every limit in the solved state, by kind and element."""
        net = self.net
        grids = net.ext_grid[net.ext_grid.in_service]
        exchange = net.res_ext_grid.loc[grids.index].set_axis(grids.bus)
        grids = grids.set_index("bus")
        # No dispatch moves a voltage that is held, or that of a bus which is switched to it.
        node = net._pd2ppc_lookups["bus"]
        held = node[[*grids.index, *net.gen.bus[net.gen.in_service]]]
        vm_pu = net.res_bus.vm_pu[~np.isin(node[net.res_bus.index], held)]
        rows = {
            kind: (
                self.loading_percent(kind),
                net[TABLE_OF_KIND[kind]],
                "max_loading_percent",
                100.0,
            )
            for kind in self._kinds
        }
        rows |= {
            "min_voltage": (vm_pu, net.bus, "min_vm_pu", DEFAULT_VM_PU[0]),
            "max_voltage": (vm_pu, net.bus, "max_vm_pu", DEFAULT_VM_PU[1]),
            "import": (exchange.p_mw, grids, "max_p_mw", np.nan),
            "export": (exchange.p_mw, grids, "min_p_mw", np.nan),
            "reactive_import": (exchange.q_mvar, grids, "max_q_mvar", np.nan),
            "reactive_export": (exchange.q_mvar, grids, "min_q_mvar", np.nan),
        }
        parts = []
        for kind, (value, table, name, default) in rows.items():
            bound = column(table, name, default)[table.index.get_indexer(value.index)]
            excess = (value.to_numpy(float) - bound) * (1 if name.startswith("max") else -1)
            known = np.isfinite(excess)
            kinds = np.full(known.sum(), kind, dtype=object)
            parts.append((kinds, value.index.to_numpy(int)[known], bound[known], excess[known]))
        kinds, elements, bound, excess = map(np.concatenate, zip(*parts, strict=True))
        index = pd.MultiIndex.from_arrays([kinds, elements], names=["kind", "element"])
        return pd.DataFrame({"bound": bound, "excess": excess}, index)

    def _flow(self) -> None:
        """Where only the loads have changed, pandapower starts from its last matrices and flow."""
        net, before = self.net, self._solved
        self._solved = None
        now = [net[table][name].to_numpy(float).tobytes() for table, name in _SET_BY_ROUND]
        if now == before:
            # So near a start would stop after one step, too roughly for the prices' differences.
            net._options.update(tolerance_mva=max(1e-11, _rounding(net)), max_iteration=8)
            with suppress(pp.LoadflowNotConverged), warnings.catch_warnings(action="ignore"):
                pp.runpp(net, recycle={"bus_pq": True, "trafo": False, "gen": False})
                self._solved = now
                return
        if before is None or now[:2] != before[:2]:  # a closed tie may be the largest admittance
            self._tolerance = least_tolerance(net)
        run_pandapower(net, self._tolerance)
        self._solved = now

    def _follow_voltages(self, parts: pd.DataFrame) -> bool:
        """Solve again with each load at its voltage, until the two agree."""
        if parts.empty:
            return True
        net, powers = self.net, ["p_mw", "q_mvar"]
        rated = net.load.loc[parts.bus, powers].to_numpy()
        for _ in range(_MOST_PASSES):
            vm_pu = net.res_bus.vm_pu[parts.bus].to_numpy()[:, None]
            net.load.loc[parts.bus, powers] = (
                rated
                + parts[["current_mw", "current_mvar"]].to_numpy() * (vm_pu - 1)
                + parts[["impedance_mw", "impedance_mvar"]].to_numpy() * (vm_pu**2 - 1)
            )
            self._flow()
            if np.abs(net.res_bus.vm_pu[parts.bus].to_numpy() - vm_pu[:, 0]).max() < 1e-9:
                return True
        return False

    def _overridden_voltages(self) -> pd.DataFrame:
        """By round and bus, if the substations' voltage was changed during the run."""
        run = self._run
        if "substation_vm_pu" not in set(changes(run).change):
            return pd.DataFrame()
        rows = run.table("buses", where={"bus": self.net.ext_grid.bus.tolist()})
        return rows.pivot(index="round", columns="bus", values="vm_pu")
