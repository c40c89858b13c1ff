"""A microgrid's two settlements and its curtailment market (Nematkhah et al., 2021)."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from gridbazaar.agents.dno import DNO
from gridbazaar.agents.ecc.ecc import ECCs
from gridbazaar.agents.ecc.household import TASKS
from gridbazaar.agents.ecc.settings import MicrogridSettings
from gridbazaar.agents.mgo import MGO
from gridbazaar.agents.wholesale import Wholesale
from gridbazaar.environment.arrays import Floats
from gridbazaar.environment.environment import Conditions
from gridbazaar.environment.errors import InputError
from gridbazaar.kernel.journal import ROUND, Column, Table
from gridbazaar.kernel.market import Market, Progress, Repeat, Step
from gridbazaar.kernel.population import World, numbers_of
from gridbazaar.kernel.tables import MARKET, POPULATION
from gridbazaar.markets.microgrid.game import INDIFFERENT_PER_H
from gridbazaar.markets.settlement import record_plain_prices

GAMES = Table(
    "games",
    "Each best-response game",
    (
        ROUND,
        MARKET,
        Column("players", "int", "Households that were willing to offer"),
        Column("iterations", "int", "Passes through Algorithm 1"),
        Column("outcome", "text", "`equilibrium`, `cycle`, `stalled` or `iteration_cap`"),
        Column("deviation_gain", "float", "The most that any player could still have gained"),
    ),
)
HOUSEHOLD_COSTS = Table(
    "household_costs",
    "The bills of each population of households, by part",
    (
        ROUND,
        POPULATION,
        Column("day_ahead_cost", "float", "For what they bought a day ahead"),
        Column("real_time_cost", "float", "For their shortages, less their surpluses"),
        Column("curtailment_income", "float", "For curtailing"),
        Column("hvac_cost", "float", "The HVACs' energy at the day-ahead price; not a bill"),
        Column("curtailed_kwh", "float", "Energy that the HVACs gave up"),
        Column("shortage_kwh", "float", "The whole microgrid's shortage, shared by head"),
    ),
)


class Microgrid(Market[MicrogridSettings]):
    kind = "microgrid"
    settings_class = MicrogridSettings
    tables = (TASKS, GAMES, HOUSEHOLD_COSTS)

    def __init__(self, name: str, settings: MicrogridSettings, world: World) -> None:
        super().__init__(name, settings, world)
        self._eccs = world.of_kind(ECCs)
        if not self._eccs:
            raise InputError('it has no households. Add a population of kind "ecc".')
        if len(buses := {eccs.settings.bus for eccs in self._eccs}) > 1:
            raise InputError(f"its households are on buses {sorted(buses)}. Put them on one.")
        self._dno, self._mgo = DNO.of(world), MGO.of(world)
        self.devices += self._eccs
        self._dno.open_market(settings, self._mgo.numbers, buses.pop())
        self._wholesale = Wholesale.of(world) if world.closer else None
        self._mgo.open_market(settings, numbers_of(self._eccs), self._dno.numbers)
        for eccs in self._eccs:
            eccs.open_market(settings, self._mgo.numbers)

    def prepare(self, now: Conditions) -> Iterator[Step]:
        dno, mgo, eccs = self._dno, self._mgo, self._eccs
        if now.slot == 0:
            yield Step("day-ahead prices", dno.announce_day, mgo.pass_on_prices)
            yield Step("day-ahead orders", *(each.plan_and_buy for each in eccs))
            yield Step("day-ahead purchase", mgo.buy_for_the_day, dno.read_purchase)
        if self.world.real_time:
            reports = (partial(each.schedule_and_report, final=False) for each in eccs)
            yield Step("expected loads", *reports, mgo.report_expected_load, dno.read_expected_load)

    def exchange(self, now: Conditions) -> Iterator[Step | Repeat]:
        dno, mgo, eccs = self._dno, self._mgo, self._eccs
        yield Step("real-time prices", dno.announce_round, mgo.pass_on_prices)
        yield Step("net loads", *(each.schedule_and_report for each in eccs))
        yield Step("shortage", mgo.announce_shortage, *(each.consider_shortage for each in eccs))
        if players := sum(each.playing.size for each in eccs):
            self._books: list[Floats] = []
            yield Repeat(
                [
                    Step("offers", *(each.send_offers for each in eccs)),
                    Step("standing offers", mgo.read_offers, mgo.broadcast_offers),
                ],
                lambda: self._judge_game(now, players),
                self.settings.most_iterations,
            )
        yield Step("clearing", mgo.clear_and_award, *(each.read_awards for each in eccs))

    def settle(self, now: Conditions, import_mw: float) -> None:
        """A household is billed as if it had not curtailed, and is paid for curtailing apart.

        The MGO keeps what it saves by netting the households against each other. If a later market
        closes the books, the DNO buys the day-ahead purchase here, and the rest there.
        """
        mgo, dno, mwh_per_kw = self._mgo, self._dno, now.hours / 1000
        price = float(mgo.clearing_price_per_mwh[0])
        drawn_kw, takings = np.zeros(1), np.zeros(1)
        for eccs in self._eccs:
            eccs.purchased_kw = mgo.purchases_kw(now)[mgo.places(eccs.numbers)]
            eccs.curtailment_income = eccs.curtailed_kw * np.nan_to_num(price) * mwh_per_kw
            day_ahead, real_time = self._costs(
                eccs.purchased_kw, eccs.power_kw + eccs.curtailed_kw, now
            )
            amount = eccs.curtailment_income - day_ahead - real_time
            eccs.pay(self.name, eccs.power_kw * now.hours, amount)
            drawn_kw += eccs.power_kw.sum()
            takings -= amount.sum()
            self.world.journal.add(
                HOUSEHOLD_COSTS,
                population=eccs.name,
                day_ahead_cost=day_ahead.sum(),
                real_time_cost=real_time.sum(),
                curtailment_income=eccs.curtailment_income.sum(),
                hvac_cost=eccs.hvac_kw.sum() * dno.day_ahead_per_mwh * mwh_per_kw,
                curtailed_kwh=eccs.curtailed_kw.sum() * now.hours,
                shortage_kwh=mgo.shortage_kw * now.hours * eccs.count / mgo.households.size,
            )
        owed = np.add(*self._costs(dno.purchased_kw, drawn_kw, now))
        bought_kwh = dno.purchased_kw * now.hours * bool(self._wholesale)
        bought = bought_kwh * dno.day_ahead_per_mwh / 1000
        dno.pay(self.name, bought_kwh - drawn_kw * now.hours, owed - bought)
        if self._wholesale:
            self._wholesale.pay(self.name, -bought_kwh, bought)
        dno.delivered_kva = np.array([sum(eccs.drawn_kva.sum() for eccs in self._eccs)])
        mgo.pay(self.name, np.zeros(1), takings - owed)
        if np.isnan(price):
            price = float(
                (dno.buy_price_per_mwh if mgo.shortage_kw[0] else dno.sell_price_per_mwh)[0]
            )
        informed = not np.isnan(mgo.buy_price_per_mwh[0])
        record_plain_prices(self.world, self.name, mgo.bus, price, informed)

    def _costs(
        self, purchased_kw: Floats, net_kw: Floats, now: Conditions
    ) -> tuple[Floats, Floats]:
        dno, short_kw = self._dno, net_kw - purchased_kw
        real_time_per_mwh = np.where(short_kw > 0, dno.buy_price_per_mwh, dno.sell_price_per_mwh)
        mwh_per_kw = now.hours / 1000
        return (
            purchased_kw * dno.day_ahead_per_mwh * mwh_per_kw,
            short_kw * real_time_per_mwh * mwh_per_kw,
        )

    def _judge_game(self, now: Conditions, players: int) -> Progress:
        """The MGO stops when its book repeats. The verdict is an observer's, who asks each player
        what it could gain against that book, and so is not misled by lost messages."""
        mgo, earlier = self._mgo, self._books
        book = np.concatenate([mgo.tick / self.settings.price_ticks, mgo.offered_kw])
        gain_per_h = max(
            each.best_responses(
                each.playing, mgo.standing_offers(mgo.places(each.numbers[each.playing]))
            )[1].max()
            for each in self._eccs
            if each.playing.size
        )
        gain = float(gain_per_h) * now.hours if gain_per_h > INDIFFERENT_PER_H else 0.0
        residual = float(np.abs(book - (earlier[-1] if earlier else 0)).max())
        repeats = any(np.array_equal(book, other) for other in earlier)
        earlier.append(book)
        outcome = "iteration_cap"
        if repeats:
            outcome = "cycle" if residual else "stalled" if gain else "equilibrium"
        journal = self.world.journal
        if outcome in ("cycle", "stalled"):
            journal.event(
                f"game_{outcome}", f"no equilibrium: a player could still gain {gain:.3g}"
            )
        if repeats or len(earlier) == self.settings.most_iterations:
            journal.add(
                GAMES,
                market=self.name,
                players=players,
                iterations=len(earlier),
                outcome=outcome,
                deviation_gain=gain,
            )
        return Progress(
            residual, repeats, {"price_per_mwh": mgo.auction().price, "deviation_gain": gain}
        )
