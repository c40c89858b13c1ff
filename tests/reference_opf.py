"""Two independent solvers for the real-time market's clearing problem."""

import copy

import cvxpy as cp
import numpy as np
import pandapower as pp
import pandas as pd


def as_opf(net, book, wholesale, cap):
    """The book as a pandapower OPF, with equal blocks merged.

    Pandapower cannot tie a block's reactive power to its active power. So blocks at the cap and
    what ramp limits force are fixed, with their reactive power, and the others have none.
    """
    net = copy.deepcopy(net)
    for table in ("load", "sgen", "poly_cost"):
        net[table] = net[table].iloc[:0]
    blocks = pd.DataFrame(vars(book))
    fixed_kw = np.where(book.price_per_mwh >= cap, book.max_kw, book.min_kw)
    blocks["free_mw"] = (book.max_kw - fixed_kw) / 1000
    blocks["p_mw"] = np.where(book.sells, -fixed_kw, fixed_kw) / 1000
    blocks["q_mvar"] = blocks.p_mw * book.kvar_per_kw
    fixed = blocks.groupby("bus")[["p_mw", "q_mvar"]].sum()
    pp.create_loads(net, fixed.index, fixed.p_mw.values, fixed.q_mvar.values, controllable=False)
    free = blocks.groupby(["bus", "sells", "price_per_mwh"]).free_mw.sum()
    for (bus, sells, price), size_mw in free[free > 1e-6].items():
        create, element = (pp.create_sgen, "sgen") if sells else (pp.create_load, "load")
        bounds = {"min_p_mw": 0, "max_p_mw": size_mw, "min_q_mvar": 0, "max_q_mvar": 0}
        index = create(net, bus, 0.0, controllable=True, **bounds)
        pp.create_poly_cost(net, index, element, cp1_eur_per_mw=price if sells else -price)
    pp.create_poly_cost(net, net.ext_grid.index[0], "ext_grid", cp1_eur_per_mw=wholesale)
    return net


def cone_cost_per_hour(net, book, wholesale):
    """The branch-flow cone relaxation of a radial feeder: a bound that no dispatch can beat."""
    lines = net.line[net.line.in_service]
    kv, buses = net.bus.vn_kv.iloc[0], np.eye(len(net.bus))
    r, x = (
        lines[c].values * lines.length_km.values / kv**2 for c in ("r_ohm_per_km", "x_ohm_per_km")
    )
    start, end, at = buses[lines.from_bus], buses[lines.to_bus], buses[book.bus]
    p, q, current2 = (cp.Variable(len(lines)) for _ in range(3))
    voltage2, cleared = cp.Variable(len(net.bus)), cp.Variable(book.bus.size)
    drawn = cp.multiply(np.where(book.sells, -1, 1), cleared)
    active = at.T @ drawn + start.T @ p - end.T @ (p - cp.multiply(r, current2))
    reactive = at.T @ cp.multiply(book.kvar_per_kw, drawn) + start.T @ q
    reactive -= end.T @ (q - cp.multiply(x, current2))
    drop = 2 * (cp.multiply(r, p) + cp.multiply(x, q)) - cp.multiply(r**2 + x**2, current2)
    problem = cp.Problem(
        cp.Minimize(wholesale * active[0] - book.price_per_mwh @ drawn),
        [
            active[1:] == 0,
            reactive[1:] == 0,
            end @ voltage2 == start @ voltage2 - drop,
            cp.SOC(
                current2 + start @ voltage2, cp.vstack([2 * p, 2 * q, current2 - start @ voltage2])
            ),
            current2 <= 3 * (kv * np.minimum(lines.max_i_ka.values, 1)) ** 2,
            voltage2[0] == 1,
            voltage2 >= net.bus.min_vm_pu.values**2,
            cleared >= book.min_kw / 1000,
            cleared <= book.max_kw / 1000,
        ],
    )
    return problem.solve(solver="ECOS" if "ECOS" in cp.installed_solvers() else "CLARABEL")
