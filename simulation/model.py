"""The Mesa model of a scenario."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import pandas as pd
from threadpoolctl import ThreadpoolController

from gridbazaar.agents.load import FixedLoad
from gridbazaar.environment.errors import InputError, located, suggest
from gridbazaar.environment.inputs.ceilings import MOST_AGENTS, refuse_above
from gridbazaar.kernel.agent import Agent
from gridbazaar.kernel.errors import retries_told_to
from gridbazaar.kernel.journal import EVENTS, Journal, Rows
from gridbazaar.kernel.mailbox import Mailbox
from gridbazaar.kernel.scheduler import Scheduler
from gridbazaar.kernel.settings import Settings
from gridbazaar.kernel.tables import COMMON
from gridbazaar.simulation.received import Inputs, check_input, read_received
from gridbazaar.simulation.scenario.coupling import open_markets
from gridbazaar.simulation.scenario.disturbances import Disturbances
from gridbazaar.simulation.scenario.environment import build_environment
from gridbazaar.simulation.scenario.kinds import AGENT_KINDS, agent_for, market_for
from gridbazaar.simulation.scenario.populating import add_by_hand, hand_over_loads, populate
from gridbazaar.simulation.scenario.study import Study
from gridbazaar.simulation.store.arrow import ArrowTables, Packed
from gridbazaar.simulation.store.contents import Recorded
from gridbazaar.simulation.store.recorder import Recorder

A = TypeVar("A")


class GridModel(Recorded):
    """Each `step` is one round."""

    def __init__(self, study: Study) -> None:
        scenario, journal = study.scenario, Journal()
        super().__init__(scenario.seed, journal, Mailbox(scenario.messages, scenario.seed, journal))
        self.study = study
        self.received: list[Inputs] = []
        """By round, the inputs of `replay.source`, to which a federate adds as they come."""
        with _one_thread(), located(study.origin):
            if scenario.replay:
                with located(f"replay.source: {scenario.replay.source}"):
                    self.received = read_received(Path(scenario.replay.source))
            self._assemble()
        self.acting, self.setup_rows = False, journal.take()
        self.latest_rows: dict[str, list[Rows]] = {}
        self._later_rows: dict[str, list[Rows]] = {}
        self._overrides: dict[str, float | None] = {}
        self._recorder: Recorder | None = None

    def step(self) -> None:
        scenario, journal = self.study.scenario, self.journal
        if self.round == scenario.time.rounds:
            raise InputError(f"all {self.round} rounds have run. Raise time.rounds for more.")
        if self._scheduler.broken:
            raise InputError(f"round {self.round} broke off halfway. Build the model anew.")
        if scenario.replay:
            self._take_received()
        if self.round % scenario.record.every_rounds:
            details = (table.detail for table in journal.tables.values() if table.detail)
            journal.left_out = frozenset(("history", *details))
        else:
            journal.left_out = frozenset(scenario.record.skip)
        with _one_thread(), retries_told_to(journal.event):
            self._scheduler.run_round(self.round)
        self.latest_rows = journal.take()
        for name, rows in self.latest_rows.items():
            if not journal.tables[name].is_by_round:
                self._later_rows.setdefault(name, []).extend(rows)
        self.round += 1
        self.running, journal.round = self.round < scenario.time.rounds, self.round
        if self._recorder:
            self._recorder.add_round(self.latest_rows)

    def keep_folder(self, out: Path, open_run: Callable[[Path], Any]) -> None:
        self._recorder, self._open_run = Recorder.open(self, out), open_run

    def finish(self) -> Any:
        """Close the run folder with the rounds so far, and return its `Run`."""
        if self._recorder is None:
            raise InputError(
                "this model keeps no run folder, and nor does a copy of any. "
                "Make it with gridbazaar.build(scenario, out=FOLDER)."
            )
        self.running = False
        return self._open_run(self._recorder.finish(failed=self._scheduler.broken))

    def table(self, name: str) -> pd.DataFrame:
        """The latest round's rows of one of the run's tables, or all of one that has no rounds."""
        tables = self.journal.tables
        if name not in tables:
            raise InputError(f"there is no table '{name}'. {suggest(name, tables)}")
        if self.journal.events_only and name != EVENTS.name and tables[name].is_by_round:
            raise InputError(
                f"this episode keeps no table but `{EVENTS.name}`. Make its environment with "
                'tables=True, or record it with reset(options={"out": FOLDER}).'
            )
        rows = self._later_rows.get(name) or self.latest_rows.get(name, [])
        if self.round <= 1 or not tables[name].is_by_round:
            rows = self.setup_rows.get(name, []) + rows
        found = ArrowTables(self).contents([Packed.of({name: rows})], {name: tables[name]}, {})
        frame = dict(found)[name].to_pandas()
        return frame.astype(dict.fromkeys(frame.select_dtypes("category"), str))

    def override(self, **inputs: float | None) -> None:
        """Replace inputs from the next round, each until it is set to `None`."""
        if self.under_way:
            raise InputError("override cannot be called within a round. Call it in step().")
        for name, value in inputs.items():
            with located("override"):
                check_input(name, value)
            if name == "export_per_mwh" and not self.real_time:
                raise InputError(f"override: {name} needs a market of kind lem.")
        try:
            self._set_inputs(inputs)
        except InputError:
            self._set_inputs({name: self._overrides.get(name) for name in inputs})
            raise
        self._overrides |= inputs
        for name, value in inputs.items():
            self.note_change("", name, value)

    @property
    def graph(self) -> Any:
        """The feeder as a new networkx graph of its buses, with the switches as they now stand."""
        return self.environment.network.graph()

    def operator(self, role: Callable[..., A]) -> A:
        if not self.playing(role):
            kind = next(each for each in AGENT_KINDS.values() if issubclass(each, cast(type, role)))
            self._populate(kind, kind.kind, kind.settings_class.model_validate({"kind": kind.kind}))
        return self.playing(role)[0]

    def add_by_hand(self, agent: Any, keys: dict[str, Any]) -> None:
        add_by_hand(self, agent, keys, self.study.plugins)

    def __getstate__(self) -> dict[str, Any]:
        """A copy keeps no run folder, and no temporary files."""
        return vars(self) | {"study": replace(self.study, spool=None)}

    def _take_received(self) -> None:
        if not self.received:
            raise InputError("replay.source: has no rows. Give one for each round.")
        if self.round >= len(self.received):
            raise InputError(
                f"replay.source: ends after {self.round} rounds, and no inputs are known for a "
                f"later one. To run just those, set time.rounds to {self.round}."
            )
        inputs, before = (
            self.received[self.round],
            self.received[self.round - 1] if self.round else {},
        )
        with located(f"round {self.round}"):
            if changed := {n: value for n, value in inputs.items() if value != before.get(n)}:
                self.override(**changed)
        for name in (name for name, value in inputs.items() if value is None and not self.round):
            self.journal.event("notice", f"{name} is the scenario's own until a value is received")

    def _set_inputs(self, inputs: Mapping[str, float | None]) -> None:
        for name, value in inputs.items():
            self.environment.override(name, value, self.round)
        for market in self.markets:
            with located(f"override: markets.{market.name}"):
                market.check_inputs()

    def _assemble(self) -> None:
        scenario, plugins = self.study.scenario, self.study.plugins
        with located("agents"):
            refuse_above(MOST_AGENTS, sum(s.headcount for s in scenario.agents.values()), "agents")
        self.journal.declare(*COMMON)
        self.environment = build_environment(scenario, self.journal)
        disturbances = Disturbances(scenario.disturbances, self)
        hand_over_loads(self, scenario.agents)
        with located("grid.source"):
            for name in self.environment.own:
                self._populate(FixedLoad, name, Settings())
        for name, settings in scenario.agents.items():
            with located(f"agents.{name}", type(settings).model_fields):
                self._populate(agent_for(dict(settings), plugins), name, settings)
        makers = {n: market_for(dict(t), plugins) for n, t in scenario.markets.items()}
        open_markets(scenario.markets, makers, self)
        if len(set(self.agent_ids)) < len(self.agent_ids):
            twice = Counter(self.agent_ids).most_common(1)[0][0]
            raise InputError(f"agents: two agents would be called '{twice}'. Rename a population.")
        disturbances.meet_agents()
        for population in self.populations.values():
            population.introduce()
        self._scheduler = Scheduler(self, disturbances)

    def _populate(self, kind: type[Agent], name: str, settings: Settings) -> None:
        populate(self, kind, name, settings, self.study.plugins)


@cache
def _blas_libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextmanager
def _one_thread() -> Iterator[None]:
    """The matrices are small: more threads only slow them, and would change their rounding."""
    before = [(each, count) for each in _blas_libraries() if (count := each.num_threads) != 1]
    for each, _ in before:
        each.set_num_threads(1)
    try:
        yield
    finally:
        for each, count in before:
            each.set_num_threads(count)
