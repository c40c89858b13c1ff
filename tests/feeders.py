"""Networks and books for tests, and pandapower as the referee."""

import copy
from dataclasses import replace
from functools import cache

import numpy as np
import pandapower as pp

from gridbazaar.environment.grid.balanced import as_grid
from gridbazaar.environment.grid.limits import Limits
from gridbazaar.environment.grid.networks import load_network
from gridbazaar.environment.grid.powerflow import solve_flow
from gridbazaar.markets.book import Book

CAP = 3000.0

_bundled = cache(load_network)


@cache
def _empty():
    return pp.create_empty_network()


def network(name):
    return copy.deepcopy(_bundled(name))


def chain(buses=3, r_ohm=0.5, x_ohm=0.5, max_i_ka=np.nan):
    """A 10 kV line of buses with no loads, fed at bus 0."""
    net = copy.deepcopy(_empty())
    pp.create_buses(net, buses, 10.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    for bus in range(1, buses):
        pp.create_line_from_parameters(
            net, bus - 1, bus, 1.0, r_ohm, x_ohm, 0.0, max_i_ka, max_loading_percent=100.0
        )
    return net


def random_feeder(rng):
    """A 20 kV feeder behind a transformer, with cables, gaps in its indices and maybe a loop."""
    net = copy.deepcopy(_empty())
    count = int(rng.integers(4, 16))
    index = np.sort(rng.choice(100, count + 1, replace=False))
    pp.create_buses(
        net, count + 1, [110.0] + [20.0] * count, index=index, min_vm_pu=0.95, max_vm_pu=1.05
    )
    pp.create_ext_grid(net, index[0], vm_pu=1.01)
    pp.create_transformer_from_parameters(
        net, index[0], index[1], rng.uniform(4, 20), 110, 20, 0.4, 8, 10, 0.1, shift_degree=150,
        tap_side="hv", tap_neutral=0, tap_pos=int(rng.integers(-1, 2)), tap_step_percent=1.5,
        tap_changer_type="Ratio", max_loading_percent=100.0,
    )  # fmt: skip
    ends = [(index[rng.integers(1, i)], index[i]) for i in range(2, count + 1)]
    ends += [tuple(rng.choice(index[1:], 2, replace=False)) for _ in range(rng.integers(0, 3))]
    size = len(ends)
    pp.create_lines_from_parameters(
        net, *np.transpose(ends), rng.uniform(0.5, 6, size), rng.uniform(0.1, 0.6, size),
        rng.uniform(0.1, 0.4, size), rng.uniform(0, 250, size), rng.uniform(0.04, 0.3, size),
        max_loading_percent=100.0,
    )  # fmt: skip
    load_mw = rng.uniform(0, 0.8, count)
    pp.create_loads(net, index[1:], load_mw, load_mw * rng.uniform(0, 0.5, count))
    return net


def limits_of(net):
    return Limits(as_grid(net))


def book_of(*rows):
    """Rows of (bus, "buy" or "sell", kW, price), with kvar per kW and least kW if wanted."""
    bus, side, kw, price, ratio, least = zip(*((*row, 0.0, 0.0)[:6] for row in rows), strict=True)
    floats = (np.array(column, dtype=float) for column in (least, kw, price, ratio))
    return Book(np.array(bus), np.array(side) == "sell", *floats)


def firm_loads(net, scale=1.0):
    loads = zip(*(net.load[column].tolist() for column in ("bus", "p_mw", "q_mvar")), strict=True)
    return [(bus, "buy", 1000 * scale * p, CAP, q / p) for bus, p, q in loads if p > 0]


def random_book(rng, net, wholesale, scale=1.0):
    """The network's loads, bids around the wholesale price, renewables at zero and diesels."""
    buses = net.load.bus.to_numpy()
    unit_kw = 1000 * net.load.p_mw.mean()
    rows = firm_loads(net, scale)
    for bus in rng.choice(buses, rng.integers(1, min(buses.size, 25)), replace=False):
        spread = rng.choice([0.0, 0.02, 0.5]) * max(abs(wholesale), 1)
        prices = wholesale * rng.uniform(1, 1.05) + spread * rng.normal(size=rng.choice([4, 40]))
        rows += [(bus, "buy", rng.uniform(0, 4 * unit_kw / prices.size), p, 0.3) for p in prices]
    for bus in rng.choice(buses, rng.integers(0, 8)):
        rows.append((bus, "sell", rng.uniform(0, 8 * unit_kw), 0.0))
    for bus in rng.choice(buses, rng.integers(0, 4)):
        ratio = rng.choice([0.0, 0.4])
        rows += [(bus, "sell", 2 * unit_kw, price, ratio) for price in (100, 150, 300)]
    return book_of(*rows)


def cleared_net(net, book, cleared_kw):
    """The network with the cleared blocks as its only loads, solved by pandapower."""
    net = copy.deepcopy(net)
    net.load = net.load.iloc[:0]
    load_mw = np.where(book.sells, -cleared_kw, cleared_kw) / 1000
    pp.create_loads(net, book.bus, load_mw, load_mw * book.kvar_per_kw)
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    return net


def cost_per_hour(book, clearing, wholesale):
    """Welfare, negated."""
    blocks = np.where(book.sells, 1, -1) * book.price_per_mwh @ clearing.cleared_kw / 1000
    return blocks + wholesale * clearing.flow.import_mva.real.sum()


def troubled_feeder(rng):
    """A random feeder that may also have a generator that holds a voltage, limits on its exchange
    with the main grid, or limits that nothing can keep."""
    net = random_feeder(rng)
    if rng.random() < 0.2:
        pp.create_gen(net, rng.choice(net.load.bus), 0.0, vm_pu=rng.uniform(0.99, 1.02))
    for column, bounds in (("max_p_mw", (0, 4)), ("min_p_mw", (-1, 0)), ("max_q_mvar", (0, 2))):
        if rng.random() < 0.2:
            net.ext_grid[column] = rng.choice([*bounds, rng.uniform(*bounds)])
    if rng.random() < 0.15:
        net.ext_grid["vm_pu"] = rng.choice([0.93, 0.96, 1.05, 1.08])
    if rng.random() < 0.15:
        net.line["max_i_ka"] *= 0.1
    return net


def random_round(rng, limits):
    """The arguments of `clear_on_network`: a random book, at any sign of price, with perhaps ramp
    limits, load that the market cannot move, and load that depends on the voltage."""
    grid, wholesale = limits.grid, float(rng.choice([-200, -30, 0, 0.01, 45, 45, 45, 900]))
    book = random_book(rng, grid.net, wholesale, scale=rng.choice([0.1, 0.3, 1, 3, 30]))
    if rng.random() < 0.2:
        forced = rng.random(book.bus.size) < 0.2
        book = replace(book, min_kw=book.max_kw * forced * rng.choice([0.5, 1.0]))
    load = grid.net.load
    nominal_mva = grid.by_bus(load.bus.values, load.p_mw.values + 1j * load.q_mvar.values)
    if rng.random() < 0.15:
        shares = 0.1 * rng.random(2)
        limits = limits.on(grid.with_dependence(*np.outer(shares, grid.by_node(nominal_mva))))
    return limits, book, wholesale, CAP, nominal_mva * rng.choice([0, 0, 0, 0.5, 2, -1])


def faults_of(clearing, limits, book, wholesale, cap, background_mva):
    """What is wrong with a clearing, going only by its awards, its prices and its events."""
    grid, prices, cleared_kw = limits.grid, clearing.prices, clearing.cleared_kw
    at, sign = grid.positions(book.bus), np.where(book.sells, -1, 1)
    load_mva = background_mva + book.load_mva(cleared_kw, at, grid.buses.size)
    excess = limits.excess(solve_flow(grid, grid.by_node(load_mva)))
    owned = {(each.limit.kind, each.limit.element) for each in clearing.binding if each.excess}
    passed = {(limits.rows[i].kind, limits.rows[i].element) for i in np.flatnonzero(excess > 1e-3)}
    faced = prices.price_per_mwh[at] + book.kvar_per_kw * prices.reactive_per_mvarh[at]
    gain = sign * (book.price_per_mwh.clip(-cap, cap) - faced)
    gain[np.abs(prices.price_per_mwh[at]) >= cap] = 0  # the true price is beyond the recorded one
    checks = {
        "a limit is passed unreported": passed - owned,
        "the event is missing": bool(owned) != ("limit_relaxed" in dict(clearing.events)),
        "an award is outside its block": np.any(
            (cleared_kw < 0) | (cleared_kw > book.max_kw + 1e-9)
        ),
        "a block is left that gains": np.any((gain > 1e-3) & (cleared_kw < book.max_kw - 0.002)),
        "a block is taken at a loss": np.any((gain < -1e-3) & (cleared_kw > book.min_kw + 0.002)),
    }
    return [fault for fault, found in checks.items() if found]
