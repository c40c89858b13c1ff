"""The DSO's side of the day-ahead market."""

from collections.abc import Sequence

import numpy as np

from gridbazaar.environment.arrays import Floats, Ints, joined
from gridbazaar.environment.clock import Day
from gridbazaar.kernel.errors import ClearingError
from gridbazaar.kernel.journal import ROUND, Column, Table
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.market import Progress
from gridbazaar.kernel.population import addresses
from gridbazaar.kernel.tables import AGENT, BIDS, BUS, MARKET
from gridbazaar.markets.dayahead.hour import Outcome, Supply, linearise, linearise_again
from gridbazaar.markets.dayahead.messages import DayAward, DayOffer
from gridbazaar.markets.dayahead.roles import Dispatched, Scheduling, Supplier
from gridbazaar.markets.dlmp.pricing import Prices
from gridbazaar.markets.load_forecast import gather_forecasts
from gridbazaar.markets.messages import Disclosure, Quote
from gridbazaar.markets.roles import Operator
from gridbazaar.markets.schedules import Schedules
from gridbazaar.markets.settlement import record_limit, record_prices

CLEARED_HOURS = Table(
    "cleared_hours",
    "The DSO's day-ahead result for the hour of each round, and the error of its linear model",
    (
        ROUND,
        MARKET,
        Column(
            "load_mw", "float", "The aggregators' schedules plus the forecast of all other load"
        ),
        Column("generation_cost", "float", "Eq. 26a, for this round"),
        Column("import_mw", "float", "By the linear model"),
        Column("ac_import_mw", "float", "By an AC power flow of the same schedule"),
        Column("voltage_error_pu", "float", "The largest gap between the two at any bus"),
        Column("excess_mw", "float", "How far the worst limit had to give"),
        Column("reactive_per_mvarh", "float", "What one more Mvar from the main grid costs"),
    ),
)
OPERATING_POINTS = Table(
    "operating_points",
    "The net loads around which the DSO last linearised the hour of each round",
    (
        ROUND,
        MARKET,
        BUS,
        Column("p_mw", "float", "The day-ahead prices are the marginal costs at this load"),
        Column("q_mvar", "float", "The same for reactive power"),
        Column("forecast_mw", "float", "The part of it that does not trade a day ahead"),
        Column("forecast_mvar", "float", "The same for reactive power"),
    ),
)
DAY_AWARDS = Table(
    "day_awards",
    "What each unit and aggregator was cleared to draw in the hour of each round",
    (
        ROUND,
        MARKET,
        AGENT,
        BUS,
        Column("power_kw", "float", "Negative for a unit's output"),
        Column("reactive_kvar", "float", "Negative if it supplies reactive power"),
        Column("least_kvar", "float", "The least that it offered to draw at that output"),
        Column("most_kvar", "float", "The most"),
        Column("price_per_mvarh", "float", "What it asked for reactive power of either sign"),
    ),
)


