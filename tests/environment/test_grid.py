import numpy as np
import pandapower as pp
import pytest
from feeders import chain, limits_of, network, random_feeder

from gridbazaar import InputError
from gridbazaar.environment.grid.balanced import as_grid
from gridbazaar.environment.grid.networks import load_network
from gridbazaar.environment.grid.powerflow import PowerFlowError, solve_flow
from gridbazaar.environment.grid.sensitivity import Sensitivity


def nominal_flow(net, scale=1.0):
    grid = as_grid(net)
    return solve_flow(grid, scale * grid.by_node(grid.by_bus(*grid.nominal_mva("load"))))


def assert_matches_pandapower(net):
    flow = nominal_flow(net)
    grid = flow.grid
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    assert flow.vm_pu == pytest.approx(net.res_bus.vm_pu[grid.buses].values, abs=1e-8)
    assert flow.import_mva.real == pytest.approx(net.res_ext_grid.p_mw.values, abs=1e-7)
    for branches, results in ((grid.lines, net.res_line), (grid.transformers, net.res_trafo)):
        expected = results.fillna(0)
        assert flow.loss_mw(branches) == pytest.approx(expected.pl_mw.values, abs=1e-8)
        assert flow.loading_percent(branches) == pytest.approx(
            expected.loading_percent.values, abs=1e-5
        )


@pytest.mark.parametrize(
    ("name", "open_lines", "loss_kw", "lowest_pu", "lowest_bus"),
    [
        ("tpc84", range(84, 97), 531.99, 0.92852, 9),
        ("tpc84", [7, 13, 34, 39, 42, 55, 62, 72, 83, 86, 89, 90, 92], 469.88, 0.95319, 71),
        ("ieee33", range(33, 38), 202.68, 0.91309, 17),
    ],
)
def test_bundled_networks_give_their_published_losses(
    name, open_lines, loss_kw, lowest_pu, lowest_bus
):
    net = network(name)
    net.line["in_service"] = ~(net.line.index + 1).isin(open_lines)
    flow = nominal_flow(net)
    assert 1000 * flow.loss_mw(flow.grid.lines).sum() == pytest.approx(loss_kw, abs=0.01)
    assert flow.vm_pu.min() == pytest.approx(lowest_pu, abs=1e-5)
    assert flow.vm_pu.argmin() == lowest_bus


@pytest.mark.parametrize("seed", range(8))
def test_power_flow_matches_pandapower_on_random_feeders(seed):
    assert_matches_pandapower(random_feeder(np.random.default_rng(seed)))


def test_switches_shunts_and_a_second_substation_mean_what_they_do_in_pandapower():
    net = chain(6, max_i_ka=0.2)
    net.line["c_nf_per_km"] = 200.0
    net.line.loc[1, "parallel"] = 2
    fused, dead = pp.create_buses(net, 2, 10.0)
    pp.create_switch(net, 2, fused, "b")
    pp.create_switch(net, 3, 3, "l", closed=False)
    pp.create_ext_grid(net, 5, vm_pu=1.02)
    pp.create_shunt(net, 1, q_mvar=-0.3, p_mw=0.01)
    pp.create_loads(net, [0, 2, 3, 4, fused], 0.5, 0.2)
    assert_matches_pandapower(net)
    assert dead not in as_grid(net).buses


def test_rounding_in_a_stiff_network_is_not_taken_for_divergence():
    grid = as_grid(load_network("mv_oberrhein", {"include_substations": True}))
    load_mva = grid.by_node(grid.by_bus(*grid.nominal_mva("load")))
    for scale in np.linspace(0.05, 1, 57):
        flow = solve_flow(grid, scale * load_mva)
        assert np.abs(flow.supplied_mva[grid.free]).max() < 1e-7


def test_a_load_just_short_of_voltage_collapse_is_solved():
    grid = as_grid(chain(2, r_ohm=1.0, x_ohm=1e-9))
    # V (10 - V) = P through 1 ohm from 10 kV, which has no root beyond 25 MW.
    flow = solve_flow(grid, np.array([0, 24.99], dtype=complex))
    assert flow.vm_pu[1] == pytest.approx(0.51)


def test_a_load_beyond_voltage_collapse_raises():
    with pytest.raises(PowerFlowError, match="does not converge"):
        nominal_flow(network("ieee33"), scale=5)


def test_limit_gradients_equal_finite_differences():
    rng = np.random.default_rng(3)
    net = random_feeder(rng)
    net.ext_grid[["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = [[-1.0, 9.0, -1.0, 9.0]]
    limits = limits_of(net)
    grid = limits.grid
    flow = solve_flow(grid, grid.by_node(grid.by_bus(*grid.nominal_mva("load"))))
    gradients = limits.gradients(flow, Sensitivity(flow), np.arange(len(limits.rows)))
    step = 1e-5 * (rng.normal(size=grid.node_count) + 1j * rng.normal(size=grid.node_count))
    up, down = (solve_flow(grid, flow.load_mva + sign * step) for sign in (1, -1))
    change = np.append(
        (up.import_mva - down.import_mva).real, limits.excess(up) - limits.excess(down)
    )
    assert (step.conj() @ gradients).real == pytest.approx(change / 2, rel=1e-4, abs=1e-10)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda net: net.ext_grid.drop(0, inplace=True), "no external grid"),
        (lambda net: pp.create_line_from_parameters(net, 0, 1, 1, 1, 1, 0, 0), "rated at zero"),
    ],
)
def test_what_is_not_modelled_is_refused(change, cause):
    net = chain()
    change(net)
    with pytest.raises(InputError, match=cause):
        as_grid(net)
