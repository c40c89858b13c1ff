"""Puts a household's choices to a user's strategy, and checks the answers."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from gridbazaar.agents.ecc.household import Households
from gridbazaar.agents.ecc.scheduling import awake
from gridbazaar.environment.arrays import Bools, Floats, Ints
from gridbazaar.environment.environment import Conditions
from gridbazaar.kernel.decisions import Block, NonsenseError, as_columns, checked_block


def chosen_appliances(homes: Households, now: Conditions) -> Bools:
    """By household and appliance. A task with no time to spare runs whatever the answer."""
    if not homes.strategies.decides("run_appliances"):
        return homes.running
    names, running = list(homes.appliances), homes.running.copy()
    known = awake(homes.tasks, homes.slots_left, homes.slot)
    for row, own in enumerate(known):
        usual = {names[i]: bool(running[row, i]) for i in np.flatnonzero(own)}
        check = partial(_flags, names=list(usual))
        running[row, own] = homes.strategies.ask("run_appliances", now, row, usual, check)
    return np.asarray(running | known & (homes.slot + homes.slots_left > homes.tasks.deadline))


def chosen_offers(
    homes: Households,
    now: Conditions,
    rows: Ints,
    usual: tuple[Floats, Floats],
    most_kw: Floats,
    buy_per_mwh: float,
) -> tuple[Floats, Floats]:
    """A column of quantities and one of prices."""
    if not homes.strategies.decides("offer"):
        return usual[0][:, None], usual[1][:, None]
    offers = []
    for row, kw, price, most in zip(*(c.tolist() for c in (rows, *usual, most_kw)), strict=True):
        check = partial(checked_block, most_kw=most, prices_per_mwh=(0.0, buy_per_mwh))
        offers.append([homes.strategies.ask("offer", now, row, Block(kw, price), check)])
    return as_columns(offers)


def _flags(answer: Any, names: list[str]) -> list[bool]:
    fits = isinstance(answer, Mapping) and answer.keys() == set(names)
    if not fits or not all(isinstance(flag, bool | np.bool_) for flag in answer.values()):
        raise NonsenseError(f"must return a dict of True or False for each of {names}")
    return [answer[name] for name in names]
