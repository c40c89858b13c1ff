"""Networks and books for tests, and pandapower as the referee."""

import copy
from functools import cache

import numpy as np
import pandapower as pp

from gridbazaar.environment.grid.balanced import as_grid
from gridbazaar.environment.grid.limits import Limits
from gridbazaar.environment.grid.networks import load_network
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
    loads = net.load[net.load.p_mw > 0]
    return [
        (load.bus, "buy", 1000 * scale * load.p_mw, CAP, load.q_mvar / load.p_mw)
        for load in loads.itertuples()
    ]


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
