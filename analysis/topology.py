"""The shape of a run's network, read without pandapower, which is slow to import."""

import json
from typing import Any

import networkx as nx
import pandas as pd

from gridbazaar.analysis.folder import RunFolder
from gridbazaar.environment.errors import InputError
from gridbazaar.simulation.store.folder import NETWORK

_ENDS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "switch": ("bus", "element"),
}


class Topology:
    """`ends` gives the two buses of each ("line" | "trafo" | "switch", index)."""

    def __init__(self, run: RunFolder) -> None:
        try:
            net = json.loads((run.path / NETWORK).read_text(encoding="utf-8"))["_object"]
            tables = {name: _table(net[name]) for name in (*_ENDS, "ext_grid")}
        except (OSError, ValueError, LookupError, TypeError) as error:
            raise InputError(f"{run.path / NETWORK}: cannot be read: {error}") from None
        tables["switch"] = tables["switch"].query("et == 'b' and closed == True")
        self.substations: list[int] = tables["ext_grid"].query("in_service == True").bus.tolist()
        self.ends: dict[tuple[str, int], tuple[int, int]] = {
            (kind, index): (int(first), int(second))
            for kind, columns in _ENDS.items()
            for index, first, second in tables[kind][list(columns)].itertuples()
        }

    def name(self, kind: str, element: int) -> str:
        """What a row of the `limits` table stands for."""
        if ends := self.ends.get(({"transformer": "trafo"}.get(kind, kind), element)):
            return f"{kind} {element} (buses {ends[0]}-{ends[1]})"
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
