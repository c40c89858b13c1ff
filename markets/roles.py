"""The roles that several markets know. A market's own are in its folder."""

from typing import Any, ClassVar

import numpy as np

from gridbazaar.environment.arrays import Bools, Floats, Ints, Phasors, clipped
from gridbazaar.environment.clock import Day, Horizon
from gridbazaar.environment.environment import Conditions
from gridbazaar.environment.grid.limits import Limits
from gridbazaar.environment.supply_curve import SupplyCurve
from gridbazaar.kernel.agent import Agent
from gridbazaar.kernel.answers import Blocks
from gridbazaar.kernel.cells import State
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.settings import kvar_per_kw
from gridbazaar.markets.book import Book
from gridbazaar.markets.dlmp.pricing import Prices
from gridbazaar.markets.flexibility import Ahead, Flexibility
from gridbazaar.markets.messages import Award, Bid, Demand, Offer, Price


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
    book: Book | None = None
    """This round's, once it has made it."""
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


class Trader(Customer):
    """Is told what to draw, and pays its bus's price. It comes in thousands."""

    many = True
    owns_devices: ClassVar[bool] = False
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

    def send_blocks(self, post: Post, to: int, kind: type[Bid | Offer], most_kw: Any) -> None:
        """Ask it for its `bid` or its `offer`, and send that."""
        kw, prices = self.decide(kind.kind, post.now, self.blocks_within(most_kw))
        ratio: Any = kvar_per_kw(self.settings.power_factor)
        post.send(kind(self.address, to, kw, prices, ratio, np.zeros((1, kw.shape[1])), kw))

    def send_blocks_or_demand(
        self, post: Post, to: int, kind: type[Bid | Offer], asked: Bools, most_kw: Floats
    ) -> None:
        """Those who are not `asked` report that they will draw their fallback."""
        if count := np.count_nonzero(asked):
            self.among(asked).send_blocks(post, to, kind, most_kw[asked])
        if count < asked.size:
            demand_kw = self.fallback_kw(post.now)[rest := ~asked]
            kvar = demand_kw * kvar_per_kw(self.settings.power_factor)
            post.send(Demand(self.address[rest], to, demand_kw, kvar))

    def begin_round(self, now: Conditions) -> None:
        super().begin_round(now)
        self.price_per_mwh.fill(np.nan)
        self.awarded_kw.fill(np.nan)
        self.shed.fill(False)

    def flexibility(self, ahead: Ahead) -> Flexibility:
        """What it could do in those rounds. A user's kind cannot say."""
        raise NotImplementedError

    def follow_plan(self, inlets_kw: Floats, power_kw: Floats, now: Conditions) -> None:
        """Take the central planner's word: kW by inlet and agent, and what that comes to."""
        self.awarded_kw = power_kw

    def stored_kwh(self) -> float:
        """The electric energy that all its stores together count for."""
        return 0.0

    def running_cost(self, now: Conditions) -> Any:
        """What this round cost it in fuel and wear."""
        return 0.0

    def own_cost(self, now: Conditions) -> Any:
        """That, and the stated value of what it went without."""
        market, lack = self.model.market_of_kind.get("lem"), self.went_without(now)
        lacked = market.stated_values.of(lack[0]) * lack[1] if market and lack else 0.0
        return self.running_cost(now) + lacked + 0 * self.power_kw

    def went_without(self, now: Conditions) -> tuple[str, Any] | None:
        """The name of what it can lack, as a column of `costs`, and each one's in this round."""
        return None

    def read_opening_price(self, post: Post) -> None:
        """A newcomer is told the wholesale price, which must not pass for its bus's."""
        post.heard(Price, self)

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

    def told_kw(self, now: Conditions) -> Any:
        """Its award, or else its fallback."""
        unheard = np.isnan(self.awarded_kw)
        if not np.count_nonzero(unheard):
            return self.awarded_kw
        return np.where(unheard, self.fallback_kw(now), self.awarded_kw)

    def power_within_kw(self, least_kw: Floats, most_kw: Floats, now: Conditions) -> Any:
        """What it was told. Only shedding takes a device out of its own limits."""
        power_kw = self.told_kw(now)
        return np.where(self.shed, power_kw, clipped(power_kw, least_kw, most_kw))


class NetworkLoad(Trader):
    """Part of the network's own load, whose forecast is public."""

    def report_demand(self, post: Post, to: int) -> None:
        """Send what it will draw, whatever the price."""
