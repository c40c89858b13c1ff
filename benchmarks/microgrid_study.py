"""The studies of Nematkhah et al. (2021) from the bundled scenario, for docs/microgrid.md.

python benchmarks/microgrid_study.py
"""

from measure import scratch_run

TYPES = ("flexible", "semi_flexible", "inflexible")


def run(**settings):
    return scratch_run("microgrid", {f"markets.microgrid.{k}": v for k, v in settings.items()})


def saving_row(label, key, with_it, without, published):
    savings = (1 - with_it.summary[key][name] / without.summary[key][name] for name in TYPES)
    cells = (
        f"{ours:.1%}" + ("" if paper is None else f" ({paper}%)")
        for ours, paper in zip(savings, published, strict=True)
    )
    print(f"| {label} | {' | '.join(cells)} |")


def main() -> None:
    full, no_market = run(), run(curtailment=False)
    fixed_hvac = run(curtailment=False, price_responsive_hvac=False)
    unscheduled = run(curtailment=False, schedule_appliances=False)
    print("| Saving | Flexible | Semi-flexible | Inflexible |\n|---|---|---|---|")
    saving_row(
        "HVAC cost, from `price_responsive_hvac`",
        "household_hvac_cost",
        no_market,
        fixed_hvac,
        (10.4, 16.3, 25.6),
    )
    saving_row(
        "Bill, from `schedule_appliances`",
        "household_cost",
        no_market,
        unscheduled,
        (35.6, 28.0, None),
    )
    saving_row("Bill, from `curtailment`", "household_cost", full, no_market, (None,) * 3)

    games = full.table("games").merge(full.history("mgo"))
    print("\n| Time | Shortage, kW | Covered | Players | Iterations | Outcome | Price | Buying |")
    print("|---" * 8 + "|")
    for game in games.itertuples():
        print(
            f"| {game.time:%H:%M} | {game.shortage_kw:.0f} "
            f"| {game.curtailed_kw / game.shortage_kw:.0%} "
            f"| {game.players} | {game.iterations} | {game.outcome} "
            f"| {game.clearing_price_per_mwh:.1f} | {game.buy_price_per_mwh:.1f} |"
        )
    short = full.history("mgo").query("shortage_kw > 0")
    at_buying = (short.clearing_price_per_mwh == short.buy_price_per_mwh).sum()
    print(f"\nHVACs cover {full.summary['shortage_covered_percent']:.1f}% of the day's shortage.")
    print(f"The price is the buying price in {at_buying} of {len(short)} rounds of shortage.")
    after = games["round"].max() + 1
    for label, each in (("with", full), ("without", no_market)):
        hvac_kw = each.table("history_ecc", where={"round": after}).hvac_kw.sum()
        print(f"HVAC load in the round after the last game, {label} the market: {hvac_kw:.0f} kW")


if __name__ == "__main__":
    main()
