"""Puts actions into the bids of one population, for an environment and for a trained policy."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridbazaar.agents.device import Device
from gridbazaar.environment.arrays import Floats, Ints, clipped
from gridbazaar.environment.environment import Conditions
from gridbazaar.environment.errors import InputError
from gridbazaar.kernel.answers import Block, Blocks, Numbers, picker
from gridbazaar.kernel.blame import NonsenseError, users_code
from gridbazaar.kernel.cells import ALL
from gridbazaar.kernel.population import Population
from gridbazaar.markets.central.protocol import Central, is_planned
from gridbazaar.rl.households import equipment, owned_by
from gridbazaar.rl.task import Task, amended, usual_observation

Observations = NDArray[np.float32]
_NUMBERS = Numbers()


def bidding(population: Population) -> list[str]:
    """Those of `bid` and `offer` that one of the model's markets asks it for."""
    markets, decisions = population.model.market_of_kind, population.kind.decisions()
    names = [name for name in ("bid", "offer") if decisions.get(name) in markets.keys() - {None}]
    planned = isinstance(markets.get("lem"), Central) and names and is_planned(population.kind)
    return [] if planned else names


def steered_through(population: Population) -> dict[str, Population]:
    """Those whose bids its actions go into, itself or a home's devices, by the actions' prefix."""
    devices = equipment(population).items()
    found = {f"{key}_": each for key, each in devices if not issubclass(each.kind, Policy)}
    return {prefix: each for prefix, each in (found or {"": population}).items() if bidding(each)}


class Pilot:
    """Deals with a task for some agents of one population."""

    def __init__(self, population: Population, task: Task) -> None:
        if not isinstance(task, Task):
            raise InputError(f"task: give an instance of gridbazaar.rl.Task, not {task!r}.")
        if not (steered := steered_through(population)):
            raise InputError(f"agents.{population.name}: no market here asks them for a bid.")
        self.population, self.task, self._steered = population, task, list(steered.values())
        for each in self._steered:
            each.amend = each.amend or _Steering(each, task)
        self.action_names = tuple(prefix + name for prefix in steered for name in task.actions)
        self.names: tuple[str, ...] = ()
        """Of an observation's numbers."""

    def steer(self, rows: Ints, actions: Floats) -> None:
        """With actions that have been `checked`. They hold until the next are given."""
        width = len(self.task.actions)
        for i, each in enumerate(self._steered):
            if each is self.population:
                each.amend.take(rows, actions)
            else:
                owned, at = owned_by(self.population.numbers[rows], each)
                each.amend.take(owned, actions[at, i * width : (i + 1) * width])

    def observations(self, rows: Ints, now: Conditions) -> Observations:
        is_usual = getattr(self.task.observation, "__func__", None) is Task.observation
        if is_usual and self.names:  # once it has been seen, it needs no check
            return usual_observation(self._view(rows), now)[1].T.astype(np.float32, order="C")

        def table(seen: Any, count: int) -> Floats:
            if not isinstance(seen, Mapping) or not seen:
                raise NonsenseError("must return a dict of numbers by name")
            self.names = self.names or tuple(seen)
            if tuple(seen) != self.names:
                raise NonsenseError(f"must always return the names {', '.join(self.names)}")
            values = np.empty((len(seen), count), np.float32)
            for i, value in enumerate(seen.values()):
                values[i] = value
            if np.count_nonzero(finite := np.isfinite(values)) < values.size:
                raise NonsenseError(f"returned no finite {self.names[finite.all(1).argmin()]}")
            return values.T  # type: ignore[return-value]

        tables = self._ask("observation", rows, now, table)
        return np.ascontiguousarray(np.concatenate(tables), dtype=np.float32)

    def rewards(self, rows: Ints, now: Conditions) -> Floats:
        def column(rewards: Any, count: int) -> Floats:
            if np.count_nonzero(np.isfinite(values := _NUMBERS.stack(rewards, count))) < count:
                raise NonsenseError("must return a finite number")
            return values

        return np.concatenate(self._ask("reward", rows, now, column))

    def _ask(
        self, name: str, rows: Ints, now: Conditions, read: Callable[[Any, int], Floats]
    ) -> list[Floats]:
        population, method = self.population, getattr(self.task, name)
        if hasattr(method, "columnwise"):
            with _blaming(population, self.task, name):
                return [read(method(self._view(rows), now), rows.size)]
        answers = []
        for agent in (population.agents[row] for row in rows):
            with _blaming(population, self.task, name, agent.agent_id):
                answers.append(read(method(agent, now), 1))
        return answers

    def _view(self, rows: Ints) -> Any:
        population = self.population
        return population.view(ALL if rows.size == population.count else rows, population.kind)


