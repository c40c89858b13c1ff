"""The study in oscillation.md: python docs/oscillation.py FOLDER"""

import sys
from pathlib import Path

import pandas as pd

import gridbazaar
from gridbazaar.analysis import dynamics

SETTLED = 32  # the first eight hours are left out
VARY = {
    "grid.line_limits_a.65-66": [125, 135, 150],
    "agents.hvac.participation": [0.5, 0.9, 1.0],
    "messages.loss_rate": [0.0, 0.05, 0.2],
    "agents.hvac.memory_rounds": [1, 4, 16],
}

out = Path(sys.argv[1])
cases = gridbazaar.sweep(Path(__file__).with_suffix(".toml"), VARY, out=out, seeds=3, workers=2)
cases = cases.rename(columns=dict(zip(VARY, ["limit_a", "part", "loss", "memory"], strict=True)))
prices = pd.DataFrame(
    {i: dynamics.price_table(gridbazaar.open_run(out / f))[66] for i, f in cases.folder.items()}
)[SETTLED:]
cases = cases.join(dynamics.volatility(prices)).join(dynamics.oscillation(prices))
cases["lag_1"] = dynamics.autocorrelation(prices).loc[1]

print(cases.pivot_table("sd_per_mwh", ["limit_a", "part"], ["loss", "memory"]).round(1).to_string())
moving = cases[cases.sd_per_mwh > 1]
columns = ["mean_per_mwh", "sd_per_mwh", "period_rounds", "share", "lag_1"]
print(moving.groupby(["limit_a", "part", "loss", "memory"])[columns].mean().round(2).to_string())
print(f"{len(moving)} of {len(cases)} move; the clearest cycle explains {moving.share.max():.0%}.")

wholesale = pd.Series(50.0, pd.date_range("2022-07-10T00:00-05:00", periods=96, freq="15min"))
wholesale.iloc[8:12] = 150.0
kicked = gridbazaar.sweep(
    Path(__file__).with_suffix(".toml"),
    {"grid.line_limits_a.65-66": [135, 150, 300], "agents.hvac.memory_rounds": [1, 4, 16]},
    out=out,
    overrides={"prices.source": wholesale},
)
for limit_a, memory, folder in kicked.iloc[:, [0, 1, 4]].itertuples(index=False):
    after = dynamics.price_table(gridbazaar.open_run(out / folder))[66][12:]
    rise = (after - after.cummin()).max()
    print(f"{limit_a} A, memory {memory}: {(after > 55).sum()} rounds over 55, rises by {rise:.1f}")
