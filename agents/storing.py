"""Devices that store energy, and bid what it is worth to them at the prices that they expect."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gridbazaar.agents.placing import Sampled
from gridbazaar.agents.valuation import Trade, Worth, worth_by_round
from gridbazaar.environment.arrays import Floats, Ints, Phasors, clipped
from gridbazaar.environment.clock import Day
from gridbazaar.environment.environment import Conditions
from gridbazaar.kernel.answers import Block
from gridbazaar.kernel.cells import Cell, Parameter
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.settings import Settings, Share, with_kvar
from gridbazaar.markets.flexibility import Ahead, Inlet, rounds_in_a_day
from gridbazaar.markets.lem.terms import outlook
from gridbazaar.markets.messages import Bid
from gridbazaar.markets.roles import Trader

NEED_SHARE_OF_CAP = 0.99  # so that a need comes before every wish, and after firm load
WISH_SHARE_OF_CAP = 0.98
_SLICES = np.linspace(0, 1, 4)[:, None]  # the edges of its blocks, as shares of its leeway
_REPLAN_HOURS, _MOST_REPLAN_ROUNDS = 4, 16
_SURE_SHARE = 0.25  # of its rating, which a cautious one still counts on at the usual price
_LEARNING = 0.5  # the weight of the latest day


class StoringSettings(Settings):
    participation: Share = 1.0
    """The share that bids. The rest ignore prices, as a device does that hears none."""


@dataclass(frozen=True)
class _Plan:
    """By round, for the few until the next plan."""

    worth: list[Worth]
    terms: dict[int, Floats]
    """For drawing (1) and giving (−1): rows by agent of the stock's retention and drift, and of the
    inlet's greatest power, gain and cost."""