class _Steering:
    """A population's `amend`. Agents that are given no action keep their own bids."""

    def __init__(self, population: Population, task: Task) -> None:
        decisions, kind = bidding(population), population.kind
        self._plain = [n for n in decisions if getattr(type(task), n) is getattr(Task, n)]
        own = kind.own_methods & {*decisions} or population.strategy
        if self._plain == decisions and issubclass(kind, Device) and not own:
            raise InputError(
                f"agents.{population.name}: has no bid for an action to shift. Give the class a "
                "bid() or an offer(), or write them in a Task."
            )
        if tuple(task.actions[:2]) != Task.actions:
            if self._plain == decisions:
                raise InputError(
                    f"task: has other actions, so agents.{population.name} needs its own "
                    f"{'() or '.join(decisions)}() in it."
                )
            decisions, self._plain = [n for n in decisions if n not in self._plain], []
        self._population, self._task, self._decisions = population, task, decisions
        self._actions = np.zeros((population.enrolled, len(task.actions)))
        self._given = np.zeros(population.enrolled, dtype=bool)

    def take(self, rows: Ints, actions: Floats) -> None:
        serials = self._population.serial[rows]
        self._actions[serials], self._given[serials] = actions, True

    def __call__(self, view: Any, name: str, now: Conditions, form: Any, answer: Any) -> Any:
        if name not in self._decisions:
            return answer
        actions = self._actions[view.serial]
        if name in self._plain:  # valid, but for a market's own price range
            kw, prices = amended(view, now, answer[0].T, answer[1].T, actions.T, name)
            least, most = form.prices_per_mwh
            return kw.T, clipped(prices.T, least, most)
        if not (steered := np.flatnonzero(self._given[view.serial])).size:
            return answer
        rows = np.arange(self._population.count)[view.row][steered]
        most_kw = form.most_kw[steered] if np.ndim(form.most_kw) else form.most_kw
        usual = list(map(Block, *(part[steered].T for part in answer)))
        own = self._blocks(name, rows, now, usual, actions[steered], replace(form, most_kw=most_kw))
        whole = np.zeros((2, len(actions), max(answer[0].shape[1], own[0].shape[1])))
        whole[:, :, : answer[0].shape[1]] = answer
        whole[:, steered] = 0.0
        whole[:, steered, : own[0].shape[1]] = own
        return whole[0], whole[1]

    def _blocks(
        self,
        name: str,
        rows: Ints,
        now: Conditions,
        usual: list[Block],
        actions: Floats,
        form: Blocks,
    ) -> tuple[Floats, Floats]:
        """A task always deals in lists of blocks, also where the market takes just one."""
        population, task = self._population, self._task
        method, lists = getattr(task, name), replace(form, one=False)
        pick, answers = picker(usual, rows.size), None
        if hasattr(method, "columnwise"):
            with _blaming(population, task, name):
                blocks = method(population.view(rows, population.kind), now, usual, actions.T)
                arrays = lists.stack(blocks, rows.size)
            if lists.fits(arrays).all() and not form.one:
                return arrays
            answers = picker(blocks, rows.size)
        checked = []
        for i, row in enumerate(rows):
            agent = population.agents[row]
            with _blaming(population, task, name, agent.agent_id):
                blocks = answers(i) if answers else method(agent, now, pick(i), actions[i])
                checked.append(lists.check(blocks, i))
                if form.one and len(checked[-1]) > 1:
                    raise NonsenseError("returned several blocks, and this market takes one")
        return lists.join(checked)


def _blaming(population: Population, task: Task, method: str, who: str = "") -> Any:
    who = who or f"agents.{population.name}"
    return users_code(population.model, who, f"{type(task).__name__}.{method}")


def checked(actions: Sequence[Any], ids: Sequence[str], names: Sequence[str]) -> Floats:
    """A row for each agent. As is the custom, what lies beyond ±1 counts as that bound."""

    def table(some: Sequence[Any]) -> Floats | None:
        try:
            values = np.array(some).reshape(len(some), len(names))
        except (TypeError, ValueError):
            return None
        return values if values.dtype.kind in "fiu" and np.isfinite(values).all() else None

    if (values := table(actions)) is None:
        each = [table([action]) for action in actions]
        for agent_id, action, row in zip(ids, actions, each, strict=True):
            if row is None:
                raise InputError(
                    f"{agent_id}: its action is {action!r}, and must be {len(names)} finite "
                    f"numbers from -1 to 1: {', '.join(names)}."
                )
        values = np.concatenate([row for row in each if row is not None])
    return np.asarray(np.minimum(np.maximum(values, -1.0, dtype=float), 1.0))


class Policy:
    """Makes an agent bid as it would in an environment: `class Trained(Policy, HVACController)`."""

    task: Task = Task()
    population: Population
    row: Any
    agent_id: str

    def choose(self, observation: Observations) -> Any:
        """Return the action for the coming round."""
        raise NotImplementedError("write choose(self, observation), which returns the action")

    def step(self) -> None:
        population, rows = self.population, np.array([self.row])
        if "_pilot" not in (kept := vars(population.whole)):
            kept["_pilot"] = Pilot(population, self.task)
        pilot = kept["_pilot"]
        (observation,) = pilot.observations(rows, population.model.now)
        with users_code(population.model, self.agent_id, f"{type(self).__name__}.choose"):
            action = self.choose(observation)
        pilot.steer(rows, checked([action], [self.agent_id], pilot.action_names))
        super().step()  # type: ignore[misc]
