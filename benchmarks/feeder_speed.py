"""Time whole rounds of `lem` on SimBench grids against pandapower's power flow, in one run.

    python benchmarks/feeder_speed.py [SimBench code ...]

Needs the `simbench` extra. There is an HVAC on every low-voltage load bus, and ratings are lowered
until they bind. A round is one `model.step()`: messages, bids, clearing, power flow and settlement.
Rounds and `runpp` calls take turns, and times are CPU times. Each grid has a process of its own.
"""

import multiprocessing
import resource
import statistics
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pandapower as pp
from measure import head, row

import gridbazaar
from gridbazaar.environment.grid.networks import load_network
from gridbazaar.markets.dlmp.clearing import clear_on_network

CODES = ("1-LV-rural3--0-sw", "1-MVLV-rural-all-0-sw", "1-MVLV-semiurb-all-0-sw")
ROUNDS = 9
SCENARIO = """
seed = 1
time = {{ start = 2022-07-10T13:00:00-05:00, rounds = {rounds}, step_minutes = 15 }}
grid = {{ source = "simbench:{code}", max_loading_percent = {percent} }}
prices.source = "synthetic_summer"
load.source = "synthetic_summer"
weather.source = "greensboro"
markets.lem.kind = "lem"
agents.hvac = {{ kind = "hvac", buses = {buses}, count_per_bus = 1 }}
"""


def cpu_s(action, *arguments, **keywords) -> float:
    start = time.process_time()
    action(*arguments, **keywords)
    return time.process_time() - start


def price_error(arguments: tuple) -> float:
    """The largest share by which the cost of 10 W more and less misses a bus's price.

    The buses are the dearest that is not shed, the cheapest, and those at the quartiles.
    """
    limits, book, wholesale, cap, background_mva = arguments
    clearing = clear_on_network(*arguments)
    price = clearing.prices.price_per_mwh
    order = np.flatnonzero(price < cap)
    order, errors = order[price[order].argsort()], []
    for position in order[np.linspace(0, order.size - 1, 5).astype(int)]:
        nudge_mva = 1e-5 * (np.arange(price.size) == position)
        more, less = (
            clear_on_network(limits, book, wholesale, cap, background_mva + sign * nudge_mva)
            for sign in (1, -1)
        )
        drawn_mw = np.where(book.sells, -1, 1) * (more.cleared_kw - less.cleared_kw) / 1000
        cost = wholesale * (more.flow.import_mva - less.flow.import_mva).real.sum()
        cost -= book.price_per_mwh @ drawn_mw
        errors.append(abs(cost / 2e-5 / price[position] - 1))
    return max(errors)


def measure(code: str, percent: float) -> None:
    net = load_network(f"simbench:{code}")
    buses = sorted(set(net.load.bus[net.load.bus.map(net.bus.vn_kv) < 1].tolist()))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "feeder.toml"
        path.write_text(SCENARIO.format(rounds=ROUNDS, code=code, percent=percent, buses=buses))
        model = gridbazaar.build(path)
    rounds, clearings, calls, binding = [], [], [], []

    def timed(*arguments, **keywords):
        start = time.process_time()
        clearing = clear_on_network(*arguments, **keywords)
        clearings.append(time.process_time() - start)
        binding.append(sum(each.shadow_price > 0 for each in clearing.binding))
        timed.arguments = arguments[:5]
        return clearing

    with mock.patch("gridbazaar.markets.lem.protocol.clear_on_network", timed):
        for _ in range(ROUNDS):
            rounds.append(cpu_s(model.step))
            calls.append(cpu_s(pp.runpp, net, numba=False))
    call_s = statistics.median(calls[1:])  # the first of each also imports and fills caches
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    row(
        f"{len(net.bus):,}",
        f"{len(buses):,}",
        f"{percent:g}%",
        f"{min(binding[1:])} to {max(binding[1:])}",
        f"{1000 * call_s:.0f} ms",
        f"{statistics.mean(rounds[1:]) / call_s:.2f}",
        f"{max(rounds[1:]) / call_s:.2f}",
        f"{statistics.mean(clearings[1:]) / call_s:.2f}",
        f"{peak * (1 if sys.platform == 'darwin' else 1024) / 1e9:.2f} GB",
        f"{100 * price_error(timed.arguments):.4f}%",
    )


def main() -> None:
    head(
        *("Buses", "HVACs", "Ratings", "Limits priced", "`runpp`", "Round, in calls", "Slowest"),
        *("Clearing alone", "Peak memory", "Price error"),
    )
    sys.stdout.flush()
    cases = [(CODES[0], 100), (CODES[0], 80), *((code, 80) for code in CODES[1:])]
    for case in [(code, 80) for code in sys.argv[1:]] or cases:
        process = multiprocessing.get_context("spawn").Process(target=measure, args=case)
        process.start()
        process.join()
        if process.exitcode:
            raise SystemExit("The run failed.")


if __name__ == "__main__":
    main()
