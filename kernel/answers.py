"""A user's strategy: an object for each agent, which is asked wherever the agent decides."""

import math
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gridbazaar.environment.arrays import Floats, Ints
from gridbazaar.environment.environment import Conditions
from gridbazaar.environment.errors import InputError

T = TypeVar("T")
_ROUNDING = 1e-6

# A stray sys.exit() would otherwise end the command with no word, as if it had succeeded.
USER_FAULTS = (Exception, SystemExit)


class Block(NamedTuple):
    """Power to buy at this price or less, or to sell at this price or more."""

    quantity_kw: float
    price_per_mwh: float


class StrategyError(InputError):
    """A user's code raised, or returned what cannot be. The run stops, and keeps its rounds."""


class NonsenseError(Exception):
    """What is wrong with an answer, to follow the name of the method that gave it."""


def describe_failure(error: BaseException) -> str:
    """The exception, and the last line on its way that is in neither gridbazaar nor a library."""
    own = Path(__file__).parents[1]
    ours = [own / part for part in ("agents", "environment", "markets", "simulation")]
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith(("<frozen", *map(str, ours)))
        and "importlib" not in Path(frame.filename).parts
    ]
    frames = [frame for frame in frames if "site-packages" not in frame.filename] or frames
    place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{place}"


def failure(who: str, method: str, round_: int | None, error: BaseException) -> StrategyError:
    what = str(error) if isinstance(error, NonsenseError) else f"raised {describe_failure(error)}"
    when = "before round 0" if round_ is None else f"in round {round_}"
    return StrategyError(f"{who} {when}: {method} {what}.")


@contextmanager
def blamed_on(who: str, method: str, round_: int | None) -> Iterator[None]:
    try:
        yield
    except StrategyError:
        raise
    except USER_FAULTS as error:
        raise failure(who, method, round_, error) from error


def checked_number(value: Any, name: str, least: float, most: float) -> float:
    if not isinstance(value, float | Real) or isinstance(value, bool) or not math.isfinite(value):
        raise NonsenseError(f"returned {_shown(value)} as {name}, which must be a finite number")
    number = float(value)
    if not least - _ROUNDING <= number <= most + _ROUNDING:
        bound = f"at least {least:g}" if number < least else f"at most {most:g}"
        raise NonsenseError(f"returned {number:g} as {name}, which must be {bound}")
    return min(max(number, least), most)


def checked_series(values: Any, name: str, least: Floats, most: Floats) -> Floats:
    listed = _listed(values, f"{least.size} numbers")
    if len(listed) != least.size:
        raise NonsenseError(f"returned {len(listed)} numbers, where {least.size} are due")
    return np.array(
        [
            checked_number(value, f"entry {i} of {name}", low, high)
            for i, (value, low, high) in enumerate(zip(listed, least, most, strict=True))
        ]
    )


def checked_block(block: Any, most_kw: float, prices_per_mwh: tuple[float, float]) -> Block:
    if not isinstance(block, tuple | list) or len(block) != 2:
        raise NonsenseError(f"returned {_shown(block)} as a block, which is (kW, price per MWh)")
    return Block(
        checked_number(block[0], "a quantity in kW", 0.0, most_kw),
        checked_number(block[1], "a price per MWh", *prices_per_mwh),
    )


def checked_blocks(blocks: Any, most_kw: float, cap_per_mwh: float) -> list[Block]:
    prices = (-cap_per_mwh, cap_per_mwh)
    checked = [checked_block(block, math.inf, prices) for block in _listed(blocks, "blocks")]
    if (total_kw := sum(block.quantity_kw for block in checked)) > most_kw + _ROUNDING:
        raise NonsenseError(f"returned {total_kw:g} kW in all, and the most is {most_kw:g}")
    return checked


def as_columns(blocks_by_agent: Sequence[Sequence[Block]]) -> tuple[Floats, Floats]:
    """Quantities and prices by agent and block. Short bids are filled up with empty blocks."""
    width = max([1, *map(len, blocks_by_agent)])
    filled = [[*blocks, *[(0.0, 0.0)] * (width - len(blocks))] for blocks in blocks_by_agent]
    table = np.array(filled, dtype=np.float64).reshape(-1, width, 2)
    return table[:, :, 0], table[:, :, 1]


class Strategies:
    """Those of one population. With none, or none for a decision, the usual answer stands."""

    def __init__(
        self,
        agents: Sequence[Any] = (),
        kind: type | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self._agents, self._kind, self._own = agents, kind, list[Any]()
        for agent in agents if kind else ():
            assert kind is not None
            with blamed_on(agent.agent_id, kind.__name__, None):
                self._own.append(kind(**deepcopy(options or {})))

    def __bool__(self) -> bool:
        return self._kind is not None

    def decides(self, decision: str) -> bool:
        return callable(getattr(self._kind, decision, None))

    def ask(
        self, decision: str, now: Conditions, row: int, usual: Any, check: Callable[[Any], T]
    ) -> T:
        agent, own = self._agents[row], self._own[row]
        try:
            return check(getattr(own, decision)(agent, now, usual))
        except USER_FAULTS as error:
            method = f"{type(own).__name__}.{decision}"
            raise failure(agent.agent_id, method, now.round, error) from error

    def numbers(
        self,
        decision: str,
        now: Conditions,
        usual: Floats,
        least: Floats | float = -np.inf,
        most: Floats | float = np.inf,
        rows: Ints | None = None,
    ) -> Floats:
        """A number or a series for each of `rows`, which the arrays follow; by default for all."""
        if not self.decides(decision):
            return usual
        chosen, (_, lows, highs) = np.array(usual), np.broadcast_arrays(usual, least, most)
        checker: Callable[..., Any] = checked_series if usual.ndim > 1 else checked_number
        for i, row in enumerate(range(len(usual)) if rows is None else rows.tolist()):
            check = partial(checker, name="its answer", least=lows[i], most=highs[i])
            given = usual[i].copy() if usual.ndim > 1 else float(usual[i])
            chosen[i] = self.ask(decision, now, row, given, check)
        return chosen

    def blocks(
        self,
        decision: str,
        now: Conditions,
        usual: tuple[Floats, Floats],
        most_kw: Floats,
        cap_per_mwh: float,
        rows: Ints | None = None,
    ) -> tuple[Floats, Floats]:
        """The same for quantities and prices, by agent and block."""
        if not self.decides(decision):
            return usual
        answers = []
        for row, quantities, prices, most in zip(
            range(most_kw.size) if rows is None else rows.tolist(),
            *(column.tolist() for column in (*usual, most_kw)),
            strict=True,
        ):
            check = partial(checked_blocks, most_kw=most, cap_per_mwh=cap_per_mwh)
            answers.append(
                self.ask(decision, now, row, list(map(Block, quantities, prices)), check)
            )
        return as_columns(answers)

    def observe(self, now: Conditions, amounts: Floats) -> None:
        if self.decides("observe"):
            for row, amount in enumerate(amounts.tolist()):
                self.ask("observe", now, row, amount, lambda _: None)


def _listed(values: Any, due: str) -> list[Any]:
    if isinstance(values, str | Mapping) or not np.iterable(values):
        raise NonsenseError(f"returned {_shown(values)}, where a list of {due} is due")
    return list(values)


def _shown(value: Any) -> str:
    text = repr(value) if isinstance(value, str) else str(value)
    return text if len(text) < 60 else f"{text[:56]}..."
