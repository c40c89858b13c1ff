"""The `lem` day with 1, 10 and 100 times its HVACs, on a feeder that is as many times stronger."""

import cProfile
import pstats
import sys
import tempfile
import tomllib
from pathlib import Path

import pandapower as pp
import tomli_w
from measure import head, row, scratch_run, whole_run

from gridbazaar.environment.grid.networks import load_network
from gridbazaar.simulation.scenario.catalogue import bundled_scenarios

PARTS = {
    "Making the agents": ("model.py", "_assemble"),
    "Bids": ("controller.py", "send_bid"),
    "The DSO: its book, the clearing and the awards": ("desk.py", "clear_and_award"),
    "  of which merging blocks into curves": ("curves.py", "__init__"),
    "  of which the optimal power flow": ("dispatch.py", "maximise_welfare"),
    "Reading awards": ("controller.py", "read_award"),
    "Rooms: their needs": ("controller.py", "begin_round"),
    "Rooms: their physics": ("scheduler.py", "_operate"),
    "The real power flow": ("real_flow.py", "solve_real_flow"),
    "Bills": ("protocol.py", "settle"),
}


def scaled(times: int, folder: Path) -> Path:
    """Every power and rating is multiplied and every impedance divided, so prices stay alike."""
    scenario = tomllib.loads(bundled_scenarios()["lem"].read_text(encoding="utf-8"))
    grid, agents, net = scenario["grid"], scenario["agents"], load_network("tpc84")
    net.line[["r_ohm_per_km", "x_ohm_per_km"]] /= times
    grid["source"] = str(folder / f"feeder-{times}.json")
    pp.to_json(net, grid["source"])
    ramps = [(agents["diesel"], f"ramp_{way}_kw_per_min") for way in ("up", "down")]
    offers = [offer for table in agents.values() for offer in table.get("offers", [])]
    for table, key in (
        *((grid, key) for key in ("load_scale", "line_limit_a", "max_import_mw", "max_export_mw")),
        (grid["line_limits_a"], "65-66"),
        (agents["hvac"], "count_per_bus"),
        *ramps,
        *((offer, "quantity_kw") for offer in offers),
    ):
        table[key] *= times
    scenario["record"] = {"every_rounds": 96, "skip": ["bids", "messages"]}
    path = folder / f"lem-{times}.toml"
    path.write_text(tomli_w.dumps(scenario), encoding="utf-8")
    return path


def main(folder: Path, factors: list[int]) -> None:
    head("HVACs", "Seconds", "Peak GB", "Time, against the row above", "Memory, likewise")
    before = None
    for times in factors:
        taken = whole_run(str(scaled(times, folder)))
        growth = (
            [f"{a / b:.1f}×" for a, b in zip(taken, before, strict=True)] if before else 2 * [""]
        )
        row(f"{11_600 * times:,}", f"{taken[0]:.1f}", f"{taken[1]:.2f}", *growth)
        before = taken

    with cProfile.Profile() as profile:
        run = scratch_run(str(scaled(factors[-1], folder)))
    stats = pstats.Stats(profile)
    head(f"Of the time with {11_600 * factors[-1]:,}, under the profiler", "Share")
    for label, wanted in PARTS.items():
        found = (
            v[3] for (file, _, name), v in stats.stats.items() if (Path(file).name, name) == wanted
        )
        row(label, f"{sum(found) / stats.total_tt:.0%}")
    keys = ("failed_rounds", "congested_rounds", "mean_price_per_mwh")
    print("", *(f"{key}: {run.summary[key]:.4g}" for key in keys), sep="\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), [int(each) for each in sys.argv[1:]] or [1, 10, 100])
