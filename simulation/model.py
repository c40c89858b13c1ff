"""The Mesa model of a scenario."""

from collections import Counter

import mesa
import pandas as pd
from threadpoolctl import ThreadpoolController

from gridbazaar.agents.load import FixedLoads
from gridbazaar.environment.errors import InputError, located, suggest
from gridbazaar.environment.inputs.ceilings import MOST_AGENTS, refuse_above
from gridbazaar.kernel.decisions import Strategies
from gridbazaar.kernel.errors import retries_told_to
from gridbazaar.kernel.journal import Journal, Rows
from gridbazaar.kernel.mailbox import Mailbox
from gridbazaar.kernel.population import World
from gridbazaar.kernel.scheduler import Scheduler
from gridbazaar.kernel.settings import KindSettings, StrategySettings
from gridbazaar.kernel.tables import COMMON
from gridbazaar.simulation.scenario.coupling import open_markets
from gridbazaar.simulation.scenario.disturbances import Disturbances
from gridbazaar.simulation.scenario.environment import build_environment
from gridbazaar.simulation.scenario.kinds import market_for, population_for, strategy_for
from gridbazaar.simulation.scenario.study import Study
from gridbazaar.simulation.store.arrow import ArrowTables


class GridModel(mesa.Model):  # type: ignore[misc]
    """Each `step` is one round. `round` is the number of rounds done."""

    def __init__(self, study: Study) -> None:
        super().__init__(rng=study.scenario.seed)
        self.study = study
        self.round = 0
        try:
            with located(study.origin):
                self._assemble()
        finally:
            # Mesa 3.3 keeps every model alive in this registry.
            getattr(mesa.Agent, "_ids", {}).pop(self, None)
        self._threads = ThreadpoolController()
        self.setup_rows = self.world.journal.take()
        self.latest_rows: dict[str, list[Rows]] = {}

    def step(self) -> None:
        scenario, journal = self.study.scenario, self.world.journal
        if self.round == scenario.time.rounds:
            raise InputError(f"all {self.round} rounds have run. Raise time.rounds for more.")
        details = {table.detail for table in journal.tables.values() if table.detail}
        thinned = self.round % scenario.record.every_rounds != 0
        journal.left_out = frozenset(details if thinned else scenario.record.skip)
        # The matrices are small: more threads only slow them, and would change their rounding.
        with self._threads.limit(limits=1, user_api="blas"), retries_told_to(journal.event):
            self._scheduler.run_round(self.round)
        self.latest_rows = journal.take()
        self.round += 1
        self.running = self.round < scenario.time.rounds

    def table(self, name: str) -> pd.DataFrame:
        """The latest round's rows of one of the run's tables, or all of one that has no rounds."""
        tables = self.world.journal.tables
        if name not in tables:
            raise InputError(f"there is no table '{name}'. {suggest(name, tables)}")
        rows = [*self.latest_rows.get(name, [])]
        if self.round <= 1 or tables[name].columns[0].name != "round":
            rows = self.setup_rows.get(name, []) + rows
        frame = ArrowTables(self.world).convert(tables[name], rows).to_pandas()
        return frame.astype(dict.fromkeys(frame.select_dtypes("category"), str))

    def _assemble(self) -> None:
        scenario, journal = self.study.scenario, Journal()
        with located("agents"):
            refuse_above(MOST_AGENTS, sum(s.headcount for s in scenario.agents.values()), "agents")
        journal.declare(*COMMON)
        self.world = world = World(
            self, build_environment(scenario, journal), scenario.seed, journal
        )
        disturbances = Disturbances(scenario.disturbances, world)
        with located("grid.source"):
            for element in ("load", "sgen"):
                if world.environment.grid.nominal_mva(element)[0].size:
                    FixedLoads(element, world)
        for name, settings in scenario.agents.items():
            with located(f"agents.{name}", type(settings).model_fields):
                self._populate(name, settings)
        makers = {n: market_for(dict(t), self.study.plugins) for n, t in scenario.markets.items()}
        markets = open_markets(scenario.markets, makers, world)
        if len(set(world.agent_ids)) < len(world.agent_ids):
            twice = Counter(world.agent_ids).most_common(1)[0][0]
            raise InputError(f"agents: two agents would be called '{twice}'. Rename a population.")
        disturbances.meet_agents()
        for population in world.populations.values():
            population.introduce()
        mailbox = Mailbox(scenario.messages, scenario.seed, journal)
        self._scheduler = Scheduler(world, mailbox, markets, disturbances)

    def _populate(self, name: str, settings: KindSettings) -> None:
        maker = population_for(dict(settings), self.study.plugins)
        population = maker(name, settings, self.world)
        if isinstance(settings, StrategySettings) and settings.strategy:
            strategy = strategy_for(settings.strategy, maker, self.study.plugins)
            population.strategies = Strategies(
                population.agents, strategy, settings.strategy_options
            )
