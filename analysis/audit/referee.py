"""Pandapower, solving recorded loads with none of the simulation's own power-flow code."""

import numpy as np
import pandapower as pp
import pandas as pd

from gridbazaar.analysis.folder import RunFolder
from gridbazaar.environment.errors import located
from gridbazaar.environment.grid.balanced import run_pandapower
from gridbazaar.environment.grid.grid import DEFAULT_VM_PU
from gridbazaar.environment.grid.networks import load_network
from gridbazaar.simulation.store.folder import NETWORK


class Referee:
    def __init__(self, run: RunFolder) -> None:
        with located(str(run.path)):
            self.net = net = load_network(str(run.path / NETWORK))
        self.lines_at_start = net.line.in_service.copy()
        net.load, net.sgen = net.load.iloc[:0], net.sgen.iloc[:0]
        pp.create_loads(net, net.bus.index, 0.0, index=net.bus.index)

    def solve(
        self, bus: pd.Series, p_mw: pd.Series, q_mvar: pd.Series, lines: pd.DataFrame
    ) -> bool:
        net = self.net
        net.line.loc[lines.line, "in_service"] = lines.in_service.to_numpy()
        net.line.loc[lines.line, "max_i_ka"] = lines.limit_a.to_numpy() / 1000
        net.load[["p_mw", "q_mvar"]] = 0.0
        net.load.loc[bus, ["p_mw", "q_mvar"]] = np.column_stack([p_mw, q_mvar])
        if net.load[["p_mw", "q_mvar"]].isna().any(axis=None):
            return False
        try:
            run_pandapower(net, tolerance_mva=1e-9, max_iteration=50)
        except pp.LoadflowNotConverged:
            return False
        return True

    @property
    def import_mw(self) -> float:
        return float(self.net.res_ext_grid.p_mw.sum())

    @property
    def weakest_line_mva(self) -> float:
        line = self.net.line
        ratings_mva = 3**0.5 * line.max_i_ka * line.from_bus.map(self.net.bus.vn_kv)
        return float(np.min(ratings_mva[ratings_mva > 0].to_numpy(float), initial=np.inf))

    def limits(self) -> pd.DataFrame:
        """`bound` and `excess` of every limit in the solved state, by kind and element."""
        net = self.net
        grids = net.ext_grid[net.ext_grid.in_service]
        exchange = net.res_ext_grid.loc[grids.index].set_axis(grids.bus)
        grids = grids.set_index("bus")
        # No dispatch moves the voltage of a substation, or of a bus that is switched to it.
        held = net.res_bus.loc[grids.index, ["vm_pu", "va_degree"]].to_numpy()
        state = net.res_bus[["vm_pu", "va_degree"]].to_numpy()
        at_source = (state[:, None] == held).all(axis=2).any(axis=1)
        vm_pu = net.res_bus.vm_pu[~at_source]
        rows = {
            "line": (net.res_line.loading_percent, net.line, "max_loading_percent", 100),
            "transformer": (net.res_trafo.loading_percent, net.trafo, "max_loading_percent", 100),
            "min_voltage": (vm_pu, net.bus, "min_vm_pu", DEFAULT_VM_PU[0]),
            "max_voltage": (vm_pu, net.bus, "max_vm_pu", DEFAULT_VM_PU[1]),
            "import": (exchange.p_mw, grids, "max_p_mw", np.nan),
            "export": (exchange.p_mw, grids, "min_p_mw", np.nan),
            "reactive_import": (exchange.q_mvar, grids, "max_q_mvar", np.nan),
            "reactive_export": (exchange.q_mvar, grids, "min_q_mvar", np.nan),
        }
        parts: list[tuple[str, int, float, float]] = []
        for kind, (value, table, column, default) in rows.items():
            bound = np.full(len(value), np.nan)
            if column in table:
                bound = table[column].loc[value.index].to_numpy(float, na_value=np.nan)
            bound = np.where(np.isnan(bound), default, bound)
            excess = (value.to_numpy(float) - bound) * (1 if column.startswith("max") else -1)
            known = np.isfinite(excess)
            elements = value.index[known]
            parts += zip([kind] * len(elements), elements, bound[known], excess[known], strict=True)
        limits = pd.DataFrame(parts, columns=["kind", "element", "bound", "excess"])
        return limits.set_index(["kind", "element"])
