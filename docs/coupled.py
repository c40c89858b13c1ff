"""The tables in coupled.md: each market of `coupled`, alone on its feeder and among the others."""

import tempfile

import gridbazaar

POPULATIONS = {
    "lem": ["hvac"],
    "dayahead": ["hvac_aggregator", "switched_hvac", "ev_aggregator", "ev"],
    "microgrid": ["flexible", "semi_flexible", "inflexible"],
    "p2p": ["agg1", "agg2", "agg3", "tcl"],
    "hubs": ["hub1", "hub2", "hub3"],
}


def paid(run, market):
    return -run.table("totals", where={"population": POPULATIONS[market]}).amount.sum()


def prices(run, market):
    return run.table("prices", where={"market": market}).price_per_mwh


def figures(run, market):
    summary = run.summary
    if market == "lem":
        yield "HVACs pay", paid(run, market)
        yield "Congested rounds", summary["congested_rounds"]
    elif market == "dayahead":
        yield "Aggregators pay, deviations included", paid(run, market)
    elif market == "microgrid":
        yield "Households pay", paid(run, market)
        yield "Curtailed, kWh", summary["curtailed_kwh"]
    elif market == "p2p":
        yield "Aggregators' cost", summary["aggregator_cost"]
        output_kw = run.table("history_tcl_aggregator").generator_kw
        yield "Their generation, MWh", output_kw.sum() / 4000
    else:
        yield "Hubs' cost", summary["hub_cost"]
        yield "Losses, MWh", summary["loss_mwh"]
    yield "Mean price", prices(run, market).mean()
    yield "Highest price", prices(run, market).max()


def without(*markets):
    """Overrides that remove these markets and their agents."""
    agents = [f"agents.{name}" for market in markets for name in POPULATIONS[market]]
    return dict.fromkeys([*agents, *(f"markets.{market}" for market in markets)])


with tempfile.TemporaryDirectory() as out:
    together = gridbazaar.run("coupled", f"{out}/coupled")
    print("| Market | Figure | Alone | Coupled |\n|---|---|---|---|")
    for market in POPULATIONS:
        others = POPULATIONS.keys() - {market}
        alone = gridbazaar.run("coupled", f"{out}/{market}", without(*others))
        for (label, own), (_, shared) in zip(
            figures(alone, market), figures(together, market), strict=True
        ):
            print(f"| `{market}` | {label} | {round(own, 1):,} | {round(shared, 1):,} |")

    print("\n| Case | Losses, MWh | Congested rounds | Highest price | Limits passed |")
    print("|---|---|---|---|---|")
    cases = {
        "Bundled": {},
        "No reconfiguration": {"markets.hubs.reconfigure": False},
        "No forecast error": {"disturbances": {}},
        "No real-time market": {"markets.lem": None},
    }
    for number, (label, overrides) in enumerate(cases.items()):
        run = gridbazaar.run("coupled", f"{out}/{number}", overrides) if overrides else together
        summary, passed = run.summary, run.table("events", where={"kind": "limit_exceeded"})
        print(
            f"| {label} | {summary['loss_mwh']:.2f} | {summary.get('congested_rounds', '')} "
            f"| {summary['max_price_per_mwh']:.1f} | {passed['round'].nunique()} |"
        )
