"""Tables I and II of Hui et al. (2022) from the bundled scenario, as Markdown for docs/lem.md.

python benchmarks/lem_study.py
"""

from measure import scratch_run

# The published figures, in the order of KEYS.
PARTICIPATION = {
    0.0: (10_367, 20_794, 3.34, 5.13, 10),
    0.25: (8_488, 18_290, 2.59, 4.01, None),
    0.5: (7_969, 17_612, 2.21, 3.88, None),
    1.0: (7_568, 17_254, 0.0, 3.63, 1),
}
MEMORY = {
    4: PARTICIPATION[1.0],
    16: (7_398, 17_051, 0.0, 3.62, None),
    48: (7_514, 17_214, 0.0, 3.62, None),
    96: (7_423, 17_081, 0.0, 3.65, None),
}
KEYS = ("hvac_cost", "load_cost", "export_mwh", "diesel_mwh", "congested_rounds")


def summary(key: str, value: float) -> dict:
    thin = {"record.skip": ["bids", "messages", "ledger", "history"]}
    return scratch_run("lem", {f"agents.hvac.{key}": value, **thin}).summary


def print_table(key: str, published: dict, ours_at_zero: dict) -> None:
    ours = [summary(key, value) for value in published]
    paper = [dict(zip(KEYS, row, strict=True)) for row in published.values()]
    paper_at_zero = dict(zip(KEYS, PARTICIPATION[0.0], strict=True))
    for columns, at_zero in ((ours, ours_at_zero), (paper, paper_at_zero)):
        for column in columns:
            for cost in ("hvac", "load"):
                column[f"{cost}_saving"] = 1 - column[f"{cost}_cost"] / at_zero[f"{cost}_cost"]
    print(f"\n| `{key}` | " + " | ".join(f"{value:g}" for value in published) + " |")
    print("|---" * 5 + "|")
    for label, name, form in (
        ("Cost of HVACs", "hvac_cost", ",.0f"),
        ("Saving of HVACs", "hvac_saving", ".1%"),
        ("Cost of all loads", "load_cost", ",.0f"),
        ("Saving of all loads", "load_saving", ".1%"),
        ("Export, MWh", "export_mwh", ".2f"),
        ("Diesel, MWh", "diesel_mwh", ".2f"),
        ("Congested rounds", "congested_rounds", "d"),
        ("HVAC energy, MWh", "hvac_mwh", ".1f"),
        ("Mean room less setpoint, °C", "mean_above_setpoint_c", "+.2f"),
        ("Occupied rooms in band, %", "in_band_percent", ".2f"),
    ):
        cells = (
            f"{us[name]:{form}}" + ("" if them.get(name) is None else f" ({them[name]:{form}})")
            for us, them in zip(ours, paper, strict=True)
        )
        print(f"| {label} | " + " | ".join(cells) + " |")


if __name__ == "__main__":
    thermostats = summary("participation", 0.0)
    print_table("participation", PARTICIPATION, thermostats)
    print_table("memory_rounds", MEMORY, thermostats)
