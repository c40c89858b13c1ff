"""The shape of a run's network, read without pandapower, which is slow to import."""

import json
from typing import Any

import networkx as nx
import pandas as pd

from gridbazaar.analysis.folder import RunFolder
from gridbazaar.environment.errors import InputError
from gridbazaar.simulation.store.folder import NETWORK

# Each kind of link, with pandapower's table and its columns for the two ends.
_ENDS = {
    "line": ("line", "from_bus", "to_bus"),
    "transformer": ("trafo", "hv_bus", "lv_bus"),
    "transformer3w": ("trafo3w", "hv_bus", "mv_bus"),
    "third winding": ("trafo3w", "hv_bus", "lv_bus"),
    "impedance": ("impedance", "from_bus", "to_bus"),
    "switch": ("switch", "bus", "element"),
}


class Topology:
    """`ends` gives the two buses of each link, by its kind and index."""

    def __init__(self, run: RunFolder) -> None:
        names = {"ext_grid", *(table for table, _, _ in _ENDS.values())}
        try:
            net = json.loads((run.path / NETWORK).read_text(encoding="utf-8"))["_object"]
            tables = {name: _table(net[name]) for name in names}
        except (OSError, ValueError, LookupError, TypeError, RecursionError) as error:
            raise InputError(f"{run.path / NETWORK}: cannot be read: {error}") from None
        self._switch_buses = tables["switch"].bus
        tables["impedance"] = tables["impedance"].query("in_service == True")
        tables["switch"] = tables["switch"].query("et == 'b' and closed == True")
        self.substations: list[int] = tables["ext_grid"].query("in_service == True").bus.tolist()
        self.ends: dict[tuple[str, int], tuple[int, int]] = {
            (kind, index): (int(first), int(second))
            for kind, (table, *columns) in _ENDS.items()
            for index, first, second in tables[table][columns].itertuples()
        }

    def name(self, kind: str, element: int) -> str:
        """What a row of the `limits` table stands for."""
        if kind == "switch":
            return f"switch {element} (at bus {self._switch_buses[element]})"
        if ends := self.ends.get((kind, element)):
            third = self.ends["third winding", element][1:] if kind == "transformer3w" else ()
            return f"{kind} {element} (buses {'-'.join(map(str, (*ends, *third)))})"
        return f"{kind.replace('_', ' ')} at bus {element}"

    def layout(self, open_lines: set[int]) -> dict[int, tuple[float, float]]:
        """A one-line diagram: each step from a substation goes right, and each lateral down."""
        graph = nx.Graph([(-1, bus) for bus in self.substations])
        graph.add_edges_from(
            ends for (kind, i), ends in self.ends.items() if kind != "line" or i not in open_lines
        )
        tree, places, row = nx.bfs_tree(graph, -1), {}, 0
        depth = nx.single_source_shortest_path_length(tree, -1)
        for bus in nx.dfs_preorder_nodes(tree, -1):
            places[bus] = (depth[bus] - 1.0, -float(row))
            row += tree.out_degree(bus) == 0
        del places[-1]
        return places


def _table(entry: dict[str, Any]) -> pd.DataFrame:
    content = json.loads(entry["_object"])
    return pd.DataFrame(content["data"], content["index"], content["columns"])
