import numpy as np
import pandapower as pp
import pytest
from feeders import limits_of, random_feeder

from gridbazaar.environment.grid.limits import Slopes
from gridbazaar.environment.grid.powerflow import solve_flow
from gridbazaar.environment.grid.sensitivity import Sensitivity, as_real


@pytest.mark.parametrize("seed", range(3))
def test_both_derivatives_equal_finite_differences_with_held_voltages_and_varying_loads(seed):
    rng = np.random.default_rng(seed)
    net = random_feeder(rng)
    net.ext_grid[["max_p_mw", "min_q_mvar"]] = [[9.0, -1.0]]
    pp.create_gen(net, net.load.bus.iloc[2], 0.0, vm_pu=1.0)
    pp.create_ext_grid(net, net.load.bus.iloc[-1], va_degree=-150.5, max_p_mw=5.0)
    limits = limits_of(net)
    load = limits.grid.by_node(limits.grid.by_bus(*limits.grid.nominal_mva("load")))
    limits = limits.on(grid := limits.grid.with_dependence(0.3 * load, 0.4 * load))
    rows, weights = np.arange(limits.bound.size), rng.random(limits.bound.size)
    weights /= np.maximum(np.abs(limits.bound), 1)

    def cost(load_mva):
        flow = solve_flow(grid, load_mva)
        return 7 * flow.import_mva.real.sum() + weights @ limits.excess(flow)

    sensitivity = Sensitivity(solve_flow(grid, load))
    slopes = Slopes(limits, sensitivity, rows, np.ones(rows.size))
    prices = sensitivity.load_gradient(slopes.gradient(weights, 7.0))
    step = 5e-5 * (rng.normal(size=load.size) + 1j * rng.normal(size=load.size))
    up, here, down = (cost(load + k * step) for k in (1, 0, -1))
    assert (step.conj() @ prices).real == pytest.approx((up - down) / 2, rel=1e-5)
    hessian = sensitivity.hessian(prices) + slopes.hessian(weights)
    curvature = hessian.between(as_real(sensitivity.change(step)))
    assert curvature == pytest.approx(up - 2 * here + down, rel=1e-3)
