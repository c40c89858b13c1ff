"""A kind of agent of the user's own, written for one agent at a time."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, TypeVar

import numpy as np
from pydantic import Field, create_model

from gridbazaar.environment.arrays import Floats, Ints
from gridbazaar.environment.environment import Conditions
from gridbazaar.kernel.decisions import (
    USER_FAULTS,
    Block,
    as_columns,
    checked_blocks,
    checked_number,
    failure,
)
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.population import Parameter, State, World
from gridbazaar.kernel.settings import (
    Buses,
    PowerFactor,
    Settings,
    StrategySettings,
    kvar_per_kw,
)
from gridbazaar.markets.messages import Bid, Blocks, Offer
from gridbazaar.markets.roles import Trader, Traders

T = TypeVar("T")
_BLANKS = {"float": 0.0, "int": 0, "bool": False}


class Device(Trader):
    """Trades in the real-time market. A subclass sets `kind`, and its keys in `Options`."""

    Options: ClassVar[type[Settings]] = Settings

    @property
    def options(self) -> Any:
        return self.population.settings

    def setup(self) -> None:
        """Set its state before round 0."""

    def bid(self, now: Conditions) -> Sequence[Block]:
        return ()

    def offer(self, now: Conditions) -> Sequence[Block]:
        return ()

    def operate(self, now: Conditions) -> float:
        """Act for the round, and return the kW drawn. `awarded_kw` is NaN if no award came."""
        return 0.0 if math.isnan(self.awarded_kw) else float(self.awarded_kw)


class CustomSettings(StrategySettings):
    buses: Buses
    """Where the devices are."""
    count_per_bus: int = Field(1, ge=1)
    """Devices at each bus."""
    power_factor: PowerFactor = 1.0
    """Reactive power follows active power."""

    @property
    def headcount(self) -> int:
        return len(self.buses) * self.count_per_bus


class Devices(Traders[CustomSettings]):
    decisions = {"bid": "lem", "offer": "lem"}

    def __init__(self, name: str, settings: CustomSettings, world: World) -> None:
        super().__init__(name, settings, world)
        self.enrol(np.repeat(settings.buses, settings.count_per_bus))
        for cell in own_cells(self.member):
            setattr(self, cell.column.name, np.full(self.count, _BLANKS[cell.column.type]))
        self._each("setup", None, lambda _: None)

    @property
    def subscribers(self) -> Ints:
        return self.numbers

    def send_offers(self, post: Post) -> None:
        self._send(post, "offer", Offer)

    def send_bids(self, post: Post) -> None:
        self._send(post, "bid", Bid)

    def operate(self, now: Conditions, hours: float) -> tuple[Floats, Floats]:
        grid = self.world.environment.grid
        check = partial(checked_number, name="its power in kW", least=-np.inf, most=np.inf)
        power_kw = (
            np.array(self._each("operate", now, check)) * ~grid.dead[grid.positions(self.bus)]
        )
        return power_kw, power_kw * kvar_per_kw(self.settings.power_factor)

    def _send(self, post: Post, method: str, kind: type[Blocks]) -> None:
        check = partial(checked_blocks, most_kw=np.inf, cap_per_mwh=self.cap_per_mwh)
        usual, unlimited = (
            as_columns(self._each(method, post.now, check)),
            np.full(self.count, np.inf),
        )
        sizes_kw, prices = self.strategies.blocks(
            method, post.now, usual, unlimited, self.cap_per_mwh
        )
        ratio = np.array([kvar_per_kw(self.settings.power_factor)])
        blocks = kind(self.numbers, self.dso, sizes_kw, prices, ratio, 0 * sizes_kw, sizes_kw)
        # An empty bid tells the DSO that it has not fallen silent.
        post.send(blocks.rows((sizes_kw.sum(axis=1) > 0) | (kind is Bid)))

    def _each(self, method: str, now: Conditions | None, check: Callable[[Any], T]) -> list[T]:
        answers = []
        for agent in self.agents:
            try:
                answers.append(check(getattr(agent, method)(*([now] if now else []))))
            except USER_FAULTS as error:
                name, round_ = f"{self.member.__name__}.{method}", now.round if now else None
                raise failure(agent.agent_id, name, round_, error) from error
        return answers


def own_cells(device: Any) -> list[State | Parameter]:
    cells = (cell for cell in device.cells() if cell not in Device.cells())
    return [cell for cell in cells if isinstance(cell, State | Parameter)]


def population_of(device: type[Device]) -> type[Devices]:
    bases = (CustomSettings,) if device.Options is Settings else (device.Options, CustomSettings)
    settings = create_model(f"{device.__name__}Settings", __base__=bases)
    return type(f"{device.__name__}s", (Devices,), {"member": device, "settings_class": settings})
