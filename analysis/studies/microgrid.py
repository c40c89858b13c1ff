"""The studies of Nematkhah et al. (2021)."""

from collections.abc import Iterator

from gridbazaar.analysis.report.scene import PRICE, Scene, Section, chart, steps
from gridbazaar.analysis.run import Run
from gridbazaar.analysis.studies.results import Cause, Claim, Exhibits, Simulate, Table, beside

_TYPES = ("flexible", "semi_flexible", "inflexible")


PAPER, SEEDED = "Nematkhah et al. (2021)", True


def claims(simulate: Simulate) -> Iterator[Claim]:
    return (each for each in _study(simulate) if isinstance(each, Claim))


def exhibits(simulate: Simulate) -> Exhibits:
    return (each for each in _study(simulate) if not isinstance(each, Claim))


def causes(simulate: Simulate) -> Iterator[Cause]:
    yield from ()


def _study(simulate: Simulate) -> Iterator[Table | Claim | Section]:
    def without(*keys: str) -> Run:
        return simulate({f"markets.microgrid.{key}": False for key in keys})

    full, no_market, rows = without(), without("curtailment"), []
    for label, figure, key, published in (
        ("HVAC cost", "household_hvac_cost", "price_responsive_hvac", (0.104, 0.163, 0.256)),
        ("Bill", "household_cost", "schedule_appliances", (0.356, 0.280, None)),
        ("Bill", "household_cost", "curtailment", (None, None, None)),
    ):
        on, off = (
            (full, no_market) if key == "curtailment" else (no_market, without("curtailment", key))
        )
        ours = [1 - on.summary[figure][name] / off.summary[figure][name] for name in _TYPES]
        rows.append([f"{label}, from `{key}`", *beside(ours, published, ".1%")])
        for name, saving, paper in zip(_TYPES, ours, published, strict=True):
            if paper is not None:
                yield Claim(f"{label} saving of {name} households, %", 100 * saving, 100 * paper)
    yield Table("Savings", "trend", ["Saving", "Flexible", "Semi-flexible", "Inflexible"], rows)

    mgo = full.history("mgo")
    games = full.table("games").merge(mgo)
    yield Table(
        "The day's games",
        "ours",
        [
            "Time",
            "Shortage, kW",
            "Covered",
            "Players",
            "Iterations",
            "Outcome",
            "Price",
            "Buying price",
        ],
        [
            [
                f"{game.time:%H:%M}",
                f"{game.shortage_kw:.0f}",
                f"{game.curtailed_kw / game.shortage_kw:.0%}",
                game.players,
                game.iterations,
                game.outcome,
                f"{game.clearing_price_per_mwh:.1f}",
                f"{game.buy_price_per_mwh:.1f}",
            ]
            for game in games.itertuples()
        ],
    )
    yield Claim(
        "Games that end in no equilibrium", (games.outcome != "equilibrium").sum(), 0, at_most=True
    )
    short, after = mgo[mgo.shortage_kw > 0], {"round": games["round"].max() + 1}
    at_buying = (short.clearing_price_per_mwh == short.buy_price_per_mwh).sum()
    with_kw, without_kw = (
        r.table("history_ecc", where=after).hvac_kw.sum() for r in (full, no_market)
    )
    yield Table(
        "Shortages",
        "ours",
        ["Measure", "Result"],
        [
            ["Covered by HVACs", f"{full.summary['shortage_covered_percent']:.1f}%"],
            ["Rounds cleared at the buying price", f"{at_buying} of {len(short)}"],
            [
                "HVAC load after the last game, with and without it",
                f"{with_kw:.0f}, {without_kw:.0f} kW",
            ],
        ],
    )
    scene = Scene(full)
    times = scene.times(mgo["round"])
    for title, unit, lines in (
        (
            "The curtailment market's price",
            PRICE,
            {"clearing_price_per_mwh": "Clearing", "buy_price_per_mwh": "Real-time"},
        ),
        (
            "Shortage and curtailment",
            "Power (kW)",
            {"shortage_kw": "Shortage", "curtailed_kw": "Curtailed"},
        ),
    ):
        traces = [steps(times, mgo[column], name) for column, name in lines.items()]
        yield Section(title, "The bundled day.", chart(traces, scene.time_title, unit))
