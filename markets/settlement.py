"""Billing at locational prices, for the markets that the DSO runs."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from gridbazaar.environment.arrays import Bools, Floats, Ints, Phasors
from gridbazaar.environment.environment import Conditions
from gridbazaar.environment.grid.grid import Grid
from gridbazaar.environment.grid.limits import Limit
from gridbazaar.kernel.agent import Agent
from gridbazaar.kernel.journal import Journal
from gridbazaar.kernel.model import Model
from gridbazaar.kernel.tables import LIMITS, PRICES
from gridbazaar.markets.dlmp.pricing import Prices
from gridbazaar.markets.roles import MainGrid, Operator, Party, Trader

Bills = Sequence[tuple[Agent, Any]]  # each one's energy, in kWh


def record_plain_prices(
    model: Model, market: str, buses: Ints, price_per_mwh: Floats | float, cleared: Bools | bool
) -> Prices:
    """Enter prices that have no network parts."""
    prices = Prices.uniform(price_per_mwh, buses.size)
    model.journal.add(PRICES, market=market, bus=buses, cleared=cleared, **asdict(prices))
    return prices


def or_wholesale(
    model: Model, market: str, prices: Prices | None, now: Conditions, import_mw: float
) -> Prices:
    """A market that has no result bills at the wholesale price."""
    buses = model.environment.grid.buses
    price_per_mwh = now.supply_curve.price_at(import_mw, now.wholesale_per_mwh)
    return prices or record_plain_prices(model, market, buses, price_per_mwh, False)


def close_books(
    market: str, dso: Operator, prices: Prices, now: Conditions, import_mw: float
) -> None:
    """Bill the energy that no other market has. The DSO buys what is left of the import.

    It pays the main grid's price for the real import: at a step, the one that the market set.
    """
    model = dso.model
    customers: list[Agent] = [*model.playing(Trader), *model.playing(Party)]
    sold_kwh = model.operator(MainGrid).unbilled_kwh(now.hours)
    bills = [(each, each.unbilled_kwh(now.hours)) for each in customers]
    bought_kwh = 1000 * import_mw * now.hours - sold_kwh
    set_per_mwh = float(prices.energy_per_mwh[model.environment.grid.dead.argmin()])
    paid_per_mwh = now.supply_curve.price_at(import_mw, set_per_mwh)
    bill_at_bus_prices(market, dso, bills, prices, bought_kwh, paid_per_mwh)


def bill_at_bus_prices(
    market: str,
    dso: Operator,
    bills: Bills,
    prices: Prices,
    bought_kwh: float,
    wholesale_per_mwh: float,
) -> None:
    """The DSO buys `bought_kwh` from the main grid, and keeps the surplus."""
    grid, import_bill = dso.model.environment.grid, bought_kwh * wholesale_per_mwh / 1000
    kept_kwh, surplus = bought_kwh, -import_bill
    for each, energy_kwh in bills:
        bill = energy_kwh * prices.price_per_mwh[grid.positions(np.atleast_1d(each.bus))] / 1000
        each.pay(market, energy_kwh, 0.0 - (bill if each.many else bill[0]))
        kept_kwh -= np.sum(energy_kwh)
        surplus += bill.sum()
    dso.model.operator(MainGrid).pay(market, -bought_kwh, import_bill)
    dso.pay(market, kept_kwh, surplus)


def record_prices(
    journal: Journal, market: str, grid: Grid, prices: Prices, load_mva: Phasors, **more: Floats
) -> None:
    """Those of a clearing on the network, with the net load by bus that it planned."""
    journal.add(
        PRICES,
        market=market,
        bus=grid.buses,
        cleared=~grid.dead,
        planned_mw=load_mva.real,
        planned_mvar=load_mva.imag,
        **asdict(prices),
        **more,
    )


def record_limit(journal: Journal, market: str, limit: Limit, shadow_price: float) -> None:
    journal.add(
        LIMITS,
        market=market,
        kind=limit.kind,
        element=limit.element,
        bound=limit.bound,
        unit=limit.unit,
        shadow_price=shadow_price,
    )
