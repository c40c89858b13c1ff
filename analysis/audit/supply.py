"""The main grid's price for an import, worked out from the scenario."""

import numpy as np
import pandas as pd

from gridbazaar.analysis.audit.stretch import Stretch


def is_shaped(stretch: Stretch) -> bool:
    keys, rounds = stretch.run.scenario["prices"], stretch["environment"]
    exports = "export_per_mwh" in rounds and rounds.export_per_mwh.notna().any()
    return bool(exports or keys.get("slope_per_mwh_per_mw") or keys.get("steps"))


def supply_price(
    stretch: Stretch, import_mw: pd.Series, near_per_mwh: pd.Series, within_mw: float = 1e-5
) -> pd.Series:
    """By round. Of the prices for imports so close to this one, the nearest to the one given."""
    keys = stretch.run.scenario["prices"]
    rounds = stretch["environment"].set_index("round").reindex(import_mw.index)
    export = rounds.get("export_per_mwh", np.nan * rounds.wholesale_per_mwh)
    sides = []
    for mw in (import_mw - within_mw, import_mw + within_mw):
        added = 0.0 * mw
        for step in keys.get("steps", ()):
            added = added.mask(mw > step["above_mw"], step["add_per_mwh"])
        price = rounds.wholesale_per_mwh + keys.get("slope_per_mwh_per_mw", 0.0) * mw + added
        sides.append(price.mask((mw < 0) & export.notna(), export))
    near_per_mwh = near_per_mwh.reindex(import_mw.index).fillna(rounds.wholesale_per_mwh)
    return near_per_mwh.clip(np.minimum(*sides), np.maximum(*sides))
