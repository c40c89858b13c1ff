"""On/off thermostatically controlled loads, which bid to switch (eqs. 1-10 and 14-17)."""

from typing import Literal

import numpy as np
from pydantic import Field

from gridbazaar.agents.switched import SwitchedSettings, SwitchedUnit, SwitchedUnits
from gridbazaar.environment.arrays import Floats
from gridbazaar.kernel.journal import ROUND, Column, Table
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.population import State, World
from gridbazaar.kernel.settings import PositiveRange, Range, Share
from gridbazaar.kernel.tables import AGENT
from gridbazaar.markets.messages import Flexibility, SwitchBid, SwitchPrice

TCL_BIDS = Table(
    "tcl_bids",
    "The bids that TCLs sent to the virtual auction",
    (
        ROUND,
        Column("minute", "int", "Counted from the start of the round"),
        AGENT,
        Column("turn_on", "bool", "True if it offered to switch on, false if off"),
        Column("price", "float", "Eq. 16: a pure number"),
        Column("switched", "bool", "Whether it then switched"),
    ),
    detail="bids",
)


class TCLSettings(SwitchedSettings):
    kind: Literal["tcl"]
    setpoint_c: Range = (20.0, 25.0)
    """The middle of the band."""
    band_c: PositiveRange = (0.25, 1.0)
    """How far the room may stray to either side of the setpoint."""
    resistance_c_per_kw: PositiveRange = (1.5, 2.5)
    """Thermal resistance of the building."""
    capacity_kwh_per_c: PositiveRange = (1.5, 2.5)
    """Heat capacity of the building."""
    rated_kw: PositiveRange = (10.0, 18.0)
    """Electric power while on."""
    cop: PositiveRange = (2.5, 2.5)
    """Coefficient of performance."""
    fairness_weight: Share = 0.5
    """The weight in a bid of how often it was made to switch; the rest is on its temperature."""
    lockout_minutes: int = Field(3, ge=0)
    """After switching, a unit does not bid for so long. Its thermostat can still switch it."""


class TCL(SwitchedUnit):
    """Without a price it leaves everything to its thermostat."""

    kind = "tcl"
    forced_count = State("Those of its switchings that the auction asked for", "int")


class TCLs(SwitchedUnits[TCLSettings]):
    member = TCL
    settings_class = TCLSettings

    decisions = {"switch_price": "p2p"}

    def __init__(self, name: str, settings: TCLSettings, world: World) -> None:
        super().__init__(name, settings, world)
        self.forced_count = np.zeros(self.count, dtype=np.int64)

    def report_flexibility(self, post: Post, outdoor_c: Floats, slot_hours: float) -> None:
        """Eqs. 3-7. A unit that cannot hold its setpoint offers no flexibility."""
        kw_per_c = self.conductance_kw_per_c / self.rooms.cop
        needed_kw = kw_per_c[:, None] * (outdoor_c - self.setpoint_c[:, None])
        rated_kw = self.rated_kw[:, None]
        overshot = (self.sign * (self.eager_c - self.indoor_c) > self.drift_c(post.now.outdoor_c))[
            :, None
        ]
        baseline_kw = np.clip(needed_kw, 0.0, rated_kw) * ~overshot
        able = (baseline_kw > 0) & (baseline_kw < rated_kw)
        retention = self.rooms.retention(slot_hours)
        kwh_per_c = kw_per_c / (1 - retention) * slot_hours
        post.send(
            Flexibility(
                self.numbers,
                self.aggregator,
                baseline_kw=baseline_kw,
                down_kw=baseline_kw * able,
                up_kw=(rated_kw - baseline_kw) * able,
                capacity_kwh=(kwh_per_c * (self.lazy_c - self.setpoint_c))[:, None] * able,
                charge_kwh=kwh_per_c * (self.setpoint_c - self.indoor_c) * able[:, 0],
                retention=retention,
            )
        )

    def send_bids(self, post: Post) -> None:
        """A unit bids for the one way that it can switch, and bids low if it soon would anyway."""
        free = ~self.obey_thermostat() & (self.minutes_in_state >= self.settings.lockout_minutes)
        self._bidders = rows = np.flatnonzero(free)
        need = self.need(self.indoor_c)[rows]
        wear = np.where(self.running[rows], need, 1 - need)
        minutes = post.now.round * post.now.minutes + post.minute
        weight = self.settings.fairness_weight
        self._bid = np.full(self.count, np.nan)
        usual = (1 - weight) * wear + weight * self.forced_count[rows] / max(minutes, 1)
        self._bid[rows] = self.strategies.numbers("switch_price", post.now, usual, rows=rows)
        post.send(
            SwitchBid(
                self.numbers[rows],
                self.aggregator[rows],
                ~self.running[rows],
                self.rated_kw[rows],
                self._bid[rows],
            )
        )

    def read_price(self, post: Post) -> None:
        switching, rows = np.zeros(self.count, dtype=bool), self._bidders
        for heard, broadcast in post.receive(SwitchPrice, self):
            switching[heard] = self._bid[heard] <= broadcast.price
        self.world.journal.add(
            TCL_BIDS,
            minute=post.minute,
            agent_id=self.numbers[rows],
            turn_on=~self.running[rows],
            price=self._bid[rows],
            switched=switching[rows],
        )
        self.switch(switching)
        self.forced_count += switching
