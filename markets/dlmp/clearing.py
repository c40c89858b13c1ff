"""The clearing rule of the real-time market: a book in, awards and prices out."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from gridbazaar.environment.arrays import Floats, Phasors
from gridbazaar.environment.grid.limits import Limit, Limits
from gridbazaar.environment.grid.powerflow import Flow
from gridbazaar.kernel.errors import retries_told_to
from gridbazaar.markets.book import Book
from gridbazaar.markets.dlmp.curves import RESIDUE_MW, Curves
from gridbazaar.markets.dlmp.pricing import Prices, split_prices
from gridbazaar.markets.dlmp.problem import BINDING_MW, Dispatch, Problem
from gridbazaar.markets.dlmp.routes import Solver, maximise_welfare
from gridbazaar.markets.dlmp.shadow_prices import effects_on_curves, highest_shadow_prices

_MOST_NAMED = 3


@dataclass(frozen=True)
class BindingLimit:
    """`shadow_price` is the welfare per hour that one more of the limit's unit would bring.

    `excess` is how far the plan passes the limit, in its unit, if no dispatch keeps it.
    """

    limit: Limit
    shadow_price: float
    excess: float = 0.0


@dataclass(frozen=True)
class Clearing:
    """`cleared_kw` is by block and `load_mva` by bus, with the background in it."""

    cleared_kw: Floats
    load_mva: Phasors
    prices: Prices
    binding: tuple[BindingLimit, ...] = ()
    flow: Flow | None = None
    iterations: int = 0
    events: tuple[tuple[str, str], ...] = ()
    """The kind and the detail of each thing that must be recorded."""
    shed_by: Mapping[int, Limit] = field(default_factory=dict)
    """By bus, the limit that did most to shed load there that was bid at the cap."""
    cut_by: Mapping[int, Limit] = field(default_factory=dict)
    """Likewise for generation that had to run."""


def clear_on_network(
    limits: Limits,
    book: Book,
    wholesale_per_mwh: float,
    cap_per_mwh: float,
    background_mva: Phasors | None = None,
    solver: Solver = "exact",
) -> Clearing:
    """Maximise welfare, trading with the main grid at the wholesale price.

    `background_mva` is load, by bus, that the market cannot move. Everything is a rate, so the
    length of a round plays no part. If no dispatch keeps the limits, the result is the one that
    passes them least. Raises `ClearingError` if no route has a result.
    """
    grid = limits.grid
    if background_mva is None:
        background_mva = np.zeros(grid.buses.size, dtype=complex)
    positions = grid.positions(book.bus)
    curves = Curves(book, grid.node_of_bus[positions], cap_per_mwh)
    problem = Problem(limits, curves, grid.by_node(background_mva), wholesale_per_mwh, cap_per_mwh)
    events: list[tuple[str, str]] = []
    with retries_told_to(lambda kind, detail: events.append((kind, detail))):
        optimum = maximise_welfare(problem, solver)
        dispatch = optimum.dispatch
        shadow = highest_shadow_prices(dispatch, optimum.shadow_per_mwh)
    faced = curves.prices_faced(dispatch.node_prices(shadow))
    cleared_kw = curves.cleared_kw(dispatch.filled_mw, faced)
    binding = _binding(dispatch, shadow)
    if passed := [each for each in binding if each.excess]:
        events.append(("limit_relaxed", _worst_of(passed)))
    shed_by, cut_by = _causes_of_cuts(dispatch, shadow)
    return Clearing(
        cleared_kw=cleared_kw,
        load_mva=background_mva + book.load_mva(cleared_kw, positions, grid.buses.size),
        prices=split_prices(dispatch, shadow),
        binding=binding,
        flow=dispatch.flow,
        iterations=optimum.iterations,
        events=tuple(events),
        shed_by=shed_by,
        cut_by=cut_by,
    )


def _binding(dispatch: Dispatch, shadow: Floats) -> tuple[BindingLimit, ...]:
    problem, excess_mw, scale = dispatch.problem, dispatch.excess_mw, dispatch.mw_per_unit
    passed = (excess_mw > BINDING_MW) & (shadow >= problem.ceiling_per_mwh)
    return tuple(
        BindingLimit(
            problem.limits.rows[dispatch.rows[i]],
            float(shadow[i] * scale[i]),
            float(excess_mw[i] / scale[i]) if passed[i] else 0.0,
        )
        for i in np.flatnonzero((excess_mw >= -BINDING_MW) | (shadow > 0))
    )


def _worst_of(passed: list[BindingLimit]) -> str:
    """At the one shadow price in MW, the excess that costs most is the largest in MW."""
    worst: dict[tuple[str, int], BindingLimit] = {}
    for each in sorted(passed, key=lambda each: -each.excess * each.shadow_price):
        worst.setdefault((each.limit.kind, each.limit.element), each)
    named = [
        f"{each.limit.passed_by(each.excess)}, off by {each.excess:.4g}"
        for each in list(worst.values())[:_MOST_NAMED]
    ]
    more = f"; and {len(worst) - len(named)} more" if len(worst) > len(named) else ""
    return f"no dispatch keeps the limits; at best {'; '.join(named)}{more}"


def _causes_of_cuts(dispatch: Dispatch, shadow: Floats) -> list[dict[int, Limit]]:
    """For firm load and then firm generation that gave way, by bus, the limit that moved the price
    most. Buses that are switched together share a cause."""
    problem, curves, grid = dispatch.problem, dispatch.problem.curves, dispatch.flow.grid
    priced = np.flatnonzero(shadow)
    if not priced.size:
        return [{}, {}]
    causes: list[dict[int, Limit]] = []
    for sign, lost_mw in ((1, curves.size_mw - dispatch.filled_mw), (-1, dispatch.filled_mw)):
        firm = sign * curves.price_per_mwh >= problem.cap_per_mwh
        cut = np.unique(curves.curve[firm & (curves.sells == (sign < 0)) & (lost_mw > RESIDUE_MW)])
        if not cut.size:
            causes.append({})
            continue
        most, cause, first = np.zeros(cut.size), np.full(cut.size, -1), 0
        for part in effects_on_curves(dispatch, priced, np.diag(shadow[priced])):
            rents = sign * part[cut]
            cause = np.where(rents.max(axis=1) > most, first + rents.argmax(axis=1), cause)
            most, first = np.maximum(most, rents.max(axis=1)), first + rents.shape[1]
        at_node = np.full(grid.node_count, -1)
        np.maximum.at(at_node, curves.node[cut], cause)
        at_bus = np.where(grid.dead, -1, at_node[grid.node_of_bus])
        named = {
            i: problem.limits.rows[dispatch.rows[priced[i]]] for i in set(cause.tolist()) - {-1}
        }
        pairs = zip(grid.buses[at_bus >= 0].tolist(), at_bus[at_bus >= 0].tolist(), strict=True)
        causes.append({bus: named[i] for bus, i in pairs})
    return causes
