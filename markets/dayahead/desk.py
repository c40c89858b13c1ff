"""The DSO's side of the day-ahead market."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from gridbazaar.environment.arrays import Floats, Ints, joined
from gridbazaar.environment.clock import Day
from gridbazaar.environment.grid.powerflow import PowerFlowError, solve_flow
from gridbazaar.kernel.errors import ClearingError
from gridbazaar.kernel.journal import ROUND, Column, Table
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.population import addresses
from gridbazaar.kernel.tables import BIDS, MARKET
from gridbazaar.markets.dayahead.hour import Outcome, Supply, linearise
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
    ),
)


class DayAheadDesk:
    """It serves one day."""

    def __init__(self, dso: Operator, day: Day, cap_per_mwh: float) -> None:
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

    def clear_and_award(self, post: Post) -> None:
        self.outcomes = [
            self._dso.clear_hour(hour, mw)
            for hour, mw in zip(self.hours, self.schedules.by_bus_mw(), strict=True)
        ]
        if broken := [
            str(t + int(self._day.first_hour))
            for t, o in enumerate(self.outcomes)
            if o.excess_mw > 1e-6
        ]:
            self._model.journal.event(
                "limit_relaxed", f"no dispatch keeps the limits in hours {', '.join(broken)}"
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
        errors = {}
        with suppress(PowerFlowError):  # the real flow then fails too, and is reported
            flow = solve_flow(grid, grid.by_node(outcome.load_mva))
            errors = {
                "ac_import_mw": flow.import_mva.real.sum(),
                "voltage_error_pu": np.abs(flow.vm_pu - vm_pu).max(),
            }
        journal.add(
            CLEARED_HOURS,
            market=market,
            load_mw=self._fixed_mva[hour].real.sum()
            + self.schedules.power_kw[:, hour].sum() / 1000,
            generation_cost=hours
            * (import_mw * model.wholesale_per_mwh + outcome.block_mw @ supply.block_per_mwh),
            import_mw=import_mw,
            **errors,
        )
        return outcome.prices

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
        )
