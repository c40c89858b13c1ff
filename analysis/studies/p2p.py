"""The studies of Song et al. (2020)."""

from collections.abc import Iterator
from typing import Any

from gridbazaar.analysis.report.scene import Section, chart, steps
from gridbazaar.analysis.run import Run
from gridbazaar.analysis.studies.results import (
    Cause,
    Claim,
    Exhibits,
    Simulate,
    Table,
    beside,
    fall_percent,
)

_DAY = {
    "time.start": "2022-07-10T00:00:00-05:00",
    "time.rounds": 96,
    "weather.source": "greensboro",
}
_TABLES_III_IV = {
    ("agg1", 36.0): (-3.24, 10.76, 6.15),
    ("agg2", 36.0): (-2.71, 3.02, 2.89),
    ("agg3", 36.0): (-2.94, 6.93, 3.86),
    ("agg1", 37.0): (-3.44, 10.64, 6.15),
    ("agg1", 37.5): (-3.58, 10.40, 6.15),
    ("agg1", 38.0): (-3.66, 10.37, 6.15),
}
_BATTERY = {"p_min_mw": "Least power, MW", "p_max_mw": "Most power, MW", "soc_max": "Most charge"}


PAPER, SEEDED = "Song et al. (2020)", True


def claims(simulate: Simulate) -> Iterator[Claim]:
    return (each for each in _study(simulate) if isinstance(each, Claim))


def exhibits(simulate: Simulate) -> Exhibits:
    return (each for each in _study(simulate) if not isinstance(each, Claim))


def causes(simulate: Simulate) -> Iterator[Cause]:
    yield from ()


def _study(simulate: Simulate) -> Iterator[Table | Claim | Section]:
    bundled = simulate({})
    yield from _batteries(simulate)
    yield _margins(simulate)
    yield from _methods(simulate, bundled)
    yield from _comparisons(simulate, bundled)
    minutes = bundled.table("tcl_minutes", where={"agent_id": "agg1"})
    traces = [
        steps(minutes.index, minutes[f"{k}_kw"], k) for k in ("baseline", "desired", "actual")
    ]
    figure = chart(traces, "Time from the start (min)", "Power (kW)")
    yield Section("Tracking", "The first aggregator's TCLs.", figure)


def _each(population: str, **settings: float) -> dict[str, Any]:
    return {f"agents.{population}{i}.{k}": v for i in (1, 2, 3) for k, v in settings.items()}


def _batteries(simulate: Simulate) -> Iterator[Table | Claim | Section]:
    rows = []
    for (name, outdoor_c), published in _TABLES_III_IV.items():
        ours = simulate({"weather.source": outdoor_c, "time.rounds": 1}).history(name).iloc[0]
        cells = beside(ours[list(_BATTERY)], published, ".2f")
        rows.append([name, outdoor_c, *cells, f"{ours.alpha:.3f} (0.98)"])
        for (key, label), paper in zip(_BATTERY.items(), published, strict=True):
            yield Claim(f"{name} at {outdoor_c:g} °C: {label}", ours[key], paper, "exact")
    header = ["Aggregator", "Outdoors, °C", *_BATTERY.values(), "α"]
    yield Table("Tables III and IV", "exact", header, rows)


def _margins(simulate: Simulate) -> Table:
    rows = []
    for share, lockout in ((1, 0), (1, 3), (0.5, 3), (0.25, 3)):
        settings = _each("agg", power_share=share, charge_share=share)
        settings |= _each("tcl", lockout_minutes=lockout) | {"record.skip": ["bids", "messages"]}
        errors = []
        for overrides in (settings, settings | _DAY):
            minutes = simulate(overrides).table("tcl_minutes")
            minutes["error_kw"] = (minutes.actual_kw - minutes.desired_kw).abs()
            totals = minutes.groupby("agent_id").sum()
            errors.append(f"{(totals.error_kw / totals.baseline_kw).max():.1%}")
        rows.append([share, lockout, *errors])
    header = ["Share of power and charge", "Lockout, min", "Error in two hours", "Error in a day"]
    return Table("What real TCLs can deliver", "ours", header, rows)


def _methods(simulate: Simulate, bundled: Run) -> Iterator[Table | Claim | Section]:
    central, subgradient = (simulate({"markets.p2p.method": m}) for m in ("central", "subgradient"))
    rows: list[list[object]] = []
    for name, run in (("central", central), ("admm", bundled), ("subgradient", subgradient)):
        ours, best = (r.table("prices", where={"round": 0}).price_per_mwh for r in (run, central))
        counts = run.table("iterations").groupby("round").size()
        rows.append(
            [
                f"`{name}`",
                f"{run.summary['aggregator_cost']:,.1f}",
                f"{_first_plan(run) / _first_plan(central) - 1:.4%}",
                f"{(ours / best - 1).abs().max():.2%}",
                f"{counts.min()} to {counts.max()}" if len(counts) else "none",
            ]
        )
    header = ["`method`", "Cost", "First plan, above central", "Prices, from central", "Iterations"]
    yield Table("Methods", "ours", header, rows)
    admm, dual = (r.table("iterations", where={"round": 0}) for r in (bundled, subgradient))
    rows = [
        [
            n,
            f"{admm.residual[n - 1]:,.1f}" if n <= len(admm) else "done",
            f"{dual.duality_gap[n - 1]:.1%}",
        ]
        for n in (1, 5, 10, 20, 50, 100)
        if n <= len(dual)
    ]
    header = ["Iteration of round 0", "ADMM: mismatch, kW", "Subgradient: duality gap"]
    yield Table("Convergence", "ours", header, rows)
    figure = chart(
        [steps(dual.iteration, 100 * dual.duality_gap, "")], "Iteration (count)", "Gap (%)"
    )
    yield Section("The duality gap", "Of the paper's subgradient method, in round 0.", figure)


def _comparisons(simulate: Simulate, bundled: Run) -> Iterator[Table | Claim | Section]:
    lithium = {"agents.agg1.storage": "lithium_ion"}
    alone, unfair = (
        simulate({"markets.p2p.trading": False}),
        simulate(_each("tcl", fairness_weight=0)),
    )
    runs = {
        "Bundled": bundled,
        "`trading = false`": alone,
        "`fairness_weight = 0`": unfair,
        "Lithium-ion at agg1": simulate(lithium),
        "The same, starting empty": simulate(lithium | {"agents.agg1.battery_initial_soc": 0}),
    }
    rows = [
        [
            label,
            f"{_first_plan(run):,.1f}",
            f"{run.summary['aggregator_cost']:,.1f}",
            *(f"{v:.2f}" for v in _variances(run)),
        ]
        for label, run in runs.items()
    ]
    header = ["Case", "First plan", "Executed", "Variance of switch counts", "Of forced ones"]
    yield Table("Trading, fairness and storage", "ours", header, rows)
    yield Claim(
        "Fall in cost from trading, %", fall_percent(_first_plan(alone), _first_plan(bundled)), 14.1
    )
    yield Claim(
        "Fall in the variance of switch counts from fairness, %",
        fall_percent(_variances(unfair)[0], _variances(bundled)[0]),
        fall_percent(55.15, 23.34),
    )


def _first_plan(run: Run) -> float:
    return float(run.table("p2p_costs").planned_cost[0])


def _variances(run: Run) -> list[float]:
    units = run.table("history_tcl", where={"round": run.summary["rounds"] - 1})
    return list(
        units[units.agent_id.str.startswith("tcl1")][["switch_count", "forced_count"]].var()
    )
