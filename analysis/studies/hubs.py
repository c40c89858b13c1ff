"""Tables I and II of Y. Wang et al. (2020)."""

from collections.abc import Iterator

from gridbazaar.analysis.report.scene import Scene, Section, chart, steps
from gridbazaar.analysis.studies.results import (
    Cause,
    Claim,
    Exhibits,
    Simulate,
    Table,
    beside,
    fall_percent,
)

_TABLE_I = [(180.98, 214.98, -60.59), (136.19, 162.40, -52.80), (584.16, 440.27, 113.39)]
_TABLE_II = {
    (False, False): 1152.11,
    (False, True): 842.17,
    (True, False): 1147.79,
    (True, True): 742.56,
}


PAPER, SEEDED = "Y. Wang et al. (2020)", False


def claims(simulate: Simulate) -> Iterator[Claim]:
    return (each for each in _study(simulate) if isinstance(each, Claim))


def exhibits(simulate: Simulate) -> Exhibits:
    return (each for each in _study(simulate) if not isinstance(each, Claim))


def causes(simulate: Simulate) -> Iterator[Cause]:
    yield from ()


def _study(simulate: Simulate) -> Iterator[Table | Claim | Section]:
    runs = {
        case: simulate({"markets.hubs.trading": case[0], "markets.hubs.reconfigure": case[1]})
        for case in _TABLE_II
    }
    bargains, rows = runs[True, False].table("bargains"), list[list[object]]()
    for hub, paper in zip(bargains.itertuples(), _TABLE_I, strict=True):
        costs = (hub.cost_alone, hub.cost_trading, hub.payment), paper
        ours, theirs = ((*each, each[0] - each[1] - each[2]) for each in costs)
        rows.append([hub.agent_id, *beside(ours, theirs, ".2f")])
    yield Table("Table I", "trend", ["Hub", "Cost alone", "Cost trading", "Payment", "Gain"], rows)
    yield Claim(
        "Fall in the hubs' cost from trading, %",
        fall_percent(bargains.cost_alone.sum(), bargains.cost_trading.sum()),
        fall_percent(sum(hub[0] for hub in _TABLE_I), sum(hub[1] for hub in _TABLE_I)),
    )
    rows = [
        [
            *(str(each).lower() for each in case),
            *beside([run.summary["loss_cost"]], [_TABLE_II[case]], ".2f"),
            f"{run.summary['hub_cost']:.2f}",
            len(run.table("topology_passes")),
            len(run.table("iterations")),
        ]
        for case, run in runs.items()
    ]
    header = ["`trading`", "`reconfigure`", "DSO's cost", "Hubs' cost", "Passes", "ADMM iterations"]
    yield Table("Table II", "trend", header, rows)
    for trading in (False, True):
        yield Claim(
            f"Fall in loss cost from switching, {'with' if trading else 'without'} trading, %",
            fall_percent(*(runs[trading, on].summary["loss_cost"] for on in (False, True))),
            fall_percent(*(_TABLE_II[trading, on] for on in (False, True))),
        )
    central = simulate({"markets.hubs.method": "central", "markets.hubs.reconfigure": False})
    above = runs[True, False].summary["hub_cost"] / central.summary["hub_cost"] - 1
    rows = [["The exchanged solution, above the central one", f"{above:.4%}"]]
    yield Table("Exchange", "ours", ["Measure", "Result"], rows)
    scene = Scene(central)
    times = scene.times(scene.environment.index)
    traces = [
        steps(times, 1000 * runs[True, on].table("feeder").loss_mw, name)
        for on, name in ((False, "Fixed topology"), (True, "Reconfigured"))
    ]
    yield Section("Losses", "With trading.", chart(traces, scene.time_title, "Losses (kW)"))
