"""What the main grid asks for each MWh, as the feeder's import rises."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gridbazaar.environment.arrays import Floats

_FAR_MW = 1e5
_AT_STEP_MW = 1e-5  # an import this near a step may have any price between its two sides


@dataclass(frozen=True)
class SupplyCurve:
    """All of a round's import is paid for at the price of its last MW, and so is all export."""

    price_per_mwh: float
    """The price of the first MW of import."""
    export_per_mwh: float = np.nan
    """The price for any export. If it is NaN, the slope carries on below zero import."""
    slope_per_mwh_per_mw: float = 0.0
    steps: tuple[tuple[float, float], ...] = ()
    """Pairs, by rising import: an import in MW, and all that steps add to the price beyond it."""

    def starting_at(self, price_per_mwh: float) -> "SupplyCurve":
        same = price_per_mwh == self.price_per_mwh
        return self if same else replace(self, price_per_mwh=price_per_mwh)

    @property
    def is_flat(self) -> bool:
        rises = self.slope_per_mwh_per_mw or (self.steps and any(added for _, added in self.steps))
        return not (rises or abs(self.export_per_mwh - self.price_per_mwh) > 0)

    @cached_property
    def corners(self) -> tuple[Floats, Floats]:
        """The import and the price at each corner of the curve. A step has two at one import."""
        edges_mw, added = np.array([(0.0, 0.0), *self.steps]).T
        import_mw = np.concatenate([[-_FAR_MW, 0.0], edges_mw.repeat(2)[1:], [_FAR_MW]])
        prices = self.price_per_mwh + self.slope_per_mwh_per_mw * import_mw
        prices[2:] += added.repeat(2)
        if not np.isnan(self.export_per_mwh):
            prices[:2] = self.export_per_mwh
        return import_mw, prices

    def price_at(self, import_mw: float, near_per_mwh: float) -> float:
        """The price at that import. On a step, it is the one that is nearest to `near_per_mwh`."""
        if self.is_flat:
            return self.price_per_mwh
        sides = np.interp(import_mw + np.array([-_AT_STEP_MW, _AT_STEP_MW]), *self.corners)
        return float(np.clip(near_per_mwh, sides.min(), sides.max()))

    def lacking_mw(self, import_mw: float, price_per_mwh: float) -> float:
        """How much more the import is than what a rising curve supplies at that price."""
        supplied_mw, prices = self.corners
        level = supplied_mw[prices == price_per_mwh]
        if not level.size:
            level = np.interp([price_per_mwh], prices, supplied_mw)
        return float(import_mw - np.clip(import_mw, level[0], level[-1]))

    def cost_per_h(self, import_mw: float) -> float:
        """The area under the curve, from no import to `import_mw`."""
        if self.is_flat:
            return self.price_per_mwh * import_mw
        edges_mw = np.sort(self.corners[0].clip(min(import_mw, 0), max(import_mw, 0)))
        middles = np.interp((edges_mw[1:] + edges_mw[:-1]) / 2, *self.corners)
        return float(np.sign(import_mw) * (middles @ np.diff(edges_mw)))