class Storing(Trader, Sampled):
    """Every few hours it works out what its stock will be worth, from a day of forecasts.

    A kind gives its `flexibility`, whose first inlet is the one that it bids for, its `stock_kwh`
    and its `limits_kw`. It expects the market's public outlook, plus what it has lately heard above
    that at the same time of day.
    """

    flags = ("participates",)

    participates = Parameter("Whether it takes part in the market", "bool", settable=(0, 1))
    rest_kw = Cell("What else was drawn behind its meter in this round, leaving out any PV")
    _premium_per_mwh = Cell("By round of the day")
    _usual_rest_kw = Cell("By round of the day")

    @property
    def stock_kwh(self) -> Any:
        raise NotImplementedError

    def limits_kw(self, now: Conditions) -> tuple[Any, Any]:
        """What it needs in this round, or else the least that it can draw, and the most."""
        raise NotImplementedError

    def valued_bid(self, now: Conditions) -> list[Block]:
        """What it needs now to meet every need ahead, and then what is worth storing."""
        least_kw, most_kw = self.limits_kw(now)
        worth, idle_kwh, inlet = self._standing(now, drawn=1)
        edges_kw = (worth.ends_kwh - idle_kwh) / inlet.kwh_per_kw
        edges_kw = np.minimum(edges_kw, np.minimum(inlet.most_kw, most_kw))
        need_kw, top_kw = np.maximum(edges_kw, np.maximum(least_kw, 0.0))
        need = Block(need_kw, NEED_SHARE_OF_CAP * min(self.price_cap_per_mwh, 1e6))
        return [need, *self._blocks(worth, idle_kwh, inlet, need_kw, top_kw, now)]

    def valued_offer(self, now: Conditions) -> list[Block]:
        """What it can give through its outlet, at what that is worth to it later."""
        worth, idle_kwh, outlet = self._standing(now, drawn=-1)
        spare_kw = (worth.ends_kwh[0] - idle_kwh) / outlet.kwh_per_kw
        spare_kw = np.maximum(np.minimum(spare_kw, -self.limits_kw(now)[0]), 0.0)
        return self._blocks(worth, idle_kwh, outlet, spare_kw, 0 * spare_kw, now)[::-1]

    @property
    def follows_price(self) -> Any:
        return self.participates

    def equip(self) -> None:
        super().equip()
        takes_part = self.draw_evenly("participation") < self.settings.participation
        self.participates = self.listed("participates", takes_part) > 0
        by_slot = np.zeros((self.bus.size, rounds_in_a_day(self.model.environment)))
        self._premium_per_mwh = self._usual_rest_kw = by_slot

    def forecast_kva(self, day: Day) -> Phasors:
        """What makes up for the day's use of its store, spread over the time when it can draw."""
        ahead = Ahead.of(self.model.environment, day.first_round + np.arange(day.slots))
        (inlet, *_), stock, *_ = self.flexibility(ahead)
        assert stock is not None
        most_kw = np.broadcast_to(inlet.most_kw, (day.slots, self.bus.size))
        used_kwh = (1 - stock.retention) * stock.start_kwh - stock.drift_kwh + 0 * most_kw
        room_kwh = (most_kw * inlet.kwh_per_kw).sum(axis=0)
        share = (used_kwh.sum(axis=0) / np.maximum(room_kwh, 1e-9)).clip(0, 1)
        by_hour_kw = np.array([day.by_hour(kw) for kw in (most_kw * share).T])
        return with_kvar(by_hour_kw, self.settings.power_factor)

    def send_bid(self, post: Post, to: int) -> None:
        """One that takes no part, or can draw nothing, reports its demand."""
        most_kw = self.limits_kw(post.now)[1]
        self.send_blocks_or_demand(post, to, Bid, self.participates & (most_kw > 0), most_kw)

    def end_round(self, now: Conditions) -> None:
        super().end_round(now)
        premium, rest_kw = self._premium_per_mwh, self._usual_rest_kw
        days, slot = divmod(now.round, premium.shape[1])
        weight = _LEARNING if days else 1.0
        expected = self.looked_up(Storing._outlook_per_mwh, now) + premium[:, slot]
        surprise = self.price_per_mwh - expected
        premium[:, slot] += weight * np.where(np.isnan(surprise), 0.0, surprise)
        rest_kw[:, slot] += weight * (self.rest_kw - rest_kw[:, slot])

    def plan_key(self) -> Any:
        """What else makes it plan anew when it changes."""
        return None

    def _outlook_per_mwh(self, rounds: Ints) -> Floats:
        return outlook(self.model, rounds).price_per_mwh[:, None].repeat(self.bus.size, axis=1)

    def _blocks(
        self, worth: Worth, idle_kwh: Any, inlet: Inlet, from_kw: Any, to_kw: Any, now: Conditions
    ) -> list[Block]:
        """Equal slices between two powers, in the order of rising stock."""
        span_kw = to_kw - from_kw
        stored = worth.mean_per_mwh(idle_kwh + (from_kw + span_kw * _SLICES) * inlet.kwh_per_kw)
        prices = inlet.drawn * (stored * inlet.kwh_per_kw / now.hours - inlet.cost_per_mwh)
        most = WISH_SHARE_OF_CAP * min(self.price_cap_per_mwh, 1e6)
        size_kw = np.abs(span_kw) / (_SLICES.size - 1)
        return [Block(size_kw, price) for price in clipped(prices, -most, most)]

    def _standing(self, now: Conditions, drawn: int) -> tuple[Worth, Floats, Inlet]:
        """Of this round: what the stock is worth at its end, what it drifts to, and an inlet."""
        wanted = min(max(round(_REPLAN_HOURS / now.hours), 1), _MOST_REPLAN_ROUNDS)
        at, rows = now.round % wanted, self.row
        rounds = range(now.round - at, now.round - at + wanted)
        plan = self.kept(Storing._plan, rounds, self.population.whole.plan_key())
        retention, drift_kwh, most_kw, gain, cost = plan.terms[drawn][at][:, rows]
        idle_kwh = retention * self.stock_kwh + drift_kwh
        return self.own_rows(plan.worth[at]), idle_kwh, Inlet(most_kw, gain, drawn, cost)

    def _plan(self, near: Ints) -> _Plan:
        """It looks a day ahead, and beyond the `near` rounds takes each hour's mean price."""
        environment, wanted = self.model.environment, near.size
        rounds = near[0] + np.arange(max(rounds_in_a_day(environment), wanted + 1))
        ahead = Ahead.of(environment, rounds)
        model, shape = self.flexibility(ahead), (rounds.size, self.bus.size)
        stock = model.stock
        assert stock is not None

        def full(values: Any) -> Floats:
            return np.broadcast_to(values, shape)

        inlets = tuple(
            Inlet(full(most_kw), full(gain), drawn, full(cost))
            for most_kw, gain, drawn, cost in model.inlets
            if drawn * np.max(gain) > 0
        )
        retention, drift_kwh = full(stock.retention), full(stock.drift_kwh)
        trades = self._trades(inlets, rounds, ahead.hours)
        lost_kwh = sum(each.most_kw * each.kwh_per_kw for each in inlets if each.drawn < 0)
        hourly = np.arange(wanted, rounds.size, max(round(1 / ahead.hours), 1))
        worth = worth_by_round(
            trades,
            retention[0],
            drift_kwh + lost_kwh,
            (full(stock.least_kwh), full(stock.most_kwh)),
            np.sort(trades[0].price_per_mwh, axis=0)[rounds.size // 4],
            np.append(np.arange(wanted), hourly),
            wanted,
        )
        terms = {  # of the first inlet in each direction
            drawn: np.stack([retention, drift_kwh, most_kw, gain, cost], axis=1)[:wanted].copy()
            for most_kw, gain, drawn, cost in inlets[::-1]
        }
        return _Plan(worth, terms)

    def _expected_rest_kw(self, rounds: Ints) -> Floats:
        """It learns its home's load from the last days, and takes the PV from the forecast."""
        rest_kw = self._usual_rest_kw.T[rounds % self._usual_rest_kw.shape[1]]
        homes: Any
        for homes in self.model.playing(Trader):
            if homes.owns_devices and (mine := homes.holds(self.owner)).any():
                rest_kw[:, mine] -= homes.expected_pv_kw(rounds)[:, homes.rows(self.owner[mine])]
        return np.asarray(rest_kw)

    def _trades(self, inlets: tuple[Inlet, ...], rounds: Ints, hours: float) -> list[Trade]:
        """Behind a meter, what meets the rest of the home's flow has the other side's price."""
        terms, slots = outlook(self.model, rounds), rounds % self._premium_per_mwh.shape[1]
        price = terms.price_per_mwh[:, None] + self._premium_per_mwh.T[slots]
        buy = price + terms.charge_per_mwh
        sell = np.minimum(
            price if terms.export_per_mwh is None else terms.export_per_mwh[:, None], buy
        )
        rest_kw = self._expected_rest_kw(rounds) * apart if (apart := sell != buy).any() else 0.0
        trades = []
        for place, (most_kw, gain, drawn, cost) in enumerate(inlets):
            usual, other = (buy, sell) if drawn > 0 else (sell, buy)
            at_home_kw = np.clip(-drawn * rest_kw, 0.0, most_kw) * (place == 0 or drawn < 0)
            parts = [(most_kw - at_home_kw, usual)]
            if terms.scarce and (caution := getattr(self.settings, "caution", 0.0)):
                spread = terms.price_per_mwh.std() + 0.1 * np.abs(terms.price_per_mwh).mean()
                sure_kw = _SURE_SHARE * parts[0][0]
                parts = [(sure_kw, usual), (parts[0][0] - sure_kw, usual + caution * spread)]
            if at_home_kw.any():
                parts.append((at_home_kw, other))
            trades += [
                Trade(kw * np.abs(gain), (paid + drawn * cost) * hours / np.abs(gain))
                for kw, paid in parts
            ]
        return trades


class Stocked(Storing):
    """One whose limits follow from its stock, and so are worked out once, as a round begins."""

    _least_kw = Cell("The least that it can draw in this round; negative if it can give")
    _most_kw = Cell("The most")

    def reach_kw(self, now: Conditions) -> tuple[Any, Any]:
        """Its `limits_kw`, from its present stock."""
        raise NotImplementedError

    def begin_round(self, now: Conditions) -> None:
        super().begin_round(now)
        self._least_kw, self._most_kw = self.reach_kw(now)

    def limits_kw(self, now: Conditions) -> tuple[Any, Any]:
        return (self._least_kw, self._most_kw) if self.model.under_way else self.reach_kw(now)
