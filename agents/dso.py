"""The distribution system operator."""

from typing import Any, Literal

from gridbazaar.agents.placing import Sole
from gridbazaar.environment.arrays import Floats
from gridbazaar.environment.environment import Conditions
from gridbazaar.kernel.decisions import decision
from gridbazaar.kernel.settings import StrategySettings
from gridbazaar.markets.book import Book
from gridbazaar.markets.dayahead.hour import Hour, Outcome
from gridbazaar.markets.roles import Operator


class DSOSettings(StrategySettings):
    kind: Literal["dso"]


class DSO(Sole, Operator):
    """It decides here. What it reads, sends and records is at its desk in each market."""

    kind, settings_class = "dso", DSOSettings

    def clear(self, now: Conditions, book: Book) -> Any:
        """Maximise welfare within the network's limits, unless the market has a rule of its own.

        It goes by `wholesale_per_mwh` and `committed_mva`. A subclass may return the kW cleared of
        each block and the price instead, as `Auction.clear` does.
        """
        return self.model.market_of_kind["lem"].rule(book, self)

    def clear_hour(self, hour: Hour, load_mw: Floats) -> Outcome:
        """A day ahead: the cheapest dispatch that serves the schedules, on its linear model."""
        return hour.clear(load_mw)

    @decision("hubs")
    def open_lines(self, now: Conditions) -> list[list[int]]:
        """For each hour, those whose opening costs the least in losses."""
        topologies = self.model.market_of_kind["hubs"].desk.least_loss_topologies()
        return [self.model.environment.grid.lines.index[each].tolist() for each in topologies]
