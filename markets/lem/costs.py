"""What each round cost the system: import, fuel and wear, and what was gone without."""

import numpy as np
from pydantic import Field

from gridbazaar.environment.arrays import Floats
from gridbazaar.environment.environment import Conditions
from gridbazaar.kernel.journal import ROUND, Column, Labels, Table
from gridbazaar.kernel.model import Model
from gridbazaar.kernel.settings import Settings
from gridbazaar.kernel.tables import AGENT, POPULATION
from gridbazaar.markets.roles import MainGrid, Trader

_LACKS = (
    Column("discomfort_c_h", "float", "Distance outside the comfort band, times its duration"),
    Column("ev_shortfall_kwh", "float", "What vehicles lacked when they left"),
    Column("cold_water_kwh", "float", "Heat that was drawn from tanks that did not have it"),
    Column("shed_kwh", "float", "Firm load that was shed or cut off"),
)
LACKS = tuple(column.name for column in _LACKS)
COSTS = Table(
    "costs",
    "The parts of `system_cost`, for each population in the real-time market and the main grid",
    (
        ROUND,
        POPULATION,
        Column("cost", "float", "Fuel and wear; for the main grid, the area under its curve"),
        Column("stored_kwh", "float", "What its stores gained, as electric energy"),
        *_LACKS,
        Column("energy_kwh", "float", "What it drew; negative if it gave"),
    ),
)
WENT_WITHOUT = Table(
    "went_without",
    "Each time that a home or one of its devices lacked something, if any did",
    (
        ROUND,
        AGENT,
        Column("lack", "text", "What it lacked, as a column of `costs`"),
        Column("quantity", "float", "How much, in the unit of that column"),
    ),
)


class Values(Settings):
    """Assumed. Each is dear enough that no usual price makes going without pay."""

    discomfort_per_c_h: float = Field(0.2, gt=0, le=1e6)
    """What one degree outside the band for an hour counts for in `system_cost`."""
    ev_shortfall_per_mwh: float = Field(1000.0, gt=0, le=1e6)
    """The same for charge that a vehicle lacks when it leaves."""
    cold_water_per_mwh: float = Field(1000.0, gt=0, le=1e6)
    """The same for heat that is missing from the water drawn."""
    shed_per_mwh: float = Field(3000.0, gt=0, le=1e6)
    """The same for firm load that is shed."""

    def of(self, lack: str) -> float:
        """For one unit of a column of `costs`."""
        if lack == "discomfort_c_h":
            return self.discomfort_per_c_h
        return float(getattr(self, lack.replace("_kwh", "_per_mwh"))) / 1000


def stored_kwh(model: Model) -> Floats:
    return np.array([each.stored_kwh() for each in model.playing(Trader)])


def record_costs(model: Model, now: Conditions, import_mw: float, gained_kwh: Floats) -> None:
    """`gained_kwh` is the round's change in `stored_kwh`."""
    traders, journal = model.playing(Trader), model.journal
    table = np.zeros((3 + len(LACKS), len(traders) + 1))
    table[0, -1] = now.supply_curve.cost_per_h(import_mw) * now.hours
    table[1, :-1] = gained_kwh
    table[-1] = [*(each.power_kw.sum() for each in traders), -1000 * import_mw]
    table[-1] *= now.hours
    for row, each in enumerate(traders):
        if not isinstance(cost := each.running_cost(now), float):
            table[0, row] = cost.sum()
        if (found := each.went_without(now)) and (total := found[1].sum()):
            lack, quantity = found
            table[2 + LACKS.index(lack), row] = total
            if each.population.owned or each.owns_devices:
                journal.declare(WENT_WITHOUT)
                some = quantity > 0
                journal.add(
                    WENT_WITHOUT, agent_id=each.address[some], lack=lack, quantity=quantity[some]
                )
    names = [each.population.name for each in (*traders, model.operator(MainGrid))]
    columns = dict(zip(COSTS.names[2:], table, strict=True))
    journal.add(COSTS, population=Labels(np.arange(len(names)), names), **columns)
