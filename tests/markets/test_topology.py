from itertools import combinations, product

import networkx as nx
import numpy as np
import pandapower as pp
import pytest
from feeders import chain, network, random_feeder

from gridbazaar import InputError
from gridbazaar.environment.grid.balanced import as_grid
from gridbazaar.environment.grid.radial import Switchable
from gridbazaar.markets.hubs.topology.cone import best_topology
from gridbazaar.markets.hubs.topology.search import Planner


def switchable(net):
    grid = as_grid(net)
    switched = Switchable(grid)
    return switched, switched.meshed.by_node(grid.by_bus(*grid.nominal_mva("load")))


def small_mesh(rng):
    """Eight buses in a chain, with two ties and an unloaded bus."""
    net = chain(8, max_i_ka=1.0)
    for ends in ((0, 7), (2, 5)):
        pp.create_line_from_parameters(net, *ends, 1.0, 1, 1, 0, 1.0, in_service=False)
    net.line[["r_ohm_per_km", "x_ohm_per_km"]] = rng.uniform(0.1, 0.9, (9, 2))
    pp.create_loads(net, [1, 2, 3, 5, 6, 7], rng.uniform(-0.2, 0.9, 6), rng.uniform(0, 0.3, 6))
    return net


def pandapower_loss_mw(net, topology):
    net.line["in_service"] = ~topology
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    return net.res_ext_grid.p_mw.sum() - net.load.p_mw.sum()


@pytest.mark.parametrize(
    ("name", "loss_kw", "opened", "status"),
    [
        ("ieee33", 139.55, [7, 9, 14, 32, 37], "optimal"),
        ("tpc84", 469.88, [7, 13, 34, 39, 42, 55, 62, 72, 83, 86, 89, 90, 92], "searched"),
    ],
)
def test_at_nominal_load_the_dso_finds_the_published_topology(name, loss_kw, opened, status):
    net = network(name)
    switched, load_mva = switchable(net)
    plan = Planner(switched).plan(load_mva[None], np.ones(1), switched.start, 99)
    assert (np.flatnonzero(plan.topologies[0]) + 1).tolist() == opened
    assert 1000 * pandapower_loss_mw(net, plan.topologies[0]) == pytest.approx(loss_kw, abs=0.01)
    assert plan.status == status


def test_the_33_bus_network_has_50_751_radial_topologies():
    assert len(np.unique(switchable(network("ieee33"))[0].every_topology(), axis=0)) == 50_751


def test_the_listed_topologies_are_exactly_the_spanning_trees():
    net = small_mesh(np.random.default_rng(0))
    switched, _ = switchable(net)
    ends = net.line[["from_bus", "to_bus"]]
    trees = {
        opened
        for opened in combinations(range(9), 2)
        if nx.is_tree(graph := nx.Graph(ends.drop(list(opened)).values.tolist()))
        and len(graph) == 8
    }
    assert {tuple(np.flatnonzero(each)) for each in switched.every_topology()} == trees
    near = {opened for opened in trees if len(set(opened) & {7, 8}) == 1}
    assert {tuple(np.flatnonzero(each)) for each in switched.neighbours(switched.start)} == near


@pytest.mark.parametrize("seed", range(4))
def test_sweeps_match_pandapower_with_transformers_and_cables(seed):
    net = random_feeder(np.random.default_rng(seed))
    net.line["in_service"] = np.arange(len(net.line)) < len(net.bus) - 2
    switched, load_mva = switchable(net)
    topologies = switched.every_topology()[:4]
    loss_mw, excess = switched.solve(switched.trees(topologies), load_mva)
    for topology, ours_mw, ours in zip(topologies, loss_mw, excess, strict=True):
        assert ours_mw == pytest.approx(pandapower_loss_mw(net, topology), abs=1e-7)
        loading = max(net.res_line.loading_percent.max(), *net.res_trafo.loading_percent) / 100
        assert ours == pytest.approx(
            max(0, loading - 1, (net.res_bus.vm_pu - 1).abs().max() - 0.05), abs=1e-6
        )


def test_the_bound_never_passes_the_true_loss_and_a_failed_sweep_is_infinite():
    switched, load_mva = switchable(network("ieee33"))
    load_mva[17] -= 1.5 + 0.5j
    trees = switched.trees(switched.every_topology()[::50])
    (least_mw, least_excess), (loss_mw, excess) = (
        switched.bound(trees, load_mva),
        switched.solve(trees, load_mva),
    )
    assert (least_mw <= loss_mw).all()
    assert (least_excess <= excess + 1e-12)[np.isfinite(loss_mw)].all()
    assert np.isinf(switched.solve(trees, 30 * load_mva)[0]).all()


@pytest.mark.parametrize("seed", range(6))
def test_on_a_small_network_the_fast_method_agrees_with_the_cone_model(seed):
    net = small_mesh(np.random.default_rng(seed))
    if seed % 2:
        net.line.loc[7, "max_i_ka"] = 0.04
    switched, load_mva = switchable(net)
    most_changes = [2, 4, 4][seed % 3]
    fast = (
        Planner(switched)
        .plan(load_mva[None], np.ones(1), switched.start, most_changes)
        .topologies[0]
    )
    cone, proved = best_topology(switched, load_mva, switched.start, most_changes, 60)
    assert proved
    assert pandapower_loss_mw(net, cone) == pytest.approx(pandapower_loss_mw(net, fast), rel=1e-4)
    assert net.res_line.loading_percent.max() <= 100


@pytest.mark.parametrize("seed", range(5))
def test_the_sequence_under_a_switching_limit_matches_brute_force(seed):
    rng = np.random.default_rng(seed)
    switched, _ = switchable(small_mesh(rng))
    loads_mva, weights = rng.uniform(0, 1, (3, 8)) ** 4 + 0j, rng.uniform(1, 9, 3)
    every = switched.every_topology()
    losses = np.array([switched.solve(switched.trees(every), load)[0] for load in loads_mva])
    best = min(
        weights @ losses[[0, 1, 2], path]
        for path in product(range(len(every)), repeat=3)
        if np.diff([switched.start, *every[list(path)]], axis=0).sum(axis=1).max() <= 2
    )
    plan = Planner(switched).plan(loads_mva, weights, switched.start, 2)
    found = [
        switched.solve(switched.trees(t[None]), load)[0][0]
        for t, load in zip(plan.topologies, loads_mva, strict=True)
    ]
    assert weights @ found == pytest.approx(best)
    assert plan.status == "optimal"


def test_a_network_that_starts_meshed_is_refused():
    net = network("ieee33")
    net.line["in_service"] = True
    with pytest.raises(InputError, match="does not start radial"):
        Switchable(as_grid(net))


def test_of_unlike_transformers_in_parallel_the_more_loaded_one_sets_the_limit():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [20.0, 10.0, 10.0])
    pp.create_ext_grid(net, 0)
    for vk_percent in (4.0, 8.0):
        pp.create_transformer_from_parameters(net, 0, 1, 1.0, 20.0, 10.0, 1.0, vk_percent, 0, 0)
    pp.create_line_from_parameters(net, 1, 2, 1.0, 0.1, 0.1, 0, 1.0)
    pp.create_load(net, 2, 1.8)
    switched, load_mva = switchable(net)
    _, excess = switched.solve(switched.trees(switched.start[None]), load_mva)
    pp.runpp(net, numba=False)
    assert 100 * (1 + excess[0]) == pytest.approx(net.res_trafo.loading_percent.max())
