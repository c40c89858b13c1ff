"""Tables IV to VII and Figures 10 and A1 of X. Wang et al. (2021)."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import plotly.graph_objects as go

from gridbazaar.analysis.report.scene import PRICE, Scene, Section, chart, steps
from gridbazaar.analysis.run import Run
from gridbazaar.analysis.studies.results import (
    THIN,
    Cause,
    Claim,
    Exhibits,
    Simulate,
    Table,
    beside,
    fall_percent,
)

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


RunCase = Callable[[int, dict[str, Any]], Run]


PAPER, SEEDED = "X. Wang et al. (2021)", True


def claims(simulate: Simulate) -> Iterator[Claim]:
    return (each for each in _study(simulate) if isinstance(each, Claim))


def exhibits(simulate: Simulate) -> Exhibits:
    return (each for each in _study(simulate) if not isinstance(each, Claim))


def causes(simulate: Simulate) -> Iterator[Cause]:
    yield from ()


def _study(simulate: Simulate) -> Iterator[Table | Claim | Section]:
    def case(number: int, overrides: dict[str, Any]) -> Run:
        return simulate({"markets.dayahead.flexible": CASES[number], **THIN, **overrides})

    yield from _dispatch_errors(case)
    yield from _benefits(case, "Table V", TABLE_V, {})
    yield from _benefits(case, "Table VI", TABLE_VI, {"markets.dayahead.forecast_deviation": 0.0})
    yield from _increases(case)
    yield from _price_step(case)
    scene = Scene(case(0, {}))
    times = scene.times(scene.environment.index)
    traces = [steps(times, case(n, {}).table("cleared_hours").load_mw, f"Case {n}") for n in CASES]
    figure = chart(traces, scene.time_title, "Power (MW)")
    yield Section("Scheduled load", "From no flexible aggregator to all nine.", figure)


def _dispatch_errors(case: RunCase) -> Iterator[Table | Claim | Section]:
    for key, published in (("sd", BY_DEVIATION), ("skew", BY_SKEW)):
        errors = []
        for value in published:
            spread = {"sd": 0.2, key: value}
            buildings = {
                "agents.hvac2.resistance_c_per_kw": {"mean": 3.6, **spread},
                "agents.hvac2.capacity_kwh_per_c": {"mean": 3.75, **spread},
            }
            paid = case(1, buildings).table("aggregator_payments", where={"agent_id": "h2"})
            hourly = paid.groupby(paid["round"] // 4)[["actual_kw", "scheduled_kw"]].mean()
            errors.append(100 * (hourly.actual_kw / hourly.scheduled_kw - 1).abs().max())
        cells = beside(errors, published.values(), ".1f")
        yield Table(
            f"Table IV, by {key}", "trend", [f"`{key}`", *published], [["Error, %", *cells]]
        )
        yield Claim(
            f"Worst hourly dispatch error over all {key}, %",
            max(errors),
            max(published.values()),
            at_most=True,
        )


def _benefits(
    case: RunCase, title: str, published: Sequence[Sequence[float]], overrides: dict[str, Any]
) -> Iterator[Table | Claim | Section]:
    ours = []
    for number in CASES:
        run = case(number, overrides)
        load_mw = run.table("cleared_hours").load_mw[SEVEN_PM]
        vm_pu = run.table("prices", where={"round": SEVEN_PM, "bus": 17}).planned_vm_pu[0]
        paid = (run.summary["aggregator_payment"][part] for part in PARTS)
        ours.append((load_mw, vm_pu, run.summary["generation_cost"], *paid))
    header = [
        "Case",
        "Load, MW",
        "Voltage, pu",
        "Generation cost",
        "Payment",
        "Energy",
        "Voltage",
        "Loss",
    ]
    yield Table(
        title,
        "trend",
        header,
        [[n, *beside(ours[n], published[n], ".2f", ".3f", ",.0f")] for n in CASES],
    )
    if not overrides:
        for column, label in ((0, "load at 19:00"), (2, "generation cost"), (3, "payments")):
            mine, theirs = (fall_percent(t[0][column], t[4][column]) for t in (ours, published))
            yield Claim(f"Fall in {label} from Case 0 to 4, %", mine, theirs)
        mine, theirs = (round(t[4][1] - t[0][1], 3) + 0.0 for t in (ours, published))
        yield Claim("Rise in voltage at 19:00 from Case 0 to 4, pu", mine, theirs)


def _increases(case: RunCase) -> Iterator[Table | Claim | Section]:
    rows, totals = [], []
    for number, paper in enumerate(TABLE_VII):
        low, high = (
            case(number, {"grid.load_scale": s}).summary["aggregator_payment"] for s in (0.6, 1.4)
        )
        total, *parts = (high[part] - low[part] for part in PARTS)
        totals.append(total)
        rows.append(
            [
                number,
                *beside((total, 100 * total / low["total"], *parts), paper, ".0f", ".1f", ".0f"),
            ]
        )
    yield Table(
        "Table VII", "trend", ["Case", "Increase", "In %", "Energy", "Voltage", "Loss"], rows
    )
    yield Claim(
        "Fall in Table VII's increase from Case 0 to 4, %",
        fall_percent(totals[0], totals[4]),
        fall_percent(TABLE_VII[0][0], TABLE_VII[4][0]),
    )


def _price_step(case: RunCase) -> Iterator[Table | Claim | Section]:
    levels, prices = (0.6, 0.8, 1.0, 1.1, 1.2, 1.3, 1.4), {}
    for label, number, changes in (
        ("Case 0", 0, {}),
        ("Case 0, no Mvar", 0, {"agents.microturbine.power_factor": 1.0}),
        ("Case 4", 4, {}),
    ):
        scenes = [Scene(case(number, changes | {"grid.load_scale": level})) for level in levels]
        for hour in (19, 21):
            prices[f"{label}, {hour}:00"] = [scene.prices[17][4 * hour] for scene in scenes]
    rows = [[label, *(f"{price:.1f}" for price in row)] for label, row in prices.items()]
    yield Table("The price at node 18", "ours", ["`grid.load_scale`", *levels], rows)
    yield Claim(
        "Price set by a microturbine with no Mvar, per MWh",
        prices["Case 0, no Mvar, 19:00"][-1],
        70,
        "exact",
    )
    traces = [go.Scatter(x=levels, y=row, name=label) for label, row in prices.items()]
    figure = chart(traces, "Fixed load (multiple of nominal)", PRICE)
    yield Section("The price step at node 18", "It comes when the voltage limit binds.", figure)
