"""Tables IV to VII and Figures 10 and A1 of X. Wang et al. (2021), for docs/dayahead.md.

python benchmarks/dayahead_study.py
"""

from measure import head, row, scratch_run

CASES = {
    0: [],
    1: ["h1", "h2", "e1"],
    2: ["h1", "h2", "h3", "e1", "e2"],
    3: ["h1", "h2", "h3", "h4", "e1", "e2", "e3"],
    4: ["h1", "h2", "h3", "h4", "h5", "e1", "e2", "e3", "e4"],
}
BY_DEVIATION = {0: 2.4, 0.1: 2.1, 0.2: 2.7, 0.3: 2.0, 0.4: 2.6, 0.5: 3.8, 0.6: 7.1}
BY_SKEW = {-0.6: 1.7, -0.4: 2.2, -0.2: 2.6, 0: 2.7, 0.2: 3.3, 0.4: 2.3, 0.6: 3.6}
TABLE_V = [
    (5.76, 0.950, 2712, 1164, 965, 40, 159),
    (5.43, 0.954, 2660, 1044, 932, 0, 112),
    (5.06, 0.973, 2610, 977, 901, 0, 76),
    (4.80, 0.983, 2568, 932, 871, 0, 62),
    (4.49, 0.987, 2526, 886, 840, 0, 46),
]
TABLE_VI = [
    (5.76, 0.950, 2682, 1158, 965, 40, 153),
    (5.39, 0.957, 2631, 1039, 932, 0, 108),
    (5.02, 0.975, 2580, 972, 901, 0, 71),
    (4.78, 0.984, 2538, 929, 871, 0, 58),
    (4.47, 0.988, 2498, 883, 840, 0, 43),
]
TABLE_VII = [
    (254, 23.5, 0, 167, 87),
    (135, 13.4, 0, 63, 72),
    (88, 9.3, 3, 25, 60),
    (58, 6.4, 2, 0, 55),
    (52, 6.0, 2, 0, 49),
]
PARTS = ("total", "energy", "voltage", "loss")
SEVEN_PM = 76


def case(number: int, **overrides):
    thin = {"record.skip": ["messages", "ledger", "history", "bids"]}
    return scratch_run(
        "dayahead", {"markets.dayahead.flexible": CASES[number], **thin, **overrides}
    )


def beside(ours, published, forms):
    return (f"{a:{f}} ({b:{f}})" for a, b, f in zip(ours, published, forms, strict=True))


def dispatch_errors() -> None:
    for key, published in (("sd", BY_DEVIATION), ("skew", BY_SKEW)):
        head(f"`{key}`", *published)
        cells = []
        for value, paper in published.items():
            spread = {"sd": 0.2, key: value}
            buildings = {
                "agents.hvac2.resistance_c_per_kw": {"mean": 3.6, **spread},
                "agents.hvac2.capacity_kwh_per_c": {"mean": 3.75, **spread},
            }
            paid = case(1, **buildings).table("aggregator_payments", where={"agent_id": "h2"})
            hourly = paid.groupby(paid["round"] // 4)[["actual_kw", "scheduled_kw"]].mean()
            cells.append(
                f"{100 * (hourly.actual_kw / hourly.scheduled_kw - 1).abs().max():.1f} ({paper})"
            )
        row("Error, %", *cells)


def benefits(published, deviation: float) -> None:
    head(
        "Case", "Load, MW", "Voltage, pu", "Generation cost", "Payment", "Energy", "Voltage", "Loss"
    )
    for number, paper in enumerate(published):
        run = case(number, **{"markets.dayahead.forecast_deviation": deviation})
        load_mw = run.table("cleared_hours").load_mw[SEVEN_PM]
        vm_pu = run.table("prices", where={"round": SEVEN_PM, "bus": 17}).planned_vm_pu[0]
        paid = (run.summary["aggregator_payment"][part] for part in PARTS)
        ours = (load_mw, vm_pu, run.summary["generation_cost"], *paid)
        row(number, *beside(ours, paper, (".2f", ".3f", *[",.0f"] * 5)))


def increases() -> None:
    head("Case", "Increase", "In %", "Energy", "Voltage", "Loss")
    for number, paper in enumerate(TABLE_VII):
        low, high = (
            case(number, **{"grid.load_scale": s}).summary["aggregator_payment"] for s in (0.6, 1.4)
        )
        total, *parts = (high[part] - low[part] for part in PARTS)
        ours = (total, 100 * total / low["total"], *parts)
        row(number, *beside(ours, paper, (".0f", ".1f", ".0f", ".0f", ".0f")))


def price_step() -> None:
    levels = (0.6, 0.8, 1.0, 1.1, 1.2, 1.3, 1.4)
    head("`grid.load_scale`", *levels)
    for label, number, power_factor in (
        ("Case 0", 0, 0.95),
        ("Case 0, no Mvar", 0, 1),
        ("Case 4", 4, 0.95),
    ):
        changes = {"agents.microturbine.power_factor": power_factor}
        runs = [case(number, **changes, **{"grid.load_scale": level}) for level in levels]
        for hour in (19, 21):
            prices = (run.table("prices", where={"round": 4 * hour, "bus": 17}) for run in runs)
            row(f"{label}, {hour}:00", *(f"{price.price_per_mwh[0]:.1f}" for price in prices))


if __name__ == "__main__":
    dispatch_errors()
    benefits(TABLE_V, 0.15)
    benefits(TABLE_VI, 0.0)
    increases()
    price_step()
