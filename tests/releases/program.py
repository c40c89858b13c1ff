"""A user's program, written for release 0.1.0. It must go on working, so it is never edited."""

import mesa
import pandas as pd

import gridbazaar
from gridbazaar.extend import Auction


class Eager:
    def bid(self, hvac, now, usual):
        return [(kw, max(price, 60.0)) for kw, price in usual]


class TakeAll(Auction):
    def clear(self, book, wholesale_per_mwh, committed_kw):
        return book.max_kw * (book.price_per_mwh >= wholesale_per_mwh), wholesale_per_mwh


hours = pd.date_range("2022-07-10 15:00", periods=2, freq="h", tz="America/Toronto")
scenario = {
    "time": {"start": "2022-07-10T14:00:00-05:00", "rounds": 3, "step_minutes": 30},
    "grid": {"source": "ieee33", "load_scale": 0.5},
    "prices": {"source": pd.Series([30.0, 50.0], hours)},
    "weather": {"source": 34.0},
    "markets": {"main": {"kind": "lem"}},
    "agents": {"hvac": {"kind": "hvac", "buses": [9, 17], "count_per_bus": 5}},
}

changes = {"plain": {}, "eager": {"agents.hvac.strategy": Eager}}
changes["auction"] = {"markets.main.kind": TakeAll}
for name, overrides in changes.items():
    run = gridbazaar.run(scenario, out=name, overrides=overrides)
    print(name, run.manifest["status"], f"{run.summary['import_mwh']:.4f}")

run = gridbazaar.resume(gridbazaar.open_run("plain").path)
prices = run.table("prices", where={"round": range(2), "bus": [17]}, columns=["price_per_mwh"])
print(prices.price_per_mwh.round(2).tolist(), run.scenario["time"]["rounds"], "bids" in run.tables)
print(run.history("hvac-0")[["round", "indoor_c", "amount"]].round(3).values.tolist())

model = gridbazaar.build(scenario, {"seed": 2})
units = model.agents.select(lambda agent: agent.kind == "hvac")
collector = mesa.DataCollector({"warmest_c": lambda _: round(float(units.agg("indoor_c", max)), 3)})
while model.running:
    model.step()
    collector.collect(model)
print(model.round, collector.model_vars, f"{model.table('feeder').import_mw[0]:.4f}")
print([(a.agent_id, int(a.bus), round(float(a.balance), 3)) for a in units][:2])

try:
    gridbazaar.build(scenario, {"agents.hvac.buses": [99]})
except gridbazaar.InputError:
    print("refused")
