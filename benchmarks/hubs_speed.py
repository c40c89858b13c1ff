"""Time one hour's reconfiguration of IEEE 33 against the cone model in SCIP, and the bundled day.

python benchmarks/hubs_speed.py
"""

import time

import numpy as np
from measure import whole_run

from gridbazaar.environment.grid.balanced import as_grid
from gridbazaar.environment.grid.networks import load_network
from gridbazaar.environment.grid.radial import Switchable
from gridbazaar.markets.hubs.topology.cone import best_topology
from gridbazaar.markets.hubs.topology.search import Planner


def main() -> None:
    print("The bundled day: {:.1f} s, {:.2f} GB".format(*whole_run("hubs")))
    grid = as_grid(load_network("ieee33"))
    network, load_mva = Switchable(grid), grid.by_node(grid.by_bus(*grid.nominal_mva("load")))
    times = [time.perf_counter()]
    planner = Planner(network)
    times.append(time.perf_counter())
    fast = planner.plan(load_mva[None], np.ones(1), network.start, 10).topologies[0]
    times.append(time.perf_counter())
    cone, proved = best_topology(network, load_mva, network.start, 10, 1800)
    listing_s, fast_s, cone_s = np.diff([*times, time.perf_counter()])
    fast_kw, cone_kw = 1000 * network.solve(network.trees(np.array([fast, cone])), load_mva)[0]
    print(
        f"Fast: {fast_kw:.2f} kW in {fast_s:.2f} s, after {listing_s:.2f} s to list the topologies"
    )
    print(f"Cone: {cone_kw:.2f} kW in {cone_s:.1f} s, {'proved' if proved else 'not proved'}")
    print(f"{cone_s / (listing_s + fast_s):.0f} times faster, or {cone_s / fast_s:.0f} once listed")


if __name__ == "__main__":
    main()
