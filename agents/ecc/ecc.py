"""The energy consumption controller of each household (Nematkhah et al., 2021)."""

import numpy as np

from gridbazaar.agents.ecc import hvac_plan, purchase
from gridbazaar.agents.ecc.choices import chosen_appliances, chosen_offers
from gridbazaar.agents.ecc.earlier_days import simulate_net_loads_kw
from gridbazaar.agents.ecc.household import Household, Households
from gridbazaar.agents.ecc.scheduling import awake, choose_tasks
from gridbazaar.agents.ecc.settings import ECCSettings, MicrogridSettings
from gridbazaar.environment.arrays import Bools, Floats, Ints, stream
from gridbazaar.environment.devices.buildings import power_to_reach_kw
from gridbazaar.environment.environment import Conditions
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.population import Cell, Parameter, State, World
from gridbazaar.markets.messages import (
    Award,
    Demand,
    Offer,
    Schedule,
    Shortage,
    StandingOffers,
    Tariff,
)
from gridbazaar.markets.microgrid import game


class ECC(Household):
    """With no day-ahead prices it buys nothing, holds its setpoint and delays no task."""

    kind = "ecc"
    discomfort_per_mwh_per_kw = Parameter("The rise of its marginal discomfort")
    slope_below_c_per_price = State(
        "K1: °C of setpoint for each unit of price under the day's mean"
    )
    slope_above_c_per_price = State("K2: the same over the day's mean")
    planned_setpoint_c = State("The setpoint for this round's day-ahead price")
    planned_hvac_kw = State("The HVAC's power in the day-ahead plan")
    purchased_kw = State("Bought a day ahead, as the MGO has it")
    curtailed_kw = State("HVAC power that it gave up for an award")
    discomfort = State("What that curtailment cost it in comfort, as money")
    curtailment_income = State("What it was paid for that curtailment")
    curtailable_kw = Cell("In a shortage: the most that it can offer")
    buy_price_per_mwh = Cell("The DNO's buying price in this round, as it has it")


