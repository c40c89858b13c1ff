"""The roles that several markets know. A market's own are in its folder."""

from abc import abstractmethod
from typing import Any

import numpy as np

from gridbazaar.environment.arrays import Bools, Floats, Ints, Phasors
from gridbazaar.environment.clock import Day, Horizon
from gridbazaar.environment.environment import Conditions
from gridbazaar.environment.grid.limits import Limits
from gridbazaar.environment.supply_curve import SupplyCurve
from gridbazaar.kernel.agent import Agent
from gridbazaar.kernel.answers import Blocks
from gridbazaar.kernel.cells import State
from gridbazaar.kernel.mailbox import Post
from gridbazaar.markets.book import Book
from gridbazaar.markets.dlmp.pricing import Prices
from gridbazaar.markets.messages import Award, Commitment, Forecast, Price


class MainGrid(Agent):
    """Sells what the feeder imports, and registers the trades of peers."""

    def announce_price(self, post: Post, to: Ints) -> None:
        """Send this round's supply curve."""

    def announce_horizon(self, post: Post, to: Ints, horizon: Horizon) -> None:
        """Send it with the forecast for the slots that follow."""

    def announce_day(self, post: Post, to: Ints) -> None:
        """Send the day-ahead price of each hour."""


class Operator(Agent):
    """Runs the feeder. Each market keeps a desk for it, which asks it for these decisions."""

    wholesale_per_mwh = State("The latest wholesale price that reached it", initial=np.nan)
    silent_agents = State("Customers from whom nothing came in this round", "int")

    supply_curve: SupplyCurve
    """The main grid's latest, which begins at that price."""
    committed_mva: Phasors
    """By bus, the load that is outside this round's book."""
    prices: Prices | None = None
    """This round's real-time prices, once it has set them."""
    planned_networks: list[Limits] | None = None
    """For each hour of the day, if it switches the network."""

    def clear(self, now: Conditions, book: Book) -> Any:
        """Return a `Clearing` of the real-time market."""

    def clear_hour(self, hour: Any, load_mw: Floats) -> Any:
        """Return the `Outcome` of one hour a day ahead."""


class Customer(Agent):
    """Draws or supplies power on the feeder."""

    def forecast_kva(self, day: Day) -> Any:
        """What it expects to draw in each hour if it ignores local prices, if it can say."""
        return None

    def send_forecast(self, post: Post, to: Any) -> None:
        if (kva := self.forecast_kva(post.now.day)) is not None:
            post.send(Forecast.of(self.address, to, np.atleast_2d(kva)))


class Trader(Customer):
    """Is told what to draw, and pays its bus's price. It comes in thousands."""

    many = True
    price_per_mwh = State("The price it heard in this round; NaN if it heard none", initial=np.nan)
    awarded_kw = State("The power it was told to draw; NaN if it was told nothing", initial=np.nan)
    shed = State("Whether the DSO cut power that it had asked for at any price", "bool")

    @property
    def price_cap_per_mwh(self) -> float:
        """The price of power that must be served."""
        market = self.model.market_of_kind.get("lem")
        return float(market.settings.price_cap_per_mwh) if market else np.inf

    @property
    def follows_price(self) -> Any:
        """Whether it is told the price in every round, with or without an award."""
        return False

    @classmethod
    def set_prices(cls, settings: Any) -> list[float]:
        """The prices per MWh that its scenario table makes it ask."""
        return []

    def blocks_within(self, most_kw: Any) -> Blocks:
        """The form of its bids and offers."""
        cap_per_mwh = min(self.price_cap_per_mwh, 1e6)
        return Blocks(most_kw, (-cap_per_mwh, cap_per_mwh))

    def begin_round(self, now: Conditions) -> None:
        super().begin_round(now)
        self.price_per_mwh = self.awarded_kw = np.nan
        self.shed = False

    def read_opening_price(self, post: Post) -> None:
        """Before it has heard any price, it is told the wholesale one."""

    def send_offer(self, post: Post, to: int) -> None:
        """Send any blocks that it would sell."""

    def read_sensors(self, post: Post) -> None:
        """Let its sensors send what they measure."""

    def send_bid(self, post: Post, to: int) -> None:
        """Send any blocks that it would buy, or else its demand."""

    def fallback_kw(self, now: Conditions) -> Any:
        """What it draws if it is told nothing."""
        return np.zeros(self.address.size)

    def read_award(self, post: Post) -> None:
        for rows, price in post.receive(Price, self):
            self.price_per_mwh[rows] = price.price_per_mwh
        for rows, award in post.receive(Award, self):
            self.price_per_mwh[rows] = award.price_per_mwh
            self.awarded_kw[rows], self.shed[rows] = award.power_kw, award.shed

    def cut_off(self, dead: Bools, now: Conditions) -> float:
        """Take the supply from some for this round. Returns the kW of load that they lack."""
        self.awarded_kw[dead], self.shed[dead] = 0.0, True
        return float(self.fallback_kw(now)[dead].clip(min=0).sum())

    def power_within_kw(self, least_kw: Floats, most_kw: Floats, now: Conditions) -> Any:
        """The award, or else the fallback. Only shedding takes a device out of its own limits."""
        power_kw = np.where(np.isnan(self.awarded_kw), self.fallback_kw(now), self.awarded_kw)
        return np.where(self.shed, power_kw, np.clip(power_kw, least_kw, most_kw))


class NetworkLoad(Trader):
    """Part of the network's own load, whose forecast is public."""

    def report_demand(self, post: Post, to: int) -> None:
        """Send what it will draw, whatever the price."""


class Party(Customer):
    """Trades in another market. It tells the real-time one its load, and pays it for the rest."""

    dlmp_per_mwh = State(
        "The real-time market's price at its bus; NaN if it heard none", initial=np.nan
    )
    premium_per_mwh = 0.0
    """How far the last price that it heard lay above wholesale."""

    def begin_round(self, now: Conditions) -> None:
        self.dlmp_per_mwh = np.nan

    @abstractmethod
    def expected_kva(self, now: Conditions) -> complex:
        """What will be drawn behind its meter in this round, before it knows the price."""

    def known_wholesale_per_mwh(self, now: Conditions) -> float:
        """Unless it is told the real one, it goes by the public forecast."""
        return now.forecast_per_mwh

    def declare(self, post: Post, to: int) -> None:
        post.send(Commitment.of(self.address, to, self.expected_kva(post.now)))

    def read_dlmp(self, post: Post) -> None:
        if price := post.heard(Price, self):
            self.dlmp_per_mwh = price.price_per_mwh[-1]
            self.premium_per_mwh = self.dlmp_per_mwh - self.known_wholesale_per_mwh(post.now)

    def real_time_per_mwh(self, now: Conditions) -> float:
        """The price that it heard, or else wholesale plus the last premium."""
        guess = self.known_wholesale_per_mwh(now) + self.premium_per_mwh
        return float(guess if np.isnan(self.dlmp_per_mwh) else self.dlmp_per_mwh)
