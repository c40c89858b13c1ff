"""How far the hubs' exchange ends above the central optimum, in random cases."""

import tempfile

import numpy as np
import pandas as pd
from measure import scratch_run


def random_cases(count: int = 48) -> None:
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
    random_cases()