class ECCs(Households):
    member = ECC
    settings_class = ECCSettings
    needs_market = "microgrid"
    decisions = dict.fromkeys(("purchase", "setpoint", "run_appliances", "offer"), "microgrid")

    def __init__(self, name: str, settings: ECCSettings, world: World) -> None:
        super().__init__(name, settings, world)
        self.discomfort_per_mwh_per_kw = self.drawn("discomfort_per_mwh_per_kw")
        self.slope_below_c_per_price, self.slope_above_c_per_price = np.zeros((2, self.count))
        self.planned_setpoint_c, self.planned_hvac_kw, self.purchased_kw = np.zeros((3, self.count))
        self.curtailed_kw, self.discomfort, self.curtailment_income = np.zeros((3, self.count))

    def open_market(self, rules: MicrogridSettings, mgo: Ints) -> None:
        self._rules, self._mgo = rules, mgo

    def begin_round(self, now: Conditions) -> None:
        super().begin_round(now)
        self.curtailed_kw, self.discomfort, self.curtailment_income = np.zeros((3, self.count))
        self.curtailable_kw: Floats = np.zeros(self.count)
        self.playing: Ints = np.zeros(0, dtype=np.int64)
        self._stakes: game.Stakes | None = None

    def plan_and_buy(self, post: Post) -> None:
        self._informed: Bools = np.zeros(self.count, dtype=bool)
        self._prices = (np.zeros(self.day.slots),) * 3
        for rows, tariff in post.receive(Tariff, self):
            self._informed[rows] = True
            self._prices = (
                tariff.day_ahead_per_mwh[0],
                tariff.buy_per_mwh[0],
                tariff.sell_per_mwh[0],
            )
        self._plan_hvac()
        self._bought_kw = np.zeros((self.count, self.day.slots))
        if self._informed.any():
            self._bought_kw = self._choose_purchase_kw() * self._informed[:, None]
        informed = np.flatnonzero(self._informed)
        self._bought_kw[informed] = self.strategies.numbers(
            "purchase", post.now, self._bought_kw[informed], least=0.0, rows=informed
        )
        post.send(
            Schedule(self.numbers[self._informed], self._mgo, self._bought_kw[self._informed])
        )

    def schedule_and_report(self, post: Post, final: bool = True) -> None:
        """Without the real-time prices, it goes by those that were expected a day ahead.

        A strategy is asked only for the `final` schedule.
        """
        now, slot, (day_ahead, *expected) = post.now, self.slot, self._prices
        buy, sell = (np.full(self.count, prices[slot]) for prices in expected)
        for rows, tariff in post.receive(Tariff, self):
            buy[rows], sell[rows] = tariff.buy_per_mwh[:, 0], tariff.sell_per_mwh[:, 0]
        self.buy_price_per_mwh = buy
        wanted_c = self.sign * self._plan.setpoint_c[:, slot]
        if final:
            wanted_c = self.strategies.numbers("setpoint", now, wanted_c, self.min_c, self.max_c)
        # The plan kept clear of the band's edges in the forecast weather, and this is the real one.
        homes, outdoor_c = self.homes, self.sign * now.outdoor_c
        bounds_c = hvac_plan.setpoint_bounds_c(homes, outdoor_c, now.hours)
        setpoint_c = np.clip(self.sign * wanted_c[:, None], *bounds_c)
        self.planned_setpoint_c = self.sign * setpoint_c[:, 0]
        self.planned_hvac_kw = self._plan.power_kw[:, slot]
        self.hvac_kw = hvac_plan.thermostat_kw(
            homes, self.sign * self.indoor_c[:, None], setpoint_c, outdoor_c, now.hours
        )[:, 0]
        self.running = awake(self.tasks, self.slots_left, slot)
        if self._rules.schedule_appliances:
            spare_kw = self.pv_kw + self._bought_kw[:, slot] - self.hvac_kw
            chosen = choose_tasks(self.tasks, self.slots_left, slot, spare_kw, day_ahead, buy, sell)
            self.running[self._informed] = chosen[self._informed]
        if final:
            self.running = chosen_appliances(self, now)
        post.send(Demand(self.numbers, self._mgo, *self.drawing()))

    def consider_shortage(self, post: Post) -> None:
        """Eqs. 11-13: it plays if its setpoint is raised and the price can repay its discomfort."""
        rules, now, homes = self._rules, post.now, self.homes
        for rows, shortage in post.receive(Shortage, self):
            self._stakes = stakes = game.Stakes(
                float(shortage.power_kw[0]),
                float(shortage.price_per_mwh[0]),
                rules.price_ticks,
                rules.quantity_tick_kw,
            )
            raised_c, slope = (
                self.sign * (self.planned_setpoint_c - self.setpoint_c),
                self.slope_above_c_per_price,
            )
            willing = (raised_c > 1e-9) & (slope > 0)
            floor_per_mwh = np.divide(raised_c, slope, out=np.zeros(self.count), where=willing)
            bearable_kw = power_to_reach_kw(
                homes.rooms,
                self.sign * self.indoor_c[:, None],
                homes.max_c,
                self.sign * now.outdoor_c,
                now.hours,
            )
            most_kw = self.hvac_kw - np.maximum(self.least_kw, bearable_kw[:, 0])
            self.curtailable_kw, self.buy_price_per_mwh[rows] = most_kw, stakes.buy_per_mwh
            segment_kw = np.maximum(self.rated_kw - self.least_kw, 1e-9) / game.SEGMENTS
            columns = (most_kw, floor_per_mwh, self.discomfort_per_mwh_per_kw, segment_kw)
            self._as_players = game.Players(*(column[:, None] for column in columns))
            willing |= self.strategies.decides("offer")
            willing &= (most_kw >= stakes.quantity_tick_kw) & (floor_per_mwh < stakes.buy_per_mwh)
            self.playing = rows[willing[rows]]

    def send_offers(self, post: Post) -> None:
        """Each answers the latest offers that it has heard, and changes its own only to gain."""
        if not self.playing.size:
            return
        if post.iteration == 0:
            self._offer = self._respond_to_imagined_rivals(post.now)
        tick, quantity_kw = self._offer
        for rows, standing in post.receive(StandingOffers, self):
            best, gain_per_h = self.best_responses(rows, standing)
            moves = gain_per_h > game.INDIFFERENT_PER_H
            tick[rows] = np.where(moves, best.tick, standing.own_tick)
            quantity_kw[rows] = np.where(moves, best.quantity_kw, standing.own_kw)
        assert self._stakes is not None
        usual = quantity_kw[self.playing], self._stakes.price_per_mwh(tick[self.playing])
        limits = self.curtailable_kw[self.playing], self._stakes.buy_per_mwh
        offered_kw, price = chosen_offers(self, post.now, self.playing, usual, *limits)
        none = np.zeros((1, 1))
        post.send(
            Offer(
                self.numbers[self.playing], self._mgo, offered_kw, price, none[0], none, offered_kw
            )
        )

    def best_responses(self, rows: Ints, standing: StandingOffers) -> tuple[game.Offers, Floats]:
        """The best offer of each of `rows`, and what it would gain per hour on its standing one."""
        assert self._stakes is not None
        against = (self._as_players[rows], self._stakes, standing.rivals_kw)
        best = game.best_responses(*against)
        return best, best.utility_per_h - game.utility_per_h(
            *against, standing.own_tick, standing.own_kw
        )

    def read_awards(self, post: Post) -> None:
        for rows, award in post.receive(Award, self):
            self.curtailed_kw[rows] = 0.0 - award.power_kw
            discomfort_per_h = self._as_players[rows].discomfort_per_h(
                self.curtailed_kw[rows, None]
            )
            self.discomfort[rows] = discomfort_per_h[:, 0] * post.now.hours
        self.hvac_kw = self.hvac_kw - self.curtailed_kw

    def _respond_to_imagined_rivals(self, now: Conditions) -> tuple[Ints, Floats]:
        """Algorithm 1, line 5: rivals who offer up to twice the shortage, at random prices."""
        stakes, rows = self._stakes, self.playing
        assert stakes is not None
        rng = stream(self.world.seed, self.name, "rivals", now.round)
        shares = rng.dirichlet(np.ones(stakes.price_ticks + 1), rows.size)
        rivals_kw = shares * rng.uniform(0, 2 * stakes.shortage_kw, (rows.size, 1))
        best = game.best_responses(self._as_players[rows], stakes, rivals_kw)
        tick, quantity_kw = np.zeros(self.count, dtype=np.int64), np.zeros(self.count)
        tick[rows], quantity_kw[rows] = best.tick, best.quantity_kw
        return tick, quantity_kw

    def _plan_hvac(self) -> None:
        outdoor_c = self.sign * self.world.environment.forecast.outdoor_c[self.day.rounds]
        outlook = hvac_plan.Outlook(self._prices[0], outdoor_c, self.day.slot_hours)
        problem = (
            self.homes,
            self.sign * self.indoor_c[:, None],
            outlook,
            self.settings.saturation_weight,
        )
        slopes = np.zeros((self.count, 2))
        if self._rules.price_responsive_hvac:
            slopes = hvac_plan.best_slopes(*problem) * self._informed[:, None]
        self._plan = hvac_plan.plan_with(*problem, slopes)
        self.slope_below_c_per_price, self.slope_above_c_per_price = slopes.T

    def _choose_purchase_kw(self) -> Floats:
        rules, (day_ahead, buy, sell) = self._rules, self._prices
        earlier, known = self.world.environment.weather_before(self.day, rules.history_days)
        if known < rules.history_days:
            self.world.journal.event(
                "notice",
                f"the weather has {known} of {self.name}'s {rules.history_days} earlier days; "
                "those repeat, or else the day itself",
            )
        rng = stream(self.world.seed, self.name, "earlier tasks", self.day.first_round)
        outlook = hvac_plan.Outlook(day_ahead, self.sign * earlier.outdoor_c.T, self.day.slot_hours)
        hvac_kw = hvac_plan.power_on_days_kw(self.homes, outlook, self._plan.slopes)
        net_kw = simulate_net_loads_kw(
            lambda count: self.draw_tasks(count, rng),
            hvac_kw - self.pv_rated_kw[:, None, None] * self.pv_share(earlier).T,
            self._prices,
            rules.schedule_appliances,
        )
        bought_kw, gap = purchase.least_cvar_kw(
            net_kw, buy - day_ahead, day_ahead - sell, rules.confidence
        )
        if gap > purchase.GAP:
            self.world.journal.event(
                "no_convergence",
                f"a purchase of {self.name} is only within {gap:.1%} of the least CVaR",
            )
        return bought_kw
