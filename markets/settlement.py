"""Billing at locational prices, for the markets that the DSO runs."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from gridbazaar.agents.dso import DSO
from gridbazaar.agents.party import Parties
from gridbazaar.agents.wholesale import Wholesale
from gridbazaar.environment.arrays import Bools, Floats, Ints
from gridbazaar.environment.environment import Conditions
from gridbazaar.kernel.population import Population, World
from gridbazaar.kernel.tables import PRICES
from gridbazaar.markets.dlmp.pricing import Prices
from gridbazaar.markets.roles import Traders

Bills = Sequence[tuple[Population[Any], Floats]]  # each population's energy, in kWh


def record_plain_prices(
    world: World, market: str, buses: Ints, price_per_mwh: Floats | float, cleared: Bools | bool
) -> Prices:
    """Enter prices that have no network parts."""
    prices = Prices.uniform(price_per_mwh, buses.size)
    world.journal.add(PRICES, market=market, bus=buses, cleared=cleared, **asdict(prices))
    return prices


def or_wholesale(world: World, market: str, prices: Prices | None, now: Conditions) -> Prices:
    """A market that has no result bills at the wholesale price."""
    buses = world.environment.grid.buses
    return prices or record_plain_prices(world, market, buses, now.wholesale_per_mwh, False)


def close_books(market: str, dso: DSO, prices: Prices, now: Conditions, import_mw: float) -> None:
    """Bill the energy that no other market has. The DSO buys what is left of the import."""
    world = dso.world
    customers: list[Population[Any]] = [*world.of_kind(Traders), *world.of_kind(Parties)]
    sold_kwh = Wholesale.of(world).unbilled_kwh(now.hours)[0]
    bills = [(each, each.unbilled_kwh(now.hours)) for each in customers]
    bought_kwh = 1000 * import_mw * now.hours - sold_kwh
    bill_at_bus_prices(market, dso, bills, prices, bought_kwh, now.wholesale_per_mwh)


def bill_at_bus_prices(
    market: str,
    dso: DSO,
    bills: Bills,
    prices: Prices,
    bought_kwh: float,
    wholesale_per_mwh: float,
) -> None:
    """The DSO buys `bought_kwh` from the main grid, and keeps the surplus."""
    grid, imported_kwh = dso.world.environment.grid, np.array([bought_kwh])
    import_bill = imported_kwh * wholesale_per_mwh / 1000
    kept_kwh, surplus = imported_kwh.copy(), -import_bill
    for population, energy_kwh in bills:
        bill = energy_kwh * prices.price_per_mwh[grid.positions(population.bus)] / 1000
        population.pay(market, energy_kwh, 0.0 - bill)
        kept_kwh -= energy_kwh.sum()
        surplus += bill.sum()
    Wholesale.of(dso.world).pay(market, -imported_kwh, import_bill)
    dso.pay(market, kept_kwh, surplus)
