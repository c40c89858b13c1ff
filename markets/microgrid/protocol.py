"""A microgrid's two settlements and its curtailment market (Nematkhah et al., 2021)."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from gridbazaar.environment.arrays import Floats
from gridbazaar.environment.environment import Conditions
from gridbazaar.environment.errors import InputError
from gridbazaar.kernel.journal import ROUND, Column, Table
from gridbazaar.kernel.market import Market, Progress, Repeat, Step
from gridbazaar.kernel.model import Model
from gridbazaar.kernel.population import Population, addresses
from gridbazaar.kernel.tables import MARKET, POPULATION
from gridbazaar.markets.microgrid.game import INDIFFERENT_PER_H
from gridbazaar.markets.microgrid.roles import TASKS, MicrogridOperator, Resident, Retailer
from gridbazaar.markets.microgrid.settings import MicrogridSettings
from gridbazaar.markets.roles import MainGrid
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
        Column("rebound_kwh", "float", "What the HVACs drew because they had curtailed before"),
        Column("relief_kwh", "float", "The fall in the microgrid's real-time purchase, by head"),
        Column("discomfort_c_h", "float", "The rooms' distance from the desired temperature"),
    ),
)


class Microgrid(Market[MicrogridSettings]):
    kind = "microgrid"
    settings_class = MicrogridSettings
    tables = (TASKS, GAMES, HOUSEHOLD_COSTS)
    needs = (Resident, MicrogridOperator, Retailer)

    def __init__(self, name: str, settings: MicrogridSettings, model: Model) -> None:
        super().__init__(name, settings, model)
        if not (residents := model.playing(Resident)):
            raise InputError('it has no households. Add a population of kind "ecc".')
        self.dno, self.mgo = model.operator(Retailer), model.operator(MicrogridOperator)
        for each in (self.dno, self.mgo):
            each.bus = model.agent_buses[each.address] = residents[0].bus[0]
        if model.closer:
            model.operator(MainGrid)

    def admit(self, population: Population) -> None:
        buses = {self.mgo.bus, *population.bus.tolist()}
        if issubclass(population.kind, Resident) and len(buses) > 1:
            raise InputError(f"its households are on buses {sorted(buses)}. Put them on one.")

    def prepare(self, now: Conditions) -> Iterator[Step]:
        mgo = MicrogridOperator
        if now.slot == 0:
            yield Step("day-ahead prices", Retailer.announce_day, mgo.pass_on_prices)
            yield Step("day-ahead orders", Resident.plan_and_buy)
            yield Step("day-ahead purchase", mgo.buy_for_the_day, Retailer.read_purchase)
        if self.model.real_time:
            report = partial(Resident.schedule_and_report, final=False)
            yield Step(
                "expected loads", report, mgo.report_expected_load, Retailer.read_expected_load
            )

    def exchange(self, now: Conditions) -> Iterator[Step | Repeat]:
        mgo = MicrogridOperator
        yield Step("real-time prices", Retailer.announce_round, mgo.pass_on_prices)
        yield Step("net loads", Resident.schedule_and_report)
        yield Step("shortage", mgo.announce_shortage, Resident.consider_shortage)
        if players := [r.among(r.playing) for r in self.model.playing(Resident) if r.playing.any()]:
            game = [
                Step("offers", Resident.send_offer),
                Step("standing offers", mgo.broadcast_offers),
            ]
            yield Repeat(
                game, partial(self._judge_game, now, players, []), self.settings.most_iterations
            )
        yield Step("clearing", mgo.clear_and_award, Resident.read_award)

    def settle(self, now: Conditions, import_mw: float) -> None:
        """A household is billed as if it had not curtailed, and is paid for curtailing apart.

        The MGO keeps what it saves by netting the households against each other. If a later market
        closes the books, the DNO buys the day-ahead purchase here, and the rest there.
        """
        mgo, dno, mwh_per_kw = self.mgo, self.dno, now.hours / 1000
        price, residents = mgo.clearing_price_per_mwh, self.model.playing(Resident)
        relief_kw, drawn_kw, takings = self._relief_kw(now), 0.0, 0.0
        for eccs in residents:
            eccs.purchased_kw = mgo.orders.of(eccs.address, now.slot)
            eccs.curtailment_income = eccs.curtailed_kw * np.nan_to_num(price) * mwh_per_kw
            day_ahead, real_time = self._costs(
                eccs.purchased_kw, eccs.power_kw + eccs.curtailed_kw, now
            )
            amount = eccs.curtailment_income - day_ahead - real_time
            eccs.pay(self.name, eccs.power_kw * now.hours, amount)
            drawn_kw += eccs.power_kw.sum()
            takings -= amount.sum()
            share = eccs.address.size / mgo.households.count
            rebound_kw = eccs.hvac_kw + eccs.curtailed_kw - eccs.uncurtailed_hvac_kw
            self.model.journal.add(
                HOUSEHOLD_COSTS,
                population=eccs.population.name,
                day_ahead_cost=day_ahead.sum(),
                real_time_cost=real_time.sum(),
                curtailment_income=eccs.curtailment_income.sum(),
                hvac_cost=eccs.hvac_kw.sum() * dno.day_ahead_per_mwh * mwh_per_kw,
                curtailed_kwh=eccs.curtailed_kw.sum() * now.hours,
                shortage_kwh=mgo.shortage_kw * now.hours * share,
                rebound_kwh=rebound_kw.sum() * now.hours,
                relief_kwh=relief_kw * now.hours * share,
                discomfort_c_h=np.abs(eccs.indoor_c - eccs.setpoint_c).sum() * now.hours,
            )
        owed = np.add(*self._costs(dno.purchased_kw, drawn_kw, now))
        bought_kwh = dno.purchased_kw * now.hours * bool(self.model.closer)
        bought = bought_kwh * dno.day_ahead_per_mwh / 1000
        dno.pay(self.name, bought_kwh - drawn_kw * now.hours, owed - bought)
        if self.model.closer:
            self.model.operator(MainGrid).pay(self.name, -bought_kwh, bought)
        dno.delivered_kva = sum(eccs.drawn_kva.sum() for eccs in residents)
        mgo.pay(self.name, 0.0, takings - owed)
        if np.isnan(price):
            price = dno.buy_price_per_mwh if mgo.shortage_kw else dno.sell_price_per_mwh
        informed = not np.isnan(mgo.buy_price_per_mwh)
        record_plain_prices(self.model, self.name, np.array([mgo.bus]), price, informed)

    def _relief_kw(self, now: Conditions) -> float:
        """How much less the households lack than if none had curtailed. Rebound is negative."""
        short_kw = spared_kw = 0.0
        for eccs in self.model.playing(Resident):
            short_kw += (eccs.power_kw - self.mgo.orders.of(eccs.address, now.slot)).sum()
            spared_kw += (eccs.uncurtailed_hvac_kw - eccs.hvac_kw).sum()
        return max(short_kw + spared_kw, 0.0) - max(short_kw, 0.0)

    def _costs(self, purchased_kw: Any, net_kw: Any, now: Conditions) -> tuple[Floats, Floats]:
        dno, short_kw = self.dno, net_kw - purchased_kw
        real_time_per_mwh = np.where(short_kw > 0, dno.buy_price_per_mwh, dno.sell_price_per_mwh)
        mwh_per_kw = now.hours / 1000
        return (
            purchased_kw * dno.day_ahead_per_mwh * mwh_per_kw,
            short_kw * real_time_per_mwh * mwh_per_kw,
        )

    def _judge_game(
        self, now: Conditions, players: list[Resident], earlier: list[Floats]
    ) -> Progress:
        """The MGO stops when its book repeats. The verdict is an observer's, who asks each player
        what it could gain against that book, and so is not misled by lost messages."""
        mgo = self.mgo
        book = np.concatenate([mgo.tick / self.settings.price_ticks, mgo.offered_kw])
        gain_per_h = max(p.gain_per_h(mgo.standing_offers(p.address)).max() for p in players)
        gain = float(gain_per_h) * now.hours if gain_per_h > INDIFFERENT_PER_H else 0.0
        residual = float(np.abs(book - (earlier[-1] if earlier else 0)).max())
        repeats = any(np.array_equal(book, other) for other in earlier)
        earlier.append(book)
        outcome = "iteration_cap"
        if repeats:
            outcome = "cycle" if residual else "stalled" if gain else "equilibrium"
        journal = self.model.journal
        if outcome in ("cycle", "stalled"):
            journal.event(
                f"game_{outcome}", f"no equilibrium: a player could still gain {gain:.3g}"
            )
        if repeats or len(earlier) == self.settings.most_iterations:
            journal.add(
                GAMES,
                market=self.name,
                players=addresses(players).size,
                iterations=len(earlier),
                outcome=outcome,
                deviation_gain=gain,
            )
        return Progress(
            residual, repeats, {"price_per_mwh": mgo.auction(now)[1], "deviation_gain": gain}
        )
