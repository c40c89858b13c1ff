"""How closely any controller could follow the bundled plan, beside what the auction does.

python benchmarks/p2p_tracking.py
"""

import numpy as np
from measure import head, row, scratch_run
from scipy import sparse
from scipy.optimize import linprog


def least_error_kw(rooms, desired_kw, outdoor_c: float, hours: float) -> float:
    """With foresight, and any power up to each rating in each slot, within the bands (eqs. 2, 6).

    The variables are the rooms' temperatures after each slot, and the error above and below.
    """
    slots, count = len(desired_kw), len(rooms)
    kept = np.exp(-hours * rooms.conductance_kw_per_c / rooms.capacity_kwh_per_c).to_numpy()
    kw_per_c = (rooms.conductance_kw_per_c / rooms.cop).to_numpy() / (1 - kept)
    power = sparse.kron(sparse.eye(slots, k=-1), sparse.diags(kept * kw_per_c))
    power -= sparse.kron(sparse.eye(slots), sparse.diags(kw_per_c))
    free_kw = np.tile(kw_per_c * (1 - kept) * outdoor_c, slots)
    free_kw[:count] += kw_per_c * kept * rooms.initial_c.to_numpy()
    bands_c = rooms.min_c, rooms.max_c
    total = sparse.kron(sparse.eye(slots), np.ones((1, count)))
    limits = sparse.hstack([power, sparse.csr_array((slots * count, 2 * slots))])
    result = linprog(
        np.append(np.zeros(slots * count), np.ones(2 * slots) / slots),
        sparse.vstack([limits, -limits]),
        np.append(np.tile(rooms.rated_kw, slots) - free_kw, free_kw),
        sparse.hstack([total @ power, sparse.eye(slots), -sparse.eye(slots)]),
        desired_kw - total @ free_kw,
        [*zip(*bands_c, strict=True)] * slots + [(0, None)] * 2 * slots,
        method="highs-ipm",
    )
    return result.fun


if __name__ == "__main__":
    run = scratch_run("p2p")
    units = run.table("parameters_tcl").merge(run.table("history_tcl", where={"round": 0}))
    head("Fleet", "Error of the auction, by slot", "Least error of any controller")
    for i in (1, 2, 3):
        minutes = run.table("tcl_minutes", where={"agent_id": f"agg{i}"})
        slots = minutes.groupby("round").mean(numeric_only=True)
        rooms = units[units.agent_id.str.startswith(f"tcl{i}")]
        errors_kw = (
            (slots.actual_kw - slots.desired_kw).abs().mean(),
            least_error_kw(rooms, slots.desired_kw.to_numpy(), 36.0, 5 / 60),
        )
        row(f"agg{i}", *(f"{kw / slots.baseline_kw.mean():.1%}" for kw in errors_kw))