class DayAheadDesk:
    """It serves one day."""

    def __init__(self, dso: Operator, day: Day, cap_per_mwh: float, grid_per_mvarh: float) -> None:
        self._grid_per_mvarh = grid_per_mvarh
        self._dso, self._model, self._day, self._cap_per_mwh = dso, dso.model, day, cap_per_mwh
        self._aggregators = addresses(dso.model.playing(Scheduling))
        self.schedules = Schedules(dso, self._aggregators, day.hour_count)
        self.outcomes: list[Outcome] = []

    def gather_forecasts(self, post: Post) -> None:
        self._fixed_mva = gather_forecasts(post, self._dso, (Supplier, Scheduling, Dispatched))

    def build_model(self, post: Post) -> None:
        environment = self._model.environment
        quotes = [quote for _, quote in post.receive(Quote, self._dso)]
        if not quotes:
            raise ClearingError("the wholesale prices did not reach the DSO")
        offers = [offer for _, offer in post.receive(DayOffer, self._dso)]
        self._units = joined(offer.sender for offer in offers)
        networks = self._dso.planned_networks or [environment.network.intact] * self._day.hour_count
        self.hours = [
            linearise(
                networks[hour],
                self._supply(offers, hour),
                self._fixed_mva[hour],
                load_mw,
                price,
                self._cap_per_mwh,
            )
            for hour, (load_mw, price) in enumerate(
                zip(self.schedules.by_bus_mw(), quotes[0].price_per_mwh[0], strict=True)
            )
        ]

    def disclose_model(self, post: Post, to: Ints) -> None:
        post.send(Disclosure(self._dso.address, to, np.array([self.hours], dtype=object)))

    def review(self, post: Post) -> None:
        """Linearise again, at the schedules, each hour whose plan an AC power flow belies."""
        worst = 0.0
        for t, (hour, load_mw) in enumerate(
            zip(self.hours, self.schedules.by_bus_mw(), strict=True)
        ):
            if np.abs(load_mw - hour.point[0]).max() > 1e-6:
                off = hour.error(hour.clear(load_mw).load_mva).times_allowed
                worst = max(worst, off)
                if off > 1:
                    self.hours[t] = linearise_again(hour, load_mw)
        self._worst = worst

    def progress(self) -> Progress:
        return Progress(self._worst, self._worst <= 1)

    def clear_and_award(self, post: Post) -> None:
        self.review(post)
        self.outcomes = [
            self._dso.clear_hour(hour, mw)
            for hour, mw in zip(self.hours, self.schedules.by_bus_mw(), strict=True)
        ]
        self._errors = [h.error(o.load_mva) for h, o in zip(self.hours, self.outcomes, strict=True)]
        self._report_hours(
            "limit_relaxed",
            "no dispatch keeps the limits",
            [outcome.excess_mw > 1e-6 for outcome in self.outcomes],
        )
        self._report_hours(
            "plan_inexact",
            "the plan differs from its AC power flow",
            [error.times_allowed > 1 for error in self._errors],
        )
        prices = np.array([outcome.prices.price_per_mwh for outcome in self.outcomes]).T
        output_kva = 1000 * np.array([outcome.unit_mva for outcome in self.outcomes]).T
        for to, kva in (
            (self._units, output_kva),
            (self._aggregators, np.zeros((1, len(self.hours)))),
        ):
            at_bus = prices[self._model.environment.grid.positions(self._model.agent_buses[to])]
            post.send(DayAward(self._dso.address, to, kva.real, kva.imag, at_bus))

    def committed_kw(self, hour: int) -> Floats:
        """By agent, for all of the run: what the units and the aggregators were cleared to draw."""
        power_kw = np.zeros(len(self._model.agent_ids))
        power_kw[self._units] = -1000 * self.outcomes[hour].unit_mva.real
        power_kw[self._aggregators] = self.schedules.power_kw[:, hour]
        return power_kw

    def record(self, market: str, hour: int, hours: float) -> Prices:
        """Enter one round of `hours` within a cleared hour."""
        model, outcome = self.hours[hour], self.outcomes[hour]
        grid, journal, supply = model.limits.grid, self._model.journal, model.supply
        import_mw, vm_pu = model.predict(outcome.load_mva)
        record_prices(journal, market, grid, outcome.prices, outcome.load_mva, planned_vm_pu=vm_pu)
        place = np.arange(supply.block_unit.size) - np.searchsorted(
            supply.block_unit, supply.block_unit
        )
        here = np.isin(self._units, addresses(self._model.playing(Supplier)))[supply.block_unit]
        unit = supply.block_unit[here]
        journal.add(
            BIDS,
            market=market,
            agent_id=self._units[unit],
            bus=supply.bus[unit],
            block=1 + place[here],
            side="sell",
            quantity_kw=1000 * supply.block_mw[here],
            price_per_mwh=supply.block_per_mwh[here],
            cleared_kw=1000 * outcome.block_mw[here],
            kvar_per_kw=supply.mvar_per_mw[unit, 1],
        )
        for row in np.flatnonzero(outcome.shadow[: len(model.effect)] > 1e-9):
            record_limit(
                journal,
                market,
                model.limits.rows[row],
                outcome.shadow[row] * model.mw_per_unit[row],
            )
        self._record_plan(market, hour)
        reactive_cost = np.sum(supply.per_mvarh * np.abs(outcome.unit_mva.imag))
        reactive_cost += self._grid_per_mvarh * abs(model.import_mvar(outcome.load_mva))
        journal.add(
            CLEARED_HOURS,
            market=market,
            load_mw=self._fixed_mva[hour].real.sum()
            + self.schedules.power_kw[:, hour].sum() / 1000,
            generation_cost=hours
            * (
                import_mw * model.wholesale_per_mwh
                + outcome.block_mw @ supply.block_per_mwh
                + reactive_cost
            ),
            import_mw=import_mw,
            ac_import_mw=self._errors[hour].ac_import_mw,
            voltage_error_pu=self._errors[hour].voltage_error_pu,
            excess_mw=outcome.excess_mw,
            reactive_per_mvarh=model.grid_per_mvarh(outcome.shadow),
        )
        return outcome.prices

    def _record_plan(self, market: str, hour: int) -> None:
        model, journal = self.hours[hour], self._model.journal
        supply, unit_mva = model.supply, self.outcomes[hour].unit_mva
        journal.add(
            OPERATING_POINTS,
            market=market,
            bus=model.limits.grid.buses,
            p_mw=model.point_mva.real,
            q_mvar=model.point_mva.imag,
            forecast_mw=model.fixed_mva.real,
            forecast_mvar=model.fixed_mva.imag,
        )
        least_mvar, most_mvar = supply.fixed_mvar.T + supply.mvar_per_mw.T * unit_mva.real
        agents, none = np.append(self._units, self._aggregators), np.zeros(self._aggregators.size)
        journal.add(
            DAY_AWARDS,
            market=market,
            agent_id=agents,
            bus=self._model.agent_buses[agents],
            power_kw=self.committed_kw(hour)[agents],
            reactive_kvar=np.append(-1000 * unit_mva.imag, none),
            least_kvar=np.append(-1000 * most_mvar, none),
            most_kvar=np.append(-1000 * least_mvar, none),
            price_per_mvarh=np.append(supply.per_mvarh, none),
        )

    def _report_hours(self, kind: str, words: str, chosen: Sequence[bool]) -> None:
        if hours := [str(t + int(self._day.first_hour)) for t in np.flatnonzero(chosen)]:
            self._model.journal.event(kind, f"{words} in hours {', '.join(hours)}")

    def _supply(self, offers: Sequence[DayOffer], hour: int) -> Supply:
        def stacked(parts: list[Floats], *shape: int) -> Floats:
            return np.concatenate([np.zeros((0, *shape)), *parts])

        widths = [o.price_per_mwh.shape[1] for o in offers for _ in range(len(o))]
        return Supply(
            bus=self._model.agent_buses[self._units],
            fixed_mvar=stacked([o.kvar for o in offers], 2) / 1000,
            mvar_per_mw=stacked([o.kvar_per_kw for o in offers], 2),
            block_unit=np.repeat(np.arange(self._units.size), np.array(widths, dtype=int)),
            block_mw=stacked([o.quantity_kw[:, hour].ravel() for o in offers]) / 1000,
            block_per_mwh=stacked([o.price_per_mwh.ravel() for o in offers]),
            per_mvarh=stacked([np.asarray(o.price_per_mvarh) for o in offers]),
            main_grid_per_mvarh=self._grid_per_mvarh,
        )
