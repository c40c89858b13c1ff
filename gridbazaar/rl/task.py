"""What a learner sees, does and earns. The defaults go by units and prices, and name no device."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gridbazaar.agents.storing import NEED_SHARE_OF_CAP, WISH_SHARE_OF_CAP
from gridbazaar.environment.arrays import Floats, clipped
from gridbazaar.environment.environment import Conditions
from gridbazaar.kernel.answers import Block
from gridbazaar.kernel.decisions import columnwise
from gridbazaar.rl.households import devices_at, homes_of
from gridbazaar.rl.seen import own_state, price_level, public, squashed


class Task:
    """Subclass it to replace a part. Your method is called for one agent, unless `columnwise`."""

    actions: Sequence[str] = ("price", "quantity")
    """The names of an action's numbers, each from −1 to 1. A home has them for each device."""

    @columnwise
    def observation(self, agent: Any, now: Conditions) -> Mapping[str, Any]:
        """What is public about the coming round, and its own state after the last one."""
        names, values = usual_observation(agent, now)
        return dict(zip(names, values[:, 0] if type(agent.row) is int else values, strict=True))

    @columnwise
    def bid(self, agent: Any, now: Conditions, usual: Sequence[Block], action: Any) -> Any:
        """Its own bid with the prices shifted, and under a negative `quantity` partly withheld."""
        return _amended_blocks(agent, now, usual, action, "bid")

    @columnwise
    def offer(self, agent: Any, now: Conditions, usual: Sequence[Block], action: Any) -> Any:
        """The same for its offer, of which a positive `quantity` withholds."""
        return _amended_blocks(agent, now, usual, action, "offer")

    @columnwise
    def reward(self, agent: Any, now: Conditions) -> Any:
        """The round's money, less what it cost in comfort, fuel and wear."""
        one = type(agent.row) is int
        view = agent.population.view(np.array([agent.row]), type(agent)) if one else agent
        reward = _amount(view, now) - view.own_cost(now)
        for _, devices, at in devices_at(view):
            reward[at] -= devices.own_cost(now)
        return reward.item() if one else reward


def usual_observation(agent: Any, now: Conditions) -> tuple[list[str], Floats]:
    """Its names, and its numbers by name and agent."""
    level = price_level(agent, now)
    known, (names, state) = public(agent.model, now, level), own_state(agent, level)
    parts = [np.array([[*known.values()]]).T.repeat(state.shape[1], axis=1), state]
    names = [*known, *names]
    for key, devices, at in devices_at(agent):
        own, values = own_state(devices, level)
        parts.append(np.zeros((1 + len(own), state.shape[1])))
        parts[-1][0, at], parts[-1][1:, at] = 1.0, values
        names += [f"has_{key}", *(f"{key}_{name}" for name in own)]
    return names, squashed(np.concatenate(parts))


def amended(
    agent: Any, now: Conditions, kw: Floats, prices: Floats, action: Any, decision: str
) -> tuple[Floats, Floats]:
    """By block, and then by agent. Needs stay as they are, and a zero changes nothing."""
    side, cap = 1 if decision == "bid" else -1, getattr(agent, "price_cap_per_mwh", math.inf)
    flexible = side * prices < NEED_SHARE_OF_CAP * min(cap, 1e6)
    shift, most = np.tan(np.pi / 2 * action[0]), WISH_SHARE_OF_CAP * min(cap, 1e6)
    shifted = prices + flexible * (shift * price_level(agent, now).per_mwh)
    shifted = clipped(shifted, np.minimum(prices, -most), np.maximum(prices, most))
    return kw * (1 - flexible * np.maximum(-side * action[1], 0)), shifted


def _amended_blocks(
    agent: Any, now: Conditions, usual: Sequence[Block], action: Any, decision: str
) -> list[Block]:
    if not usual:
        return []
    kw, prices = (np.array(each, dtype=float) for each in zip(*usual, strict=True))
    return list(map(Block, *amended(agent, now, kw, prices, action, decision)))


def _amount(agent: Any, now: Conditions) -> Any:
    """A home's device has no bill, so it gets the difference that it made to its home's."""
    if not agent.population.owned:
        return agent.round_amount
    homes = homes_of(agent.population)
    rows = homes.rows(agent.owner)
    rest_kwh = (homes.meter_kw[rows] - agent.power_kw) * now.hours
    without = agent.model.market_of_kind["lem"].meter_amount(homes.bus[rows], rest_kwh)
    return homes.round_amount[rows] - without
