"""The unit of a scenario key or a table column, which is mostly the end of its name."""

import re

_MONEY = (
    r"(.*_)?(cost|payment|income)|cost_(alone|trading)|amount|deviation_gain|discomfort"
    r"|energy|loss|congestion|voltage"
)
# The first that matches the end of the name holds.
_UNITS = {
    "per_mwh_per_kw": "money/MWh/kW",
    "per_mwh_per_mw|per_mw2_h": "money/MWh/MW",
    "per_mwh": "money/MWh",
    "per_mvarh": "money/Mvarh",
    "cost_per_h": "money/h",
    "shadow_price": "money/h per `unit`",
    "c_per_price": "°C per money/MWh",
    "kwh_per_c": "kWh/°C",
    "kj_per_c": "kJ/°C",
    "kw_per_c": "kW/°C",
    "c_per_kw": "°C/kW",
    "kvar_per_kw": "kvar/kW",
    "kw_per_min": "kW/min",
    "kwh_per_mile": "kWh/mile",
    "miles_per_day": "miles/day",
    "per_h": "1/h",
    "w_m2": "W/m²",
    "m_s": "m/s",
    "limits?_a": "A",
    "hours?": "h",
    "minutes?": "min",
    "percent": "%",
    "c": "°C",
    **{
        unit.lower(): unit
        for unit in ("kW", "MW", "kWh", "MWh", "kvar", "Mvar", "pu", "ms", "s", "mph", "days")
    },
}


def unit_of(name: str) -> str:
    """Empty for a count, a share or a label."""
    if re.fullmatch(_MONEY, name):
        return "money"
    return next((u for end, u in _UNITS.items() if re.fullmatch(f"(.*_)?({end})", name)), "")
