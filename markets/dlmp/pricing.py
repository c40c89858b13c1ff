"""Locational prices from an optimal dispatch.

At a step of a supply curve many prices support the same dispatch, and each solver returns its own.
The rule here takes the highest, which is the cost of one more kilowatt.
"""

from dataclasses import astuple, dataclass

import numpy as np
from scipy.optimize import linprog

from gridbazaar.environment.arrays import Bools, Floats
from gridbazaar.kernel.errors import ClearingError
from gridbazaar.markets.dlmp.curves import TICK_PER_MWH
from gridbazaar.markets.dlmp.dispatch import BINDING_MW, Optimum, Problem


@dataclass(frozen=True)
class Prices:
    """By bus. The four parts add up to the price."""

    price_per_mwh: Floats
    energy_per_mwh: Floats
    loss_per_mwh: Floats
    congestion_per_mwh: Floats
    voltage_per_mwh: Floats
    reactive_per_mvarh: Floats

    @staticmethod
    def uniform(price_per_mwh: float | Floats, bus_count: int) -> "Prices":
        price, none = np.full(bus_count, price_per_mwh), np.zeros(bus_count)
        return Prices(price, price, none, none, none, none)

    def replaced(self, chosen: Bools, price_per_mwh: float) -> "Prices":
        """With a plain price at some buses."""
        pairs = zip(astuple(Prices.uniform(price_per_mwh, chosen.size)), astuple(self), strict=True)
        return Prices(*(np.where(chosen, plain, own) for plain, own in pairs))


def highest_shadow_prices(problem: Problem, optimum: Optimum) -> Floats:
    """Of the shadow prices that support the dispatch, those with the highest sum of bus prices."""
    curves, dispatch, shadow = problem.curves, optimum.dispatch, optimum.shadow_per_mwh.copy()
    binding = np.abs(dispatch.excess_mw) <= BINDING_MW
    if not binding.any():
        return shadow
    effect = curves.prices_faced(dispatch.limit_gradients[:, binding])[curves.curve]
    faced = curves.prices_faced(problem.node_prices(dispatch, shadow))[curves.curve]
    gain = curves.price_per_mwh - faced
    # A step that is filled bounds its price from above, and one with room bounds it from below.
    filled = dispatch.filled_mw > BINDING_MW
    roomy = curves.size_mw - dispatch.filled_mw > BINDING_MW
    rise = np.zeros(effect.shape[1])
    if not _is_pinned(effect[filled & roomy]):
        ceiling = 1000 * problem.cap_per_mwh  # met only where no block could give way
        at_buses = dispatch.limit_gradients[problem.limits.grid.node_of_bus].real
        result = linprog(
            c=-at_buses[:, binding].sum(axis=0),
            A_ub=np.vstack([effect[filled], -effect[roomy]]),
            b_ub=np.maximum(np.concatenate([gain[filled], -gain[roomy]]), 0.0),
            bounds=[(-own, max(ceiling - own, 0.0)) for own in shadow[binding]],
        )
        if not result.success:
            raise ClearingError(f"no prices were found for the dispatch: {result.message}")
        rise = result.x
    shadow[binding] += rise
    shadow[shadow < TICK_PER_MWH / 1000] = 0

    # Take the tie-breaking slope out again, so that a marginal block sets exactly its own price.
    gain = gain - effect @ rise
    marginal = (filled | roomy) & (np.abs(gain) < TICK_PER_MWH)
    used = shadow[binding] > 0
    nudge = np.linalg.lstsq(effect[marginal][:, used], gain[marginal], rcond=1e-2)[0]
    if np.abs(effect[:, used] @ nudge).max(initial=0.0) < 10 * TICK_PER_MWH:
        shadow[np.flatnonzero(binding)[used]] += nudge
    return np.maximum(shadow, 0.0)


def _is_pinned(effect: Floats) -> bool:
    """Whether the steps that are cleared in part leave the shadow prices no freedom."""
    return effect.size > 0 and np.linalg.matrix_rank(effect, tol=1e-3) == effect.shape[1]


def split_prices(problem: Problem, optimum: Optimum, shadow_per_mwh: Floats) -> Prices:
    """Energy is the wholesale price, and loss is the marginal loss at that price.

    Limits on lines, transformers and substations give the congestion part. What lies beyond the
    cap is taken off the congestion and voltage parts, or off the loss part if no limit binds.
    """
    dispatch, nodes = optimum.dispatch, problem.limits.grid.node_of_bus
    on_voltage = problem.limits.on_voltage[dispatch.rows]
    gradients = dispatch.limit_gradients[nodes].real
    energy = np.full(nodes.size, problem.wholesale_per_mwh)
    loss = energy * (dispatch.import_gradient[nodes].real - 1)
    congestion = gradients @ (shadow_per_mwh * ~on_voltage)
    voltage = gradients @ (shadow_per_mwh * on_voltage)
    uncapped = energy + loss + congestion + voltage
    price = np.clip(uncapped, -problem.cap_per_mwh, problem.cap_per_mwh)
    price[np.abs(price) < 1e-9] = 0.0  # rounding must not make a zero price negative
    beyond, size = np.where(price == 0, 0.0, uncapped - price), np.abs(congestion) + np.abs(voltage)
    cut = np.divide(beyond, size, out=np.zeros(nodes.size), where=size > 0)
    return Prices(
        price_per_mwh=price,
        energy_per_mwh=energy,
        loss_per_mwh=loss - beyond * (size == 0),
        congestion_per_mwh=congestion - cut * np.abs(congestion),
        voltage_per_mwh=voltage - cut * np.abs(voltage),
        reactive_per_mvarh=problem.node_prices(dispatch, shadow_per_mwh)[nodes].imag,
    )
