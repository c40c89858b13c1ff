"""Electrical distances between buses."""

import networkx as nx
import numpy as np

from gridbazaar.environment.arrays import Floats, Ints
from gridbazaar.environment.grid.grid import Grid


def loss_mw_per_mw2(grid: Grid, buses: Ints) -> Floats:
    """R/V² along the path of least resistance between each pair; sending P loses that × P².

    Substations count as joined through the main grid.
    """
    mutual = grid.admittance.multiply(grid.admittance.T).tocoo()
    graph = nx.Graph()
    # The product of the two mutual admittances is free of any phase shift.
    resistances = np.abs((1 / np.sqrt(mutual.data)).real)
    graph.add_weighted_edges_from(zip(mutual.row, mutual.col, resistances, strict=True))
    nx.add_path(graph, grid.slack, weight=0.0)
    nodes = grid.node_of_bus[grid.positions(buses)]
    lengths = [nx.single_source_dijkstra_path_length(graph, node) for node in nodes]
    return np.array([[length[node] for node in nodes] for length in lengths], dtype=float)
