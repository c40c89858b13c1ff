"""Time the microgrid, and its fast methods against their MILPs in cvxpy and HiGHS.

python benchmarks/microgrid_speed.py
"""

import numpy as np
from measure import seconds, whole_run
from reference_households import hvac_plan_cost, schedule_cost
from test_household_problems import gap_to_brute_force, random_day, random_home, random_schedule

from gridbazaar.agents.ecc import hvac_plan
from gridbazaar.agents.ecc.scheduling import choose_tasks
from gridbazaar.environment.devices.appliances import Tasks


def appliance_scheduling() -> None:
    cases = [random_schedule(np.random.default_rng(seed), later=95) for seed in range(50)]
    milp_s = np.mean([seconds(schedule_cost, *milp) for _, milp in cases])
    alone_s = np.mean([seconds(choose_tasks, *fast) for fast, _ in cases * 5])
    together_s = 0.0
    for (tasks, left, slot, spare_kw, day_ahead, buy, sell), _ in cases:
        wake, deadline, left, spare_kw, buy, sell = (
            np.repeat(each, 50, axis=0)
            for each in (tasks.wake, tasks.deadline, left, spare_kw, buy, sell)
        )
        fifty = Tasks(tasks.power_kw, left, wake, deadline)
        together_s += seconds(choose_tasks, fifty, left, slot, spare_kw, day_ahead, buy, sell)
    together_s /= 50 * len(cases)
    print(f"P2 over 96 slots, MILP: {1000 * milp_s:.1f} ms a household")
    for label, fast_s in (("one household", alone_s), ("50 at once, as in a run", together_s)):
        print(
            f"P2, {label}: {1000 * fast_s:.3f} ms a household, {milp_s / fast_s:.0f} times faster"
        )


def hvac_planning() -> None:
    gaps = []
    for slots, count in ((12, 100), (24, 12)):
        for seed in range(count):
            home, initial_c, *rest = problem = random_home(np.random.default_rng(seed), slots)
            found = hvac_plan.plan_with(*problem, hvac_plan.best_slopes(*problem)).objective[0]
            gaps.append(found / hvac_plan_cost(home, initial_c.item(), *rest) - 1)
    print(f"P1 above its MILP in {len(gaps)} cases: mean {np.mean(gaps):.3%}, most {max(gaps):.2%}")
    gaps = [gap_to_brute_force(random_day(np.random.default_rng(seed)), 400) for seed in range(50)]
    print(f"P1 at 96 slots above brute force: mean {np.mean(gaps):.3%}, most {max(gaps):.2%}")


def whole_days() -> None:
    start_up_s, _ = whole_run("microgrid", "time.rounds=1")
    for count in (50, 500):
        sizes = [
            f"agents.{name}.count={count}" for name in ("flexible", "semi_flexible", "inflexible")
        ]
        day_s, peak_gb = whole_run("microgrid", *sizes)
        each_ms = 1000 * (day_s - start_up_s) / (3 * count)
        print(
            f"{3 * count} households: {day_s:.1f} s, {peak_gb:.2f} GB, "
            f"{each_ms:.0f} ms each, less start-up"
        )


if __name__ == "__main__":
    whole_days()
    appliance_scheduling()
    hvac_planning()
