"""Inverter HVACs and their transactive controllers (Hui et al., 2022)."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, ClassVar

import numpy as np

from gridbazaar.agents.hvac import five_block
from gridbazaar.agents.hvac.on_off import OnOffHVAC
from gridbazaar.agents.hvac.settings import HVACSettings
from gridbazaar.agents.occupant import Occupant
from gridbazaar.environment.arrays import Floats, Ints, Phasors, clipped
from gridbazaar.environment.clock import Day
from gridbazaar.environment.devices.buildings import Rooms, power_to_reach_kw, temperature_after_c
from gridbazaar.environment.environment import Conditions
from gridbazaar.environment.errors import InputError
from gridbazaar.kernel.agent import Agent
from gridbazaar.kernel.answers import Block
from gridbazaar.kernel.cells import Cell, Parameter, State
from gridbazaar.kernel.decisions import decision
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.settings import Settings, kvar_per_kw, with_kvar, within
from gridbazaar.markets.flexibility import Ahead, Flexibility
from gridbazaar.markets.messages import Bid, Price, RoomReading
from gridbazaar.markets.roles import Trader

FULL_SPEED_HZ = 100.0
STANDBY_KW = 0.0075  # sigma of eq. 16: the middle of Appendix A's range
_SHED_KW = 1e-3

_PowerModel = Callable[[Rooms, Floats, Floats, float, float], Floats]


class HVACController(Trader, Occupant):
    """Bids while its room is in use. With no award it holds the setpoint, as a thermostat does."""

    kind, flags = "hvac", ("participates",)
    settings_class: ClassVar[type[Settings]] = HVACSettings
    sized_by = "rated_kw and design_outdoor_c"

    on = State("True while its user wants the band held", "bool", settable=(0, 1))
    participates = Parameter("Whether it takes part in the market", "bool", settable=(0, 1))
    up_kw = State("Eq. 22: how far it could raise its power; NaN if it did not bid", initial=np.nan)
    down_kw = State(
        "Eq. 22: how far it could lower its power; NaN if it did not bid", initial=np.nan
    )
    least_kw = Cell("The power that ends the round at the lazy edge of the band")
    setpoint_kw = Cell("The same for the setpoint")
    most_kw = Cell("The same for the other edge")
    _heard_per_mwh = Cell("The latest prices, newest first, and padded with NaN")
    _absence = Cell("Its room is empty while the occupancy is under this")
    _held_on = Cell(
        "What a user has set `on` to; NaN while it follows the occupancy", initial=np.nan
    )

    @decision("lem")
    def bid(self, now: Conditions) -> list[Block]:
        """Five blocks: what it must have, two that reach the setpoint, and two to cool ahead."""
        heard = self._heard_per_mwh.copy()
        heard[np.isnan(heard[:, 0]), 0] = now.forecast_per_mwh
        in_round = self.model.under_way is now  # `begin_round` has then worked these out
        powers_kw = (
            (self.least_kw, self.setpoint_kw, self.most_kw)
            if in_round
            else self._bid_powers_kw(now)
        )
        sizes_kw = five_block.block_quantities_kw(*powers_kw)
        prices = five_block.block_prices_per_mwh(heard, self.settings.alpha, self.price_cap_per_mwh)
        return list(map(Block, sizes_kw, prices))

    def fallback_kw(self, now: Conditions) -> Any:
        return self._exact_kw[1]

    @property
    def recent_prices_per_mwh(self) -> list[float]:
        """Those that it has heard, newest first, and at most `memory_rounds`."""
        return [price for price in self._heard_per_mwh.tolist() if not math.isnan(price)]

    @property
    def compressor_hz(self) -> float:
        """Eq. 16, with the slope that gives the rated power at full speed."""
        share = (self.power_kw - STANDBY_KW) / (self.rated_kw - STANDBY_KW)
        return FULL_SPEED_HZ * max(float(share), 0.0)

    @property
    def follows_price(self) -> Any:
        return self.participates

    @classmethod
    def variant(cls, table: Mapping[str, Any]) -> type[Agent]:
        if table.get("compressor") != "on_off":
            return super().variant(table)
        if cls is not HVACController:
            raise InputError(
                "it is an inverter unit. Subclass gridbazaar.agents.OnOffHVAC instead."
            )
        return OnOffHVAC.variant(table)

    @classmethod
    def implied(cls, table: Mapping[str, Any], markets: Collection[str | None]) -> dict[str, Any]:
        return OnOffHVAC.implied(table, markets) if table.get("compressor") == "on_off" else {}

    def change(self, name: str, value: Any) -> None:
        """`on` holds until it is set to `None`."""
        if name == "on" and value is None:
            self.model.change(self, {"_held_on": np.nan})
        else:
            super().change(name, value)

    def changed(self, name: str, value: Any) -> Mapping[str, Any]:
        return {"on": value, "_held_on": value} if name == "on" else super().changed(name, value)

    def equip(self) -> None:
        super().equip()
        now, settings = self.model.now, self.settings
        self._draw_buildings()
        self.choose_first_mode(now.outdoor_c)  # these rooms follow the weather within minutes
        takes_part = self.draw_evenly("participation") < settings.participation
        self.participates = self.listed("participates", takes_part) > 0
        self._absence = self.draw_evenly("occupancy")
        self._heard_per_mwh = np.full((self.bus.size, settings.memory_rounds), np.nan)
        self.on = self._occupied(now)
        self.power_kw = self._power_kw(power_to_reach_kw, self.setpoint_c, self.setpoint_c, now)
        held_c = now.outdoor_c - self.rooms.cop * self.power_kw / self.conductance_kw_per_c
        self.initial_c = self.indoor_c = held_c

    def begin_round(self, now: Conditions) -> None:
        super().begin_round(now)
        self.on, self.up_kw, self.down_kw = self._occupied(now), np.nan, np.nan
        self._exact_kw = self._powers_kw(power_to_reach_kw, now)
        self.least_kw, self.setpoint_kw, self.most_kw = (
            self._exact_kw if self._bids_exactly else self._bid_powers_kw(now)
        )

    def read_opening_price(self, post: Post) -> None:
        for rows, price in post.receive(Price, self):
            self._remember(rows, price.price_per_mwh)

    def read_sensors(self, post: Post) -> None:
        room = self.among(self.participates & self.on)
        post.send(RoomReading(room.address, room.address, room.indoor_c))

    def send_bid(self, post: Post, to: int) -> None:
        """Without a reading of its room, or any price to go by, a unit reports its demand."""
        bids = np.zeros(self.bus.size, dtype=bool)
        for rows, _ in post.receive(RoomReading, self):
            bids[rows] = True
        bids &= np.isfinite(self._heard_per_mwh[:, 0])
        self.up_kw = np.where(bids, self.most_kw - self.power_kw, np.nan)
        self.down_kw = np.where(bids, self.power_kw - self.least_kw, np.nan)
        self.send_blocks_or_demand(post, to, Bid, bids, self.greatest_kw(post.now))

    def greatest_kw(self, now: Conditions) -> Any:
        return self.rated_kw

    def flexibility(self, ahead: Ahead) -> Flexibility:
        middles_h = self.hours_at(ahead.rounds) + ahead.hours / 2
        return self.room_flexibility(ahead, np.array([self._occupied_at(h) for h in middles_h]))

    def follow_plan(self, inlets_kw: Floats, power_kw: Floats, now: Conditions) -> None:
        self.take_planned_mode(inlets_kw)
        least_kw, usual_kw, most_kw = self._powers_kw(power_to_reach_kw, now)
        self._exact_kw = np.array([least_kw, usual_kw, np.maximum(most_kw, power_kw)])
        self.awarded_kw, self.shed = power_kw, power_kw < least_kw - _SHED_KW

    def went_without(self, now: Conditions) -> tuple[str, Any]:
        return "discomfort_c_h", self.discomfort_c_h(now)

    def read_award(self, post: Post) -> None:
        super().read_award(post)
        heard = np.isfinite(self.price_per_mwh).nonzero()[0]
        self._remember(heard, self.price_per_mwh[heard])

    def forecast_kva(self, day: Day) -> Phasors:
        middles = np.floor(day.first_hour) + np.arange(day.hour_count) + 0.5
        occupied = np.column_stack([self._occupied_at(hour) for hour in middles])
        return with_kvar(self.holding_kw(day) * occupied, self.settings.power_factor)

    def act(self, now: Conditions, hours: float) -> tuple[Floats, Floats]:
        """The unit keeps its room in the band whatever the award, unless its load is shed."""
        power_kw = self.power_within_kw(self._exact_kw[0], self._exact_kw[2], now)
        self.indoor_c = temperature_after_c(
            self.rooms, self.indoor_c, power_kw, now.outdoor_c, hours
        )
        return power_kw, power_kw * kvar_per_kw(self.settings.power_factor)

    def _bid_powers_kw(self, now: Conditions) -> Floats:
        return self._powers_kw(
            power_to_reach_kw if self._bids_exactly else five_block.linear_power_to_reach_kw, now
        )

    @property
    def _bids_exactly(self) -> bool:
        return bool(vars(self.settings).get("capacity_model", "exact") == "exact")

    def _powers_kw(self, model: _PowerModel, now: Conditions) -> Floats:
        """A row each for the lazy edge of the band, the setpoint and the other edge."""
        targets_c = np.array([self.lazy_c, self.setpoint_c, self.eager_c])
        return self._power_kw(model, self.indoor_c, targets_c, now)

    def _power_kw(
        self, model: _PowerModel, indoor_c: Floats, target_c: Floats, now: Conditions
    ) -> Floats:
        """The power that comes nearest to `target_c` in one round. An empty room gets none."""
        power_kw = model(self.rooms, indoor_c, target_c, now.outdoor_c, now.hours)
        return clipped(power_kw, 0.0, self.rated_kw * self.on)

    def _remember(self, rows: Ints, price_per_mwh: Floats) -> None:
        heard = self._heard_per_mwh
        chosen = slice(None) if rows.size == len(heard) else rows
        heard[chosen, 1:] = heard[chosen, :-1]
        heard[rows, 0] = price_per_mwh

    def _occupied(self, now: Conditions) -> Any:
        return self._occupied_at(now.time.hour + now.time.minute / 60 + now.hours / 2)

    def _occupied_at(self, hour: float) -> Any:
        shares, held = self.settings.occupancy, self._held_on
        whole, part = divmod(hour % 24, 1)
        before, after = shares[int(whole)], shares[(int(whole) + 1) % 24]
        usual = self._absence < before + (after - before) * part
        return np.where(np.isnan(held), usual, held > 0)

    def _draw_buildings(self) -> None:
        """Independent draws would leave a third of the units too small for their building.

        So the walls are drawn from what the largest unit can cool, and the rating from what is
        large enough for them. Both stay within their ranges, even if that leaves a unit too small.
        """
        settings, drawn = self.settings, self.drawn
        self.setpoint_c, self.cop = drawn("setpoint_c"), drawn("cop")
        self.band_c = drawn("band_c")
        self.capacity_kwh_per_c = drawn("capacity_kj_per_c") / 3600
        ventilation_kw_per_c = self.capacity_kwh_per_c * drawn("ventilation_per_h")
        lift_c = np.maximum(np.abs(settings.design_outdoor_c - self.setpoint_c), 1e-9)
        walls, ratings = settings.conductance_kw_per_c, settings.rated_kw
        leakiest = np.clip(ratings[1] * self.cop / lift_c - ventilation_kw_per_c, *walls)
        walls_kw_per_c = within((walls[0], leakiest), self.draw("conductance_kw_per_c"))
        walls_kw_per_c = self.listed("conductance_kw_per_c", walls_kw_per_c)
        self.conductance_kw_per_c = walls_kw_per_c + ventilation_kw_per_c
        smallest_kw = np.clip(self.conductance_kw_per_c * lift_c / self.cop, *ratings)
        self.rated_kw = self.listed(
            "rated_kw", within((smallest_kw, ratings[1]), self.draw("rated_kw"))
        )
