"""The DSO's side of the hubs' market. It sees only net loads."""

from typing import Any, Literal

import numpy as np
from pydantic import Field

from gridbazaar.environment.arrays import Bools, Phasors
from gridbazaar.environment.clock import Day
from gridbazaar.environment.errors import InputError, located
from gridbazaar.environment.grid.distances import loss_mw_per_mw2
from gridbazaar.environment.grid.limits import Limits
from gridbazaar.environment.grid.powerflow import PowerFlowError, solve_flow
from gridbazaar.environment.grid.radial import Switchable
from gridbazaar.kernel.blame import NonsenseError
from gridbazaar.kernel.errors import ClearingError
from gridbazaar.kernel.mailbox import Post
from gridbazaar.kernel.population import addresses
from gridbazaar.kernel.settings import Settings
from gridbazaar.markets.hubs.messages import Distances
from gridbazaar.markets.hubs.roles import Bargainer
from gridbazaar.markets.hubs.topology.search import Planner, Switching
from gridbazaar.markets.load_forecast import gather_forecasts
from gridbazaar.markets.roles import Operator
from gridbazaar.markets.schedules import Schedules

LEAST_WEIGHT_PER_MWH = 0.01  # so that a negative price is no reason to seek losses


class SwitchingSettings(Settings):
    reconfigure: bool = True
    """If false, the network keeps its topology."""
    max_switchings: int = Field(8, ge=0)
    """The most lines that may change state before an hour; moving one open point takes two."""
    tolerance_loss_share: float = Field(1e-4, ge=0)
    """The DSO does not go back to an earlier pass's topologies to save less than this share."""
    reconfigure_method: Literal["fast", "cone"] = "fast"
    """`cone` is the paper's model, solved hour by hour in SCIP."""
    cone_time_limit_s: float = Field(600.0, gt=0)
    """For each hour of the cone model."""


