"""The `lem` day with a user's code on all 11,600 HVACs, against the built-in bid, in CPU time."""

import time

from measure import head, row, scratch_run

from gridbazaar.agents import HVACController
from gridbazaar.extend import columnwise


class Thrifty(HVACController):
    def bid(self, now):
        must, *flexible = super().bid(now)
        return [must, *((kw, 0.9 * price) for kw, price in flexible)]


class ThriftyAtOnce(Thrifty):
    bid = columnwise(lambda self, now: Thrifty.bid(self, now))


class ThriftyStrategy:
    def bid(self, hvac, now, usual):
        must, *flexible = usual
        return [must, *((kw, 0.9 * price) for kw, price in flexible)]


CASES = {
    "Built in": {},
    "A subclass": {"agents.hvac.kind": Thrifty},
    "The same, `columnwise`": {"agents.hvac.kind": ThriftyAtOnce},
    "A strategy": {"agents.hvac.strategy": ThriftyStrategy},
}

if __name__ == "__main__":
    scratch_run("lem", {"time.rounds": 1})  # the imports
    head("The bid", "Seconds", "Against built in")
    taken = []
    for label, overrides in CASES.items():
        start = time.process_time()
        scratch_run("lem", overrides)
        taken.append(time.process_time() - start)
        row(label, f"{taken[-1]:.1f}", f"{taken[-1] / taken[0]:.1f}×")
