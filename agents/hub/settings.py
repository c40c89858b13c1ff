"""The scenario table of an energy hub. The paper gives no sizes."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, model_validator
from scipy.spatial import ConvexHull, QhullError

from gridbazaar.environment.devices.storage import Store
from gridbazaar.kernel.settings import (
    Buses,
    Efficiency,
    HourlyShares,
    Settings,
    Share,
    StrategySettings,
)

# Synthetic: a working day's use of heat and gas, with a peak of 1.
SYNTHETIC_HEAT = [
    *(0.55, 0.50, 0.50, 0.50, 0.50, 0.55, 0.65, 0.80, 0.90, 0.90, 0.85, 0.85),
    *(0.85, 0.85, 0.90, 0.95, 1.00, 1.00, 1.00, 0.95, 0.90, 0.80, 0.70, 0.60),
]

Corner = Annotated[list[NonNegativeFloat], Field(min_length=2, max_length=2)]


class StoreSettings(Settings):
    capacity_kwh: float = Field(0.0, ge=0)
    """0 for none."""
    power_kw: float = Field(0.0, ge=0)
    """Both ways."""
    efficiency: Efficiency = 0.95
    """Each way."""
    initial_soc: Share = 0.5
    """It starts the run, and ends each day, with this share of its capacity."""

    @property
    def store(self) -> Store:
        return Store(
            0.0, self.capacity_kwh, self.power_kw, self.power_kw, self.efficiency, self.efficiency
        )


class HubSettings(StrategySettings):
    kind: Literal["hub"]
    buses: Buses
    """One hub stands at each, with a power factor of 1."""
    electric_kw: float = Field(0.0, ge=0)
    """Its electric demand, which follows the load shape."""
    heat_kw: float = Field(0.0, ge=0)
    """Its heat demand, which follows `heat_shape`."""
    gas_kw: float = Field(0.0, ge=0)
    """Its own use of gas, which follows `heat_shape` too."""
    heat_shape: HourlyShares = SYNTHETIC_HEAT
    """One number, or one for each hour from midnight."""
    curtailable_share: Share = 0.2
    """How much of the electric demand it may drop."""
    curtail_cost_per_mw2_h: float = Field(2000.0, gt=0)
    """Dropping P MW costs this × P² an hour in discomfort."""
    chp_gas_kw: float = Field(0.0, ge=0)
    """The most gas that its CHP can burn."""
    chp_electric_efficiency: Efficiency = 0.35
    """Electricity for each unit of gas."""
    chp_heat_efficiency: Efficiency = 0.45
    """Heat for each unit of gas."""
    chp_region_kw: list[Corner] = []
    """The corners `[electric, heat]` of the CHP's operating region, which it cannot leave."""
    boiler_kw: float = Field(0.0, ge=0)
    """The most electricity that its boiler can take."""
    boiler_efficiency: Efficiency = 0.95
    """Heat for each unit of electricity."""
    battery: StoreSettings = StoreSettings()
    heat_store: StoreSettings = StoreSettings()
    max_import_kw: float | None = Field(None, ge=0)
    """The most electricity that it can buy from the main grid. It cannot sell there."""
    max_gas_kw: float | None = Field(None, ge=0)
    """The most gas that it can buy."""

    @property
    def chp_gas_range_kw(self) -> tuple[float, float]:
        """Eqs. 18-19 put the CHP on a line, and eqs. 35-38 keep the part within its region."""
        if not self.chp_region_kw:
            return 0.0, self.chp_gas_kw
        sides = ConvexHull(self.chp_region_kw).equations
        pace = sides[:, :2] @ [self.chp_electric_efficiency, self.chp_heat_efficiency]
        along = np.abs(pace) < 1e-12
        if (sides[along, 2] > 1e-9).any():
            return np.inf, 0.0
        pace, meets_kw = pace[~along], -sides[~along, 2] / pace[~along]
        return float(meets_kw[pace < 0].max(initial=0)), float(
            meets_kw[pace > 0].min(initial=self.chp_gas_kw)
        )

    @model_validator(mode="after")
    def _chp_can_run(self) -> Self:
        if self.chp_electric_efficiency + self.chp_heat_efficiency > 1:
            raise ValueError("the CHP's two efficiencies add up to more than 1; lower one")
        try:
            least_kw, most_kw = self.chp_gas_range_kw
        except QhullError:
            raise ValueError("chp_region_kw needs three corners that are not in a line") from None
        if least_kw > most_kw:
            raise ValueError(
                "with its efficiencies and chp_gas_kw the CHP cannot reach chp_region_kw; move that"
            )
        return self
