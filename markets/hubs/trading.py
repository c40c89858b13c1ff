"""The hubs' side of their day: standing alone, agreeing on trades, and bargaining over the gain."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from gridbazaar.agents.hub.hub import Hubs
from gridbazaar.agents.wholesale import Wholesale
from gridbazaar.environment.arrays import Floats, Ints
from gridbazaar.environment.clock import Day
from gridbazaar.kernel.journal import ROUND, Column, Table
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.market import Repeat, Step
from gridbazaar.kernel.population import Group, numbers_of
from gridbazaar.kernel.tables import AGENT
from gridbazaar.markets.hubs.bargaining import nash_payments
from gridbazaar.markets.messages import Claim, Deal, Distances, Quote, Schedule
from gridbazaar.markets.peer.negotiation import Negotiation, NegotiationSettings
from gridbazaar.markets.peer.peers import Peers
from gridbazaar.markets.peer.planning import plan_around
from gridbazaar.markets.peer.terms import Terms, Trades

BARGAINS = Table(
    "bargains",
    "Each hub's day, entered in its first round",
    (
        ROUND,
        AGENT,
        Column("cost_alone", "float", "Its least cost without trades"),
        Column("cost_trading", "float", "Its cost with them, before payments"),
        Column("payment", "float", "What it pays the other hubs; negative if it is paid"),
    ),
)

# A hub is no trader if its net trade never reaches this much, or this share of the largest.
IDLE_MW, IDLE_SHARE = 1e-3, 0.01


@dataclass(frozen=True)
class _Attempt:
    """The trades of one pass. `traders` are rows of the hubs, and the rest is for all of them."""

    negotiation: Negotiation | None
    traders: Ints
    plans: list[Floats]
    costs: Floats


class HubTrading:
    def __init__(
        self,
        market: str,
        settings: NegotiationSettings,
        hubs: Sequence[Hubs],
        manager: Wholesale,
        dso: Ints,
    ) -> None:
        self._market, self._settings, self._hubs, self._manager, self._dso = (
            market,
            settings,
            hubs,
            manager,
            dso,
        )
        self.everyone = Group(numbers_of(hubs))
        self._count = self.everyone.numbers.size

    def open_day(self, day: Day, gas_per_mwh: float) -> Iterator[Step]:
        self._day, self._attempts, self._iteration = day, list[_Attempt](), 0
        self._alone: _Attempt | None = None
        self._mw_per_mw2 = np.zeros((self._count, self._count, day.hour_count))
        announce = partial(self._manager.announce_day, to=self.everyone.numbers, day=day)
        yield Step("wholesale prices", announce, partial(self._plan_alone, gas_per_mwh=gas_per_mwh))

    def read_distances(self, post: Post) -> None:
        for rows, distances in post.receive(Distances, self.everyone):
            self._mw_per_mw2[rows] = distances.mw_per_mw2

    def agree(self) -> Iterator[Step | Repeat]:
        """Hubs that turn out to have no use for trade leave, and the others agree again."""
        assert self._alone is not None
        traders, attempt = self._informed, self._alone
        while self._settings.trading and traders.size > 1:
            negotiation = self._negotiation(traders)
            yield from negotiation.steps()
            self._iteration = negotiation.iteration
            most_mw = np.abs(negotiation.registry.trades.bought_mw.sum(axis=1)).max(axis=1)
            busy = most_mw >= max(IDLE_MW, IDLE_SHARE * most_mw.max())
            if busy.all():
                attempt = self._plan_around(negotiation, traders)
                break
            traders = traders[busy]
        self._attempts.append(attempt)

    @property
    def planned_cost(self) -> float:
        return float(self._attempts[-1].costs.sum())

    def send_net_loads(self, post: Post) -> None:
        post.send(Schedule(self.everyone.numbers, self._dso, self._net_kw(self._attempts[-1])))

    def committed_kw(self, hour: int) -> Floats | None:
        """Each hub's net load under the deal, if the hubs got as far as a plan."""
        return self._net_kw(self._deal)[:, hour] if self._deal else None

    def bargain(self, chosen: int) -> Iterator[Step]:
        yield Step("claims", partial(self._claim, chosen=chosen))
        yield Step("deal", partial(self._strike_deal, chosen=chosen), self._follow_deal)

    def stand_alone(self) -> None:
        self._deal: _Attempt | None = self._alone
        self.payments = np.zeros(self._count)
        self._adopt(self._alone.plans if self._alone else None)

    def deliver(self, hour: int, hours: float) -> tuple[Floats, Floats]:
        """Record one round's trades. Returns each hub's net kW bought and its delivery cost."""
        traded_kw, delivery = np.zeros((2, self._count))
        if self._deal and (negotiation := self._deal.negotiation):
            _, delivery[self._deal.traders] = negotiation.record_trades(
                slice(hour, hour + 1), hours
            )
            traded_kw[self._deal.traders] = 1000 * negotiation.registry.trades.bought_mw[
                :, :, hour
            ].sum(axis=1)
        return traded_kw, delivery

    def _net_kw(self, attempt: _Attempt) -> Floats:
        plans = zip(self._programmes, attempt.plans, strict=True)
        return np.array([1000 * own.need_mw(x) + own.by_name_kw(x)["import"] for own, x in plans])

    def _plan_alone(self, post: Post, gas_per_mwh: float) -> None:
        """A hub that gets no prices plans for the price of gas, and stays out of trading."""
        self._prices = np.full((self._count, self._day.hour_count), gas_per_mwh)
        self._informed = np.zeros(0, dtype=np.int64)
        for informed, quote in post.receive(Quote, self.everyone):
            self._informed, self._prices[informed] = informed, quote.price_per_mwh
        for hubs in self._hubs:
            own = self.everyone.rows(hubs.numbers)
            self._prices[own] = hubs.strategies.numbers(
                "expected_prices", post.now, self._prices[own]
            )
        rows = ((hubs, row) for hubs in self._hubs for row in range(hubs.count))
        self._programmes = [
            hubs.programme(row, self._day, prices, gas_per_mwh)
            for (hubs, row), prices in zip(rows, self._prices, strict=True)
        ]
        plans = [plan_around(own, np.zeros(own.slots)).x for own in self._programmes]
        costs = np.array([own.cost_of(x) for own, x in zip(self._programmes, plans, strict=True)])
        self._alone = _Attempt(None, self._informed[:0], plans, costs)

    def _negotiation(self, traders: Ints) -> Negotiation:
        settings, known = self._settings, self._mw_per_mw2[np.ix_(traders, traders)]
        # Of each pair, at least one has as a rule heard their distance.
        terms = Terms(
            settings.loss_price_per_mwh * np.maximum(known, known.swapaxes(0, 1)),
            settings.max_trade_kw / 1000,
        )
        start = Trades(np.zeros_like(known), self._prices[traders])
        if (
            self._attempts
            and (last := self._attempts[-1]).negotiation
            and np.array_equal(last.traders, traders)
        ):
            start = last.negotiation.nominated
        peers = Peers(self.everyone.numbers[traders], self._manager.numbers)
        programmes = [self._programmes[row] for row in traders]
        return Negotiation(
            self._market, settings, peers, self._manager, programmes, terms, start, self._iteration
        )

    def _plan_around(self, negotiation: Negotiation, traders: Ints) -> _Attempt:
        assert self._alone is not None
        plans, costs = list(self._alone.plans), self._alone.costs.copy()
        bought_mw = negotiation.registry.trades.bought_mw
        costs[traders] = negotiation.terms.delivery_per_h(bought_mw).sum(axis=(1, 2))
        for row, trade_mw, holds_mw in zip(
            traders, negotiation.counted_on_mw, bought_mw.sum(axis=1), strict=True
        ):
            own = self._programmes[row]
            plans[row] = x = plan_around(own, trade_mw).x
            # Whatever it counted on, it will import what the trades that hold leave it short of.
            import_mw = own.by_name_kw(x)["import"] / 1000
            costs[row] += own.cost_of(x) + self._prices[row] @ (
                (own.need_mw(x) + import_mw - holds_mw).clip(min=0) - import_mw
            )
        return _Attempt(negotiation, traders, plans, costs)

    def _claim(self, post: Post, chosen: int) -> None:
        assert self._alone is not None
        rows, costs = self._attempts[chosen].traders, self._attempts[chosen].costs
        numbers, alone, costs = self.everyone.numbers[rows], self._alone.costs[rows], costs[rows]
        for hubs in self._hubs:
            if hubs.strategies.decides("claimed_gain"):
                mine = hubs.holds(numbers)
                alone[mine] = costs[mine] + hubs.strategies.numbers(
                    "claimed_gain", post.now, (alone - costs)[mine], rows=hubs.rows(numbers[mine])
                )
        post.send(Claim(numbers, self._manager.numbers, alone, costs))

    def _strike_deal(self, post: Post, chosen: int) -> None:
        """The deal is off if a trader's claim is missing, or if there is nothing to share."""
        assert self._alone is not None
        attempt, journal = self._attempts[chosen], self._manager.world.journal
        self._deal, self.payments, holds = (
            self._alone,
            np.zeros(self._count),
            np.full(self._count, -1),
        )
        for _, claim in post.receive(Claim, self._manager):
            if (
                len(claim) == attempt.traders.size
                and claim.cost_trading.sum() < claim.cost_alone.sum()
            ):
                self._deal, holds[attempt.traders] = attempt, chosen
                self.payments[attempt.traders] = nash_payments(claim.cost_alone, claim.cost_trading)
        if self._deal is not attempt:
            journal.event(
                "deal_off", "a claim was missing or the trades gain nothing; hubs stand alone"
            )
        numbers = self.everyone.numbers
        journal.add(
            BARGAINS,
            agent_id=numbers,
            cost_alone=self._alone.costs,
            cost_trading=self._deal.costs,
            payment=self.payments,
        )
        post.send(Deal(self._manager.numbers, numbers, holds, self.payments))

    def _follow_deal(self, post: Post) -> None:
        """A hub that does not hear of the deal keeps to its latest plan."""
        assert self._alone is not None
        plans = list(self._attempts[-1].plans)
        for rows, deal in post.receive(Deal, self.everyone):
            for row, attempt in zip(rows, deal.attempt, strict=True):
                plans[row] = (self._alone if attempt < 0 else self._attempts[attempt]).plans[row]
        self._adopt(plans)

    def _adopt(self, plans: list[Floats] | None) -> None:
        for hubs in self._hubs:
            rows = self.everyone.rows(hubs.numbers)
            hubs.adopt(
                self._day,
                [self._programmes[i].by_name_kw(plans[i]) for i in rows] if plans else None,
            )
