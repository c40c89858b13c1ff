"""Tables I and II of Y. Wang et al. (2020) from the bundled scenario, for docs/hubs.md.

python benchmarks/hubs_study.py
"""

import tempfile

import numpy as np
import pandas as pd
from measure import head, row, scratch_run

TABLE_I = [(180.98, 214.98, -60.59), (136.19, 162.40, -52.80), (584.16, 440.27, 113.39)]
TABLE_II = {
    (False, False): 1152.11,
    (False, True): 842.17,
    (True, False): 1147.79,
    (True, True): 742.56,
}


def main() -> None:
    runs = {
        case: scratch_run(
            "hubs", {"markets.hubs.trading": case[0], "markets.hubs.reconfigure": case[1]}
        )
        for case in TABLE_II
    }
    head("Hub", "Cost alone", "Cost trading", "Payment", "Gain")
    for hub, paper in zip(runs[True, False].table("bargains").itertuples(), TABLE_I, strict=True):
        ours = (hub.cost_alone, hub.cost_trading, hub.payment)
        ours, paper = ((*each, each[0] - each[1] - each[2]) for each in (ours, paper))
        row(hub.agent_id, *(f"{a:.2f} ({b:.2f})" for a, b in zip(ours, paper, strict=True)))
    head("`trading`", "`reconfigure`", "DSO's cost", "Hubs' cost", "Passes", "ADMM iterations")
    for case, run in runs.items():
        summary, settings = run.summary, (str(each).lower() for each in case)
        costs = f"{summary['loss_cost']:.2f} ({TABLE_II[case]:.2f})", f"{summary['hub_cost']:.2f}"
        row(*settings, *costs, len(run.table("topology_passes")), len(run.table("iterations")))
    central = scratch_run(
        "hubs", {"markets.hubs.method": "central", "markets.hubs.reconfigure": False}
    )
    above = runs[True, False].summary["hub_cost"] / central.summary["hub_cost"] - 1
    print(f"\nThe exchanged solution is {above:.4%} above the central one.")


def random_cases(count: int = 24) -> None:
    """Prices that jump each hour between -40 and 250, which make stores' modes matter."""
    gaps = []
    for seed in range(count):
        rng, hours = np.random.default_rng(seed), 6 if seed < 10 else 12
        times = pd.date_range("2022-07-10T09:00-05:00", periods=hours, freq="h")
        with tempfile.TemporaryDirectory() as folder:
            pd.Series(rng.uniform([-40, 20][seed % 2], 250, hours), times).to_csv(f"{folder}/p.csv")
            case = {
                "time": {"start": times[0].isoformat(), "rounds": hours, "step_minutes": 60},
                "prices.source": f"{folder}/p.csv",
                "agents.hub3.electric_kw": rng.uniform(300, 900),
                "agents.hub1.buses": [8, 15] if seed % 3 else [8],
                "markets.hubs.reconfigure": False,
            }
            admm, central = (
                scratch_run("hubs", case | {"markets.hubs.method": m}) for m in ("admm", "central")
            )
        gaps.append(admm.summary["hub_cost"] / central.summary["hub_cost"] - 1)
    print(f"In {count} random cases it is above by: {', '.join(f'{g:.3%}' for g in sorted(gaps))}")


if __name__ == "__main__":
    main()
    random_cases()
