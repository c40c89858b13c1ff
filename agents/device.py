"""A kind of agent of the user's own, written for one agent at a time."""

import inspect
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pydantic import Field

from gridbazaar.environment.arrays import Floats
from gridbazaar.environment.environment import Conditions
from gridbazaar.kernel.answers import Block, Numbers
from gridbazaar.kernel.decisions import decision
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.model import Model
from gridbazaar.kernel.population import Places
from gridbazaar.kernel.settings import (
    Buses,
    PowerFactor,
    StrategySettings,
    kvar_per_kw,
)
from gridbazaar.markets.messages import Bid, Blocks, Offer
from gridbazaar.markets.roles import Trader


class CustomSettings(StrategySettings):
    buses: Buses
    """Where the devices are; `"loads"` puts them beside each load."""
    count_per_bus: int = Field(1, ge=1)
    """Devices at each bus."""
    power_factor: PowerFactor = 1.0
    """Reactive power follows active power."""

    @property
    def headcount(self) -> int:
        return len(self.buses) * self.count_per_bus


class Device(Trader):
    """Trades in the real-time market. A subclass sets `kind`, and its keys in `Options`."""

    settings_class = CustomSettings
    own_cells = frozenset({"power_kw", "balance", "awarded_kw", "price_per_mwh"})

    def __init_subclass__(cls) -> None:
        """Its attributes may have any name, and so may helpers that cannot be meant as hooks."""
        super().__init_subclass__()
        cls._fixed_keys = frozenset()
        for hook, arguments in (("step", 1), ("observe", 3)):
            try:
                inspect.signature(getattr(cls, hook)).bind(*range(arguments))
            except TypeError:
                cls.own_methods -= {hook}

    @decision("lem")
    def bid(self, now: Conditions) -> Sequence[Block]:
        return ()

    @decision("lem")
    def offer(self, now: Conditions) -> Sequence[Block]:
        return ()

    @decision(None)
    def operate(self, now: Conditions) -> Any:
        """Act for the round, and return the kW drawn. `awarded_kw` is NaN if no award came."""
        return np.nan_to_num(self.awarded_kw)

    @cached_property
    def rng(self) -> np.random.Generator:
        """Its population's random stream."""
        return self.population.rng

    @property
    def follows_price(self) -> Any:
        return np.ones(self.bus.size, dtype=bool)

    @classmethod
    def places(cls, name: str, settings: Any, model: Model) -> Places:
        return Places(np.repeat(settings.buses, settings.count_per_bus))

    def send_offer(self, post: Post, to: int) -> None:
        offer = self._order(post.now, to, "offer", Offer)
        post.send(offer.rows(offer.quantity_kw.sum(axis=1) > 0))

    def send_bid(self, post: Post, to: int) -> None:
        """An empty bid tells the DSO that it has not fallen silent."""
        post.send(self._order(post.now, to, "bid", Bid))

    def act(self, now: Conditions, hours: float) -> tuple[Floats, Floats]:
        grid = self.model.environment.grid
        power_kw = self.decide("operate", now, Numbers(name="its power in kW"))
        power_kw = power_kw * ~grid.dead[grid.positions(self.bus)]
        return power_kw, power_kw * kvar_per_kw(self.settings.power_factor)

    def _order(self, now: Conditions, to: int, method: str, kind: type[Blocks]) -> Blocks:
        sizes_kw, prices = self.decide(method, now, self.blocks_within(np.inf))
        ratio = np.array([kvar_per_kw(self.settings.power_factor)])
        return kind(self.address, to, sizes_kw, prices, ratio, 0 * sizes_kw, sizes_kw)
