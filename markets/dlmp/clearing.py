"""The clearing rule of the real-time market: a book in, awards and prices out."""

from dataclasses import dataclass

import numpy as np

from gridbazaar.environment.arrays import Floats, Phasors
from gridbazaar.environment.grid.limits import Limit, Limits
from gridbazaar.environment.grid.powerflow import Flow
from gridbazaar.markets.book import Book
from gridbazaar.markets.dlmp.curves import Curves
from gridbazaar.markets.dlmp.dispatch import BINDING_MW, Problem, maximise_welfare
from gridbazaar.markets.dlmp.pricing import Prices, highest_shadow_prices, split_prices


@dataclass(frozen=True)
class BindingLimit:
    """`shadow_price` is the welfare per hour that one more of the limit's unit would bring."""

    limit: Limit
    shadow_price: float


@dataclass(frozen=True)
class Clearing:
    """`cleared_kw` is by block and `load_mva` by bus, with the background in it."""

    cleared_kw: Floats
    load_mva: Phasors
    prices: Prices
    binding: tuple[BindingLimit, ...] = ()
    flow: Flow | None = None
    iterations: int = 0


def clear_on_network(
    limits: Limits,
    book: Book,
    wholesale_per_mwh: float,
    cap_per_mwh: float,
    background_mva: Phasors | None = None,
) -> Clearing:
    """Maximise welfare, trading with the main grid at the wholesale price.

    `background_mva` is load, by bus, that the market cannot move. Everything is a rate, so the
    length of a round plays no part. Raises `ClearingError` if there is no result.
    """
    grid = limits.grid
    if background_mva is None:
        background_mva = np.zeros(grid.buses.size, dtype=complex)
    positions = grid.positions(book.bus)
    curves = Curves(book, grid.node_of_bus[positions], cap_per_mwh)
    problem = Problem(limits, curves, grid.by_node(background_mva), wholesale_per_mwh, cap_per_mwh)
    optimum = maximise_welfare(problem)
    dispatch, shadow = optimum.dispatch, highest_shadow_prices(problem, optimum)
    faced = curves.prices_faced(problem.node_prices(dispatch, shadow))
    binding = tuple(
        BindingLimit(limits.rows[dispatch.rows[i]], float(shadow[i] * dispatch.mw_per_unit[i]))
        for i in np.flatnonzero(dispatch.excess_mw >= -BINDING_MW)
    )
    cleared_kw = curves.cleared_kw(dispatch.filled_mw, faced)
    return Clearing(
        cleared_kw=cleared_kw,
        load_mva=background_mva + book.load_mva(cleared_kw, positions, grid.buses.size),
        prices=split_prices(problem, optimum, shadow),
        binding=binding,
        flow=dispatch.flow,
        iterations=optimum.iterations,
    )
