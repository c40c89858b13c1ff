"""Time the bilevel MILP against its plain big-M form, both in HiGHS to a gap of 0.1%.

python benchmarks/dayahead_speed.py

The plain form has a binary for every row of the DSO's programme, with Ms that are just large
enough. Our time includes the price takers' solution and the proof of the tighter Ms.
"""

import tempfile
import time

import numpy as np
import pandapower as pp
from measure import whole_run
from reference_games import game_of

from gridbazaar.markets.dayahead.bilevel import Bounds, solve_bilevel
from gridbazaar.markets.dayahead.schedules import price_taking_mw
from gridbazaar.markets.dayahead.tightening import best_strategy

GAP, SECONDS = 0.001, 300.0


def on_a_feeder(buses: int) -> tuple[float, float]:
    """Seconds and GB of the bundled day, with IEEE 33's load spread over a synthetic tree."""
    net, rng, later = pp.create_empty_network(), np.random.default_rng(0), np.arange(1, buses)
    pp.create_buses(net, buses, 12.66)
    pp.create_ext_grid(net, 0)
    parents = np.maximum(later - rng.integers(1, 20, later.size), 0)
    pp.create_lines_from_parameters(net, parents, later, 100 / buses, 0.3, 0.3, 0.0, 0.4)
    pp.create_loads(net, later, 3.7 / buses, 2.3 / buses)
    with tempfile.TemporaryDirectory() as folder:
        pp.to_json(net, path := f"{folder}/feeder.json")
        return whole_run("dayahead", f"grid.source={path}")


def main() -> None:
    print("The bundled day: {:.1f} s, {:.2f} GB".format(*whole_run("dayahead")))
    for buses in (2000, 8000):
        print("On {:,} buses: {:.1f} s, {:.2f} GB".format(buses, *on_a_feeder(buses)))
    print("level   plain: s  binaries   payment    ours: s  binaries   payment")
    totals = np.zeros(2)
    for level in np.arange(6, 15) / 10:
        game = game_of({"grid.load_scale": level})
        plain = [
            Bounds(np.full(h.room.size, 1000.0), np.full(h.room.size, 3000.0)) for h in game.hours
        ]
        start = time.perf_counter()
        theirs = solve_bilevel(game, plain, None, GAP, SECONDS)
        middle = time.perf_counter()
        ours = best_strategy(game, price_taking_mw(game), GAP, SECONDS)
        times = np.diff([start, middle, time.perf_counter()])
        totals += times
        cells = (
            f"{s:10.2f}{r.binaries:10}{r.payment:10.2f}"
            for s, r in zip(times, (theirs, ours), strict=True)
        )
        print(f"{level:5.1f} {' '.join(cells)}")
    print(
        f"In all {totals[0]:.1f} s against {totals[1]:.1f} s, "
        f"{totals[0] / totals[1]:.1f} times faster"
    )


if __name__ == "__main__":
    main()
