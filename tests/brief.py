"""Overrides that make each bundled scenario brief."""

from coupled import SMALLER

BRIEF = {
    "lem": {"agents.hvac.count_per_bus": 20},
    "microgrid": {
        **{f"agents.{name}.count": 4 for name in ("flexible", "semi_flexible", "inflexible")},
        "markets.microgrid.history_days": 5,
    },
    "p2p": {
        **{f"agents.tcl{i}.count_per_bus": 100 for i in (1, 2, 3)},
        "time.step_minutes": 15,
        "markets.p2p.replan_minutes": 15,
    },
    "dayahead": {},
    "hubs": {"markets.hubs.max_switchings": 2},
    "coupled": SMALLER | {"markets.hubs.reconfigure": False},
}

HOSTILE = [
    "<script>window.owned=1</script>",
    "=1+1",
    "<img src=x onerror=window.owned=1>",
    "<b>b</b>",
]
