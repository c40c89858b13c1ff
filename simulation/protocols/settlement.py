"""Billing at locational prices, for the markets that the DSO runs."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from gridbazaar.agents.dso import DSO
from gridbazaar.agents.population import Population
from gridbazaar.agents.tables import PRICES
from gridbazaar.agents.wholesale import Wholesale
from gridbazaar.environment.arrays import Floats
from gridbazaar.environment.world import Conditions
from gridbazaar.markets.dlmp.pricing import Prices


def settle_at_bus_prices(
    market: str,
    dso: DSO,
    customers: Sequence[tuple[Population[Any], Floats]],
    prices: Prices | None,
    now: Conditions,
    import_mw: float,
) -> Prices:
    """Each customer's metered kW at its bus's price, or at wholesale if the market failed.

    The DSO buys the losses and keeps the surplus. Returns the prices that were paid.
    """
    world, grid = dso.world, dso.world.environment.grid
    if prices is None:
        prices = Prices.uniform(now.wholesale_per_mwh, grid.buses.size)
        world.journal.add(PRICES, market=market, bus=grid.buses, cleared=False, **asdict(prices))
    imported_kwh = np.array([1000 * import_mw * now.hours])
    import_bill = imported_kwh * now.wholesale_per_mwh / 1000
    lost_kwh, surplus = imported_kwh.copy(), -import_bill
    for population, power_kw in customers:
        energy_kwh = power_kw * now.hours
        bill = energy_kwh * prices.price_per_mwh[grid.positions(population.bus)] / 1000
        population.pay(market, energy_kwh, 0.0 - bill)
        lost_kwh -= energy_kwh.sum()
        surplus += bill.sum()
    Wholesale.of(world).pay(market, -imported_kwh, import_bill)
    dso.pay(market, lost_kwh, surplus)
    return prices