class SwitchingDesk:
    def __init__(self, dso: Operator, settings: SwitchingSettings) -> None:
        self._dso, self._settings = dso, settings
        self._environment = environment = dso.model.environment
        self._topology: Bools = ~environment.grid.lines.in_service
        self._built = {self._topology.tobytes(): environment.network.intact}
        self._planner: Planner | None = None
        if dso.population.strategy and not settings.reconfigure:
            raise InputError("reconfigure: is false, so the DSO's strategy has no effect. Set it.")
        if "open_lines" in dso.own_methods and not settings.reconfigure:
            dso.model.journal.event("notice", "reconfigure is false, so open_lines() is not called")
        if settings.reconfigure:
            with located("reconfigure"):
                self._network = Switchable(environment.grid)
            if settings.reconfigure_method == "cone" and not self._network.is_plain:
                raise InputError(
                    "reconfigure_method: the cone model has no transformers, shunts or line "
                    'capacitance, and this network has some. Use "fast".'
                )

    def open_day(self, day: Day) -> None:
        self._dso.planned_networks, self._hubs = None, addresses(self._dso.model.playing(Bargainer))
        self._prices_per_mwh = self._environment.day_ahead_per_mwh(day)
        self._net_loads = Schedules(self._dso, self._hubs, day.hour_count)
        self.switching = Switching(np.tile(self._topology, (day.hour_count, 1)), "fixed")
        self._built = {self._topology.tobytes(): self._environment.network.intact}

    def gather_forecasts(self, post: Post) -> None:
        self._forecast_mva = gather_forecasts(post, self._dso, (Bargainer,))

    def send_distances(self, post: Post) -> None:
        buses = self._dso.model.agent_buses[self._hubs]
        by_hour = [
            loss_mw_per_mw2(self._limits(each).grid, buses) for each in self.switching.topologies
        ]
        post.send(Distances(self._dso.address, self._hubs, np.stack(by_hour, axis=2)))

    def reconfigure(self, post: Post) -> None:
        self._net_loads.read(post)
        if not self._settings.reconfigure:
            return
        self._best: Switching | None = None
        lines = self._dso.decide("open_lines", post.now, self._checked)
        chosen, best = self._topologies(lines), self._best
        usual = best and np.array_equal(chosen, best.topologies) and not self._dso.own_strategy
        self.switching = best if best and usual else Switching(chosen, "strategy")

    def least_loss_topologies(self) -> Bools:
        """By hour and line, True where it is open."""
        settings = self._settings
        loads_mva = np.array([self._network.meshed.by_node(load) for load in self._loads_mva()])
        limit = (self._topology, settings.max_switchings)
        if settings.reconfigure_method == "cone":
            from gridbazaar.markets.hubs.topology.cone import plan_by_cones

            self._best = plan_by_cones(self._network, loads_mva, *limit, settings.cone_time_limit_s)
        else:
            self._planner = self._planner or Planner(self._network)
            weights = self._prices_per_mwh.clip(min=LEAST_WEIGHT_PER_MWH)
            self._best = self._planner.plan(loads_mva, weights, *limit)
        return self._best.topologies

    def commit(self, switching: Switching) -> None:
        self.switching = switching
        self._dso.planned_networks = [self._limits(each) for each in switching.topologies]

    def loss_cost(self) -> float:
        """Eq. 47, of the present plan."""
        return self._assess(self.switching)[0]

    def keep_if_as_good(self, announced: Switching) -> None:
        """Stay with the topologies that the hubs have traded on, if a change gains next to nothing.

        Two that nearly tie can each draw the trades that favour the other, without end.
        """
        if self.switching.status == "strategy":
            return
        (cost, passed), (least, needed) = self._assess(announced), self._assess(self.switching)
        if (
            abs(cost - least) < self._settings.tolerance_loss_share * abs(least)
            and passed <= needed
        ):
            self.switching = announced

    def _assess(self, switching: Switching) -> tuple[float, float]:
        """The cost of losses, and about how many MW pass the limits, at the latest loads."""
        losses_mw, passed_mw = [], 0.0
        for topology, load_mva in zip(switching.topologies, self._loads_mva(), strict=True):
            limits = self._limits(topology)
            grid = limits.grid
            try:
                flow = solve_flow(grid, grid.by_node(load_mva))
            except PowerFlowError as error:
                raise ClearingError(str(error)) from None
            losses_mw.append(flow.import_mva.real.sum() - load_mva.real.sum())
            if (excess := limits.excess(flow).clip(min=0)).any():
                passed_mw += float(excess @ limits.mw_per_unit)
        return float(self._prices_per_mwh @ losses_mw), passed_mw

    def switch(self, hour: int) -> int:
        """Put the hour's topology into effect. Returns how many lines changed."""
        before, self._topology = self._topology, self.switching.topologies[hour]
        self._environment.network.change(intact=self._limits(self._topology))
        return int((before != self._topology).sum())

    def _loads_mva(self) -> Phasors:
        return self._forecast_mva + self._net_loads.by_bus_mw()

    def _topologies(self, open_lines: list[Any]) -> Bools:
        return np.array(
            [np.isin(self._environment.grid.lines.index, list(each)) for each in open_lines]
        )

    def _checked(self, open_lines: Any, _: int) -> Any:
        """A user's open lines in each hour."""
        hours, before = self._prices_per_mwh.size, self._topology
        if not isinstance(open_lines, list) or len(open_lines) != hours:
            raise NonsenseError(f"must return a list of open lines for each of {hours} hours")
        topologies = self._topologies(open_lines)
        for hour, (lines, topology) in enumerate(zip(open_lines, topologies, strict=True)):
            if not topology.sum() == before.sum() == len(lines) or not self._supplies_all(topology):
                raise NonsenseError(f"opens {lines} in hour {hour}, which leaves no connected tree")
            if (topology != before).sum() > self._settings.max_switchings:
                raise NonsenseError(f"switches more lines before hour {hour} than max_switchings")
            before = topology
        return open_lines

    def _supplies_all(self, topology: Bools) -> bool:
        try:
            return bool((self._limits(topology).grid.dead == self._network.meshed.dead).all())
        except InputError:  # it supplies none
            return False

    def _limits(self, topology: Bools) -> Limits:
        if topology.tobytes() not in self._built:
            self._built[topology.tobytes()] = Limits(self._network.grid(topology))
        return self._built[topology.tobytes()]
