"""Inverter HVACs and their transactive controllers (Hui et al., 2022)."""

import math
from collections.abc import Callable

import numpy as np

from gridbazaar.agents.comfort import Occupant, Occupants
from gridbazaar.agents.hvac import five_block
from gridbazaar.agents.hvac.settings import HVACSettings
from gridbazaar.environment.arrays import Bools, Floats, Ints, Phasors
from gridbazaar.environment.clock import Day
from gridbazaar.environment.devices.buildings import Rooms, power_to_reach_kw, temperature_after_c
from gridbazaar.environment.environment import Conditions
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.population import Cell, Parameter, State, World
from gridbazaar.kernel.settings import kvar_per_kw, with_kvar, within
from gridbazaar.markets.messages import Bid, Demand, Price, RoomReading
from gridbazaar.markets.roles import Trader, Traders

FULL_SPEED_HZ = 100.0
STANDBY_KW = 0.0075  # sigma of eq. 16: the middle of Appendix A's range

_PowerModel = Callable[[Rooms, Floats, Floats, float, float], Floats]


class HVACController(Trader, Occupant):
    """Bids while its room is in use. With no award it holds the setpoint, as a thermostat does."""

    kind = "hvac"
    participates = Parameter("Whether it takes part in the market", "bool")
    up_kw = State("Eq. 22: how far it could raise its power; NaN if it did not bid")
    down_kw = State("Eq. 22: how far it could lower its power; NaN if it did not bid")

    least_kw = Cell("While it bids: the power that ends the round at the lazy edge of the band")
    setpoint_kw = Cell("The same for the setpoint")
    most_kw = Cell("The same for the other edge")

    @property
    def recent_prices_per_mwh(self) -> list[float]:
        """Those that it has heard, newest first, and at most `memory_rounds`."""
        assert isinstance(self.population, HVACControllers)
        heard = self.population.heard_per_mwh[self.row].tolist()
        return [price for price in heard if not math.isnan(price)]

    @property
    def compressor_hz(self) -> float:
        """Eq. 16, with the slope that gives the rated power at full speed."""
        share = (self.power_kw - STANDBY_KW) / (self.rated_kw - STANDBY_KW)
        return FULL_SPEED_HZ * max(float(share), 0.0)


