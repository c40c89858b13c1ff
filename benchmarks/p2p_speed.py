"""Time peer-to-peer trading as the TCLs and the aggregators grow in number.

python benchmarks/p2p_speed.py
"""

import tempfile
import tomllib
from pathlib import Path

import tomli_w
from measure import whole_run

from gridbazaar.simulation.scenario.catalogue import bundled_scenarios

DAY = ("time.start=2022-07-10T00:00:00-05:00", "time.rounds=96", "weather.source=greensboro")
DAY += ("time.step_minutes=15", "markets.p2p.replan_minutes=15", "prices.source=synthetic_summer")


def thirty_aggregators(folder: str) -> str:
    """Ten of each kind, a tenth the size, each on a bus of its own."""
    scenario = tomllib.loads(bundled_scenarios()["p2p"].read_text(encoding="utf-8"))
    del scenario["markets"]["p2p"]["distances"]
    for kind in (1, 2, 3):
        aggregator, fleet = scenario["agents"][f"agg{kind}"], scenario["agents"][f"tcl{kind}"]
        aggregator["buses"] = fleet["buses"] = list(range(kind, 80, 8))
        aggregator["load_kw"] /= 10
        aggregator["generator_kw"] /= 10
        aggregator["cost_per_mw2_h"] *= 10
        fleet["count_per_bus"] = 100
    path = Path(folder, "thirty.toml")
    path.write_text(tomli_w.dumps(scenario), encoding="utf-8")
    return str(path)


def report(label: str, scenario: str, *assignments: str) -> None:
    time_s, peak_gb = whole_run(scenario, *assignments)
    print(f"{label}: {time_s:.1f} s, {peak_gb:.2f} GB")


if __name__ == "__main__":
    report("Start-up and one round", "p2p", "time.rounds=1")
    report("The bundled two hours", "p2p")
    for count in (1000, 3000, 10_000):
        sizes = (f"agents.tcl{kind}.count_per_bus={count}" for kind in (1, 2, 3))
        report(f"A day with {3 * count:,} TCLs", "p2p", *DAY, *sizes)
    with tempfile.TemporaryDirectory() as folder:
        report("Two hours with 30 aggregators", thirty_aggregators(folder))
