"""The studies of Song et al. (2020) from the bundled scenario, for docs/p2p.md.

python benchmarks/p2p_study.py
"""

from measure import head, row, scratch_run

DAY = {"time.start": "2022-07-10T00:00:00-05:00", "time.rounds": 96, "weather.source": "greensboro"}
TABLE_III = {"agg1": (-3.24, 10.76, 6.15), "agg2": (-2.71, 3.02, 2.89), "agg3": (-2.94, 6.93, 3.86)}
TABLE_IV = {37.0: (-3.44, 10.64), 37.5: (-3.58, 10.40), 38.0: (-3.66, 10.37)}
BATTERY = ["p_min_mw", "p_max_mw", "soc_max"]


def each(population: str, **settings) -> dict:
    return {f"agents.{population}{i}.{k}": v for i in (1, 2, 3) for k, v in settings.items()}


def batteries(bundled) -> None:
    head("Aggregator", "Outdoors, °C", "Least power, MW", "Most power, MW", "Most charge", "α")
    cases = [(bundled, name, 36.0, published) for name, published in TABLE_III.items()]
    for outdoor_c, published in TABLE_IV.items():
        run = scratch_run("p2p", {"weather.source": outdoor_c, "time.rounds": 1})
        cases.append((run, "agg1", outdoor_c, (*published, 6.15)))
    for run, name, outdoor_c, published in cases:
        ours = run.history(name).iloc[0]
        cells = (
            f"{ours[key]:.2f} ({paper:.2f})" for key, paper in zip(BATTERY, published, strict=True)
        )
        row(name, outdoor_c, *cells, f"{ours.alpha:.3f} (0.98)")


def methods(bundled) -> None:
    head("`method`", "Cost", "First plan, above central", "Prices, from central", "Iterations")
    central = scratch_run("p2p", {"markets.p2p.method": "central"})
    subgradient = scratch_run("p2p", {"markets.p2p.method": "subgradient"})
    for name, run in (("central", central), ("admm", bundled), ("subgradient", subgradient)):
        plan = run.table("p2p_costs").planned_cost[0] / central.table("p2p_costs").planned_cost[0]
        ours, best = (r.table("prices", where={"round": 0}).price_per_mwh for r in (run, central))
        counts = run.table("iterations").groupby("round").size()
        span = f"{counts.min()} to {counts.max()}" if len(counts) else "none"
        cost = run.summary["aggregator_cost"]
        row(
            f"`{name}`",
            f"{cost:,.1f}",
            f"{plan - 1:.4%}",
            f"{(ours / best - 1).abs().max():.2%}",
            span,
        )
    head("Iteration of round 0", "ADMM: mismatch, kW", "Subgradient: duality gap")
    mismatch, gaps = (r.table("iterations", where={"round": 0}) for r in (bundled, subgradient))
    for count in (1, 5, 10, 20, 50, 100):
        admm = f"{mismatch.residual[count - 1]:,.1f}" if count <= len(mismatch) else "done"
        row(count, admm, f"{gaps.duality_gap[count - 1]:.1%}")


def comparisons(bundled) -> None:
    head("Case", "First plan", "Executed", "Variance of switch counts", "Of forced ones")
    for label, overrides in (
        ("Bundled", None),
        ("`trading = false`", {"markets.p2p.trading": False}),
        ("`fairness_weight = 0`", each("tcl", fairness_weight=0)),
        ("Lithium-ion at agg1", {"agents.agg1.storage": "lithium_ion"}),
        (
            "The same, starting empty",
            {"agents.agg1.storage": "lithium_ion", "agents.agg1.battery_initial_soc": 0},
        ),
    ):
        run = scratch_run("p2p", overrides) if overrides else bundled
        units = run.table("history_tcl", where={"round": 7}).query(
            "agent_id.str.startswith('tcl1')"
        )
        variances = (f"{units[count].var():.2f}" for count in ("switch_count", "forced_count"))
        planned = run.table("p2p_costs").planned_cost[0]
        row(label, f"{planned:,.1f}", f"{run.summary['aggregator_cost']:,.1f}", *variances)


def margins() -> None:
    head("Share of power and charge", "Lockout, min", "Error in two hours", "Error in a day")
    for share, lockout in ((1, 0), (1, 3), (0.5, 3), (0.25, 3)):
        settings = each("agg", power_share=share, charge_share=share) | each(
            "tcl", lockout_minutes=lockout
        )
        errors = []
        for overrides in (settings, settings | DAY):
            minutes = scratch_run("p2p", overrides).table("tcl_minutes")
            totals = (
                minutes.assign(error_kw=(minutes.actual_kw - minutes.desired_kw).abs())
                .groupby("agent_id")
                .sum()
            )
            errors.append(f"{(totals.error_kw / totals.baseline_kw).max():.1%}")
        row(share, lockout, *errors)


if __name__ == "__main__":
    bundled = scratch_run("p2p")
    batteries(bundled)
    margins()
    methods(bundled)
    comparisons(bundled)
