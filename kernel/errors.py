"""What a market or a solver has to say when things do not go as planned."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_on_event: ContextVar[Callable[[str, str], None] | None] = ContextVar("on_event", default=None)


class ClearingError(ArithmeticError):
    """The market could not be cleared."""


class InfeasibleError(ClearingError):
    """A solver proved that there is no solution, so no other need be tried."""


def report_retry(detail: str) -> None:
    """Say that a solver failed and what was tried in its place."""
    report("solver_retried", detail)


def report(kind: str, detail: str) -> None:
    """For a solver, which has no journal: an event of the current round, or else a warning."""
    if on_event := _on_event.get():
        on_event(kind, detail)
    else:
        warnings.warn(detail, stacklevel=2)


@contextmanager
def retries_told_to(on_event: Callable[[str, str], None]) -> Iterator[None]:
    """`on_event` is given the kind and the detail of each report inside."""
    token = _on_event.set(on_event)
    try:
        yield
    finally:
        _on_event.reset(token)