class HVACControllers(Occupants[HVACSettings], Traders[HVACSettings]):
    member = HVACController
    settings_class = HVACSettings

    decisions = {"bid": "lem"}

    def __init__(self, name: str, settings: HVACSettings, world: World) -> None:
        super().__init__(name, settings, world)
        self.enrol_devices(settings, flags=("participates",))
        self._draw_buildings()
        self.participates: Bools = self.draw_evenly("participation") < settings.participation
        if "participates" in self.listed:
            self.participates = self.listed["participates"] > 0
        self._absence = self.draw_evenly("occupancy")
        self.heard_per_mwh = np.full((self.count, settings.memory_rounds), np.nan)
        self.up_kw, self.down_kw = np.full((2, self.count), np.nan)
        self.least_kw, self.setpoint_kw, self.most_kw = np.full((3, self.count), np.nan)
        first = world.environment.conditions(0)
        self.on = self._occupied(first)
        held_kw = self._power_kw(power_to_reach_kw, self.setpoint_c, self.setpoint_c, first)
        self.power_kw = held_kw
        self.initial_c: Floats = (
            first.outdoor_c - self.rooms.cop * held_kw / self.conductance_kw_per_c
        )
        self.indoor_c = self.initial_c.copy()

    @property
    def subscribers(self) -> Ints:
        """Those who follow the price, also while their room is empty."""
        return self.numbers[self.participates]

    def begin_round(self, now: Conditions) -> None:
        super().begin_round(now)
        self.on = self._occupied(now)
        self.up_kw, self.down_kw = np.full((2, self.count), np.nan)
        self._most_kw, self._thermostat_kw, self._least_kw = (
            self._power_kw(power_to_reach_kw, self.indoor_c, target_c, now)
            for target_c in (self.eager_c, self.setpoint_c, self.lazy_c)
        )

    def read_opening_price(self, post: Post) -> None:
        for rows, price in post.receive(Price, self):
            self._remember(rows, price.price_per_mwh)

    def read_rooms(self, post: Post) -> None:
        bidding = self.participates & self.on
        post.send(RoomReading(self.numbers[bidding], self.numbers[bidding], self.indoor_c[bidding]))

    def send_bids(self, post: Post) -> None:
        """Without a reading of its room, or any price to go by, a unit reports its demand."""
        read_c = np.full(self.count, np.nan)
        for rows, reading in post.receive(RoomReading, self):
            read_c[rows] = reading.indoor_c
        bids = ~np.isnan(read_c) & ~np.isnan(self.heard_per_mwh[:, 0])
        exact = self.settings.capacity_model == "exact"
        model = power_to_reach_kw if exact else five_block.linear_power_to_reach_kw
        self.least_kw, self.setpoint_kw, self.most_kw = powers_kw = [
            self._power_kw(model, read_c, target_c, post.now)
            for target_c in (self.lazy_c, self.setpoint_c, self.eager_c)
        ]
        least_kw, setpoint_kw, most_kw = (each[bids] for each in powers_kw)
        self.up_kw[bids] = most_kw - self.power_kw[bids]
        self.down_kw[bids] = self.power_kw[bids] - least_kw
        usual = (
            five_block.block_quantities_kw(least_kw, setpoint_kw, most_kw),
            five_block.block_prices_per_mwh(
                self.heard_per_mwh[bids], self.settings.alpha, self.cap_per_mwh
            ),
        )
        quantity_kw, prices = self.strategies.blocks(
            "bid", post.now, usual, self.rated_kw[bids], self.cap_per_mwh, np.flatnonzero(bids)
        )
        ratio = kvar_per_kw(self.settings.power_factor)
        post.send(
            Bid(
                self.numbers[bids],
                self.dso,
                quantity_kw=quantity_kw,
                price_per_mwh=prices,
                kvar_per_kw=np.array([ratio]),
                min_kw=np.zeros((1, prices.shape[1])),
                max_kw=quantity_kw,
            )
        )
        demand_kw = self._thermostat_kw[~bids]
        post.send(Demand(self.numbers[~bids], self.dso, demand_kw, ratio * demand_kw))

    def read_awards(self, post: Post) -> None:
        super().read_awards(post)
        heard = np.flatnonzero(~np.isnan(self.price_per_mwh))
        self._remember(heard, self.price_per_mwh[heard])

    def fallback_kw(self, now: Conditions) -> Floats:
        return self._thermostat_kw

    def forecast_kva(self, day: Day) -> Phasors:
        middles = np.floor(day.first_hour) + np.arange(day.hour_count) + 0.5
        occupied = np.column_stack([self._occupied_at(hour) for hour in middles])
        return with_kvar(self.holding_kw(day) * occupied, self.settings.power_factor)

    def operate(self, now: Conditions, hours: float) -> tuple[Floats, Floats]:
        """The unit keeps its room in the band whatever the award, unless its load is shed."""
        power_kw = self.power_within_kw(self._least_kw, self._most_kw, now)
        self.indoor_c = temperature_after_c(
            self.rooms, self.indoor_c, power_kw, now.outdoor_c, hours
        )
        return power_kw, power_kw * kvar_per_kw(self.settings.power_factor)

    def _power_kw(
        self, model: _PowerModel, indoor_c: Floats, target_c: Floats, now: Conditions
    ) -> Floats:
        """The power that comes nearest to `target_c` in one round. An empty room gets none."""
        power_kw = model(self.rooms, indoor_c, target_c, now.outdoor_c, now.hours)
        return np.clip(power_kw, 0.0, self.rated_kw * self.on)

    def _remember(self, rows: Ints, price_per_mwh: Floats) -> None:
        self.heard_per_mwh[rows, 1:] = self.heard_per_mwh[rows, :-1]
        self.heard_per_mwh[rows, 0] = price_per_mwh

    def _occupied(self, now: Conditions) -> Bools:
        return self._occupied_at(now.time.hour + now.time.minute / 60 + now.hours / 2)

    def _occupied_at(self, hour: float) -> Bools:
        return self._absence < np.interp(hour, np.arange(24), self.settings.occupancy, period=24)

    def _draw_buildings(self) -> None:
        """Independent draws would leave a third of the units too small for their building.

        So the walls are drawn from what the largest unit can cool, and the rating from what is
        large enough for them. Both stay within their ranges, even if that leaves a unit too small.
        """
        settings, drawn = self.settings, self.drawn
        self.setpoint_c, self.cop, band_c = drawn("setpoint_c"), drawn("cop"), drawn("band_c")
        self.min_c, self.max_c = self.setpoint_c - band_c, self.setpoint_c + band_c
        self.capacity_kwh_per_c = drawn("capacity_kj_per_c") / 3600
        ventilation_kw_per_c = self.capacity_kwh_per_c * drawn("ventilation_per_h")
        lift_c = np.maximum(np.abs(settings.design_outdoor_c - self.setpoint_c), 1e-9)
        walls, ratings = settings.conductance_kw_per_c, settings.rated_kw
        leakiest = np.clip(ratings[1] * self.cop / lift_c - ventilation_kw_per_c, *walls)
        walls_kw_per_c = within((walls[0], leakiest), self.draw("conductance_kw_per_c"))
        walls_kw_per_c = self.listed.get("conductance_kw_per_c", walls_kw_per_c)
        self.conductance_kw_per_c = walls_kw_per_c + ventilation_kw_per_c
        smallest_kw = np.clip(self.conductance_kw_per_c * lift_c / self.cop, *ratings)
        self.rated_kw = self.listed.get(
            "rated_kw", within((smallest_kw, ratings[1]), self.draw("rated_kw"))
        )
